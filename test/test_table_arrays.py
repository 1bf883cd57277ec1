"""Tables with arrays and episodes: parquet, LeRobot's datasets, .npz and CSV."""

import gzip
import json
import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from pfdeepo_ros.data import LogError, read_log

ROWS = 120
X, U = np.random.default_rng(0).normal(size=(2, ROWS, 2)).round(4)
EPISODE, FRAME = divmod(np.arange(ROWS), 40)
WITHIN = np.flatnonzero(FRAME < 39)


def check(log, rows=WITHIN, joints=(0, 1)):
    _, *found = map(np.concatenate, zip(*log, strict=True))
    assert_allclose(found, np.array([X[rows], U[rows], X[rows + 1]])[..., joints], atol=1e-6)
    assert (log.rate, sum(log.left_out.values())) == (pytest.approx(30, rel=1e-3), 0)


def parquet(path, rows=slice(None), fixed=False, **changes):
    arrow = pytest.importorskip("pyarrow")
    kind = arrow.list_(arrow.float32(), 2 if fixed else -1)
    arrays = {"observation.state": X[rows].tolist(), "action": U[rows].tolist()} | changes
    columns = {name: arrow.array(cells, kind) for name, cells in arrays.items()}
    columns |= {"timestamp": np.float32(FRAME / 30)[rows], "frame_index": FRAME[rows]}
    columns |= {"episode_index": EPISODE[rows], "task": ["pick"] * len(FRAME[rows])}
    path.parent.mkdir(parents=True, exist_ok=True)
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table(columns), path)
    return path


@pytest.mark.parametrize("fixed", [False, True])
def test_no_transition_spans_two_episodes(tmp_path, fixed, monkeypatch):
    monkeypatch.setattr("pfdeepo_ros.data.table.block.BLOCK_ROWS", 20 if fixed else 33)
    check(log := read_log(parquet(tmp_path / "a.parquet", fixed=fixed)))
    assert log.notes == ["the log has 3 episodes"]


@pytest.mark.parametrize("names", [["hip.pos", "knee.pos"], {"motors": ["main_hip", "main_knee"]}])
def test_a_datasets_entries_are_chosen_by_the_joints_names(tmp_path, names):
    for k in range(3):
        parquet(tmp_path / f"data/chunk-000/episode_{k:06}.parquet", k == EPISODE)
    (tmp_path / "meta").mkdir()
    features = {name: {"names": names} for name in ("observation.state", "action")}
    (tmp_path / "meta/info.json").write_text(json.dumps({"features": features}))
    check(read_log(tmp_path, joints=["knee", "hip"]), joints=[1, 0])
    check(read_log(tmp_path, ["observation.state[1:]"], ["action[knee]"]), joints=[1])


def test_a_faulty_parquet_file_is_named(tmp_path):
    path = parquet(tmp_path / "a.parquet", action=[*U[1:].tolist(), [1.0]])
    with pytest.raises(LogError, match="row 120: 'action' has 1 entries, and 2 elsewhere"):
        list(read_log(path))
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(LogError, match="damaged, or its recording was not finished"):
        read_log(path)


@pytest.mark.parametrize(
    "form",
    ['"[{}, {}]"', "[{} {}]", "[{}, {}]", '"({}, {})"', '"[ {}\n {}]"', '"tensor([{}, {}])"'],
)
def test_arrays_in_a_csvs_cells(tmp_path, form):
    rows = zip(FRAME / 30, X, U, EPISODE, strict=True)
    lines = [f"{t},{form.format(*x)},{form.format(*u)},run {k}\n" for t, x, u, k in rows]
    (path := tmp_path / "a.csv").write_text("time,x,u,episode\n" + "".join(lines))
    check(read_log(path, ["x"], ["u"]))
    path.write_text(path.read_text() + '1.4,"[1]","[1, 2]",run 2\n')
    with pytest.raises(LogError, match="not a whole array"):
        list(read_log(path, ["x"], ["u"]))


def test_a_spreadsheets_negative_number_is_no_array(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,u\n1,(0.5)\n2,(0.7)\n")
    with pytest.raises(LogError, match=r"'\(0.5\)' is not a number"):
        list(read_log(path, ["x"], ["u"]))


def test_an_npz_files_longer_axis_is_the_time(tmp_path):
    arrays = {"t": np.arange(ROWS) / 30, "x": X.T, "u": U, "few": U[:50], "code": [{}] * ROWS}
    np.savez_compressed(path := tmp_path / "a.npz", **arrays)
    check(read_log(path, ["x"], ["u"]), np.arange(ROWS - 1))
    for name, words in (("few", "differ in their number of rows"), ("code", "pickled objects")):
        with pytest.raises(LogError, match=words):
            list(read_log(path, ["x"], [name]))


def workbook(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: savemat(str(path), {"x": X}, appendmat=False), "a MATLAB file"),
        (lambda path: path.write_bytes(pickle.dumps(X)), "a Python pickle"),
        (lambda path: path.write_bytes(gzip.compress(b"x,u\n1,2\n")), "gzip"),
        (lambda path: path.write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99)), "an HDF5 file"),
        (workbook, "an Excel workbook"),
        (lambda path: path.write_bytes(X.tobytes() + bytes(9)), "binary data"),
        (lambda path: path.write_bytes(np.arange(999, dtype="<i4").tobytes()), "binary data"),
        (lambda path: path.write_bytes(np.arange(999, dtype="<i2").tobytes()), "binary data"),
    ],
)
def test_another_binary_format_is_named_and_no_encoding_is_advised(tmp_path, write, words):
    write(path := tmp_path / "log")
    with pytest.raises(LogError, match=words) as error:
        list(read_log(path, ["x"], ["u"]))
    assert "encoding" not in str(error.value)

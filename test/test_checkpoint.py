import errno
import json
import os
import signal
import struct
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from helpers import B, gap, loop
from joint import SETTINGS
from rigs import rig

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.data import CheckpointError, checkpoint
from pfdeepo_ros.data.checkpoint import Checkpoint
from pfdeepo_ros.sim import simulate

VERSION_1 = Path(__file__).parent / "fixtures" / "checkpoint-v1.npz"
VERSION_2 = VERSION_1.with_name("checkpoint-v2.npz")
VERSION_3 = VERSION_1.with_name("checkpoint-v3.npz")


@pytest.fixture
def path(tmp_path):
    copy = tmp_path / "robot.npz"
    copy.write_bytes(VERSION_1.read_bytes())
    return copy


def test_a_version_1_file_opens_whole_and_resumes_with_no_excitation():
    saved = checkpoint.load(VERSION_1)
    assert (saved.rate, saved.period, saved.state_fields) == (
        100,
        0.01,
        ("imu:angular_velocity.x", "j:position[a]", "j:position[b]", "wrap(j:position[c])"),
    )
    controller, plant = loop(load=0.5 * B.sum(axis=1))
    controller.restore(saved.memory)
    status = controller.status
    assert (status.samples, status.dither) == (125, pytest.approx(0.2))
    assert gap(controller.gain) < 1e-3
    np.testing.assert_allclose(status.model.B, B, atol=0.05)
    np.testing.assert_allclose(status.trim_command, -0.5, atol=0.01)
    assert "excite" not in simulate(controller, plant, 200).trace.modes.values


def test_a_version_1_file_gives_the_commands_of_the_release_that_wrote_it(path):
    checkpoint.save(checkpoint.load(path), path)
    assert json.loads(np.load(path)["meta"].item())["version"] == 4
    for file in (VERSION_1, path):
        controller = loop()[0]
        controller.restore(checkpoint.load(file).memory)
        np.testing.assert_allclose(
            [controller.act(x) for x in ([0.01, 0, 0, 0.02], [1, -1, 0.5, 0.2])],
            [
                [-0.5005458105530532, -0.5062355100153676],
                [-0.2493996508321015, -0.7921352922275726],
            ],
            rtol=1e-12,
        )


def test_a_version_2_file_gives_the_commands_of_the_release_that_wrote_it(tmp_path):
    checkpoint.save(checkpoint.load(VERSION_2), again := tmp_path / "again.npz")
    for file in (VERSION_2, again):
        controller = rig(history=2, learning=False)[0]
        controller.restore(checkpoint.load(file).memory)
        status = controller.status
        assert (status.samples, status.history, status.proven) == (470, 2, True)
        assert (status.margin, *controller.target.u) == pytest.approx((4.2920814, 1.5082144))
        np.testing.assert_allclose(
            [controller.act(x)[0] for x in ([0.01, 0], [0.012, 0.2], [0.013, -0.1])],
            [1.2742268489950823, -0.1629442914498065, 3.041486292457073],
            rtol=1e-9,
        )


def test_a_version_3_file_gives_the_commands_of_the_release_that_wrote_it(tmp_path):
    checkpoint.save(checkpoint.load(VERSION_3), again := tmp_path / "again.npz")
    for saved in map(checkpoint.load, (VERSION_3, again)):
        controller = Controller(Settings(2, 1, **SETTINGS))
        controller.restore(saved.memory)
        status = controller.status
        assert (status.samples, status.history, status.proven, saved.latency) == (
            428,
            2,
            True,
            0.002,
        )
        assert (status.margin, *status.load_explained) == pytest.approx((3.430189, 0.01627254))
        np.testing.assert_allclose(
            [controller.act(x)[0] for x in ([0.3, 0], [0.302, 0.2], [0.301, -0.1])],
            [1.8959112114570464, 0.5648729530809944, 3.0074699917056718],
            rtol=1e-9,
        )


@pytest.mark.parametrize("changes", [{}, {"delay": 2, "load": 0.2}, {"forgetting": 0.99}])
def test_a_round_trip_loses_nothing(changes, tmp_path):
    controller, plant = loop(**changes)
    simulate(controller, plant, 500)
    checkpoint.save(Checkpoint(controller.memory()), path := tmp_path / "new" / "c.npz")
    copy, _ = loop(**changes)
    copy.restore(checkpoint.load(path).memory)
    assert copy.sigma_min == controller.sigma_min
    assert copy.status.margin == controller.status.margin
    np.testing.assert_array_equal(copy.feedback, controller.feedback)
    np.testing.assert_allclose(copy.status.trim_state, controller.status.trim_state)
    assert [p.name for p in path.parent.iterdir()] == ["c.npz"]


def test_damage_anywhere_is_refused_or_harmless(path):
    good, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    factor = checkpoint.load(path).memory.data.factor
    for place in rng.integers(len(good), size=200):
        for bad in (good[:place], good[:place] + bytes([good[place] ^ 16]) + good[place + 1 :]):
            path.write_bytes(bad)
            try:
                np.testing.assert_array_equal(checkpoint.load(path).memory.data.factor, factor)
            except CheckpointError:
                refused += 1
    assert refused > 350


def rewrite(path, **changes):
    arrays = dict(np.load(path))
    meta = json.loads(arrays["meta"].item()) | changes.pop("meta", {})
    np.savez(path, **arrays | changes | {"meta": json.dumps(meta)})


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p: p.write_text("notes"), "corrupt"),
        (lambda p: rewrite(p, gain=np.full((2, 4), np.nan)), "gain is not a finite"),
        (lambda p: rewrite(p, gain=np.array([print], dtype=object)), "pickle"),
        (lambda p: rewrite(p, meta={"version": 5}), "version 5.*upgrade"),
        (lambda p: rewrite(p, meta={"rate": 50}), "rate 50.0, not 100"),
    ],
)
def test_a_corrupt_or_foreign_file_is_named_and_never_overwritten(path, spoil, words):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=f"robot.npz.*{words}"):
        checkpoint.save(checkpoint.load(VERSION_1), path)
    assert path.read_bytes() == before


def test_a_full_disk_loses_no_earlier_checkpoint(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(CheckpointError, match="No space left"):
        checkpoint.save(Checkpoint(loop()[0].memory()), path)
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert list(path.parent.iterdir()) == [path]


def test_a_kill_in_the_middle_of_a_write_loses_no_earlier_checkpoint(path):
    code = """if True:
        import pathlib, resource, signal, sys
        from pfdeepo_ros.data import checkpoint
        saved = checkpoint.load(path := pathlib.Path(sys.argv[1]))
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)  # the kernel kills us at byte 1000
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
        checkpoint.save(saved, path)
    """
    assert subprocess.call([sys.executable, "-B", "-c", code, path]) == -signal.SIGXFSZ
    assert path.read_bytes() == VERSION_1.read_bytes()


@pytest.mark.parametrize(("claimed", "words"), [(None, "the limit is 32 MB"), (1000, "corrupt")])
def test_a_huge_member_is_not_unpacked_whatever_size_it_claims(path, claimed, words):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("meta.npy", bytes(40 << 20))
    data = bytearray(path.read_bytes())
    if claimed:
        struct.pack_into("<I", data, data.rindex(b"PK\1\2") + 24, claimed)
    path.write_bytes(data)
    tracemalloc.start()
    with pytest.raises(CheckpointError, match=words):
        checkpoint.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 << 20

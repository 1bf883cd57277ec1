"""A file is written whole or not at all."""

import os
import subprocess
import sys

import pytest

from pfdeepo_ros import files

WRITER = """
import resource, signal, sys
from pathlib import Path
from pfdeepo_ros import files
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
path = Path(sys.argv[1])
files.write(path, bytes(1000), new=not path.exists())
"""


@pytest.mark.parametrize("name", ["old", "new"])
@pytest.mark.parametrize("handler", ["SIG_IGN", "SIG_DFL"], ids=["fails", "is killed"])
def test_a_write_that_runs_out_of_room_leaves_no_part_of_a_file(tmp_path, name, handler):
    (tmp_path / "old").write_text("mine")
    command = [sys.executable, "-B", "-c", WRITER, tmp_path / name, handler]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert ended.returncode
    assert {path.name: path.read_text() for path in tmp_path.glob("[!.]*")} == {"old": "mine"}
    if handler == "SIG_IGN":
        assert str(tmp_path / name) in ended.stderr.splitlines()[-1]
        assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("make", ["touch", "mkdir"])
def test_a_name_that_was_taken_meanwhile_is_left_alone(tmp_path, make):
    def race():
        with files.drafting(tmp_path / "a", new=True) as draft:
            getattr(draft, make)()
            (tmp_path / "a").write_text("mine")

    with pytest.raises(FileExistsError):
        race()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_link_and_a_pipe_stay_what_they_are(tmp_path):
    (link := tmp_path / "link").symlink_to("target")
    files.write(link, "é")
    assert (tmp_path / "target").read_bytes() == "é".encode()
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        files.write(pipe, b"text")
        assert reader.read() == b"text"

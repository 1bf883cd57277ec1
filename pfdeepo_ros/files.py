"""Writes files and folders whole or not at all, also on a full disk or if the process dies."""

import errno
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path


def write(path: Path, content: str | bytes, *, new: bool = False) -> None:
    """Write a file, with text as UTF-8. With `new`, one that exists raises FileExistsError."""
    with drafting(path, new=new) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def write_folder(path: Path, texts: Mapping[str, str]) -> None:
    """Write a new folder of text files."""
    with drafting(path, new=True) as draft:
        draft.mkdir()
        for name, text in texts.items():
            (draft / name).write_text(text, "utf-8")


@contextmanager
def drafting(path: Path, *, new: bool = False) -> Iterator[Path]:
    """Yield a hidden place to make a file or a folder, which takes `path` once it is on disk."""
    target = path.resolve()
    if path.exists() and not (new or path.is_file()):  # a pipe or a device must stay what it is
        yield path
        return
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".pfdeepo-") as scratch:
            yield (draft := Path(scratch, target.name))
            for part in (draft, *draft.rglob("*")):
                _sync(part)
            if new:
                _add(draft, target)
            else:
                draft.replace(target)
        _sync(target.parent)  # the new name, too, must survive a power cut
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


def _add(draft: Path, target: Path) -> None:
    """A link fails if the name is taken. Folders, and some file systems, have to look first."""
    with suppress(OSError):
        return os.link(draft, target)
    if target.exists():
        raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
    draft.rename(target)
    return None


def _sync(path: Path) -> None:
    if os.name == "posix":
        handle = os.open(path, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)

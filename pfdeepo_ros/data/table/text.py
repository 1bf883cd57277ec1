"""From bytes to lines of bounded length."""

import codecs
import io
import unicodedata
from collections.abc import Iterator, Sequence

from .formats import READABLE

MAX_LINE = 1_000_000
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "mac_roman")


class LineError(Exception):
    """A fault in one line. The reader adds the name of the file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.cause = cause


def fold(name: str) -> str:
    """A name without what people vary: letter case, spaces and the spelling of accents."""
    words = unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split()
    return "".join(words).lstrip("#%")  # which may have been taken for the mark of a comment


def choose_encoding(head: bytes, declared: str | None, names: Sequence[str]) -> str:
    """The encoding of a file that starts with `head` and should have the columns `names`."""
    for encoding in _UNICODE:
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    if declared:
        return declared
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4 > head.count(b"\0\0"):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so any that spells the names will do.
        for encoding in (*_CODE_PAGES, "utf-8"):
            text = fold(head.decode(encoding, "replace"))
            if all(fold(name) in text for name in names):
                return encoding
        return _CODE_PAGES[0]
    return "utf-8"


class Lines:
    """The lines of a text, once."""

    def __init__(self, stream: io.TextIOWrapper) -> None:
        self._stream = stream
        self.unterminated = 0  # the number of the last line, if it lacks its line break

    def __iter__(self) -> Iterator[str]:
        number = 0
        while line := self._stream.readline(MAX_LINE + 1):
            number += 1
            if line[-1] != "\n":
                if len(line) > MAX_LINE:
                    cause = f"longer than {MAX_LINE:,} characters; save one sample per line"
                    raise LineError(number, cause)
                self.unterminated = number
                if number > 1 and line[-1] == "\0":  # a power cut pads the line it interrupts
                    return
                line = line.rstrip("\x1a")  # the end mark of DOS
            if "\0" in line:
                raise LineError(number, f"binary data, not text; {READABLE}")
            yield line.lstrip("\ufeff")

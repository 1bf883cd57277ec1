"""Recognise binary files by their first bytes, to say what they are and how to convert them."""

from pathlib import Path

PARQUET, ZIP = b"PAR1", b"PK\3\4"
_EXPORT, _UNPACK = "export it as CSV", "unpack it first"
_FORMATS = {
    PARQUET: ("a parquet file", "give its path, as it cannot be read from a pipe"),
    b"\x89HDF": ("an HDF5 file", "save its arrays with numpy.savez"),
    b"MATLAB ": ("a MATLAB file", "export it with writetable"),
    b"\x93NUMPY": ("a single NumPy array", "save named arrays with numpy.savez"),
    **dict.fromkeys((b"ARROW1", b"FEA1"), ("an Arrow or Feather file", "save it as parquet")),
    **dict.fromkeys(
        (bytes([0x80, protocol]) for protocol in range(2, 6)),
        ("a Python pickle", "save its arrays with numpy.savez"),
    ),
    b"ULog\1": ("a PX4 ULog", "convert it with ulog2csv"),
    b"\xa3\x95": ("an ArduPilot log", "convert it with mavlogdump.py --format csv"),
    b"WPILOG": ("a WPILib data log", _EXPORT),
    **dict.fromkeys((b"MDF     ", b"UnFinMF "), ("an ASAM MDF file", _EXPORT)),
    b"TDSm": ("a TDMS file", _EXPORT),
    b"RRF2": ("a Rerun recording", _EXPORT),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", _EXPORT),
    ZIP: ("a ZIP archive", _UNPACK),
    b"\x1f\x8b": ("compressed with gzip", _UNPACK),
    b"BZh9": ("compressed with bzip2", _UNPACK),
    b"\xfd7zXZ": ("compressed with xz", _UNPACK),
    b"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    b"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    b"version https://git-lfs": ("only a Git LFS pointer", "fetch the data with `git lfs pull`"),
}
_ZIPPED = {
    b"[Content_Types].xml": ("an Excel workbook", _EXPORT),
    b"xl/": ("an Excel workbook", _EXPORT),
    b"opendocument.spreadsheet": ("an OpenDocument spreadsheet", _EXPORT),
    b"/data.pkl": ("a PyTorch file", "save its arrays with numpy.savez"),
}
READABLE = "the readable formats are CSV, parquet, .npz, LeRobot datasets and ROS bags"


def first_bytes(path: Path) -> bytes:
    """Return the start of a regular file. A pipe is left alone, since it can be read only once."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(512)
    except OSError:  # the reader will report it
        pass
    return b""


def foreign_format(head: bytes) -> str:
    """Say what a file that starts so is, and what to do, or return "" if it may be text."""
    found = [entry for mark, entry in _ZIPPED.items() if head.startswith(ZIP) and mark in head]
    found += [entry for magic, entry in _FORMATS.items() if head.startswith(magic)]
    if head[257:263] in (b"ustar\0", b"ustar "):
        found.append(("a tar archive", _UNPACK))
    return "this is {}; {}".format(*found[0]) if found else ""

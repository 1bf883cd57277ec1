"""Runs an exported header from Python, so that it can be tested on a simulator."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections import deque
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.export.exchange import STATUSES
from pfdeepo_ros.export.header import TEMPLATES
from pfdeepo_ros.export.law import REFUSALS

_UNREAD = 1024  # samples that wait for `batch`, as in the ros2_control controller


class CompiledLaw:
    """A header's text, built by the compiler that CC names, or by cc."""

    def __init__(self, header: str, *flags: str) -> None:
        compiler = shlex.split(os.environ.get("CC") or "cc")
        if not shutil.which(compiler[0]):
            raise OSError(f"there is no C compiler '{compiler[0]}'; install one, or name it in CC")
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "law.h").write_text(header, "utf-8")
            shutil.copyfile(TEMPLATES / "python" / "compiled.c", Path(folder, "main.c"))
            command = [*compiler, "-O2", "-shared", "-fPIC", *flags, "main.c", "-o", "law.so"]
            built = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
            if built.returncode:
                raise ValueError(f"the header does not compile:\n{built.stderr}")
            self._library = ctypes.CDLL(str(Path(folder, "law.so")))
        self._n, m, self._sample_size = (ctypes.c_int * 3).in_dll(self._library, "sizes")
        self._u = (ctypes.c_float * m)()
        self._samples: deque[bytes] = deque(maxlen=_UNREAD)
        self.init()

    @property
    def status(self) -> str:
        """`pfdeepo_status`: ok, oscillated, out_of_bounds or runaway."""
        return STATUSES[int(self._library.status())]

    @property
    def blocked(self) -> tuple[int, ...]:
        """`pfdeepo_blocked`, as the indices of the joints."""
        return self._joints(self._library.blocked())

    @property
    def limited(self) -> tuple[int, ...]:
        """`pfdeepo_limited`, in the same form."""
        return self._joints(self._library.limited())

    def init(self, command: ArrayLike | None = None) -> None:
        """Call `pfdeepo_init`, or with a command `pfdeepo_init_from`. A loaded law stays."""
        self._library.init(None if command is None else _floats("command", command, len(self._u)))

    def step(self, x: ArrayLike, setpoint: ArrayLike | None = None) -> Array:
        """Call `pfdeepo_step`, and return u."""
        aim = None if setpoint is None else _floats("setpoint", setpoint, self._n)
        if self._library.step(_floats("x", x, self._n), aim, self._u):
            sample = (ctypes.c_char * self._sample_size).in_dll(self._library, "sample")
            self._samples.append(sample.raw)
        return np.array(self._u[:])

    def load(self, file: bytes) -> None:
        """Switch to a `law_file`. One that is refused raises ValueError, and the old law stays."""
        if cause := self._give("load", file):
            raise ValueError(f"the law is refused, because {list(REFUSALS.values())[cause - 1]}")

    def batch(self) -> bytes:
        """Return the samples since the last call, for `Exchange.take`."""
        samples = b"".join(self._samples)
        self._samples.clear()
        return samples

    def order(self, message: bytes) -> None:
        """Deliver what `Exchange.order` has returned."""
        self._give("order", message)

    def _joints(self, bits: int) -> tuple[int, ...]:
        return tuple(j for j in range(len(self._u)) if bits >> min(j, 31) & 1)

    def _give(self, function: str, data: bytes) -> int:
        if not self._sample_size:
            raise ValueError("this header's law is fixed; use c_header(controller, loadable=True)")
        if not isinstance(data, bytes | bytearray | memoryview):
            raise ValueError(f"{function} takes bytes, not {type(data).__name__}; read the file")
        return int(getattr(self._library, function)(bytes(data), ctypes.c_ulong(len(bytes(data)))))


def _floats(name: str, values: ArrayLike, size: int) -> "ctypes.Array[ctypes.c_float]":
    if len(flat := np.ravel(values).tolist()) != size:
        raise ValueError(f"{name} has {len(flat)} entries, not {size}")
    return (ctypes.c_float * size)(*flat)

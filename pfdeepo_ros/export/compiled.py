"""Runs an exported header from Python, so that it can be tested on a simulator."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from pfdeepo_ros.core.linalg import Array

_WRAPPER = """#include "law.h"
static pfdeepo_state state;
const int sizes[] = {PFDEEPO_N, PFDEEPO_M};
void init(void) { pfdeepo_init(&state); }
void init_from(const float *u) { pfdeepo_init_from(&state, u); }
int status(void) { return pfdeepo_status(&state); }
unsigned long blocked(void) { return pfdeepo_blocked(&state); }
unsigned long limited(void) { return pfdeepo_limited(&state); }
void step(const float *x, const float *setpoint, float *u) { pfdeepo_step(&state, x, setpoint, u); }
"""


class CompiledLaw:
    """A header's text, built by the compiler that CC names, or by cc."""

    def __init__(self, header: str, *flags: str) -> None:
        compiler = shlex.split(os.environ.get("CC") or "cc")
        if not shutil.which(compiler[0]):
            raise OSError(f"there is no C compiler '{compiler[0]}'; install one, or name it in CC")
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "law.h").write_text(header, "utf-8")
            Path(folder, "main.c").write_text(_WRAPPER, "utf-8")
            command = [*compiler, "-O2", "-shared", "-fPIC", *flags, "main.c", "-o", "law.so"]
            built = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
            if built.returncode:
                raise ValueError(f"the header does not compile:\n{built.stderr}")
            self._library = ctypes.CDLL(str(Path(folder, "law.so")))
        self._n, m = (ctypes.c_int * 2).in_dll(self._library, "sizes")
        self._u = (ctypes.c_float * m)()
        self.init()

    @property
    def status(self) -> str:
        """`pfdeepo_status`: ok, oscillated, out_of_bounds or runaway."""
        return ("ok", "oscillated", "out_of_bounds", "runaway")[int(self._library.status())]

    @property
    def blocked(self) -> tuple[int, ...]:
        """`pfdeepo_blocked`, as the indices of the joints."""
        return self._joints(self._library.blocked())

    @property
    def limited(self) -> tuple[int, ...]:
        """`pfdeepo_limited`, in the same form."""
        return self._joints(self._library.limited())

    def init(self, command: ArrayLike | None = None) -> None:
        """Call `pfdeepo_init`, or with a command `pfdeepo_init_from`."""
        if command is None:
            self._library.init()
        else:
            self._library.init_from(_floats("command", command, len(self._u)))

    def step(self, x: ArrayLike, setpoint: ArrayLike | None = None) -> Array:
        """Call `pfdeepo_step`, and return u."""
        aim = None if setpoint is None else _floats("setpoint", setpoint, self._n)
        self._library.step(_floats("x", x, self._n), aim, self._u)
        return np.array(self._u[:])

    def _joints(self, bits: int) -> tuple[int, ...]:
        return tuple(j for j in range(len(self._u)) if bits >> min(j, 31) & 1)


def _floats(name: str, values: ArrayLike, size: int) -> "ctypes.Array[ctypes.c_float]":
    if len(flat := np.ravel(values).tolist()) != size:
        raise ValueError(f"{name} has {len(flat)} entries, not {size}")
    return (ctypes.c_float * size)(*flat)

"""Runs an exported header from Python, to try it on a simulator before it meets the robot."""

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

_DOOR = """#include "law.h"
static pfdeepo_state state;
const int sizes[] = {PFDEEPO_N, PFDEEPO_M};
void init(void) { pfdeepo_init(&state); }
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
            Path(folder, "door.c").write_text(_DOOR, "utf-8")
            command = [*compiler, "-O2", "-shared", "-fPIC", *flags, "door.c", "-o", "law.so"]
            built = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
            if built.returncode:
                raise ValueError(f"the header does not compile:\n{built.stderr}")
            self._library = ctypes.CDLL(str(Path(folder, "law.so")))
        self._n, m = (ctypes.c_int * 2).in_dll(self._library, "sizes")
        self._u = (ctypes.c_float * m)()
        self.init()

    def init(self) -> None:
        """Call `pfdeepo_init`."""
        self._library.init()

    def step(self, x: ArrayLike, setpoint: ArrayLike | None = None) -> Array:
        """Call `pfdeepo_step`, and return u."""
        aim = None if setpoint is None else self._floats("setpoint", setpoint)
        self._library.step(self._floats("x", x), aim, self._u)
        return np.array(self._u[:])

    def _floats(self, name: str, values: ArrayLike) -> "ctypes.Array[ctypes.c_float]":
        if len(flat := np.ravel(values).tolist()) != self._n:
            raise ValueError(f"{name} has {len(flat)} entries, not {self._n}")
        return (ctypes.c_float * self._n)(*flat)

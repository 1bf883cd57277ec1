"""Checks that turn what a user typed into numbers, vectors and matrices.

Each raises ValueError with a phrase that reads well after the name of the value.
"""

import json
import math
import re
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pfdeepo_ros.core.linalg import HUGE, Array, is_positive_definite, read_only

# The limits on a user's text. The largest controller and plant, written out in full, fit.
MAX_CHARACTERS = 8_000_000
MAX_VALUES = 250_000
MAX_DEPTH = 20

_FLOAT = np.dtype(float)
_WORD = re.compile(r"[^\[\],\s]+")


class Range(NamedTuple):
    """The numbers with above < value and least ≤ value ≤ most."""

    above: float = -math.inf
    least: float = -math.inf
    most: float = math.inf

    def __str__(self) -> str:
        rules = zip(("above", "at least", "at most"), self, strict=True)
        return " and ".join(f"{rule} {end:g}" for rule, end in rules if math.isfinite(end))


class RangeError(ValueError):
    """An error that carries the range of allowed numbers."""

    allowed = Range()


@contextmanager
def _within(allowed: Range) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        refusal = RangeError(str(error))
        refusal.allowed = allowed
        raise refusal from None


def is_unset(value: object) -> bool:
    """Tell whether a value asks for the default. ROS has no None, so a word stands for it."""
    return value is None or (isinstance(value, str) and value.strip().lower() in ("", "none"))


def numbers(value: Any, *, infinite: bool = False) -> Array:
    """Read a number, a list, a nested list, or a string that holds one of these."""
    if isinstance(value, str):
        _require_small(value)
    try:
        items = np.array(_from_text(value) if isinstance(value, str) else value, dtype=object)
        if any(isinstance(item, bool | np.bool_ | complex | None) for item in items.flat):
            raise TypeError
        array = items.astype(float)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise ValueError(
            f"must be a number or a list of numbers with rows of equal length, not {_shown(value)}"
        ) from None
    if not ((np.abs(array) <= HUGE) | (infinite & np.isinf(array))).all():
        raise ValueError(f"must be finite, and at most {HUGE:g} in magnitude")
    return array


def _require_small(text: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"exceeds the limit of {MAX_CHARACTERS:,} characters")
    words = _WORD.subn("", text, count=MAX_VALUES + 1)[1]
    if words + max(map(text.count, "[]")) > MAX_VALUES:
        raise ValueError(f"exceeds the limit of {MAX_VALUES:,} values")
    steps = (1 if bracket == "[" else -1 for bracket in re.findall(r"[\[\]]", text))
    if any(depth > MAX_DEPTH for depth in accumulate(steps)):
        raise ValueError(f"exceeds the limit of {MAX_DEPTH} levels of nesting")


def _shown(value: Any) -> str:
    """Quote a value, or the start of a long one."""
    short = reprlib.Repr()
    short.maxlevel, short.maxstring, short.maxother = 2, 80, 80
    return short.repr(value)


def _from_text(text: str) -> Any:
    # ROS's YAML spells infinity `.inf`, and leaves `1e-4` and `[1, 0.5]` as strings.
    text = re.sub(r"\.(inf|nan)", r"\1", text, flags=re.IGNORECASE)
    if "," in text and "[" not in text:
        text = f"[{text}]"
    return json.loads(_WORD.sub(lambda word: json.dumps(float(word[0])), text))


def number(
    value: Any, *, above: float = -math.inf, least: float = -math.inf, most: float = math.inf
) -> float:
    """Read one number with above < value and least ≤ value ≤ most."""
    with _within(Range(above, least, most)):
        array = numbers(value)
        if array.ndim:
            raise ValueError(f"must be one number, not {_shown(value)}")
        result = float(array)
        for broken, rule in (
            (result <= above, Range(above=above)),
            (result < least, Range(least=least)),
            (result > most, Range(most=most)),
        ):
            if broken:
                raise ValueError(f"must be {rule}, not {result:g}")
    return result


def integer(value: Any, *, least: int = 0, most: float = math.inf) -> int:
    """Read a whole number with least ≤ value ≤ most."""
    result = number(value, least=least, most=most)
    if not result.is_integer():
        raise ValueError(f"must be a whole number, not {result:g}")
    return int(value if isinstance(value, int | np.integer) else result)


def flag(value: Any) -> bool:
    """Read true or false."""
    if isinstance(value, str) and value.lower() in ("true", "false"):  # as launch passes them
        return value.lower() == "true"
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"must be true or false, not {_shown(value)}")
    return bool(value)


def text(value: Any) -> str:
    """Read a string or a path, with None as the empty string."""
    if value is not None and not isinstance(value, str) and not hasattr(value, "__fspath__"):
        raise ValueError(f"must be text, not {_shown(value)}; put it in quotes")
    return "" if is_unset(value) else str(value)


def texts(value: Any) -> tuple[str, ...]:
    """Read one string or a list of them."""
    if is_unset(value):
        return ()
    return tuple(map(text, value)) if isinstance(value, list | tuple) else (text(value),)


def choice(value: Any, *options: str) -> str:
    """Read one of a few words."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"must be {' or '.join(options)}, not {_shown(value)}")
    return value


def vector(value: Any, size: int, *, above: float = -math.inf, least: float = -math.inf) -> Array:
    """Read `size` numbers, or one number for all entries."""
    with _within(Range(above, least)):
        array = _spread(numbers(value), size)
        number(array.min(), above=above, least=least)
    return array


def stream_vector(value: Any, size: int) -> Array:
    """Read a vector that may change in every period, with a fast path for plain floats."""
    if type(value) in (list, tuple) and set(map(type, value)) <= {float, np.float64}:
        value = np.array(value)
    plain = type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == (size,)
    if plain and math.hypot(*value.tolist()) <= HUGE:
        return read_only(value.copy())
    return vector(value, size)


def bound(value: Any, size: int, default: float) -> Array:
    """Read a vector of limits, in which infinity means no limit."""
    array = _spread(numbers(default if is_unset(value) else value, infinite=True), size)
    if (array == -default).any():
        raise ValueError(f"cannot be {-default}; use {default} for no limit")
    return array


def _spread(array: Array, size: int) -> Array:
    if array.ndim and array.shape != (size,):
        raise ValueError(f"must be one number or a list of {size}, not {_shape(array)}")
    return read_only(np.broadcast_to(array, size).copy())


def matrix(value: Any, rows: int, columns: int) -> Array:
    """Read a scalar, a diagonal, a flat row-major list or a nested list."""
    array = numbers(value)
    if array.shape in ((rows, columns), (rows * columns,)):
        return read_only(array.reshape(rows, columns))
    if array.shape == () and array == 0:
        return read_only(np.zeros((rows, columns)))
    if rows == columns and array.shape in ((), (rows,)):
        return read_only(np.diag(np.broadcast_to(array, rows)))
    short = f"one number, a diagonal of {rows}" if rows == columns else "0"
    raise ValueError(
        f"must be {rows}×{columns} ({short}, {rows * columns} numbers row by row, "
        f"or a list of rows), not {_shape(array)}"
    )


def weight(value: Any, size: int) -> Array:
    """Read a symmetric positive definite matrix."""
    with _within(Range(above=0)):
        M = matrix(value, size, size)
    scale = np.sqrt(np.abs(M.diagonal()))
    if (np.abs(M - M.T) > 1e-9 * np.outer(scale, scale)).any():
        raise ValueError("must be symmetric")
    if not is_positive_definite(M):
        raise ValueError("must be positive definite; for no weight use a small one, such as 1e-6")
    return read_only((M + M.T) / 2)


def _shape(array: Array) -> str:
    if array.ndim < 2:
        return f"a list of {array.size}" if array.ndim else "one number"
    return "×".join(map(str, array.shape))


def signal(name: str, value: Any, size: int) -> list[float]:
    """Read a state or a command in the control loop. One that would overflow is scaled down."""
    array = value if type(value) is np.ndarray and value.dtype is _FLOAT else _floats(name, value)
    if array.shape != (size,):
        if array.size != size or array.squeeze().ndim > 1:
            raise ValueError(f"{name} must be a list of {size}, not {_shape(array)}")
        array = array.reshape(size)
    values: list[float] = array.tolist()
    if not math.hypot(*values) <= HUGE:
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, not {values}")
        values = (array / np.abs(array).max() * 2 * HUGE).tolist()
    return values


def transition(x: Any, u: Any, x_next: Any, n: int, m: int) -> tuple[list[float], list[float]]:
    """Return x and [1; u; x; x⁺] as `signal` reads them, but quicker if all is well."""
    try:
        if x.shape == x_next.shape == (n,) and u.shape == (m,):
            z = [1.0, *u.tolist(), *(state := x.tolist()), *x_next.tolist()]
            if math.hypot(*z) <= HUGE:
                return state, z
    except (AttributeError, TypeError):
        pass
    state = signal("x", x, n)
    return state, [1.0, *signal("u", u, m), *state, *signal("x_next", x_next, n)]


def samples(name: str, value: Any, size: int, count: int | None = None) -> Array:
    """Read one finite sample per row."""
    array = _floats(name, value)
    if array.ndim == 1 and (size == 1 or array.size in (0, size)):
        array = array.reshape(-1, size)
    if array.ndim != 2 or array.shape[1] != size or count not in (None, len(array)):
        rows = "one sample per row" if count is None else f"{count} rows, like states,"
        raise ValueError(f"{name} must have {rows} and {size} columns, not {_shape(array)}")
    if not (finite := np.isfinite(array).all(axis=1)).all():
        raise ValueError(f"{name} is not finite in row {finite.argmin()}; leave that sample out")
    return array


def _floats(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiu":
            return array.astype(float, copy=False)
    except ValueError:
        pass
    raise ValueError(f"{name} must hold real numbers, in rows of equal length")

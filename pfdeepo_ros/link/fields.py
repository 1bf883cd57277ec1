"""Paths to numbers inside messages, such as `/joint_states:position[cart]`.

They work alike on rclpy's messages and on those that `rosbags` reads from a file.
"""

import math
import numbers
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

_NAME = r"[A-Za-z_]\w*"
_STEP = re.compile(rf"({_NAME})(?:\[([^\[\]]+)\])?")
_PATH = re.compile(
    rf"(?:(?P<topic>(?:~?/)?{_NAME}(?:/{_NAME})*):)?(?P<steps>{_STEP.pattern}(?:\.{_STEP.pattern})*)"
)
_TERM = re.compile(
    rf"\s*([+-]?)\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*\*\s*({_STEP.pattern}(?:\.{_STEP.pattern})*)"
)
_SUM = re.compile(rf"(?P<topic>[\w/~]+:)?(?P<terms>(?:{_TERM.pattern})+)")
_NAME_LISTS = ("name", "joint_names", "dof_names", "interface_names", "names")
ANGLES = ("roll", "pitch", "yaw")
_QUATERNIONS = ("orientation", "rotation", "quaternion")  # as the standard messages name them
_QUATERNION = {"x", "y", "z", "w"}
_RATE = re.compile(r"velocit(y|ies)|accel|twist|speed|(^|_)rates?$|_dot$|^(linear|angular)$")
_POSITION = re.compile(r"^(positions?|pose|orientation|rotation|quaternion|translation|point)$")
_FLOAT32_MAX = 3.4e38


class FieldError(ValueError):
    """A message does not hold the number that a path asks for."""


@dataclass(frozen=True)
class Field:
    """One number in the messages of one topic."""

    text: str
    topic: str
    steps: tuple[tuple[str, int | str | None], ...]
    """Attribute names, each with an index, a joint's name or nothing."""
    wrapped: bool
    """Whether it is an angle, to be kept within ±π of its setpoint."""
    terms: tuple[tuple[float, "Field"], ...] = ()
    """If it is a weighted sum: its parts. `steps` then has the first part's names alone."""

    @classmethod
    def parse(cls, text: str, default_topic: str) -> "Field":
        """Read `topic:path`, `path`, `wrap(topic:path)` or `topic:2*path - 3*path`."""
        if total := _SUM.fullmatch(text.strip()):
            terms = tuple(
                (float(sign + weight), cls.parse((total["topic"] or "") + path, default_topic))
                for sign, weight, path, *_ in _TERM.findall(total["terms"])
            )
            names = tuple((name, None) for name, _ in terms[0][1].steps)
            return cls(text.strip(), terms[0][1].topic, names, False, terms)
        inner = re.fullmatch(r"wrap\((.*)\)", text := text.strip())
        match = _PATH.fullmatch(inner[1].strip() if inner else text)
        if not match:
            raise ValueError(
                f"has '{text}', which is not a path such as /joint_states:position[cart], "
                "/imu:angular_velocity.y or wrap(/joint_states:position[pole])"
            )
        steps = tuple(
            (name, int(key) if key.isdecimal() else key.strip("'\" ") or None)
            for name, key in _STEP.findall(match["steps"])
        )
        ending = tuple(name for name, _ in steps[-2:])
        wrapped = bool(inner) or (ending[0] in _QUATERNIONS and ending[-1] in ("roll", "yaw"))
        return cls(text, match["topic"] or default_topic, steps, wrapped)

    @property
    def kind(self) -> str | None:
        """`rate` or `position`, if the path's names tell."""
        names = [name for name, _ in self.steps]
        if any(map(_RATE.search, names)):
            return "rate"
        return "position" if self.wrapped or any(map(_POSITION.search, names)) else None

    def on(self, topic: str) -> str:
        """Return the same path on another topic, as text."""
        steps = ".".join(name if key is None else entry(name, key) for name, key in self.steps)
        steps = " ".join(f"{weight:+}*{part.on('')}" for weight, part in self.terms) or steps
        path = f"{topic}:{steps}" if topic else steps
        return f"wrap({path})" if self.text.startswith("wrap(") else path

    def read(self, message: Any) -> float:
        """Return the number, which may be NaN, or raise FieldError with what the message has."""
        if self.terms:
            return sum(weight * part.read(message) for weight, part in self.terms)
        value = message
        for name, key in self.steps:
            parent = value
            value = getattr(parent, name, None)
            if value is None:
                value = self._angle(parent, name)
            if key is not None:
                value = value[self._index(value, name, key, parent, message)]
        if not isinstance(value, float | numbers.Real):
            raise self._error(f"it is not a number but {_describe(value)}")
        return float(value)

    def write(self, message: Any, number: float) -> None:
        """Store a number in a floating-point field."""
        self.writer(message)(number)

    def writer(self, message: Any) -> Callable[[float], None]:
        """Resolve the path once, and return what stores a number. Lists and names are extended."""
        if self.terms:
            raise self._error("a sum can only be read")
        parent = message
        for name, key in self.steps[:-1]:
            if key is not None or name not in _fields_of(parent):
                raise self._error(f"cannot write through '{name}' of {_describe(parent)}")
            parent = getattr(parent, name)
        name, key = self.steps[-1]
        kind = parent.get_fields_and_field_types().get(name) if _fields_of(parent) else None
        if kind is None:
            raise self._error(f"there is no '{name}' in {_describe(parent)}")
        is_list = kind not in ("float", "double")
        if not re.search(r"\b(float|double)\b", kind) or is_list != (key is not None):
            raise self._error(f"'{name}' is {kind}; a command needs one floating-point number")
        store: Callable[[float], None] = partial(setattr, parent, name)
        if key is not None:
            if isinstance(key, str):
                names = self._names(parent, message)
                if key not in names:
                    names.append(key)
                key = names.index(key)
            values = getattr(parent, name)
            if key >= len(values) and hasattr(values, "extend") and key < 4096:
                values.extend([0.0] * (key + 1 - len(values)))
            store = partial(values.__setitem__, self._index(values, name, key, parent, message))
        if "float" in kind:
            return lambda number: store(max(-_FLOAT32_MAX, min(number, _FLOAT32_MAX)))
        return store

    def _index(self, values: Any, name: str, key: int | str, parent: Any, message: Any) -> int:
        if not hasattr(values, "__len__") or isinstance(values, str):
            raise self._error(f"'{name}' is not a list but {_describe(values)}")
        if isinstance(key, str):
            names = self._names(parent, message)
            if key not in names:
                raise self._error(f"'{key}' is missing; the message names {_listed(names)}")
            key = names.index(key)
        if key >= len(values):
            size = f"has only {len(values)} entries" if len(values) else "is empty"
            raise self._error(f"'{name}' {size}")
        return key

    def _names(self, parent: Any, message: Any) -> list[str]:
        for holder in (parent, message):
            for attribute in _NAME_LISTS:
                if isinstance(names := getattr(holder, attribute, None), list):
                    return names
        raise self._error("the message has no list of names; use a number as the index")

    def _angle(self, q: Any, name: str) -> float:
        """Return an angle of a quaternion, about the fixed axes x, y and z (REP 103)."""
        if name not in ANGLES or set(_fields_of(q)) != _QUATERNION:
            raise self._error(f"there is no '{name}' in {_describe(q)}")
        x, y, z, w = q.x, q.y, q.z, q.w
        size = x * x + y * y + z * z + w * w
        if not 0 < size < math.inf:
            raise self._error("the quaternion is zero or not finite")
        if name == "pitch":
            return math.asin(max(-1.0, min(1.0, 2 * (w * y - z * x) / size)))
        if name == "roll":
            return math.atan2(2 * (w * x + y * z), size - 2 * (x * x + y * y))
        return math.atan2(2 * (w * z + x * y), size - 2 * (y * y + z * z))

    def _error(self, cause: str) -> FieldError:
        return FieldError(f"{self.text}: {cause}")


def entry(name: str, key: int | str) -> str:
    """Return a step into a list. Quotes keep a name such as 1 from being read as an index."""
    return f"{name}['{key}']" if isinstance(key, str) and key.isdecimal() else f"{name}[{key}]"


def whole_array(topic: str, size: int) -> tuple[Field, ...]:
    """Return the fields of a Float64MultiArray that holds a vector."""
    return tuple(Field.parse(f"{topic}:data[{i}]", topic) for i in range(size))


def stamp_of(message: Any) -> float | None:
    """Return the header's time in seconds, or None if there is no header or it was left at 0."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return None if stamp is None else (stamp.sec + 1e-9 * stamp.nanosec) or None


def _fields_of(value: Any) -> list[str]:
    if hasattr(value, "get_fields_and_field_types"):
        return list(value.get_fields_and_field_types())
    return [name for name in getattr(value, "__dataclass_fields__", ()) if name[0].islower()]


def _describe(value: Any) -> str:
    if fields := _fields_of(value):
        extra = ANGLES if set(fields) == _QUATERNION else ()
        return f"{type(value).__name__.split('__')[-1]}, which has {_listed([*fields, *extra])}"
    if isinstance(value, str):
        return "text"
    return "a list; add [index] or [name]" if hasattr(value, "__len__") else "a single value"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(names) or "nothing"

"""One definition of a setting gives its check, its ROS parameter and its row in the manual."""

import dataclasses
import difflib
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from pfdeepo_ros.core.settings.parsing import Range, RangeError

REQUIRED: Any = dataclasses.MISSING

_Self = TypeVar("_Self", bound="Schema")


def setting(
    default: Any,
    doc: str,
    parse: Callable[[Any, Any], Any],
    *,
    live: bool = False,
    kw_only: bool = False,
) -> Any:
    """Define a field of a `Schema`.

    `parse(value, settings)` returns the checked value and may read the fields above its own.
    A `live` setting can change while the loop runs. A new one is `kw_only`, so that it does not
    shift the positional arguments of a subclass.
    """
    metadata = {"doc": doc, "parse": parse, "live": live}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def refuse_unknown(names: Iterable[str], known: Collection[str], kind: str = "parameter") -> None:
    """Raise ValueError for a name that is not known, with the nearest one that is."""
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0)
            hint = f"; did you mean '{nearest[0]}'?" if nearest else ""
            raise ValueError(f"unknown {kind} '{name}'{hint}")


def is_near_miss(name: str, known: Iterable[str]) -> bool:
    """Tell whether a name looks like a typo for a known one."""
    name = name.lower()
    alike = [other for other in known if other[0] == name[:1] and abs(len(other) - len(name)) <= 2]
    swapped = any(sorted(other) == sorted(name) for other in alike)
    cutoff = 0.8 if len(name) < 10 else 0.85  # long names share more by chance
    return swapped or bool(difflib.get_close_matches(name, alike, n=1, cutoff=cutoff))


def plain(value: Any) -> Any:
    """Return a checked value in its shortest form for YAML or JSON."""
    if isinstance(value, tuple):
        return list(value) or None
    if not isinstance(value, np.ndarray):
        return value
    if value.ndim == 2 and value.size > 1 and not value.any():
        return 0.0
    if value.ndim == 2 and np.array_equal(value, np.diag(value.diagonal())):
        value = value.diagonal()
    if value.ndim == 1 and value.size and (value == value[0]).all():
        return None if np.isinf(value[0]) else value[0].item()
    return value.ravel().tolist()


@dataclasses.dataclass(frozen=True, eq=False)
class Schema:
    """A frozen group of settings, each checked on construction."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            try:
                value = field.metadata["parse"](getattr(self, field.name), self)
            except ValueError as error:
                raise ValueError(f"{field.name} {error}") from None
            object.__setattr__(self, field.name, value)

    @classmethod
    def fields(cls) -> dict[str, dataclasses.Field[Any]]:
        """Return the definitions by name."""
        return {field.name: field for field in dataclasses.fields(cls)}

    @classmethod
    def pick(cls: type[_Self], values: Mapping[str, Any]) -> _Self:
        """Build the settings from those of `values` that belong to them."""
        for name, field in cls.fields().items():
            if field.default is REQUIRED and name not in values:
                raise ValueError(f"{name} is required: {field.metadata['doc']}")
        return cls(**{name: values[name] for name in cls.fields() if name in values})

    def changed(self: _Self, **changes: Any) -> _Self:
        """Return a copy with new values for live settings, or raise ValueError."""
        fields = self.fields()
        refuse_unknown(changes, fields, "setting")
        for name in changes:
            if not fields[name].metadata["live"]:
                raise ValueError(f"{name} cannot change while the loop runs; set it at start-up")
        return dataclasses.replace(self, **changes)

    def range_of(self, name: str) -> Range | None:
        """Return the bounds that a setting's check puts on a number, given the other settings."""
        try:  # every check refuses NaN, and a check with bounds reports them in its error
            self.fields()[name].metadata["parse"](math.nan, self)
        except ValueError as error:
            if isinstance(error, RangeError) and error.allowed != Range():
                return error.allowed
        return None

    def as_dict(self) -> dict[str, Any]:
        """Return plain values from which `pick` builds the same settings."""
        return {name: plain(getattr(self, name)) for name in self.fields()}

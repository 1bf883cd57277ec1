"""The user's own trajectory, from a JointTrajectory in YAML or from a table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings.parsing import number
from pfdeepo_ros.data.parameters.document import leaves
from pfdeepo_ros.data.table import read_table
from pfdeepo_ros.data.table.reader import read_header

_FIELDS = "positions", "velocities", "accelerations"


def read_waypoints(path: Path, joints: Sequence[str]) -> tuple[Array | None, Array]:
    """Return the seconds, if there are any, and the values as derivative × point × joint."""
    is_message = path.suffix.lower() in (".yaml", ".yml", ".json")
    times, values = (_message if is_message else _table)(path, joints)
    if values.shape[1] < 2:
        raise ValueError(f"{path} needs at least two points")
    if (lacking := ~np.isfinite(values.sum(axis=(0, 2)) + (0 if times is None else times))).any():
        raise ValueError(f"{path}: point {lacking.argmax() + 1} lacks a number")
    if times is not None and not (later := np.diff(times) > 0).all():
        raise ValueError(f"{path}: point {later.argmin() + 2} is not later than the one before it")
    return times, values


def _table(path: Path, joints: Sequence[str]) -> tuple[Array | None, Array]:
    """Times without a unit are seconds: any other usual unit then errs on the slow side."""
    clock = next((n for n in read_header(path, joints).names if "time_from_start" in n), None)
    blocks = list(read_table(path, joints, time=clock))
    times = [block.times for block in blocks if block.times is not None]
    return np.concatenate(times) if times else None, np.vstack([b.values for b in blocks])[None]


def _message(path: Path, joints: Sequence[str]) -> tuple[Array | None, Array]:
    """The first message counts. It may be inside an action's goal."""
    found = {keys[-1]: value for keys, value in reversed(leaves(path)) if keys}
    names, points = found.get("joint_names"), found.get("points")
    if not (isinstance(names, list) and isinstance(points, list) and points):
        raise ValueError(f"{path} is no JointTrajectory: it needs the lists joint_names and points")
    names = list(map(str, names))
    if missing := [joint for joint in joints if joint not in names]:
        raise ValueError(f"{path} does not move {', '.join(missing)}; it names {', '.join(names)}")
    rows, times = [], []
    for k, point in enumerate(points, 1):
        try:
            rows.append(_derivatives(point, len(names)))
            times.append(_seconds(point.get("time_from_start", 0)))
        except ValueError as error:
            raise ValueError(f"{path}: in point {k}, {error}") from None
    shared = min(map(len, rows))
    values = np.array([row[:shared] for row in rows])[:, :, [names.index(j) for j in joints]]
    return (np.array(times), values.swapaxes(0, 1)) if any(times) else (None, values[None, :, 0])


def _derivatives(point: Any, count: int) -> list[list[float]]:
    rows: list[list[float]] = []
    for name in _FIELDS:
        given = point.get(name) if isinstance(point, dict) else None
        if rows and not given:
            break
        if not (isinstance(given, list) and len(given) == count):
            raise ValueError(f"{name} must be a list of {count} numbers, one for each joint")
        rows.append([_number(name, value) for value in given])
    return rows


def _seconds(duration: Any) -> float:
    if not isinstance(duration, dict):
        return _number("time_from_start", duration)
    units = {"sec": 1.0, "nanosec": 1e-9, "secs": 1.0, "nsecs": 1e-9}  # the last two are ROS 1's
    if not duration.keys() <= units.keys():
        raise ValueError("time_from_start must be seconds, or have sec and nanosec")
    return sum(units[name] * _number(name, value) for name, value in duration.items())


def _number(name: str, value: Any) -> float:
    try:
        return number(value)
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None

"""The C header gives Python's commands through any faults of the robot and of the setpoint."""

import shutil
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from small_arm import EFFORT, JOINTS, RATE, SERVO, move, stay, tuned

from pfdeepo_ros import Controller
from pfdeepo_ros.export import CompiledLaw, c_header

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

STRICT = "-std=c99 -O1 -Wall -Wextra -Werror -pedantic -Wconversion -Wshadow -Wdouble-promotion"
_WIDE = np.array([1.8, 1.8, 8, 8])
ROBOTS = {  # the kind of arm, what is changed of its settings, and of what it has learned
    "effort": ("effort", {}, {}),
    "pressing": ("effort", {"contact_limit": "none", "x_min": -_WIDE, "x_max": _WIDE}, {}),
    "slew": ("effort", {"u_slew": 150, "safe_command": 1}, {}),
    "servo": ("servo", {}, {}),
    "no load model": ("servo", {}, {"load": None}),
    "no integral": ("pd", {"integral": False}, {"load": None, "integral": None}),
}
STREAMS = (
    lambda r, rng: r,
    lambda r, rng: r[np.arange(len(r)) // 7 * 7],
    lambda r, rng: r * [1, 1, 0, 0],
    lambda r, rng: np.round(r * 500) / 500,
    lambda r, rng: r[np.minimum(np.arange(len(r)), 60)],
    lambda r, rng: r[-1] + 0 * r,
    lambda r, rng: r + 1e6 * (rng.random(r.shape) < 0.003),
    lambda r, rng: r[np.maximum(np.arange(len(r)) - (rng.random(len(r)) < 0.2), 0)],
)
FAULTS = "none", "wall", "brake", "push", "lost states", "stronger", "glitch"


def frozen(name):
    kind, changes, forgotten = ROBOTS[name]
    learned, arm = tuned(kind)
    controller = Controller(replace(learned.settings, setpoint=0, state_timeout=0.1, **changes))
    controller.restore(replace(learned.memory(), **forgotten))
    return controller, arm


@cache
def compiled(name):
    return CompiledLaw(c_header(frozen(name)[0]), *STRICT.split())


def scenes(rng, count):
    """Yield for each period a setpoint, and the fault that is on."""
    pose = np.zeros(2)
    for _ in range(count):
        goal = np.clip(pose + rng.uniform(-0.7, 0.7, 2), -2.2, 2.2)
        setpoints = rng.choice(STREAMS)(move(pose, goal, 1.2), rng)
        fault, start, length = rng.choice(FAULTS), rng.integers(100), rng.integers(5, 90)
        for k, setpoint in enumerate(np.vstack((setpoints, stay(pose := goal, 0.6)))):
            yield np.float32(setpoint), str(fault) * bool(start <= k < start + length), k == start


def spoil(arm, fault, begins, rng):
    if begins:
        arm.walls = np.where(fault == "wall", arm.q + 0.02, np.inf)
        arm.push = rng.uniform(-3, 3, 2) * (fault == "push")
        arm.x = arm.x + np.array([0, 0, 9, 0]) * (fault == "glitch")
    elif not fault:
        arm.walls, arm.push = np.full(2, np.inf), 0.0
    arm.braked, arm.strength = fault == "brake", 6 if fault == "stronger" else 1


def compare(name, seed):
    """Run both on Python's loop, and return the states of the header that this went through."""
    (controller, arm), law, rng = frozen(name), compiled(name), np.random.default_rng(seed)
    law.init()
    u, lost, seen = controller.safe_command, 0, set()
    for setpoint, fault, begins in scenes(rng, 5):
        spoil(arm, fault, begins, rng)
        controller.follow(setpoint)
        x, lost = np.float32(arm.x), lost + 1 if fault == "lost states" and seen else 0
        if not lost:
            u = controller.act(x)
        elif lost <= 0.1 * RATE:
            controller.coast(u)
        else:
            controller.activate()
            controller.coast(u := controller.safe_step())
        ours, status = law.step(x + np.nan if lost else x, setpoint), controller.status
        if (status.fallbacks and "oscillated" not in status.event) or "is back" in status.event:
            break  # only Python has the monitor's other checks, and tries a law again
        assert np.abs(ours - u).max() * (SERVO if arm.servo else 1) < 0.002 * EFFORT
        assert (law.status == "ok") == status.law.learned
        for theirs, indices in ((status.blocked, law.blocked), (status.limited, law.limited)):
            assert theirs == tuple(JOINTS[j] for j in indices)
        seen |= {law.status, "blocked" * any(status.blocked)}
        arm.step(u)
    return seen


@pytest.mark.parametrize("name", ROBOTS)
def test_it_gives_pythons_commands_through_random_faults(name):
    seen = set().union(*(compare(name, seed) for seed in range(5)))
    assert seen >= {"ok", "blocked" * (name != "pressing"), "out_of_bounds"}
    assert "oscillated" in seen or name not in ("pressing", "no integral")

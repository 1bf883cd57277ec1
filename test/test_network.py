"""The flawed joint behind a network that loses states and delays them, with no ROS."""

import copy
import heapq
from types import SimpleNamespace

import numpy as np
import pytest

from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.timing import Chain, Tick
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant

START, STEP = 1000.0, 0.01  # the plant moves in half periods
POSITIONS = {
    "n_states": 1,
    "plant.n_hidden": 1,
    "q": 100,
    "initial_gain": 0,
    "initial_p": 2,
    "initial_d": 0.25,
    "x_min": -1.5,
    "x_max": 1.5,
}


def sampling(network, rng):
    """Yield the step at which each state is measured, and that of its arrival."""
    step = 0
    while True:
        step += rng.integers(1, 4) if network == "irregular" else 2
        if network != "lossy" or rng.random() > 0.05:
            yield step, step + (network == "jitter") * rng.integers(2)


def run(network, stamped, positions, seconds=24, seed=0, **changes):
    """Return the loop, and the true state and the command at each step."""
    n = 1 if positions else 2
    fields = {"state_fields": [f"data[{i}]" for i in range(n)], "rate": 50, "plant.rate": 100}
    scenario = Scenario.load("flawed_joint").changed({"seed": seed, **fields, **changes})
    plant = Plant(scenario.plant)
    if positions:
        scenario = scenario.changed(POSITIONS)
    loop, states = ControlLoop(scenario.controller), sampling(network, np.random.default_rng(seed))
    loop.start(START)
    (measured, arrival), flying, u, rows = next(states), [], np.zeros(1), []
    for step in range(round(seconds / STEP)):
        now = START + step * STEP
        if step == measured:
            stamp = SimpleNamespace(sec=int(now), nanosec=now % 1 * 1e9)
            header = SimpleNamespace(stamp=stamp) if stamped else None
            content = SimpleNamespace(data=plant.measurement[:n], header=header)
            heapq.heappush(flying, (arrival, step, content))
            measured, arrival = next(states)
        while flying and flying[0][0] == step:
            if (answer := loop.on_message("state", heapq.heappop(flying)[2], now)) is not None:
                u = answer
                loop.learn()
        rows.append([*plant.state, *u])
        plant.step(u)
    return loop, np.array(rows)


def spike(loop, positions):
    """Return how far a lost state moves the next command of a steady motion.

    The unit is the command's usual change in a period.
    """
    loop.update(learning=False, u_min=-1e3, u_max=1e3, excitation_std=0)
    runs = []
    for lost in (None, 29):
        twin, commands = copy.deepcopy(loop), []
        twin.start(now := 2 * START)
        for k in (k for k in range(31) if k != lost):
            x = np.array([0.01 * (k - 30), 0.5][: 2 - positions])
            commands += list(twin.on_message("state", SimpleNamespace(data=x), now + k / 50))
            twin.learn()
        runs.append(commands)
    whole, broken = runs
    return abs(broken[-1] - whole[-1]) / abs(whole[-1] - whole[-2])


def cost(rows, positions, seconds=8):
    x, v, u = rows[-round(seconds / STEP) :].T
    return np.mean(100 * x**2 + (not positions) * v**2 + 0.1 * u**2)


@pytest.mark.parametrize(
    ("network", "stamped", "positions"),
    [
        ("lossy", True, False),
        ("lossy", False, True),
        ("irregular", False, False),
        ("irregular", True, True),
        ("jitter", True, False),
        ("jitter", False, True),
    ],
)
def test_a_better_law_is_learned_and_a_gap_gives_no_spike(network, stamped, positions):
    loop, rows = run(network, stamped, positions)
    _, untuned = run(network, stamped, positions, learning=False)
    assert loop.controller.status.history > 0
    assert cost(rows, positions) < 0.5 * cost(untuned, positions)
    assert spike(loop, positions) < 1


def test_every_pair_of_ticks_is_passed_on_and_only_true_ones_as_one_period():
    chain, found = Chain(0.02, 0), []
    for k, (measured, late) in enumerate([(0, 0), (21, 0), (61, 0), (71, 0), (91, 9), (111, 9)]):
        tick = Tick(np.array([k]), np.array([-k]), measured / 1e3, (measured + late) / 1e3, True)
        found.append(chain.link(tick, 0.02))
    assert [(t.x[0], t.u[0], t.x_next[0]) for t in found[1:]] == [(k, -k, k + 1) for k in range(5)]
    assert [t.periods for t in found[1:]] == pytest.approx([1, 2, 0.5, 1, 1])
    assert [t.periods == 1 for t in found[1:]] == [True, False, False, False, True]


def test_a_repeat_is_believed_once_the_sensor_has_shown_its_steps():
    chain = Chain(1, 0)
    ticks = (
        Tick(np.array([x]), np.zeros(1), k, k, False) for k, x in enumerate([0, 0, 1, 0, 0, 1])
    )
    found = [chain.link(tick, 1) for tick in ticks]
    assert [t.periods == 1 for t in found[1:]] == [False, False, True, True, True]

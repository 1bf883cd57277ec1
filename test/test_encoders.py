"""Encoders that are coarse for the rate, and velocities that are computed from them."""

import numpy as np
import pytest
from rigs import AUTOS, drive, rig

from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.identification.screening import screen
from pfdeepo_ros.core.status import Reason


def joints(count, samples=300):
    """Return rows [1; u; x; x⁺] of several joints, with each velocity beside its position."""
    parts = []
    for seed in range(count):
        controller, plant = rig(seed=seed, kick=0)
        rng, rows = np.random.default_rng(seed), []
        for _ in range(samples):
            x = plant.measurement
            u = controller.gain @ x + rng.normal()
            rows.append([*u, *x, *plant.step(u)])
        parts.append(np.split(np.array(rows), [1, 3], axis=1))
    return np.hstack([np.ones((samples, 1)), *(np.hstack(p) for p in zip(*parts, strict=True))])


def test_a_computed_velocity_adds_no_misfit_wherever_it_stands_in_the_state():
    rows = joints(4)
    known, unseen = rows[:200], rows[200:]
    model = Model(Data.empty(8, 4).plus(known))
    regressors, positions = slice(13), slice(13, None, 2)
    theta = np.linalg.lstsq(known[:, regressors], known[:, positions], rcond=None)[0]
    old, new = (part[:, positions] - part[:, regressors] @ theta for part in (known, unseen))
    expected = np.sum(new @ np.linalg.inv(old.T @ old / model.dof) * new, axis=1)
    assert [model.judge(z)[1] for z in unseen] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("speed", [0, 1], ids=["at rest", "at a count a period"])
@pytest.mark.parametrize("count", [1, 3, 12])
def test_the_rare_counts_of_one_encoder_are_no_kicks(count, speed):
    rng = np.random.default_rng(count)
    steps = np.column_stack((np.full(200, speed), rng.normal(size=200)))
    steps[rng.choice(200, count, replace=False), 0] += 1
    x = np.cumsum([[0, 0], *steps], axis=0) * 0.00077
    rows = np.column_stack((np.ones(200), rng.normal(size=200), x[:-1], x[1:]))
    assert screen(Data.empty(2, 1), rows).all()
    if count == 12:
        rows[100, -1] += 0.1
        assert np.flatnonzero(~screen(Data.empty(2, 1), rows)).tolist() == [100]


def test_at_500_hz_the_first_gentle_shaking_raises_no_alarm():
    controller, plant = rig(rate=500, kick=0, **AUTOS)
    reasons = set()
    for _ in range(35):
        drive(controller, plant, 0.1)
        reasons.add(controller.status.reason)
    assert controller.law.learned
    assert (controller.status.changes, controller.status.rejected) == (0, 0)
    assert not reasons & {Reason.UNREACHED, Reason.CHANGED}


def test_at_1_khz_the_long_wake_of_a_tap_is_no_lost_payload():
    rotor = {"b": [0, 120], "motor_lag": 0.03, "velocity_filter": 0.005, "friction": 0}
    rotor |= {"encoder_step": [1e-4, 0], "u_min": -1, "u_max": 1, "initial_gain": [-0.25, -0.07]}
    controller, plant = rig(rate=1000, r=1, kick_every=700, **rotor | AUTOS)
    drive(controller, plant, 6)
    assert controller.law.learned
    assert (controller.status.changes, controller.status.fallbacks) == (0, 0)

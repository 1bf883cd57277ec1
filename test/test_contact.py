"""A robot that is held back stops pushing, says so, and goes on once it is free."""

from dataclasses import replace

import numpy as np
import pytest
from joint import URDF
from numpy.testing import assert_allclose
from small_arm import EFFORT, RATE, move, play, stay, tour, tuned, untuned

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.core.governor.contact import windows
from pfdeepo_ros.core.runtime.load import TERMS, LoadModel
from pfdeepo_ros.core.status import Reason
from pfdeepo_ros.export import CompiledLaw, c_header, law_file
from pfdeepo_ros.link.log_lines import status_line

BOTH = pytest.mark.parametrize("kind", ["effort", "servo"])
INTO_THE_WALL = move([0, 0], [0.3, 0.4], 1.5, 1.5)


def blocked(kind, **changes):
    controller, arm = tuned(kind, **changes)
    arm.walls[1] = 0.2
    return controller, arm, play(controller, arm, INTO_THE_WALL)


@BOTH
def test_it_stops_pushing_holds_its_load_and_goes_on_at_the_approach_speed(kind):
    controller, arm, (q, _, _, force) = blocked(kind)
    assert (status_line(controller.status), controller.status.reason) == (
        "blocked: elbow",
        Reason.BLOCKED,
    )
    assert force.max() < 0.5 * EFFORT
    assert force[-100:].max() < 0.12 * EFFORT
    assert np.ptp(q[-100:], axis=0).max() < 3e-3
    arm.walls[1] = np.inf
    q, v, *_ = play(controller, arm, stay([0.3, 0.4], 2))
    assert v.max() < 0.7
    assert q[:, 1].max() < 0.41
    assert_allclose(q[-1], [0.3, 0.4], atol=2e-3)
    assert (status_line(controller.status), controller.status.fallbacks) == ("ok", 0)


@BOTH
def test_it_comes_away_with_a_setpoint_that_does(kind):
    controller, arm, _ = blocked(kind)
    q, *_ = play(controller, arm, move([0.3, 0.4], [0, 0], 1.5, 1))
    assert_allclose(q[-1], 0, atol=2e-3)


@BOTH
def test_brakes_wind_nothing_up_and_its_tries_grow_rarer(kind):
    (controller, arm), tries = tuned(kind), []
    arm.braked = True
    play(controller, arm, stay([0.5, 0], 17), lambda _: tries.append(not controller.status.blocked))
    starts = np.flatnonzero(np.diff(np.int8(tries)) > 0) / RATE
    assert_allclose(starts, [5, 15], atol=0.7)
    arm.braked = False
    q, v, *_ = play(controller, arm, stay([0.5, 0], 2.5))
    assert v.max() < 0.7
    assert q[:, 0].max() < 0.51
    assert q[-1, 0] == pytest.approx(0.5, abs=2e-3)


def test_a_load_beyond_the_limit_stops_the_arm_and_is_not_dropped():
    controller, arm = tuned("effort")
    arm.push = np.array([-4, 0])
    q, *_ = play(controller, arm, move([0, 0], [0.5, 0], 2, 2))
    assert controller.status.blocked == ("shoulder",)
    assert q[:, 0].min() > -0.15
    assert np.ptp(q[-100:, 0]) < 2e-3


@pytest.mark.parametrize("compiled", [False, True])
def test_an_unstable_law_that_trips_block_after_block_is_rolled_back(compiled):
    controller, arm = tuned("effort")
    arm.strength, law = 5.4, CompiledLaw(c_header(controller))
    law.init(controller.target.u)
    for _ in range(4 * RATE):
        arm.step(law.step(arm.x, np.zeros(4)) if compiled else controller.act(arm.x))
    assert np.abs(arm.v).max() < 0.05
    assert "oscillated" in (law.status if compiled else controller.status.event)


def test_the_limit_can_be_set_and_turned_off():
    forces = [blocked("effort", contact_limit=limit)[2][3].max() for limit in (1, 4, "none")]
    assert forces[0] < 2.5 < 4 < forces[1] < 6 < 0.9 * EFFORT < forces[2]


@BOTH
def test_ordinary_work_is_never_taken_for_a_contact(kind):
    (controller, arm), seen = tuned(kind), set()
    play(controller, arm, tour(4, 7), lambda _: seen.update(controller.status.blocked))
    assert not seen


def test_the_models_error_in_a_fast_move_is_no_contact_after_it():
    (controller, arm), seen = tuned("servo", contact_limit=0.015), set()
    load = (memory := controller.memory()).load
    weights = load.weights * np.where(np.array(TERMS) == "damping", 1.2, 1)[:, None]
    controller.restore(replace(memory, load=load._replace(weights=weights)))
    setpoints = move([0, 0], [0, 1], 0.9, 1.5)
    play(controller, arm, setpoints, lambda _: seen.update(controller.status.blocked))
    assert not seen


def test_nothing_is_learned_from_a_contact():
    controller, arm = tuned("effort", learning=True)
    before = controller.status
    for _ in range(2):
        arm.walls[1] = 0.2
        play(controller, arm, INTO_THE_WALL)
        assert controller.status.blocked
        play(controller, arm, move([0.3, 0.4], [0, 0], 1.5, 1))
    after, q, v = controller.status, np.array([0.2, 0.2]), np.array([0.4, 0.4])
    commands = [status.load.command(None, q, v, 0 * v) for status in (before, after)]
    assert_allclose(*commands, atol=0.02)
    assert (after.changes, after.fallbacks, after.law.learned) == (0, 0, True)


def test_a_checkpoint_that_does_not_count_its_moves_is_protected_too():
    old, arm = tuned("effort")
    memory, controller = old.memory(), Controller(old.settings)
    controller.restore(type(memory)(**vars(memory) | {"load": memory.load._replace(moves=None)}))
    arm.walls[1] = 0.2
    assert play(controller, arm, INTO_THE_WALL)[3].max() < 0.4 * EFFORT


def test_a_servo_whose_sag_shows_it_to_be_stiff_gets_a_tighter_limit():
    pytest.importorskip("pinocchio")
    urdf = URDF.replace("<axis", '<limit effort="100" velocity="3"/><axis')
    s = Settings(2, 1, joints=["j"], urdf=urdf, feedforward_gain=[1, 0], r=278)
    controller, limits = Controller(s), []
    for stiffness in (2000, 100, np.inf):
        weights = np.zeros((len(TERMS), 1))
        weights[TERMS.index("urdf")] = 1e-9 + 1 / stiffness
        one = np.ones(1)
        load = LoadModel(np.array([0]), weights, np.array([-one, one]), one, np.array([1]), one)
        limits.append(windows(s, controller.body, controller.law, load)[0].limit)
    assert limits == pytest.approx([0.15 * 100 / 2000, 0.024, 0.024], abs=5e-4)


@pytest.mark.parametrize("period", [50, 75])
def test_a_first_law_that_is_loaded_in_mid_move_finds_no_contact(period):
    controller, arm = untuned("servo")
    law = CompiledLaw(c_header(controller, loadable=True))
    law.init(np.zeros(2))
    for k, setpoint in enumerate(move([0, 0], [0.8, -0.6], 1, 1)):
        if k == period:
            law.load(law_file(tuned("servo")[0]))
        arm.step(law.step(arm.x, setpoint))
        assert not law.blocked
    assert_allclose(arm.q, [0.8, -0.6], atol=1e-3)

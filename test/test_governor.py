"""Any setpoint is followed gently, and every command is bounded."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_arm import RATE, Arm, move, play, settings, stay, tour, tuned, untuned

from pfdeepo_ros import Controller, Settings
from pfdeepo_ros.link.log_lines import status_line

BOTH = pytest.mark.parametrize("kind", ["effort", "servo"])


def references(setpoints, **changes):
    """Return what a robot that follows exactly is asked to do."""
    controller, x, found = Controller(settings("servo", **changes)), np.zeros(4), []
    for setpoint in setpoints:
        controller.follow(setpoint)
        controller.act(x)
        found.append(x := controller.target.x)
    return np.array(found)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_a_good_stream_gains_no_lag():
    setpoints = np.vstack((stay([0, 0], 0.1), tour(3, 0)))
    assert np.abs(references(setpoints) - setpoints)[:, :2].max() < 2e-5


def test_a_step_is_closed_along_a_straight_line_at_the_approach_velocity():
    path = references(stay([0.6, -0.3], 4), approach_velocity=0.2, approach_acceleration=1)
    assert_allclose(path[:, 0], -2 * path[:, 1], atol=1e-9)
    assert np.abs(path[:, 2]).max() == pytest.approx(0.2)
    assert np.diff(path[:, 2]).max() == pytest.approx(1 / RATE)
    assert path[:, 0].max() == 0.6
    assert path[-1].tolist() == [0.6, -0.3, 0, 0]


@pytest.mark.parametrize("wild", [[1.5, 0, 0, 0], [-1e30, 1e30, 0, 0], [0, 0, 1e30, -40]])
@pytest.mark.parametrize("moving", [False, True])
def test_a_single_wild_sample_hardly_moves_the_reference(wild, moving):
    setpoints = move([0, 0], [0.5 * moving, 0], 2, 0.5)
    spoiled = setpoints.copy()
    spoiled[100] += wild
    path = references(spoiled)
    assert np.abs(path - setpoints)[:, :2].max() < 0.015
    assert np.abs(np.diff(path[:, 2:], axis=0)).max() * RATE < 30  # its speed limit in 0.1 s


def test_the_reference_does_not_jump_when_a_fast_stream_turns_clean():
    clean = np.vstack((stay([0, 0], 0.1), move([0, 0], [1.7, 0], 0.6, 0.5)))
    limits = {"setpoint_min": [-2, -2, -8, -8], "setpoint_max": [2, 2, 8, 8]}
    for blip in np.geomspace(1e-5, 3e-3, 16):
        setpoints = clean.copy()
        setpoints[11, 0] += blip
        steps = np.abs(np.diff(references(setpoints, **limits)[:, 0], 2))
        assert steps.max() < 3 * np.abs(np.diff(clean[:, 0], 2)).max()


ROUGH = {
    "at 10 Hz": lambda r: r[np.arange(len(r)) // 10 * 10],
    "without velocities": lambda r: r * [1, 1, 0, 0],
    "with velocities of the wrong sign": lambda r: r * [1, 1, -1, -1],
    "with velocities that are not scaled down": lambda r: r * [1, 1, 3, 3],
    "quantised, at 33 Hz": lambda r: (
        np.round(r[np.arange(len(r)) // 3 * 3] * 650) / [650, 650, 1e9, 1e9]
    ),
    "with stalls": lambda r: r[
        np.arange(len(r)) - np.arange(len(r)) % 40 * (np.arange(len(r)) % 40 < 5)
    ],
    "with jitter": lambda r: r[np.arange(len(r)) - (np.random.default_rng(0).random(len(r)) < 0.2)],
}


@pytest.mark.parametrize("flaw", ROUGH)
def test_a_rough_stream_is_followed_more_closely_and_calmly_than_by_the_pid(flaw):
    setpoints, found = np.vstack((stay([0, 0], 0.1), 0.6 * tour(3, 2))), []
    s, (ours, arm) = settings("effort"), tuned("effort")
    pid = Settings(4, 2, rate=RATE, initial_p=s.initial_p, initial_i=s.initial_i, learning=False)
    play(theirs := Controller(pid), other := Arm("effort"), stay([0, 0], 4))
    for controller, robot in ((ours, arm), (theirs, other)):
        q, _, u, _ = play(controller, robot, ROUGH[flaw](setpoints))
        found.append((rms(q[:-1] - setpoints[1:, :2]), np.abs(np.diff(u, axis=0)).max()))
    assert found[0][0] < 0.7 * found[1][0]
    assert found[0][1] < 4
    assert ours.status.fallbacks == 0


@BOTH
def test_a_stream_that_stops_with_its_velocity_on_stops_the_robot(kind):
    setpoints = move([0, 0], [0.4, -0.4], 2)[:100]
    q, *_ = play(*tuned(kind), np.vstack((setpoints, [setpoints[-1]] * 100)))
    assert np.abs(q).max() < 0.2 + 0.03
    assert_allclose(q[-1], [0.2, -0.2], atol=2e-3)


@BOTH
def test_a_legal_goal_beyond_the_fence_is_reached(kind):
    controller, arm = tuned(kind)
    q, v, *_ = play(controller, arm, move([0, 0], [1.94, 0.5], 1.28, 1))
    assert v.max() > 2.7
    assert_allclose(q[-1], [1.94, 0.5], atol=3e-3)
    assert (controller.law.learned, status_line(controller.status)) == (True, "ok")


@BOTH
def test_beyond_its_limit_only_that_joint_stops_short(kind):
    controller, arm = tuned(kind)
    q, *_ = play(controller, arm, move([0, 0], [0.5, 2.6], 2.5, 1))
    assert 1.95 < q[-1, 1] <= q[:, 1].max() < 2
    assert q[-1, 0] == pytest.approx(0.5, abs=2e-3)
    assert (controller.law.learned, status_line(controller.status)) == (True, "limited: elbow")
    with pytest.raises(ValueError, match="between x_min and x_max"):
        controller.update(setpoint=[0, 2.6, 0, 0])


def test_without_joints_follow_stops_each_state_at_the_fence():
    controller = Controller(Settings(2, 1, x_min=-1, x_max=1))
    controller.follow([5, 0.5])
    assert controller.setpoint.tolist() == [1, 0.5]
    with pytest.raises(ValueError, match="setpoint"):
        controller.follow([np.nan, 0])


def test_a_position_command_stays_near_its_setpoint_before_anything_is_learned():
    controller, arm = untuned("servo", initial_i=20 * np.eye(2, 4))
    arm.braked = True
    _, _, u, _ = play(controller, arm, stay([0.05, 0], 3))
    assert u[:, 0].max() == pytest.approx(0.05 + 0.12, abs=2e-3)


@pytest.mark.parametrize("kind", ["servo", "pd"])
def test_a_fallback_ends_where_the_users_controller_would(kind):
    (controller, arm), theirs = tuned(kind), untuned(kind)
    arm.x = np.add(arm.x, [0, 0, 9, 0])
    setpoints = move([0, 0], [0.5, -0.5], 1, 5)
    ends = play(controller, arm, setpoints)[0][-1], play(*theirs, setpoints)[0][-1]
    assert not controller.law.learned
    assert_allclose(*ends, atol=2e-3)


def test_u_slew_bounds_every_command_and_the_design_allows_for_it():
    controller, arm = untuned("effort", u_slew=40)
    controller.resume()
    setpoints = np.vstack((stay([0, 0], 16), tour(3, 1), stay([0.4, 0.4], 1.5)))
    _, _, u, _ = play(controller, arm, setpoints)
    assert np.abs(np.diff(u, axis=0)).max() <= 40 / RATE + 1e-12
    assert (controller.law.learned, controller.status.fallbacks) == (True, 0)

    def knock(t):
        arm.push = np.array([1.5, 0]) * (t > 0.1)

    q, _, u, _ = play(controller, arm, stay([0.4, 0.4], 3), knock)
    assert np.abs(np.diff(u, axis=0)).max() < 0.99 * 40 / RATE
    assert np.ptp(q[-50:], axis=0).max() < 1e-3
    controller.update(safe_command=0)
    assert_allclose(controller.safe_step(), u[-1] - np.clip(u[-1], -40 / RATE, 40 / RATE))

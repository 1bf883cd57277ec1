"""The node's commands between two periods, with `interpolate`."""

import numpy as np
import pytest

from pfdeepo_ros.link.ramp import Ramp


@pytest.fixture
def ramp():
    """At 100 Hz, with states at 500 Hz until 8 ms, and a command of 0."""
    ramp = Ramp(0.01)
    sent(ramp, [0, 2, 4, 6, 8], 0)
    return ramp


def sent(ramp, times, command):
    commands = [np.array([command], float), *[None] * len(times)]
    steps = (ramp.step(ms / 1e3, u) for ms, u in zip(times, commands, strict=False))
    return [None if u is None else round(u.item(), 9) for u in steps]


def test_a_missed_message_does_not_delay_the_ramp_and_none_follows_its_end(ramp):
    assert sent(ramp, [10, 12.1, 16, 18, 20], 5) == [1, 2, 4, 5, None]


def test_a_ramp_that_was_cut_short_goes_on_from_where_it_was(ramp):
    assert sent(ramp, [10, 12], 5) + sent(ramp, [14, 16], 7) == [1, 2, 3, 4]


def test_a_safe_command_ends_the_ramp(ramp):
    sent(ramp, [10], 5)
    ramp.jump(np.zeros(1))
    assert ramp.step(0.012, None) is None


@pytest.mark.parametrize("time", [500, -500])
def test_after_a_pause_no_old_command_comes_back(ramp, time):
    assert sent(ramp, [time], 5) == [5]


def test_states_at_the_laws_rate_pass_each_command_as_it_is():
    ramp = Ramp(0.01)
    assert [sent(ramp, [10 * k], k)[0] for k in range(5)] == [0, 1, 2, 3, 4]

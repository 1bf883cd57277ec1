"""What a node starts from."""

import numpy as np
import pytest
from helpers import gap, trajectory, write_csv

from pfdeepo_ros.data import CheckpointError, LogError
from pfdeepo_ros.data.store import Store
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.wiring import NodeSettings


def start_and_stop(**values):
    loop = ControlLoop(NodeSettings(4, 2, **{"rate": 100, **values}))
    store = Store(loop)
    store.load()
    store.close()
    assert not store.problem
    return loop.controller.gain


def test_a_checkpoint_hides_the_parameters_only_once_it_has_learned(tmp_path):
    path, log = tmp_path / "c.npz", write_csv(tmp_path / "a.csv", *trajectory(300))
    start_and_stop(checkpoint=path, initial_gain=[1] * 8)
    assert start_and_stop(checkpoint=path, initial_gain=[-1] * 8).max() == -1
    assert gap(start_and_stop(checkpoint=path, initial_data=log)) < 0.01
    assert gap(start_and_stop(checkpoint=path, initial_gain=[1] * 8)) < 0.01


def test_a_refused_log_leaves_the_first_law(tmp_path):
    X, U = trajectory(1000)
    U[800:] *= -1
    log = write_csv(tmp_path / "a.csv", X, U)
    assert (start_and_stop(initial_data=log, initial_gain=[-0.01] * 8) == -0.01).all()


@pytest.mark.parametrize(
    "other",
    [
        {"command_fields": ["cmd:angular.z", "cmd:linear.x"]},
        {"state_fields": [f"data[{i}]" for i in (1, 0, 2, 3)]},
        {"delay": 1},
        {"rate": 50},
    ],
)
def test_a_checkpoint_of_another_loop_is_refused(tmp_path, other):
    same = {
        "checkpoint": tmp_path / "c.npz",
        "command_fields": ["/a/cmd:linear.x", "/a/cmd:angular.z"],
    }
    start_and_stop(**same)
    start_and_stop(**same | {"command_fields": ["cmd:linear.x", "cmd:angular.z"]})
    with pytest.raises(CheckpointError, match=f"c.npz was made with {next(iter(other))}"):
        start_and_stop(**same | other)


@pytest.mark.parametrize(("name", "step"), [("time_s", 0.002), ("time", 0.002), ("time", 2)])
def test_a_log_of_another_rate_is_refused(tmp_path, name, step):
    log = write_csv(tmp_path / "a.csv", *trajectory(300), step * np.arange(300))
    log.write_text(log.read_text().replace("time_s", name))
    assert gap(start_and_stop(initial_data=log, rate=500)) < 0.01
    with pytest.raises(LogError, match=r"(does not suit|500 Hz, not at) rate 100"):
        start_and_stop(initial_data=log)

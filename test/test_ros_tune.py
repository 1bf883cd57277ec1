"""`pfdeepo tune` as a process, on a servo that runs in lockstep with it."""

import io
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from probe import vector
from std_msgs.msg import Float64MultiArray
from tuning import SERVO, START, Bench, Servo

from pfdeepo_ros.cli.main import main
from pfdeepo_ros.data import checkpoint, parameters
from pfdeepo_ros.nodes.processes import running


@pytest.fixture
def file(tmp_path):
    values = SERVO | {"trigger": "lockstep", "state_timeout": 0, "excitation_reach": [0.1, 99.0]}
    values["checkpoint"] = str(tmp_path / "robot.npz")
    (path := tmp_path / "robot.yaml").write_text(parameters.dump({"pfdeepo": values}))
    return path


class Robot:
    """Steps once a command and the next setpoint have come, or else after a while."""

    def __init__(self, ros):
        self._ros, self.servo = ros, Servo()
        self._x, self._heard, self._stalled = [START, 0.0], {}, False
        self._states = ros.node.create_publisher(Float64MultiArray, "/state", 10)
        for topic in ("/command", "/pfdeepo/setpoint"):
            ros.node.create_subscription(Float64MultiArray, topic, self._hearing(topic), 10)
        ros.node.create_timer(0.3, self._nudge)

    def _hearing(self, topic):
        def hear(message):
            self._heard[topic] = message.data
            if len(self._heard) == 2:
                self._step()

        return hear

    def _nudge(self):
        if self._stalled:
            self._step()
        self._stalled = True

    def _step(self):
        if "/command" in self._heard:
            self._x = self.servo.step(self._heard["/command"])
        self._heard, self._stalled = {}, False
        self._states.publish(vector(self._x))

    @contextmanager
    def tuning(self, file, *words):
        """Yield the process, and a function for what it has printed."""
        command = [sys.executable, "-m", "pfdeepo_ros.cli", "tune", file, "--span", "0.5", *words]
        with (log := file.with_name("tune.log")).open("w") as output:
            streams = {"stdin": subprocess.PIPE, "stdout": output, "stderr": output}
            with running(command, **streams) as process:
                process.stdin.write(b"y\n")
                process.stdin.close()
                yield process, log.read_text


def test_a_result_is_kept_beside_the_last_and_an_interrupted_run_changes_nothing(ros, file, capsys):
    robot, result = Robot(ros), file.with_suffix(".npz")
    checkpoint.save(checkpoint.Checkpoint(Bench().loop.controller.memory()), result)
    files = {"robot.1.npz": result.read_bytes()}
    with robot.tuning(file, "--no-shaking") as (tune, said):
        assert ros.exit_code(tune) == 0, said()
    assert "elbow" in said()
    assert f"params_file:={file}" in said()
    memory, files["robot.npz"] = checkpoint.load(result).memory, result.read_bytes()
    assert memory.load is not None
    assert not memory.learned

    start = robot.servo.q
    with robot.tuning(file) as (tune, said):
        ros.wait(lambda: abs(robot.servo.q - start) > 0.2)
        assert main(["tune", str(file), "--yes"]) == 2
        assert "another pfdeepo tune is using /command" in capsys.readouterr().err
        tune.send_signal(signal.SIGINT)
        assert ros.exit_code(tune) == 130, said()
    assert robot.servo.q == pytest.approx(start, abs=0.005)
    assert "To try again" in said()
    assert {path.name: path.read_bytes() for path in file.parent.glob("*.npz")} == files


@pytest.mark.parametrize(
    ("words", "answer", "code", "said"),
    [
        (["--span", "0.5"], "n\n", 1, "nothing was moved"),
        (["--span", "0.5"], "", 2, "give --yes"),
        (["--span", "-1"], "y\n", 2, "--span must be"),
        (["--span", "1", "2"], "y\n", 2, "one for each of elbow"),
        (["--no-shaking"], "y\n", 2, "give --span"),
        (["--span", "1", "--watch"], "y\n", 2, "give one of them"),
        (["--shake-in-pauses"], "y\n", 2, "need --watch"),
        (["--controller", "other"], "y\n", 2, "not /other"),
        (["--report", "page.txt"], "y\n", 2, ".html or .png"),
    ],
)
def test_it_starts_nothing_without_a_yes_and_sound_options(
    file, words, answer, code, said, monkeypatch, capsys
):
    monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
    assert main(["tune", str(file), *words]) == code
    assert said in capsys.readouterr().err
    assert list(file.parent.iterdir()) == [file]

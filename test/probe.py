"""A real node that starts ours as processes, plays the robot, and waits on conditions."""

import subprocess
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.srv import GetParameters, SetParametersAtomically
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_msgs.msg import Float64MultiArray, String
from std_srvs.srv import Trigger

from pfdeepo_ros.data.logs.recording import matrix_of
from pfdeepo_ros.nodes.processes import private_domain, running_node
from pfdeepo_ros.nodes.services import ask
from pfdeepo_ros.scenario import Scenario

PATIENCE = 90
BRISK = {"diagnostics_period": 0.25}
# A busy computer delays a process by more than a period at 100 Hz, which spoils the samples. So a
# test that must learn runs in lockstep or, if the wall clock is its subject, slowly on rich data.
LOCKSTEP = {"lockstep": True, "state_timeout": 0}
SLOW = {"rate": 25, "excitation_std": 0.5, "kick_probability": 0.15}
LATCHED = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
OK, WARN, ERROR = b"\0", b"\1", b"\2"


def vector(values):
    return Float64MultiArray(data=[float(value) for value in values])


def as_options(changes):
    return [word for name, value in changes.items() for word in ("--set", f"{name}={value}")]


class Probe:
    def __init__(self, context, stack, folder):
        self.node = rclpy.create_node("probe", context=context)
        self.heard = defaultdict(list)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)
        self._stack, self._folder, self._logs, self._clients = stack, folder, {}, {}
        self.listen("/diagnostics", DiagnosticArray)

    def start(self, node, *ros_args, ns="", **values):
        """Start a node with these parameters, and with frequent diagnostics."""
        values = BRISK | values if node == "pfdeepo" else values
        log = self._folder / f"{node}-{len(self._logs)}.log"
        output = {"stdout": self._stack.enter_context(log.open("w")), "stderr": subprocess.STDOUT}
        running = running_node(node, values, "-r", f"__ns:={ns or '/'}", *ros_args, **output)
        process = self._stack.enter_context(running)
        self._logs[process] = log
        if node == "pfdeepo":
            self.listen(f"{ns}/pfdeepo/gain", Float64MultiArray, LATCHED)
            self.listen(f"{ns}/pfdeepo/mode", String, LATCHED)
        return process

    def start_from(self, node, *ros_args, scenario="default", ns="", **changes):
        """Start a node of a shipped scenario."""
        values = Scenario.load(scenario).changed({"seed": 0, **BRISK, **changes}).for_ros(node)
        return self.start(node, *ros_args, ns=ns, **values)

    def start_loop(self, **changes):
        """Start both nodes of a shipped scenario, and return them."""
        return self.start_from("pfdeepo", **changes), self.start_from("plant", **changes)

    def log(self, process):
        return self._logs[process].read_text()

    def listen(self, topic, kind=Float64MultiArray, qos=1000):
        """Return the list into which a topic's messages go."""
        if topic not in self.heard:
            self.node.create_subscription(kind, topic, self.heard[topic].append, qos)
        return self.heard[topic]

    def repeat(self, topic, kind, make, rate=100, qos=10):
        """Publish `make()` at a rate, unless it is None."""
        publisher = self.node.create_publisher(kind, topic, qos)
        self.node.create_timer(1 / rate, lambda: (m := make()) is None or publisher.publish(m))

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert time.monotonic() < deadline, self._account()
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def more(self, topic, count):
        """Wait for new messages on a topic that is listened to, and return them."""
        messages = self.heard[topic]
        start = len(messages)
        self.wait(lambda: len(messages) >= start + count)
        return messages[start : start + count]

    def expect(self, values, topic="/command"):
        """Wait until the newest message holds these values."""
        messages = self.listen(topic)
        self.wait(lambda: messages and np.allclose(messages[-1].data, values, rtol=0, atol=1e-9))

    def exit_code(self, process):
        self.wait(lambda: process.poll() is not None)
        return process.returncode

    def gain(self, ns=""):
        return matrix_of(self.wait(lambda: self.heard[f"{ns}/pfdeepo/gain"])[-1])

    def modes(self):
        return [message.data for message in self.heard["/pfdeepo/mode"]]

    def status(self, test=lambda values: True, level=None, words=""):
        """Wait for new diagnostics that pass a test, and return their keys."""
        reports = self.heard["/diagnostics"]
        old = len(reports)

        def passing():
            for status in (report.status[0] for report in reports[old:]):
                values = {pair.key: pair.value for pair in status.values}
                if test(values) and level in (None, status.level) and words in status.message:
                    return values
            return None

        return self.wait(passing)

    def call(self, name, kind=Trigger, **fields):
        """Call a service exactly once, as soon as its reply cannot be dropped."""
        if name not in self._clients:
            self._clients[name] = (
                self.node.create_client(kind, name),
                self.node.create_client(GetParameters, name.rpartition("/")[0] + "/get_parameters"),
            )
        client, younger = self._clients[name]
        # Clients are announced in order, so a node that answers the younger knows them both.
        assert ask(self._executor, younger, GetParameters.Request(), PATIENCE), self._account()
        self.wait(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.wait(future.done)
        return future.result()

    def set(self, node="/pfdeepo", **values):
        parameters = [Parameter(name, value=v).to_parameter_msg() for name, v in values.items()]
        service = f"{node}/set_parameters_atomically"
        return self.call(service, SetParametersAtomically, parameters=parameters).result

    def transition(self, name):
        transition = Transition(id=getattr(Transition, f"TRANSITION_{name.upper()}"))
        return self.call("/pfdeepo/change_state", ChangeState, transition=transition).success

    def _account(self):
        logs = [f"{self.log(process)}exit code: {process.poll()}" for process in self._logs]
        return "\n".join([*map(str, self.heard["/diagnostics"][-1:]), *logs])


@contextmanager
def probing(folder):
    with ExitStack() as stack:
        stack.enter_context(private_domain())
        context = rclpy.Context()
        rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
        stack.callback(context.shutdown)
        probe = Probe(context, stack, folder)
        stack.callback(probe.node.destroy_node)
        yield probe
    for log in folder.glob("*.log"):
        assert "Traceback" not in log.read_text(), log.read_text()

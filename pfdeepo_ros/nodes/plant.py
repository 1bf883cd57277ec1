"""The plant node: a simulated robot that speaks the controller's default topics."""

from typing import Any

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import Trigger

from pfdeepo_ros.core.settings.parsing import signal
from pfdeepo_ros.nodes import qos
from pfdeepo_ros.nodes.clock import LoopClock
from pfdeepo_ros.nodes.messages import RELIABLE, vector_message
from pfdeepo_ros.nodes.parameters import Parameters
from pfdeepo_ros.sim.plant import Plant, PlantSettings

_GREETING_PERIOD = 1.0


class PlantNode(Node):
    """Steps on its own clock and holds the last command, or steps once per command."""

    def __init__(self, **options: Any) -> None:
        super().__init__("plant", **options)
        fixed = [name for name, f in PlantSettings.fields().items() if not f.metadata["live"]]
        parameters = Parameters(self, PlantSettings, fixed)
        parameters.apply, s = self._apply, parameters.settings
        self._time = LoopClock(self)
        self._plant = Plant(s)
        self._command = np.zeros(s.n_inputs)
        self._waiting = s.lockstep or s.wait_for_command
        self._state = qos.publisher(self, Float64MultiArray, "state", RELIABLE)
        qos.subscription(self, Float64MultiArray, "command", self._on_command, RELIABLE)
        qos.warn_of_unused(self)
        self.create_service(Trigger, "~/kick", self._kick)
        self._time.timer(_GREETING_PERIOD, self._greet)
        if not s.lockstep:
            self._time.timer(1 / s.rate, self._on_timer)

    def finish(self) -> None:
        """A simulation has nothing to make safe."""

    def _apply(self, changes: dict[str, Any]) -> PlantSettings:
        self._plant.settings = self._plant.settings.changed(**changes)
        return self._plant.settings

    def _on_command(self, message: Float64MultiArray) -> None:
        try:
            self._command = np.array(signal("command", message.data.tolist(), len(self._command)))
        except ValueError as error:
            self._time.warn(f"command ignored: {error}")
            return
        self._waiting = False
        if self._plant.settings.lockstep:
            self._step()

    def _on_timer(self) -> None:
        if not self._waiting:
            self._step()

    def _greet(self) -> None:
        """Offer the first state until it is answered: the controller may wait for one in turn."""
        if self._waiting and self.count_publishers(self.resolve_topic_name("command")):
            self._state.publish(vector_message(self._plant.measurement))

    def _step(self) -> None:
        self._state.publish(vector_message(self._plant.step(self._command)))

    def _kick(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._plant.kick()
        response.success, response.message = True, f"kicked at step {self._plant.steps}"
        return response

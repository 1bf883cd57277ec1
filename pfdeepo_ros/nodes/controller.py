"""The controller node: wiring between ROS and a `Supervisor`."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from pfdeepo_ros.data.store import Store
from pfdeepo_ros.extras import MissingExtraError
from pfdeepo_ros.link.health import Level
from pfdeepo_ros.link.reference import SETPOINT
from pfdeepo_ros.link.supervisor import Supervisor
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes import qos
from pfdeepo_ros.nodes.clock import LoopClock
from pfdeepo_ros.nodes.parameters import Parameters
from pfdeepo_ros.nodes.ports import Ports
from pfdeepo_ros.nodes.setpoint import SetpointTopic
from pfdeepo_ros.nodes.telemetry import Telemetry

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE
_COURTESY = 5e-5
_OVERSLEEP = 0.05  # seconds by which the timer may be late before the runner stands in
_HOUSEKEEPING_PERIOD = 0.25
_DIAGNOSTICS_PERIOD = 0.9
_TRAIL_PERIOD = 0.9  # seconds between changes of the parameter that follows a stream
_UNHEARD = "nothing listens to the command, so nothing is learned"


class ControllerNode(LifecycleNode):
    """Answers each due state with a command, and only then learns."""

    def __init__(self, **options: Any) -> None:
        super().__init__("pfdeepo", **options)
        self._tuning = Parameters(self, NodeSettings, fixed=("autostart", "events_executor"))
        self._time = LoopClock(self)
        self.events_executor = self._settings.events_executor
        self._configured = self._active = False
        self._timer: Any = None
        self._overdue, self._trailed = math.inf, -math.inf
        self._learner = ThreadPoolExecutor(1, "learner")
        self._refuse_impossible_transitions()
        self._setpoint_topic = SetpointTopic(self, self._on_reference)
        self._offer("~/freeze", self._freeze)
        self._offer("~/resume", self._resume)
        self._offer("~/reset", self._reset)
        self._offer_save()
        # Never on simulated time, so that diagnostics go on while a simulation is paused.
        self.create_timer(_HOUSEKEEPING_PERIOD, self._keep_house, clock=self._time.steady)
        if self._settings.autostart:
            self._configure()  # called directly, so that its fault ends the process
            self.trigger_configure()
            self.trigger_activate()

    @property
    def _settings(self) -> NodeSettings:
        return self._tuning.settings

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Load what was learned before, and connect."""
        try:
            self._configure()
        except (ValueError, OSError, MissingExtraError) as error:
            self.get_logger().error(str(error))
            return FAILURE
        return SUCCESS

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        """Start sending commands."""
        self._start_clock()
        self._active = True
        return SUCCESS

    def on_deactivate(self, state: LifecycleState | None) -> TransitionCallbackReturn:
        """Send the safe command, and then no more."""
        if self._active:
            self._active = False
            if (u := self._loop.stop()) is not None:
                self._ports.send_last(u)
            self.destroy_timer(self._timer)
            self._telemetry.publish_changes()
        return SUCCESS

    def on_cleanup(self, state: LifecycleState | None) -> TransitionCallbackReturn:
        """Stop, save and disconnect."""
        self.on_deactivate(state)
        if self._configured:
            # The parameter never times out, so it must not inherit a reference that would.
            self._loop.start(math.inf)
            self._trail(at_once=True)
            self._configured, self._tuning.apply = False, None
            self._ports.close()
            self._store.close()
            self._telemetry.close()
            if self._store.problem:
                self.get_logger().error(self._store.problem)
        return SUCCESS

    on_shutdown = on_error = on_cleanup

    def finish(self) -> None:
        """End safely, from whichever state."""
        self.on_cleanup(None)
        self._learner.shutdown()

    @property
    def overslept(self) -> bool:
        """Whether the timer is overdue. Any thread may ask."""
        return self._active and not self._time.simulated and time.monotonic() > self._overdue

    def catch_up(self) -> None:
        """Do the timers' work, if they still have not."""
        if self.overslept:
            self._on_timer()
            self._keep_house()

    def _configure(self) -> None:
        if self._configured:
            return
        # In lockstep the plant waits, and a run must repeat to the last digit.
        in_line = self._settings.trigger == "lockstep"
        self._loop = Supervisor(self._settings, None if in_line else self._learner)
        self._shown = self._settings.setpoint
        self._store = Store(self._loop)
        origin = self._store.load()
        self._ports = Ports(self, self._settings, self._on_message, self._on_reference)
        self._telemetry = Telemetry(self, self._loop)
        self._saved = self._diagnosed = time.monotonic()
        self._configured, self._tuning.apply = True, self._apply
        qos.warn_of_unused(self, self._ports.topics)
        self.get_logger().info(origin)

    def _start_clock(self) -> None:
        s = self._settings
        self._time.follow()
        self._loop.simulated = self._time.simulated
        self._loop.start(self._time.read()[0])
        # Without repeats to send, the timer only has to notice a timeout.
        period = 1 / s.rate if s.trigger == "timer" else max(1 / s.rate, 0.02)
        self._timer = self._time.timer(period, self._on_timer)
        self._grace = period + _OVERSLEEP
        self._overdue = time.monotonic() + self._grace

    @property
    def _starved(self) -> bool:
        return bool(self._loop.fault or self._loop.silence)

    def _on_message(self, topic: str, message: Any) -> None:
        if not self._active:
            return
        starved = self._starved
        if (u := self._loop.on_message(topic, message, *self._time.read())) is not None:
            self._ports.send(u)
            # Linux tends to wake the command's receiver on this very core. Step aside, or it
            # would wait for our learning.
            time.sleep(_COURTESY)
            self._loop.learn(self._ports.heard)
            self._follow(urgent=starved)

    def _on_timer(self) -> None:
        if not self._active:
            return
        loop, self._overdue = self._loop, time.monotonic() + self._grace
        before = bool(loop.fault), bool(loop.silence)
        if (u := loop.on_timer(self._time.read()[0])) is not None:
            self._ports.send(u)
        changed = before != (bool(loop.fault), bool(loop.silence))
        if changed or u is not None:
            self._follow(urgent=changed)

    def _follow(self, urgent: bool) -> None:
        self._telemetry.publish_changes()
        if urgent:
            self._diagnose(urgent)

    def _keep_house(self) -> None:
        self._setpoint_topic.connect()
        if not self._configured:
            return
        self._trail()
        if self._time.follow() and self._active:
            self.destroy_timer(self._timer)
            self._start_clock()
        if self._ports.problem or self._ports.unreferenced:
            self._ports.connect()
        now, period = time.monotonic(), self._settings.checkpoint_period
        if self._active and not self._store.busy and 0 < period <= now - self._saved:
            self._saved = now
            self._store.save()
        if now - self._diagnosed >= _DIAGNOSTICS_PERIOD:
            self._telemetry.publish_changes()
            self._diagnose()

    def _diagnose(self, urgent: bool = False) -> None:
        self._diagnosed = time.monotonic()
        connected = self._ports.heard and not self._starved
        mismatch = "" if connected else self._ports.mismatch()
        unconnected = "; ".join(filter(None, [mismatch, self._ports.problem]))
        problems = [
            (Level.ERROR, unconnected),
            (Level.WARN, self._store.problem),
            (Level.WARN, self._ports.unreferenced),
            (Level.WARN, self._setpoint_topic.problem),
            (Level.WARN, "" if self._active else "inactive: no commands are sent"),
            (
                Level.WARN,
                "" if self._time.read()[0] else "use_sim_time is set, but /clock is silent",
            ),
            (Level.WARN, "" if self._ports.heard or unconnected else _UNHEARD),
        ]
        self._telemetry.diagnose([problem for problem in problems if problem[1]], urgent)

    def _apply(self, changes: dict[str, Any]) -> NodeSettings:
        self._loop.update(**changes)
        if "setpoint" in changes:
            self._shown = self._loop.settings.setpoint
        self._telemetry.publish_settings()
        return self._loop.settings

    def _on_reference(self, topic: str, message: Any) -> None:
        if self._configured:
            if self._loop.on_reference(topic, message, self._time.read()[0]):
                self._trail()
            elif topic == SETPOINT:
                self._time.warn(f"ignored: {self._loop.last_refusal}")
        elif self._settings.reference_timeout:
            self._time.warn("ignored: a setpoint that can time out needs a configured node")
        elif (values := message.data.tolist()) != np.asarray(self._settings.setpoint).tolist():
            result = self.set_parameters_atomically([Parameter("setpoint", value=values or "[]")])
            if not result.successful:
                self._time.warn(f"ignored: {result.reason}")

    def _trail(self, at_once: bool = False) -> None:
        """Bring the parameter and `~/settings` up to the setpoint in force, now and then."""
        now = time.monotonic()
        due = at_once or now - self._trailed >= _TRAIL_PERIOD
        if due and (s := self._loop.settings).setpoint is not self._shown:
            self._trailed, before, self._shown = now, self._shown, s.setpoint
            if np.asarray(before).tolist() != np.asarray(s.setpoint).tolist():
                self._tuning.record(s, "setpoint")
                self._telemetry.publish_settings()

    def _offer(self, name: str, action: Callable[[], str]) -> None:
        def serve(_: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            try:
                if not self._configured:
                    raise ValueError("the node is not configured")
                response.success, response.message = True, action()
                self._telemetry.publish_changes()
            except ValueError as error:
                response.success, response.message = False, str(error)
            return response

        self.create_service(Trigger, name, serve)

    def _freeze(self) -> str:
        self.set_parameters([Parameter("learning", value=False)])
        return "learning is frozen"

    def _resume(self) -> str:
        self.set_parameters([Parameter("learning", value=True)])
        self._loop.resume()
        return "learning goes on"

    def _reset(self) -> str:
        self._loop.controller.reset()
        return "the data are dropped and initial_gain is back"

    def _offer_save(self) -> None:
        """Reply from the store's thread, so that the loop goes on while the disk works.

        A coroutine would be neater, but it kills a node under Jazzy's events executor.
        """
        service = self.create_service(Trigger, "~/save", lambda _, response: response)
        send = service.send_response

        def save_then_send(response: Trigger.Response, header: Any) -> None:
            if not self._configured or self._store.path is None:
                response.message = "nothing to save: configure the node, with checkpoint set"
                send(response, header)
                return
            store = self._store

            def reply(_: object) -> None:
                response.success = not store.problem
                response.message = store.problem or f"saved {store.path}"
                send(response, header)

            store.save().add_done_callback(reply)

        service.send_response = save_then_send

    def _refuse_impossible_transitions(self) -> None:
        """Before Kilted, rclpy lets a request for an impossible transition kill the node."""
        service = self._service_change_state
        change = service.callback

        def guarded(request: Any, response: Any) -> Any:
            possible = {transition[0] for transition in self._state_machine.available_transitions}
            if request.transition.label or request.transition.id in possible:
                return change(request, response)
            return response

        service.callback = guarded

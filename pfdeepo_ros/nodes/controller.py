"""The controller node: wiring between ROS and a `ControlLoop`."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

from pfdeepo_ros.core.status import Phase
from pfdeepo_ros.data.store import Store
from pfdeepo_ros.export.shadow import ShadowLoop
from pfdeepo_ros.extras import MissingExtraError
from pfdeepo_ros.link.handover import Grant
from pfdeepo_ros.link.health import Level
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.reference import SETPOINT
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.nodes import qos
from pfdeepo_ros.nodes.clock import LoopClock
from pfdeepo_ros.nodes.manager import HandoverThread
from pfdeepo_ros.nodes.parameters import Parameters
from pfdeepo_ros.nodes.ports import Ports
from pfdeepo_ros.nodes.realtime import RealtimePorts
from pfdeepo_ros.nodes.setpoint import SetpointTopic
from pfdeepo_ros.nodes.telemetry import Telemetry

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE
_YIELD = 5e-5  # seconds of sleep after each command
_OVERSLEEP = 0.05  # seconds by which the timer may be late before the runner calls `catch_up`
_HOUSEKEEPING_PERIOD = 0.25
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
        self._switcher: HandoverThread | None = None
        self._grant: Grant | None = None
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
        if self._switcher:
            self._loop.stand_by()
            self._switcher.handover.request()
        return SUCCESS

    def on_deactivate(self, state: LifecycleState | None) -> TransitionCallbackReturn:
        """Hand the robot back, or else send the safe command, and then no more."""
        if self._active:
            self._follow_handover()
            self._active = self._telemetry.in_control = False
            self._let_go()
            self.destroy_timer(self._timer)
            self._telemetry.publish_changes()
        return SUCCESS

    def on_cleanup(self, state: LifecycleState | None) -> TransitionCallbackReturn:
        """Stop, save and disconnect."""
        self.on_deactivate(state)
        if self._configured:
            # Expire any streamed reference first: once it is the parameter, it never times out.
            self._loop.start(math.inf)
            self._trail(at_once=True)
            self._configured, self._tuning.apply = False, None
            if self._switcher:
                self._switcher.close()
            if self._realtime:
                self._realtime.close()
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
        realtime = self._settings.realtime_controller
        kind = ShadowLoop if realtime else ControlLoop
        self._loop = kind(self._settings, None if in_line else self._learner)
        self._shown = self._settings.setpoint
        self._store = Store(self._loop)
        origin = self._store.load()
        self._ports = Ports(self, self._settings, self._on_message, self._on_reference)
        try:
            self._switcher = None if realtime else HandoverThread.of(self, self._settings)
        except ValueError:
            self._ports.close()
            raise
        self._realtime = RealtimePorts(self, realtime, self._on_batch) if realtime else None
        self._telemetry = Telemetry(self, self._loop)
        self._tuning.explain = self._telemetry.explain
        self._rollbacks = 0, False
        self._saved = self._diagnosed = time.monotonic()
        self._configured, self._tuning.apply = True, self._apply
        qos.warn_of_unused(self, self._ports.topics)
        self.get_logger().info(origin)
        if notice := self._loop.controller.status.notice:
            self.get_logger().warning(notice)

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
        self._follow_handover(message)
        if (u := self._loop.on_message(topic, message, *self._time.read())) is not None:
            self._ports.send(u)
            self._loop.time_command(self._time.read()[0])
            # Linux tends to wake the command's receiver on this very core. Step aside, or it
            # would wait for our learning.
            time.sleep(_YIELD)
            self._loop.learn(heard := self._heard)
            if heard and not self._telemetry.in_control:
                self._telemetry.in_control = True
                self._announce()
            if heard:
                self._telemetry.publish_tick()
            self._follow(urgent=starved)

    def _on_batch(self, batch: bytes) -> None:
        if not self._active:
            return
        loop, starved = self._loop, self._starved
        assert isinstance(loop, ShadowLoop)
        assert self._realtime is not None
        connected = loop.ticks and not starved
        if ticks := loop.on_batch(batch, self._time.read()[0]):
            self._telemetry.publish_tick(np.concatenate(ticks))
        if loop.has_states and not connected:
            self._telemetry.say(f"connected to {self._settings.realtime_controller}")
        if (order := loop.order()) is not None:
            self._realtime.order(order)
        self._telemetry.in_control = loop.led
        self._follow(urgent=starved and not self._starved)

    def _on_timer(self) -> None:
        if not self._active:
            return
        loop, self._overdue = self._loop, time.monotonic() + self._grace
        self._follow_handover()
        before = bool(loop.fault), bool(loop.silence)
        if (u := loop.on_timer(self._time.read()[0])) is not None:
            self._ports.send(u)
        changed = before != (bool(loop.fault), bool(loop.silence))
        if changed or u is not None or loop.stranded:
            self._follow(urgent=changed)

    @property
    def _heard(self) -> bool:
        return self._ports.heard and (not self._switcher or self._switcher.handover.obeyed)

    def _follow_handover(self, message: Any = None) -> None:
        """Send commands only while the handover grants it."""
        if not self._switcher:
            return
        handover, loop = self._switcher.handover, self._loop
        if (grant := handover.grant) is not self._grant:
            self._grant = grant
            loop.stand_by()
            if grant:
                self._ports.connect()
                self._ports.name_joints(handover.names)
                loop.start(self._time.read()[0], grant.command)
                loop.engaged = True
            elif self._telemetry.in_control:
                self._telemetry.say(f"no longer in control: {handover.cause}")
                self._follow(urgent=False)
            self._telemetry.in_control = False
        if not grant:
            handover.note(message)
            ready, handover.ready = handover.ready, loop.has_states
            if handover.ready and not ready:
                self._switcher.wake()

    def _announce(self) -> None:
        topics = ", ".join(dict.fromkeys(f.topic for f in self._settings.command_paths))
        line = f"in control: commanding {topics}"
        if self._grant and (held := self._grant.command) is not None:
            line += f", starting from the command that held the robot, {np.round(held, 3).tolist()}"
        self._telemetry.say(line)

    def _let_go(self) -> None:
        u = self._loop.stop() if self._loop.engaged else None
        if switcher := self._switcher:
            handover, self._grant = switcher.handover, None
            if u is not None:
                self._ports.send(u)
            handover.ready = False
            handover.give_back("the node was deactivated")
            switcher.step()
            if handover.fallback and handover.grant:
                self.get_logger().error(f"could not hand the robot back: {handover.problem}")
            elif handover.fallback and u is not None:
                self.get_logger().info(f"handed the robot back to {handover.fallback}")
                return
        if u is not None:
            self._ports.send_last(u)

    def _follow(self, urgent: bool) -> None:
        loop, switcher = self._loop, self._switcher
        if switcher and switcher.handover.fallback and loop.engaged:
            runaway = "a runaway" * (loop.controller.phase is Phase.STOP)
            if cause := loop.fault or loop.stranded or runaway:
                switcher.handover.give_back(cause)
                switcher.wake()
        self._telemetry.publish_changes()
        # A restart must not bring back a law that the monitor or the fence has just removed.
        before = self._rollbacks
        self._rollbacks = self._telemetry.fallbacks, loop.controller.phase is Phase.FALLBACK
        if self._rollbacks > before:
            self._store.save()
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
        if now - self._diagnosed >= self._settings.diagnostics_period - _HOUSEKEEPING_PERIOD / 2:
            self._telemetry.publish_changes()
            self._diagnose()

    def _diagnose(self, urgent: bool = False) -> None:
        self._diagnosed = time.monotonic()
        connected = self._ports.heard and not self._starved
        mismatch = "" if connected else self._ports.mismatch()
        unconnected = "; ".join(filter(None, [mismatch, self._ports.problem]))
        unobeyed = self._switcher.handover.problem if self._switcher and self._active else ""
        if isinstance(self._loop, ShadowLoop):
            unobeyed = self._loop.problem
        problems = [
            (Level.ERROR, unconnected or unobeyed),
            (Level.WARN, self._store.problem),
            (Level.WARN, self._ports.unreferenced),
            (Level.WARN, self._setpoint_topic.problem),
            (Level.WARN, "" if self._active else "inactive: no commands are sent"),
            (
                Level.WARN,
                "" if self._time.read()[0] else "use_sim_time is set, but /clock is silent",
            ),
            (Level.WARN, "" if self._ports.heard or unconnected or unobeyed else _UNHEARD),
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
                self._time.warn(f"setpoint ignored: {self._loop.last_refusal}")
        elif self._settings.reference_timeout:
            self._time.warn("setpoint ignored: with reference_timeout, configure the node first")
        elif (values := message.data.tolist()) != np.asarray(self._settings.setpoint).tolist():
            result = self.set_parameters_atomically([Parameter("setpoint", value=values or "[]")])
            if not result.successful:
                self._time.warn(f"setpoint ignored: {result.reason}")

    def _trail(self, at_once: bool = False) -> None:
        """Copy the setpoint in use to the parameter and `~/settings`, about once a second."""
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
        stranded = self._loop.stranded
        self._loop.resume()
        if self._switcher and self._active:
            if stranded:  # the command that holds the robot must be read again
                self._loop.stand_by()
                self._switcher.handover.give_back(stranded)
            self._switcher.handover.request()
        return "learning is resumed"

    def _reset(self) -> str:
        self._loop.controller.reset()
        return "the data were dropped, and the initial law is in use"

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

"""When the node may command a controller of ros2_control, and how the robot changes hands."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.link.controllers import PID, TRAJECTORY, Loaded
from pfdeepo_ros.link.wiring import NodeSettings


class Manager(Protocol):
    """A controller manager. Each call blocks, and raises ValueError if no answer comes."""

    def is_heard(self, topic: str) -> bool:
        """Tell whether anything subscribes to a topic."""

    def controllers(self) -> dict[str, Loaded]:
        """Return the loaded controllers by name. Without a manager there are none."""

    def switch(self, activate: list[str], deactivate: list[str]) -> str:
        """Ask for all of this in one cycle, and return why it was refused, if it was."""

    def connect(self, controller: Loaded) -> None:
        """Connect to a controller's topics, so that no discovery delays a later handover."""

    def states(self, controller: Loaded, seconds: float) -> list[Any]:
        """Return fresh messages of its `~/controller_state`, at least one."""

    def refer(self, controller: Loaded, values: list[float]) -> None:
        """Send a pid_controller a constant reference. NaN clears the reference."""


@dataclass(frozen=True, eq=False)
class Grant:
    """Permission to send commands. Each takeover makes a new one."""

    command: Array | None = None
    """The command that holds the robot at the takeover, if it is known."""


_AVERAGING = 0.04  # seconds over which the noise of a controller's output is averaged


class Handover:
    """`step` compares the controllers with what is wanted, and switches them.

    It blocks, so it runs beside the control loop, which only sets and reads attributes. The node
    takes the robot from `fallback` once per `request`, so it never undoes the user's own switch.
    It only ever swaps controllers: a robot that somebody has stopped stays stopped.
    """

    def __init__(self, manager: Manager, topics: Mapping[str, str], s: NodeSettings) -> None:
        """`topics` gives the full name of each command field's topic."""
        self._manager, self._topics, self._fields = manager, topics, s.command_paths
        self.fallback, self._trusts_efforts = s.fallback_controller, s.start_from_effort
        namespace = next(iter(topics.values())).rsplit("/", 2)[0]
        self._where = namespace and f" -c {namespace}/controller_manager"
        self.ready = False
        """Set by the loop: whether it is active and has fresh states."""
        self.grant: Grant | None = None
        """While there is none, the loop must send nothing."""
        self.obeyed = False
        """Whether the commands reach the robot. The grant comes just before the switch."""
        self.problem = ""
        """Why the commands do not reach the robot, or why it could not be handed back."""
        self.names: dict[str, list[str]] = {}
        """The joints behind each topic."""
        self.cause = ""
        """Why the last grant ended."""
        self._requested, self._leaving = False, ""
        self._efforts: dict[str, float] = {}
        self._before: dict[str, float] = {}
        """The interfaces' values when the commanded controller was last seen ignoring us."""
        self._sag: list[float] = []
        """The fallback's steady-state error: its reference less the joints' positions."""

    def request(self) -> None:
        """Ask to take the robot from the fallback."""
        self._requested, self.cause = True, ""

    def give_back(self, cause: str) -> None:
        """Ask to let go, and to hand the robot to the fallback if there is one."""
        self._requested, self._leaving = False, self._leaving or cause

    def note(self, message: Any) -> None:
        """Keep the efforts of a JointState, if the user has said that they equal the commands."""
        if not self._trusts_efforts:
            return
        pairs = zip(getattr(message, "name", ()), getattr(message, "effort", ()), strict=False)
        self._efforts.update({f"{name}/effort": u for name, u in pairs if math.isfinite(u)})

    def step(self) -> None:
        """Look at the controllers once, and act."""
        try:
            self.problem = self._step()
        except ValueError as error:
            self.problem = str(error)
        except Exception as error:  # the next step must still be able to hand the robot back
            self.problem = f"the handover failed with {type(error).__name__}: {error}"

    def _step(self) -> str:
        measured, leaving = dict(self._efforts), self._leaving
        if self.grant is None or not self.fallback:
            self._leaving = ""
            if leaving and self.grant is not None:
                self._revoke(leaving)
        # A controller manager offers its services before its controllers subscribe.
        heard = all(map(self._manager.is_heard, self._topics.values()))
        loaded = self._manager.controllers()
        owners = {topic: name.split("/")[-2] for topic, name in self._topics.items()}
        if not self.fallback and not loaded.keys() & owners.values():
            if heard and self.ready and self.grant is None:
                self.grant, self.obeyed = Grant(), True
            return ""
        if flaw := self._flaw(loaded, owners):
            if self.grant is not None:
                self._revoke(flaw)
            return flaw
        if self.fallback and loaded[self.fallback].kind == PID:
            self._manager.connect(loaded[self.fallback])
        targets = {topic: loaded[name] for topic, name in owners.items()}
        self.names = {topic: target.joints for topic, target in targets.items()}
        rivals = {r.name: r for t in targets.values() for r in t.rivals(loaded.values())}
        obeys = not rivals and all(target.active for target in targets.values())

        if self.grant is not None:
            self._requested = False
            if obeys and not leaving:
                return ""
            cause = leaving or "the controllers were switched"
            if self.fallback and obeys:
                self._hand_back(loaded[self.fallback], list(targets.values()), cause)
            else:
                self._revoke(cause)
            for target in targets.values():
                # A PID keeps a reference that came late, and would move there at the next takeover.
                if target.kind == PID:
                    self._manager.connect(target)
                    self._manager.refer(target, [math.nan] * len(target.inputs))
            return self._step()
        if not self.ready:
            self._before = {}
            return "" if obeys or self._requested else self._advice(targets, list(rivals))
        if obeys:
            told = self._read([target for target in targets.values() if target.kind == PID])
            self._take(targets, measured | self._before | told)
            self.obeyed = True
            return ""
        if self.fallback and self._requested and rivals.keys() == {self.fallback}:
            self._take_from(list(rivals.values()), targets, measured)
            return self.cause
        try:
            self._before = measured | self._read(list(rivals.values()))
        except ValueError:  # it was stopped just now
            self._before = self._before or measured
        return self._advice(targets, list(rivals))

    def _flaw(self, loaded: dict[str, Loaded], owners: dict[str, str]) -> str:
        if self.fallback in owners.values():
            return f"fallback_controller is {self.fallback}, which the node commands; leave it out"
        if not loaded:
            return "fallback_controller is set, but no controller manager with controllers is found"
        for name in filter(None, [*owners.values(), self.fallback]):
            if name not in loaded or loaded[name].state not in ("active", "inactive"):
                return (
                    f"{name} is not loaded and configured; "
                    f"run `ros2 run controller_manager spawner {name} --inactive{self._where}`"
                )
        misfits = (
            loaded[name].misfit([field for field in self._fields if field.topic == topic])
            for topic, name in owners.items()
        )
        return "; ".join(filter(None, misfits))

    def _advice(self, targets: dict[str, Loaded], rivals: list[str]) -> str:
        if self.cause and rivals == [self.fallback]:
            return f"{self.fallback} has the robot until ~/resume; the cause: {self.cause}"
        idle = " ".join(target.name for target in targets.values() if not target.active)
        ours = ", ".join(target.name for target in targets.values())
        state = f"{idle} is inactive" if idle else f"{ours} is chained, and ignores its topic"
        switch = f" --activate {idle}" * bool(idle)
        if rivals:
            state += f", and {', '.join(rivals)} has the robot"
            switch += f" --deactivate {' '.join(rivals)}"
        elif self.fallback:
            state += ", and the node does not start a stopped robot"
        return f"{state}; run `ros2 control switch_controllers{switch}{self._where}`"

    def _read(self, controllers: list[Loaded]) -> dict[str, float]:
        values: dict[str, float] = {}
        for controller in controllers:
            if controller.active and controller.kind in (PID, TRAJECTORY):
                messages = self._manager.states(controller, _AVERAGING)
                values |= controller.told(messages)
                if controller.name == self.fallback and controller.kind == PID:
                    errors = [state.error for state in messages[-1].dof_states]
                    self._sag = np.nan_to_num(errors).tolist()
        return values

    def _take(self, targets: dict[str, Loaded], values: dict[str, float]) -> None:
        held = [values.get(targets[field.topic].input_of(field)) for field in self._fields]
        self._requested, self.cause, self._before = False, "", {}
        self.grant = Grant(None if None in held else np.array(held))

    def _take_from(
        self, holders: list[Loaded], targets: dict[str, Loaded], measured: dict[str, float]
    ) -> None:
        self._take(targets, measured | self._read(holders))
        # Send commands before the switch, so that the controller has a fresh one at once.
        time.sleep(_AVERAGING)
        try:
            self._switch(list(targets.values()), holders)
        except _RefusedError as error:
            self._revoke(str(error))
        finally:
            # With no answer it may have been switched, so the next step must find out.
            self.obeyed = self.grant is not None

    def _hand_back(self, fallback: Loaded, targets: list[Loaded], cause: str) -> None:
        self._switch([fallback], [t for t in targets if not fallback.drives(t)])
        self._revoke(cause)
        if fallback.kind == PID:
            # On Humble it starts with no reference, and later with the robot's velocity in it.
            states = self._manager.states(fallback, 0)[-1].dof_states
            sag = self._sag or [0.0] * len(states)
            self._manager.refer(
                fallback, [s.feedback + e for s, e in zip(states, sag, strict=True)]
            )

    def _switch(self, start: list[Loaded], stop: list[Loaded]) -> None:
        on, off = [c.name for c in start if not c.active], [c.name for c in stop]
        if not (refusal := self._manager.switch(on, off) if on or off else ""):
            return
        # A request is repeated if its answer is slow, and the repeat is refused.
        active = {name for name, found in self._manager.controllers().items() if found.active}
        if not active.issuperset(on) or active.intersection(off):
            raise _RefusedError(
                f"the controller manager refused to switch to {', '.join(c.name for c in start)} "
                f"({refusal})"
            )

    def _revoke(self, cause: str) -> None:
        self.cause, self.grant, self.obeyed, self._leaving = cause, None, False, ""


class _RefusedError(ValueError):
    """The controllers are not as a switch asked."""

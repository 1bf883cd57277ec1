"""The numbers of a C header. Those here follow from the settings, and the rest are `learned`."""

import math
from collections.abc import Iterator

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.governor.limits import Limits, command_caps, limits_of
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.monitor.fence import rooms
from pfdeepo_ros.core.settings import CURRENT, STEADY, says
from pfdeepo_ros.core.signals import Signals
from pfdeepo_ros.export.entry import LARGEST, Entry, finite, member, thresholds
from pfdeepo_ros.export.learned import learned
from pfdeepo_ros.export.source import wired

_TRACK = (
    "SMOOTHING LEAST_BANDWIDTH LEAST_RATE_BANDWIDTH FINEST HASTE SPREAD ROUGHNESS_MEMORY JUMP "
    "AGREEMENT STALL PATIENCE_MEMORY INTERVAL_FADING FASTEST STOP_SHORT"
)
_CONTACT = "CONTACT_FILTER CONTACT_TOLERANCES JOLT JOLT_MEMORY SERVO_LAG MOST_RETRIES YIELDING GIVE"
_LEASE = 0.5
"""Seconds. A busy computer's node is seldom this late, and a trial lasts several times as long."""


def constants(controller: Controller, loadable: bool = False, latency: float = 0.0) -> list[Entry]:
    """Return all that the header's code reads. If `loadable`, any law has the same shapes."""
    with np.errstate(all="ignore"):
        entries = [entry for part in (_signals, _limits, _fence) for entry in part(controller)]
        entries += learned(controller, room=loadable)
    entries.append(Entry("LOADABLE", loadable, "whether it takes other laws while it runs"))
    return entries + list(_exchange(controller, latency) if loadable else ())


def _signals(controller: Controller) -> Iterator[Entry]:
    s = wired(controller.settings)
    steady, current = says(s.safe_command, STEADY), says(s.setpoint, CURRENT)
    N, angles = s.feedforward_gain, np.array([field.wrapped for field in s.state_paths])
    scheduled = np.count_nonzero(N, axis=1).max()
    columns = np.argsort(N == 0, axis=1, kind="stable")[:, : max(scheduled, 1)]
    patience = min(math.floor((s.state_timeout or s.patience) * s.rate), int(LARGEST))
    yield Entry("N", s.n_states, "states")
    yield Entry("M", s.n_inputs, "commands")
    yield Entry("RATE", float(s.rate), "Hz")
    yield Entry("PROVEN", controller.status.proven, "whether it has passed its trial on the robot")
    yield Entry("CURRENT", current, "without a setpoint, hold the first measured state")
    yield Entry("STEADY", steady, "the safe command is the holding command")
    yield Entry("PATIENCE", patience, "periods without a state until the safe command is sent")
    # Without a setpoint, no position command is safe. Other commands can be the feedforward.
    yield Entry("WAITS", steady and current and N.any(), "u is not written before a setpoint")
    yield Entry("WRAPS", angles.any(), "whether a state is an angle")
    yield Entry("SCHEDULED", scheduled, "the most entries in a row of feedforward_gain")
    for name in ("u_min", "u_max", "x_min", "x_max"):
        yield Entry(name, finite(getattr(s, name)), f"The setting {name}.")
    yield Entry("feedforward", s.feedforward, "The setting feedforward.")
    yield Entry("feedforward_gain", np.take_along_axis(N, columns, 1), "That setting's entries.")
    yield Entry("columns", columns, "The states on which they act.")
    safe = np.clip(s.feedforward, s.u_min, s.u_max) if steady else controller.safe_command
    yield Entry("safe", safe, "The safe command, or what stands in for steady without a setpoint.")
    yield Entry("is_angle", angles, "The states that wrap.")
    rates = np.array([label.kind == "rate" for label in s.labels])
    yield Entry("is_rate", rates, "The velocities, whose setpoint at activation is 0.")
    yield member("origin", controller.setpoint, "The initial setpoint.")


def _limits(controller: Controller) -> Iterator[Entry]:
    """What the settings alone say of the actuator and of the governor."""
    s, signals = controller.settings, Signals.of(controller.settings)
    free = np.full(s.n_inputs, np.inf)
    caps, slew = (
        command_caps(s) if signals.governed else free,
        free if s.u_slew is None else s.u_slew,
    )
    yield Entry("GOVERNED", signals.governed, "whether setpoints pass the reference governor")
    yield Entry("UNGOVERNED", not signals.governed, "or not")
    yield Entry("SLEWS", s.u_slew is not None, "whether the commands' rates are limited")
    yield Entry("SHEDDING", 1 - 1 / th.SHEDDING.at(s.rate), "what a period leaves of a fading bias")
    yield Entry("STREAM", th.STREAM.at(s.rate), "periods without a change that end a motion")
    yield from thresholds("STREAM_CHANGES NEGLIGIBLE", "for a setpoint that moves")
    yield Entry("u_step", finite(slew / s.rate), "The most that a command changes in a period.")
    yield member("cap", finite(caps), "How far a command may be from the feedforward.")
    if not signals.governed:
        return
    for name in ("MOST_PATIENCE", "SETTLING", "RETRY"):
        yield Entry(name, getattr(th, name).at(s.rate), "periods, for the governor")
    yield Entry("WAITS_FOR", th.PATIENCE, "times the lateness of a setpoint")
    yield from thresholds(_TRACK, "for the stream of setpoints")
    yield from thresholds(_CONTACT, "for a contact")
    yield Entry("controls", signals.positions.astype(int), "Each joint's position in the state.")
    yield Entry("rate_of", signals.velocities.astype(int), "Its velocity, or -1.")
    yield Entry("is_governed", signals.of_joints(s.n_states), "The states that are either.")
    columns = finite(np.array(limits_of(s, controller.body))).T
    for name, column in zip(Limits._fields, columns, strict=True):
        yield Entry(name, column, "One of each joint's limits.")


def _fence(controller: Controller) -> Iterator[Entry]:
    s = controller.settings
    yield Entry("FENCED", fenced := np.isfinite([s.x_min, s.x_max]).any(), "state limits exist")
    if not fenced:
        return
    yield Entry("is_bounded", np.isfinite(s.x_max - s.x_min), "The states with two limits.")
    yield Entry("rooms", np.maximum(rooms(s, controller.body), -1), "Around the reference, or -1.")
    yield Entry("TRENDS", len(th.STRETCHES), "the time scales on which a runaway is looked for")
    yield Entry("stretches", np.array([span.at(s.rate) for span in th.STRETCHES]), "In periods.")
    yield from thresholds("START_ROOM ESCAPES SLOWING RETURNING FLIGHT", "for the state limits")


def _exchange(controller: Controller, latency: float) -> Iterator[Entry]:
    s, status = wired(controller.settings), controller.status
    signals = Signals.of(s)
    plain = np.eye(s.n_states)[signals.positions]
    servo = signals.governed and np.array_equal(s.feedforward_gain, plain)
    first = Law.first(s).feedback.any() or s.feedforward.any()
    native = bool(s.realtime_controller) or not (controller.law.learned or status.load)
    yield Entry("SERVO", servo, "each command is its joint's position")
    yield Entry("PASSES", servo and not first, "the initial law adds nothing to that")
    yield Entry("LEASE", round(1e6 * max(_LEASE, 3 / s.rate)), "microseconds that an order lasts")
    yield from thresholds("COLOUR HUSH NEAR_FENCE", "for the excitation")
    yield member("proven", status.proven, "Whether it has passed its trial on the robot.")
    yield member("native", native, "Whether it was not learned through the node's own topics.")
    yield member("latency", float(latency), "The seconds by which those delayed its commands.")

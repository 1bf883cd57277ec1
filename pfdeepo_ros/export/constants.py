"""The numbers of a C header. Each part of its code gets them only if the law uses that part."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design import trim
from pfdeepo_ros.core.design.outlook import outlook
from pfdeepo_ros.core.governor.contact import Window, windows
from pfdeepo_ros.core.governor.limits import Limits, command_caps, limits_of
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.monitor.fence import rooms
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.load import TERMS
from pfdeepo_ros.core.runtime.reference import ROUGHNESS
from pfdeepo_ros.core.settings import CURRENT, STEADY, says
from pfdeepo_ros.core.signals import Signals, learns_load
from pfdeepo_ros.export.source import wired

_LARGEST = 2.0**30
"""Stands in for a missing limit. The header treats values from 2³¹ on as invalid."""
_TRACK = (
    "SMOOTHING LEAST_BANDWIDTH LEAST_RATE_BANDWIDTH FINEST HASTE SPREAD ROUGHNESS_MEMORY JUMP "
    "AGREEMENT STALL PATIENCE_MEMORY INTERVAL_FADING FASTEST STOP_SHORT"
)
_CONTACT = "CONTACT_FILTER CONTACT_TOLERANCES JOLT JOLT_MEMORY SERVO_LAG MOST_RETRIES YIELDING GIVE"


class Entry(NamedTuple):
    """A scalar becomes a macro, and an array a table."""

    name: str
    value: Array
    meaning: str


def constants(controller: Controller) -> list[Entry]:
    """Return all that the header's code reads."""
    parts = _signals, _limits, _laws, _reference, _load, _windows, _fence, _oscillation, _trim
    with np.errstate(all="ignore"):
        return [entry for part in parts for entry in part(controller)]


def _finite(values: Array) -> Array:
    return np.clip(values, -_LARGEST, _LARGEST)


def _thresholds(names: str, meaning: str) -> Iterator[Entry]:
    return (Entry(name, getattr(th, name), meaning) for name in names.split())


def _signals(controller: Controller) -> Iterator[Entry]:
    s = wired(controller.settings)
    steady, current = says(s.safe_command, STEADY), says(s.setpoint, CURRENT)
    N, angles = s.feedforward_gain, np.array([field.wrapped for field in s.state_paths])
    scheduled = np.count_nonzero(N, axis=1).max()
    columns = np.argsort(N == 0, axis=1, kind="stable")[:, : max(scheduled, 1)]
    patience = min(math.floor((s.state_timeout or s.patience) * s.rate), int(_LARGEST))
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
        yield Entry(name, _finite(getattr(s, name)), f"The setting {name}.")
    yield Entry("feedforward", s.feedforward, "The setting feedforward.")
    yield Entry("feedforward_gain", np.take_along_axis(N, columns, 1), "That setting's entries.")
    yield Entry("columns", columns, "The states on which they act.")
    safe = np.clip(s.feedforward, s.u_min, s.u_max) if steady else controller.safe_command
    yield Entry("safe", safe, "The safe command, or what stands in for steady without a setpoint.")
    yield Entry("is_angle", angles, "The states that wrap.")
    rates = np.array([label.kind == "rate" for label in s.labels])
    yield Entry("is_rate", rates, "The velocities, whose setpoint at activation is 0.")
    yield Entry("origin", controller.setpoint, "The initial setpoint.")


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
    yield from _thresholds("STREAM_CHANGES NEGLIGIBLE", "for a setpoint that moves")
    yield Entry("u_step", _finite(slew / s.rate), "The most that a command changes in a period.")
    yield Entry("cap", _finite(caps), "How far a command may be from the feedforward.")
    if not signals.governed:
        return
    for name in ("MOST_PATIENCE", "SETTLING", "RETRY"):
        yield Entry(name, getattr(th, name).at(s.rate), "periods, for the governor")
    yield Entry("WAITS_FOR", th.PATIENCE, "times the lateness of a setpoint")
    yield from _thresholds(_TRACK, "for the stream of setpoints")
    yield from _thresholds(_CONTACT, "for a contact")
    yield Entry("controls", signals.positions.astype(int), "Each joint's position in the state.")
    yield Entry("rate_of", signals.velocities.astype(int), "Its velocity, or -1.")
    yield Entry("is_governed", signals.of_joints(s.n_states), "The states that are either.")
    columns = _finite(np.array(limits_of(s, controller.body))).T
    for name, column in zip(Limits._fields, columns, strict=True):
        yield Entry(name, column, "One of each joint's limits.")


def _windows(controller: Controller) -> Iterator[Entry]:
    s, load = controller.settings, controller.status.load
    if Signals.of(s).governed:
        regimes = (controller.law, load), (first := Law.first(s), load), (first, None)
        found = [windows(s, *regime) for regime in regimes]
        table = [rows or np.zeros((s.n_inputs, len(Window._fields))) for rows in found]
        yield Entry("has_windows", np.array([*map(bool, found)]), "Under each status.")
        yield Entry("windows", _finite(np.array(table)), "The normal departures of each command.")


def _laws(controller: Controller) -> Iterator[Entry]:
    s, law, status = controller.settings, controller.law, controller.status
    n, m, first = s.n_states, s.n_inputs, Law.first(s)
    stages, integrates = max(law.stages, first.stages), law.learned and law.integrates
    held, sag = np.split(np.asarray(controller.memory().held), [m])
    yield Entry("LEARNED", law.learned, "whether there is a learned law")
    yield Entry("STAGES", stages, "stages of history")
    yield Entry("DELAY", law.delay, "commands that were sent but have not acted yet")
    yield Entry("INTEGRAL", integrates, "whether the learned law has an integral")
    yield Entry("FIRST_INTEGRAL", first.integrates, "whether the initial law has an integral")
    yield Entry("CARRIES", learns_load(s), "the learned law's history holds errors")
    yield Entry("LONGEST_GAP", th.LONGEST_GAP, "periods without a state that reset the history")
    yield Entry("HANDOVER", th.HANDOVER, "the share of a bump that is left after a period")
    yield Entry("BLOCK", th.HOLDING.at(s.rate), "periods over which the command is averaged")
    yield Entry("BLOCKS", th.HOLDING_BLOCKS, "averages, whose median is the holding command")
    yield Entry("poles", np.array(th.POLES), "The poles of the history's stages.")
    if law.learned:
        K = law.integrating(None).padded(stages)
        yield Entry("XI", K.shape[1], "the entries of xi")
        yield Entry(
            "k", K.T, "K by columns, on xi = [x; the stages of [u; x]; the delayed commands]."
        )
    yield Entry("FIRST_XI", size := n + first.stages * (m + n), "the initial law's entries of xi")
    yield Entry("first_k", first.proportional[:, :size].T, "The K of the initial law.")
    integrals = [first.integral if first.integrates else np.zeros((m, n))]
    yield Entry(
        "integral",
        np.array(integrals + [law.integral] * integrates).swapaxes(1, 2),
        "What an error adds to the bias in a period, under each law.",
    )
    yield Entry("deadband", law.deadband + np.zeros(n), "The learned integral's deadband.")
    yield Entry("first_trim", np.r_[status.trim_command, status.trim_state], "The initial trim.")
    yield Entry("held", held, "The command that held the robot, beyond the feedforward.")
    yield Entry("held_there", held - s.feedforward_gain @ sag, "The same, at the measured pose.")
    yield Entry("SAGS", sags := sag.any() and not law.integrates, "whether the two poses differ")
    if sags:
        yield Entry("sag", sag, "The measured pose minus the initial setpoint.")
        yield Entry("SAG_COST", float(sag @ s.q @ sag), "the cost of that distance")
        yield Entry("q", s.q, "The setting q.")


def _reference(controller: Controller) -> Iterator[Entry]:
    s = controller.settings
    if Signals.of(s).governed:
        yield Entry("FILTERS", 0, "of the model's feedforward")
        return
    plan = None if s.joints or controller.status.load is not None else controller.plan()
    stages = len(ROUGHNESS) - 1 if plan is None else len(th.POLES)
    yield Entry("POLES", stages, "the stages of a setpoint that moves")
    yield Entry("ROUGHNESS", len(ROUGHNESS), "setpoints used to estimate their noise")
    yield Entry("roughness", ROUGHNESS, "The weights of their fourth difference.")
    yield from _thresholds("EVEN NOISE_FADING PAIR_FADING RATE_FIT", "for a setpoint that moves")
    yield Entry("FILTERS", 0 if plan is None else len(plan.filters), "of the model's feedforward")
    if plan is None:
        return
    yield from _thresholds("SIGNAL_FADING", "for the choice of a filter")
    yield Entry("TRIMS", s.trim or controller.law.integrates, "a motion's load is kept at its end")
    yield Entry("hold", plan.hold, "The change of the holding command with the setpoint.")
    yield Entry("static", plan.static, "What is added where the robot cannot rest there.")
    yield Entry("push", plan.push, "What a setpoint asks of the inputs, in a common unit.")
    yield Entry("filters", plan.filters, "On the setpoint's stages, from gentle to exact.")
    yield Entry("gains", plan.noise_gains, "Each filter's gain on the setpoint's noise.")


def _load(controller: Controller) -> Iterator[Entry]:
    load = controller.status.load
    body = controller.body if load is not None and load.needs_urdf else None
    yield Entry("LOAD", load is not None, "whether there is a load model")
    yield Entry("URDF", body is not None, "whether that has the URDF's torques")
    yield Entry("COUPLED", bool(load and load.coupling is not None), "whether joints share motors")
    if load is None:
        return
    plain, (whole, inertial, payload) = np.split(load.weights, [TERMS.index("urdf")])
    yield from _thresholds("CERTAIN", "for the reference's derivatives")
    yield Entry("position", load.positions.astype(int), "The state that each command moves.")
    yield Entry("velocity", load.velocities.astype(int), "Its measured velocity, or -1.")
    yield Entry("lag", load.lag, "The lag of that velocity, in seconds.")
    yield Entry("weights", plain.T, "Of 1, position, velocity, acceleration and direction.")
    yield Entry("span", load.span, "The positions beyond which the spring is not extrapolated.")
    yield Entry("per_slip", np.minimum(1 / load.slip, _LARGEST), "How sharply friction turns.")
    if load.coupling is not None:
        yield Entry("coupling", load.coupling.T, "Four weights for each neighbour's motor.")
    if body is not None:
        yield from _links(body, np.column_stack((whole, whole + inertial, payload)))


def _links(body: RigidBody, weights: Array) -> Iterator[Entry]:
    """Each link gets a frame whose third axis is its joint's, so that one code serves them all."""
    import pinocchio

    model, links = body.model, range(1, body.model.njoints)
    data, rest = model.createData(), pinocchio.neutral(model)
    frames, placements, slides = [np.eye(3)], [], []
    for k in links:
        screw = pinocchio.computeJointJacobian(model, data, rest, k).reshape(6, -1)[:, k - 1]
        axis, placement, parent = screw[:3] + screw[3:], model.jointPlacements[k], model.parents[k]
        across = null_space(axis[None])[:, 0]
        frames.append(np.column_stack((across, np.cross(axis, across), axis)))
        pose = np.column_stack((placement.rotation @ frames[k], placement.translation))
        placements.append(pose.T @ frames[parent])
        slides.append(norm(screw[:3]) > norm(screw[3:]))
    joints, inertias = np.argsort(body.order), [(frames[k], model.inertias[k]) for k in links]
    yield Entry("GRAVITY", -float(model.gravity.linear[2]), "along the third axis of the base")
    yield Entry("joint", joints, "The command that drives each link.")
    yield Entry("parent", np.array([model.parents[k] for k in links]), "From 1, or 0 for the base.")
    yield Entry("slides", np.array(slides), "Whether its joint is prismatic.")
    yield Entry("placement", np.array(placements), "Its axes and origin, in its parent's frame.")
    yield Entry("mass", np.array([link.mass for _, link in inertias]), "Its mass.")
    yield Entry("centre", np.array([link.lever @ R for R, link in inertias]), "Its centre of mass.")
    yield Entry("inertia", np.array([R.T @ link.inertia @ R for R, link in inertias]), "Inertia.")
    yield Entry("payload", np.array([body.payload.inertias[k].mass for k in links]), "Payload.")
    yield Entry("torque_weights", weights[joints], "Of gravity, of inertia and of the payload.")


def _fence(controller: Controller) -> Iterator[Entry]:
    s = controller.settings
    yield Entry("FENCED", fenced := np.isfinite([s.x_min, s.x_max]).any(), "state limits exist")
    if not fenced:
        return
    yield Entry("is_bounded", np.isfinite(s.x_max - s.x_min), "The states with two limits.")
    yield Entry("rooms", np.maximum(rooms(s, controller.body), -1), "Around the reference, or -1.")
    yield Entry("TRENDS", len(th.STRETCHES), "the time scales on which a runaway is looked for")
    yield Entry("stretches", np.array([span.at(s.rate) for span in th.STRETCHES]), "In periods.")
    yield from _thresholds("START_ROOM ESCAPES SLOWING RETURNING FLIGHT", "for the state limits")


def _oscillation(controller: Controller) -> Iterator[Entry]:
    s, law = controller.settings, controller.law
    expected = outlook(controller.status.model, law, s) if law.learned else None
    yield Entry("MONITORS", expected is not None, "whether it looks for an oscillation")
    if expected is None:
        return
    unit = np.sqrt(s.r.diagonal())
    noise = np.minimum(th.SWING_SIGMAS * expected.command_std, (s.u_max - s.u_min) / 2)
    yield Entry("SWING_FLOOR", norm(unit * noise), "smaller swings are noise")
    yield Entry("SLOWEST", th.TRIAL.at(s.rate), "periods: a longer cycle is not an oscillation")
    yield Entry("STAY", 2 * th.GLANCE.at(s.rate), "periods at a limit that a flip must average")
    yield from _thresholds("SWINGS SWING_SAMPLES SWING_DECAY SWING_JITTER FLIPS", "for the swings")
    yield Entry("unit", unit, "Gives the commands a common unit.")
    yield Entry("gain", unit * law.gain.T, "What a step of the setpoint does to them.")


def _trim(controller: Controller) -> Iterator[Entry]:
    """`trim.review` on a model that no longer changes, where all is linear in the setpoint."""
    s, law, status = controller.settings, controller.law, controller.status
    model, origin = status.model, controller.setpoint
    trims = s.trim and s.safeguard and not law.integrates and status.load is None
    trims = trims and not Signals.of(s).governed
    trusted = controller.memory().vouched and law.learned and model.load_samples >= th.FEW_SAMPLES
    yield Entry("REVIEWS", trims and trusted, "whether each new setpoint gets its own trim")
    if not (trims and trusted):
        return

    def asked(r: Array) -> Target:
        return Target(s.feedforward + s.feedforward_gain @ r, r)

    def trim_at(r: Array) -> Array:
        return np.concatenate(trim.equilibrium(model, law, asked(r), s)) - np.concatenate(asked(r))

    def sample(ux: Array) -> Array:
        return Target(*np.split(ux, [s.n_inputs])).sample(model.order)

    leverage, residual = model.whiten(_affine(sample, np.concatenate(asked(origin))).T)
    keep = model.plausible * (model.load_samples < th.AMPLE_LOAD_SAMPLES)
    yield Entry("PLAUSIBLE", model.plausible, "below this chi-squared, a setpoint needs no trim")
    yield Entry("KEEP_NONE", model.outlier_bar, "below this, a trim of 0 is kept")
    yield Entry("KEEP_TRIM", float(keep), "below this, any other trim is kept")
    yield Entry("residual", residual.T, "The model's error at a resting point, in noise units.")
    yield Entry("leverage", np.linalg.qr(leverage, mode="r"), "The uncertainty of that error.")
    yield Entry("equilibrium", _affine(trim_at, origin), "The trim that the model asks for.")


def _affine(f: Callable[[Array], Array], origin: Array) -> Array:
    """Return the F with f(v) = F[1; v − origin]."""
    value = f(origin)
    return np.column_stack((value, *(f(origin + step) - value for step in np.eye(len(origin)))))

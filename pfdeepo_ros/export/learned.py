"""The numbers of a C header that depend on what was learned."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import null_space

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.design import trim
from pfdeepo_ros.core.design.outlook import outlook
from pfdeepo_ros.core.governor.contact import Window, windows
from pfdeepo_ros.core.law import Law, Target
from pfdeepo_ros.core.linalg import Array, norm
from pfdeepo_ros.core.rigid_body import RigidBody
from pfdeepo_ros.core.runtime.drift import Scales
from pfdeepo_ros.core.runtime.load import GEARS, TERMS, LoadModel
from pfdeepo_ros.core.runtime.reference import ROUGHNESS
from pfdeepo_ros.core.signals import Signals, learns_load
from pfdeepo_ros.export.entry import LARGEST, Entry, finite, member, thresholds

_FILTERS = 8


def learned(controller: Controller, room: bool) -> list[Entry]:
    """Return the entries. With `room`, a part that this law lacks is there too, as zeros."""
    parts = _laws, _reference, _load, _oscillation, _trim
    return [*(entry for part in parts for entry in part(controller, room)), *_windows(controller)]


def _laws(controller: Controller, room: bool) -> Iterator[Entry]:
    s, law, status = controller.settings, controller.law, controller.status
    n, m, first = s.n_states, s.n_inputs, Law.first(s)
    stages, integrates = max(law.stages, first.stages), law.learned and law.integrates
    stages = max(stages, s.longest_history * room)
    held, sag = np.split(np.asarray(controller.memory().held), [m])
    yield Entry("LEARNED", law.learned or room, "whether there is code for a learned law")
    yield member("learned", law.learned, "Whether there is one.")
    yield Entry("STAGES", stages, "stages of history")
    yield Entry("DELAY", law.delay, "commands that were sent but have not acted yet")
    yield member("integrates", integrates, "Whether the learned law has an integral.")
    yield Entry("FIRST_INTEGRAL", first.integrates, "whether the initial law has an integral")
    yield Entry("CARRIES", learns_load(s), "the learned law's history holds errors")
    yield Entry("LONGEST_GAP", th.LONGEST_GAP, "periods without a state that reset the history")
    yield Entry("HANDOVER", th.HANDOVER, "the share of a bump that is left after a period")
    yield Entry("BLOCK", th.HOLDING.at(s.rate), "periods over which the command is averaged")
    yield Entry("BLOCKS", th.HOLDING_BLOCKS, "averages, whose median is the holding command")
    yield Entry("poles", np.array(th.POLES), "The poles of the history's stages.")
    if law.learned or room:
        K = law.integrating(None).padded(stages) * law.learned
        yield Entry("XI", K.shape[1], "the entries of xi")
        yield member(
            "k", K.T, "K by columns, on xi = [x; the stages of [u; x]; the delayed commands]."
        )
    yield Entry("FIRST_XI", size := n + first.stages * (m + n), "the initial law's entries of xi")
    yield Entry("first_k", first.proportional[:, :size].T, "The K of the initial law.")
    integrals = [first.integral if first.integrates else np.zeros((m, n))]
    integrals += [law.integral if integrates else np.zeros((m, n))] * (integrates or room)
    yield member(
        "integral",
        np.array(integrals).swapaxes(1, 2),
        "What an error adds to the bias in a period, under each law.",
    )
    yield member("deadband", law.deadband + np.zeros(n), "The learned integral's deadband.")
    yield member("first_trim", np.r_[status.trim_command, status.trim_state], "The initial trim.")
    yield member("held", held, "The command that held the robot, beyond the feedforward.")
    yield member("held_there", held - s.feedforward_gain @ sag, "The same, at the measured pose.")
    yield Entry("SAGS", (sags := sag.any() and not law.integrates) or room, "the poses may differ")
    if sags or room:
        yield member("sag", sag, "The measured pose minus the initial setpoint.")
        yield member("sag_cost", float(sag @ s.q @ sag) * sags, "the cost of that distance")
        yield member("q", s.q, "The setting q.")


def _reference(controller: Controller, room: bool) -> Iterator[Entry]:
    s = controller.settings
    if Signals.of(s).governed:
        yield Entry("FILTERS", 0, "room for those of the model's feedforward")
        return
    yield Entry("CALM", th.REST.at(s.rate), "periods within the noise that count as a calm")
    yield Entry("CALM_STATES", len(states := Signals.of(s).positions), "the states that tell")
    yield Entry("calm_states", states, "Their indices.")
    yield Entry("first_gain", Law.first(s).gain, "The proportional gain of the initial law.")
    yield from thresholds("FEW_SAMPLES CALM_NOISE", "for their mean and their noise")
    plan = None if s.joints or controller.status.load is not None else controller.plan()
    count = 0 if plan is None else min(len(plan.filters), _FILTERS)
    places = _FILTERS if room and not s.joints else count
    stages = len(th.POLES) if places else len(ROUGHNESS) - 1
    yield Entry("POLES", stages, "the stages of a setpoint that moves")
    yield Entry("ROUGHNESS", len(ROUGHNESS), "setpoints used to estimate their noise")
    yield Entry("roughness", ROUGHNESS, "The weights of their fourth difference.")
    yield from thresholds("EVEN NOISE_FADING PAIR_FADING RATE_FIT", "for a setpoint that moves")
    yield Entry("FILTERS", places, "room for those of the model's feedforward")
    yield member("filter_count", count, "The filters of the model's feedforward.")
    if not places:
        return
    none = np.zeros((s.n_inputs, s.n_states))
    filters, gains = np.zeros((places, s.n_inputs, stages * s.n_states)), np.zeros(places)
    if plan is not None:
        filters[:count], gains[:count] = plan.filters[:count], plan.noise_gains[:count]
    hold, static, push = (none,) * 3 if plan is None else (plan.hold, plan.static, plan.push)
    yield from thresholds("SIGNAL_FADING", "for the choice of a filter")
    yield member("trims", s.trim or controller.law.integrates, "a motion's load is kept at its end")
    yield member("hold", hold, "The change of the holding command with the setpoint.")
    yield member("stand", static, "What is added where the robot cannot rest there.")
    yield member("push", push, "What a setpoint asks of the inputs, in a common unit.")
    yield member("filters", filters, "On the setpoint's stages, from gentle to exact.")
    yield member("gains", gains, "Each filter's gain on the setpoint's noise.")


def _load(controller: Controller, room: bool) -> Iterator[Entry]:
    s, load, m = controller.settings, controller.status.load, controller.settings.n_inputs
    torques, coupled = bool(load and load.needs_urdf), bool(load and load.coupling is not None)
    body = controller.body if torques or room else None
    yield Entry("LOAD", load is not None or room, "whether there is code for a load model")
    yield Entry("URDF", body is not None, "whether that has the URDF's torques")
    yield Entry("COUPLED", coupled or room, "whether joints may share motors")
    yield member("load", load is not None, "Whether there is a load model.")
    if load is None and not room:
        return
    zero, index = np.zeros(m), np.zeros(m, int)
    load = load or LoadModel(
        index, np.zeros((len(TERMS), m)), np.zeros((2, m)), zero + 1, index, zero
    )
    plain, (whole, inertial, payload) = np.split(load.weights, [TERMS.index("urdf")])
    yield from thresholds("CERTAIN", "for the reference's derivatives")
    yield member("position", load.positions.astype(int), "The state that each command moves.")
    yield member("velocity", load.velocities.astype(int), "Its measured velocity, or -1.")
    yield member("lag", load.lag, "The lag of that velocity, in seconds.")
    yield member("weights", plain.T, "Of 1, position, velocity, acceleration and direction.")
    yield member("span", load.span, "The positions beyond which the spring is not extrapolated.")
    yield member("per_slip", np.minimum(1 / load.slip, LARGEST), "How sharply friction turns.")
    gears = np.zeros((m, len(GEARS) + 1)) if load.gears is None else load.gears.T
    yield member("gears", gears, "Friction by the root of the speed and two torques; an offset.")
    if Signals.of(s).governed:
        yield from thresholds("DRIFT_DOUBT DRIFT_FRICTION", "for the causes of the bias")
        for name, value in Scales.of(load, controller.body, s.rate)._asdict().items():
            yield member(name, value, "A scale for the causes of the bias.")
    if coupled or room:
        coupling = np.zeros((m, 8)) if load.coupling is None else load.coupling.T
        yield member("coupling", coupling, "Four weights for each neighbour's motor.")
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
    yield member("torque_weights", weights[joints], "Of gravity, of inertia and of the payload.")


def _windows(controller: Controller) -> Iterator[Entry]:
    s, load = controller.settings, controller.status.load
    if Signals.of(s).governed:
        regimes = (controller.law, load), (first := Law.first(s), load), (first, None)
        found = [windows(s, controller.body, *regime) for regime in regimes]
        table = [rows or np.zeros((s.n_inputs, len(Window._fields))) for rows in found]
        yield member("has_windows", np.array([*map(bool, found)]), "Under each status.")
        yield member("windows", finite(np.array(table)), "The normal departures of each command.")


def _oscillation(controller: Controller, room: bool) -> Iterator[Entry]:
    s, law = controller.settings, controller.law
    expected = controller.status.outlook
    if expected is None and law.learned:  # without the safeguard, only the export monitors
        expected = outlook(controller.status.model, law, s)
    yield Entry("MONITORS", expected is not None or room, "whether it can notice an oscillation")
    if expected is None and not room:
        return
    yield member("monitors", expected is not None, "Whether it looks for an oscillation.")
    unit = np.sqrt(s.r.diagonal())
    noise = np.minimum(
        th.SWING_SIGMAS * (expected.command_std if expected else 0), (s.u_max - s.u_min) / 2
    )
    yield member("swing_floor", norm(unit * noise), "smaller swings are noise")
    yield Entry("SLOWEST", th.TRIAL.at(s.rate), "periods: a longer cycle is not an oscillation")
    yield Entry("STAY", 2 * th.GLANCE.at(s.rate), "periods at a limit that a flip must average")
    yield from thresholds("SWINGS SWING_SAMPLES SWING_DECAY SWING_JITTER FLIPS", "for the swings")
    yield member("unit", unit, "Gives the commands a common unit.")
    yield member("gain", unit * law.gain.T, "What a step of the setpoint does to them.")


def _trim(controller: Controller, room: bool) -> Iterator[Entry]:
    """`trim.review` on a model that no longer changes, where all is linear in the setpoint."""
    s, law, status = controller.settings, controller.law, controller.status
    model, origin = status.model, controller.setpoint
    trims = s.trim and s.safeguard and not law.integrates and status.load is None
    trims = trims and not Signals.of(s).governed
    trusted = controller.memory().vouched and law.learned and model.load_samples >= th.FEW_SAMPLES
    yield Entry("REVIEWS", (reviews := trims and trusted) or room, "it can trim each setpoint")
    if not (reviews or room):
        return
    yield member("reviews", reviews, "Whether each new setpoint gets its own trim.")

    def asked(r: Array) -> Target:
        return Target(s.feedforward + s.feedforward_gain @ r, r)

    def trim_at(r: Array) -> Array:
        return np.concatenate(trim.equilibrium(model, law, asked(r), s)) - np.concatenate(asked(r))

    def sample(ux: Array) -> Array:
        return Target(*np.split(ux, [s.n_inputs])).sample(model.order)

    n, size = s.n_states, s.n_inputs + s.n_states
    bars, residual = np.zeros(3), np.zeros((1 + size, n))
    leverage, equilibrium = np.zeros((1 + size, 1 + size)), np.zeros((size, 1 + n))
    if reviews:
        whitened, residual = model.whiten(_affine(sample, np.concatenate(asked(origin))).T)
        leverage[:], equilibrium = np.linalg.qr(whitened.T, mode="r"), _affine(trim_at, origin)
        keep = model.plausible * (model.load_samples < th.AMPLE_LOAD_SAMPLES)
        bars[:] = model.plausible, model.outlier_bar, keep
    yield member("plausible", bars[0], "Below this chi-squared, a setpoint needs no trim.")
    yield member("keep_none", bars[1], "Below this, a trim of 0 is kept.")
    yield member("keep_trim", bars[2], "Below this, any other trim is kept.")
    yield member("residual", residual.T, "The model's error at a resting point, in noise units.")
    yield member("leverage", leverage, "The uncertainty of that error.")
    yield member("equilibrium", equilibrium, "The trim that the model asks for.")


def _affine(f: Callable[[Array], Array], origin: Array) -> Array:
    """Return the F with f(v) = F[1; v − origin]."""
    value = f(origin)
    return np.column_stack((value, *(f(origin + step) - value for step in np.eye(len(origin)))))

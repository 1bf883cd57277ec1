"""Random rigs with random flaws. A rig's number decides all of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from hardware.rig import Rig
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.sim import Plant, PlantSettings
from pfdeepo_ros.sim.drive import hold
from pfdeepo_ros.sim.linear import static

TAP_STEPS = 200
GAIN_MARGINS = (0.7, 1.0, 1.6)  # the first gain is stable at each of these multiples
SETTLED = 0.2  # and leaves at most this share of a tap's peak by the next tap
FLAW_CHANCE = 0.7


class Dice:
    """A seeded source of sizes."""

    def __init__(self, number: int) -> None:
        self.rng = np.random.default_rng([2026, number])

    def __call__(self, low: float, high: float, size: int | None = None) -> Any:
        """Draw so that every octave is as likely as any other."""
        return np.exp(self.rng.uniform(np.log(low), np.log(high), size))

    def inputs(self) -> int:
        """Draw a number of inputs."""
        return int(self.rng.choice([1, 1, 2, 3]))

    def coupling(self, m: int) -> Array:
        """Draw a positive definite matrix with ones on its diagonal."""
        directions = self.rng.normal(size=(m, m))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return (np.eye(m) + directions @ directions.T) / 2


class Body(NamedTuple):
    """A mechanism, with time in units of 1/ω, and with taps and commands of about 1."""

    a: Array
    b: Array
    kick: Array
    sizes: Array
    """What counts as a large error on each published state."""
    positions: tuple[int, ...] = ()
    velocities: tuple[int, ...] = ()
    rigid: tuple[Array, Array] | None = None
    """The model that the first gain is made for, if not the published part of a and b."""
    lag: tuple[float, float] = (0.3, 3)
    """In periods."""
    rubs: bool = True


def _masses(dice: Dice, stiffness: Array, damping: Array, mobility: Array) -> Body:
    k = len(mobility)
    a = np.block([[np.zeros((k, k)), np.eye(k)], [-stiffness, -damping]])
    b = np.vstack((np.zeros_like(mobility), mobility))
    layout = tuple(range(k)), tuple(range(k, 2 * k))
    return Body(a, b, np.repeat([0, 1], k), np.repeat([1, dice(1, 3)], k), *layout)


def joints(dice: Dice) -> Body:
    """Coupled joints, which gravity may pull either way."""
    mobility = np.linalg.inv(dice.coupling(m := dice.inputs()))
    gravity = dice.rng.uniform(-0.3, 0.6, m) * dice.rng.integers(2)
    return _masses(dice, mobility * gravity, mobility * dice(0.02, 0.5, m), mobility)


def link(dice: Dice) -> Body:
    """A motor, and behind a spring a link that is tapped but not measured."""
    motor, frequency = dice(0.2, 0.7), dice(2, 6)
    k = (1 - motor) * frequency**2
    c, drag = 2 * dice(0.02, 0.1) * k / frequency, dice(0.02, 0.3)
    forces = np.array([[-k, -c - drag, k, c], [k, c, -k, -c]]) / [[motor], [1 - motor]]
    a, b = np.array([[0, 1, 0, 0], forces[0], [0, 0, 0, 1], forces[1]]), np.eye(4, 1, -1) / motor
    rigid = _masses(dice, np.zeros((1, 1)), np.array([[drag]]), np.eye(1))
    return rigid._replace(a=a, b=b, kick=np.array([0, 0, 0, 1]), rigid=(rigid.a, rigid.b))


def cartpole(dice: Dice) -> Body:
    """An upright pole, whose length is the unit of the cart's position."""
    share, drag = dice(0.05, 0.5), dice(0.02, 0.2)
    stiffness, damping = np.array([[0, share], [0, -1 - share]]), np.array([[drag, 0], [-drag, 0]])
    body = _masses(dice, stiffness, damping, np.array([[1], [-1]]))
    return body._replace(sizes=body.sizes * np.tile([dice(2, 5), 1], 2))


def rotors(dice: Dice) -> Body:
    """The axes of a multicopter: slow motors, and no friction."""
    m = dice.inputs()
    body = _masses(dice, np.zeros((m, m)), np.diag(dice(0.01, 0.1, m)), dice.coupling(m))
    return body._replace(lag=(2, 8), rubs=False)


def heaters(dice: Dice) -> Body:
    """Zones that lose heat and pass it on, each with a slow element."""
    m = dice.inputs()
    passed = dice(0.05, 0.5) * (np.ones((m, m)) - m * np.eye(m))
    a = passed - np.diag(dice(0.1, 0.6, m))
    return Body(a, np.eye(m), np.ones(m), np.ones(m), lag=(1, 6), rubs=False)


def wheels(dice: Dice) -> Body:
    """Wheel speeds, made of angles that are not published."""
    mobility = np.linalg.inv(dice.coupling(m := dice.inputs()))
    a = block_diag(-mobility * dice(0.1, 1, m), np.zeros((m, m))) + np.eye(2 * m, k=-m)
    layout = tuple(range(m, 2 * m)), tuple(range(m))
    return Body(a, np.eye(2 * m, m) @ mobility, np.repeat([1, 0], m), np.ones(m), *layout)


KINDS: list[tuple[Callable[[Dice], Body], tuple[float, float]]] = [  # with their rates in Hz
    (joints, (50, 1000)),
    (link, (100, 1000)),
    (cartpole, (40, 200)),
    (rotors, (100, 1000)),
    (heaters, (0.2, 2)),
    (wheels, (20, 200)),
]


def random_rig(number: int) -> Rig:
    """Draw until the first gain holds the flawed rig with some margin."""
    dice, (kind, rates) = Dice(number), KINDS[number % len(KINDS)]
    while (rig := _attempt(dice, kind, float(f"{dice(*rates):.2g}"))) is None:
        pass
    return rig


def _attempt(dice: Dice, kind: Callable[[Dice], Body], rate: float) -> Rig | None:
    body, omega = kind(dice), rate * dice(0.03, 0.12)
    (order, m), n = body.b.shape, len(body.sizes)
    x_unit, u_unit = (
        np.full(order, dice(0.01, 0.3) if body.positions else dice(1, 10)),
        dice(0.1, 10, m),
    )
    x_unit[list(body.velocities)] *= omega

    def in_units(a: Array, b: Array) -> tuple[Array, Array]:
        unit = x_unit[: len(a)]
        return omega * unit[:, None] * a / unit, omega * unit[:, None] * b / u_unit

    plant = PlantSettings(
        n,
        m,
        *in_units(body.a, body.b),
        continuous=True,
        rate=rate,
        n_hidden=order - n,
        kick=body.kick * x_unit,
        kick_every=TAP_STEPS,
        positions=list(body.positions),
        velocities=list(body.velocities),
        **_flaws(dice, body, rate, x_unit, u_unit),
    )
    q, r = (body.sizes * x_unit[:n]) ** -2.0, u_unit**-2.0
    A, B = hold(*in_units(*body.rigid or (body.a[:n, :n], body.b[:n])), rate)
    R = np.diag(r * dice(0.5, 4))
    P = solve_discrete_are(A, B, np.diag(q), R)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    if (peaks := _peaks(Plant(plant), K)) is None:
        return None
    told = {"q": q, "r": r * dice(0.003, 0.1), "gamma": "auto", "excitation_std": "auto"}
    fence, limit = peaks[:n] * dice(4, 10), peaks[n:] * dice(3, 10)
    return Rig(kind.__name__, plant, told, K, limit, fence.tolist(), None, 15, 5)


def _flaws(dice: Dice, body: Body, rate: float, x_unit: Array, u_unit: Array) -> dict[str, Any]:
    m, encoded = len(u_unit), np.ones(len(x_unit))
    encoded[list(body.velocities)] = 0
    flaws = {
        "motor_lag": dice(*body.lag, m) / rate,
        "dead_time": dice.rng.uniform(0, 2) / rate,
        "encoder_step": encoded * x_unit * dice(3e-4, 5e-3),
    }
    always = {"force_std": u_unit * dice(0.003, 0.03)}
    if body.velocities:
        flaws["velocity_filter"] = dice(0.5, 3) / rate
        always["slip_speed"] = 0.03 * x_unit[body.velocities[0]]
    if body.rubs:
        flaws["friction"] = u_unit * dice(0.01, 0.08, m)
    return always | {name: size for name, size in flaws.items() if dice.rng.random() < FLAW_CHANCE}


def _peaks(plant: Plant, K: Array) -> Array | None:
    """Return the most that a tap does to [x; u], or None if K is not fit to be a first gain."""
    m, n = K.shape
    if any(plant.gap(factor * K, np.eye(n), np.eye(m)) == np.inf for factor in GAIN_MARGINS):
        return None
    F, command = plant.linearisation.close(static(K))
    watched = np.vstack((np.eye(n, len(F)), command))
    z, sizes = np.eye(len(F), plant.settings.order) * plant.settings.kick, []
    for _ in range(TAP_STEPS):
        sizes.append(np.abs(watched @ z).sum(axis=1))
        z = F @ z
    peaks = np.max(sizes, axis=0)
    return peaks if np.all(np.max(sizes[-20:], axis=0) <= SETTLED * peaks) else None

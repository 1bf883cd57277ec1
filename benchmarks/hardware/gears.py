"""A motor and its gear in front of each link: measured friction, twist, play, ripple and warming.

The friction laws have measured shapes, scaled to each arm's `friction`:

- The model M4 of Duclusaud and Passault's better-actuator-models 1.0.2 (Apache-2.0), as they fitted
  it to the eRob 80:100 (the UR5), the eRob 80:50 (the Z1) and the Dynamixel MX-64 (the SO-101).
- The Panda's sigmoids, from Gaz, Cognetti, Oliva, Robuffo Giordano and De Luca, IEEE RA-L, 2019.

The leg's law, and all twist, play, ripple and warming, are plausible values, not measured ones.
"""

from dataclasses import dataclass

import numpy as np

from pfdeepo_ros.core.linalg import Array


@dataclass(frozen=True)
class Gear:
    """Torques are in units of the arm's `friction`."""

    twist: float
    """In rad, at the torque's limit."""
    warm: float
    """The factor on friction and damping once it has warmed up."""
    play: float = 0.0
    ripple: tuple[float, float] = (0.0, 0.0)
    """Its size, and its angle per rad of the joint."""
    coulomb: tuple[float, float] = (1.0, 0.0)
    stribeck: tuple[float, float] = (0.0, 0.0)
    """Each has a constant part, and a part per torque on the gear's two sides."""
    fading: tuple[float, float] = (1.0, 1.0)
    """The speed and the exponent with which the latter fades."""
    sigmoids: Array = (0.0, 0.0, 0.0)
    """The height in N·m, the steepness and the offset of a friction that does not stick."""
    encoder_on_link: bool = False

    def dry(self, unit: Array, v: Array, load: Array) -> Array:
        """Return the size of the friction that can stick."""
        slow = np.exp(-((np.abs(v) / self.fading[0]) ** self.fading[1]))
        constant, share = (c + slow * s for c, s in zip(self.coulomb, self.stribeck, strict=True))
        return constant * unit + share * load

    def smooth(self, v: Array) -> Array:
        """Return the rest."""
        height, steepness, offset = np.array(self.sigmoids)
        return (
            height / 2 * (np.tanh(steepness * (v + offset) / 2) - np.tanh(steepness * offset / 2))
        )


class Motors:
    """The rotors, each tied to its link by a damped spring with play."""

    def __init__(self, gear: Gear, q: Array, effort: Array, parts: Array, dt: float) -> None:
        """`parts` has the rows rotor inertia, friction and damping."""
        self._gear, self._parts, self._dt, self._stiffness = gear, parts, dt, effort / gear.twist
        self.q, self.v, self.heat = q, 0 * q, 1.0

    def tie(self, link: Array) -> tuple[Array, Array]:
        """Return the spring's torque on the links, and its damping."""
        gap, half = self.q - link, self._gear.play / 2
        strain = gap - np.minimum(np.maximum(gap, -half), half)
        damping = 1.5 * self._dt * self._stiffness  # a light link needs this much to be simulated
        return self._stiffness * strain, damping * np.where(strain, 1, 0.05)

    def step(self, torque: Array, passed: Array) -> None:
        """Go on under the motors' torque, of which the gears have `passed` some to the links."""
        gear, (rotor, unit, damping), dt = self._gear, self._parts, self._dt
        ripple = gear.ripple[0] * unit * np.sin(gear.ripple[1] * self.q)
        drag = self.heat * (ripple + damping * self.v + gear.smooth(self.v))
        v = self.v + dt / rotor * (torque - passed - drag)
        most = dt / rotor * self.heat * gear.dry(unit, self.v, np.abs(torque + passed))
        self.v = v - np.minimum(np.maximum(v, -most), most)
        self.q = self.q + dt * self.v

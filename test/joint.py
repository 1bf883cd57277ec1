"""A geared joint under gravity whose friction sticks, and the moves of its ordinary work."""

import math

import numpy as np

from pfdeepo_ros import Controller, Settings

RATE, INERTIA, DAMPING, STEP = 100, 0.05, 0.1, 2e-4
URDF = """<robot name="r"><link name="base"/><link name="j"><inertial>
<origin xyz="0.25 0 0"/><mass value="0.7"/>
<inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/>
</inertial></link><joint name="j" type="continuous"><parent link="base"/><child link="j"/>
<axis xyz="0 -1 0"/></joint></robot>"""
SETTINGS = {
    "rate": RATE,
    "u_min": -6,
    "u_max": 6,
    "x_min": [-1.5, -14],
    "x_max": [1.5, 14],
    "q": [1000, 1],
    "r": 0.03,
    "initial_p": [4, 0.4],
    "initial_i": [8, 0],
    "setpoint": "current",
    "safe_command": "steady",
    "gamma": "auto",
    "excitation_std": "auto",
    "learning": False,
    "seed": 0,
}


class Joint:
    """It is at rest on the user's PID, with learning frozen."""

    def __init__(self, gravity=2.0, friction=0.0, **changes):
        self.controller = Controller(Settings(2, 1, **SETTINGS | changes))
        self.gravity, self.friction, self.time = gravity, friction, 0.0
        self.q = self.v = 0.0
        self.torque = self.u = gravity
        self.x, self._rng = np.zeros(2), np.random.default_rng(0)
        self.controller.activate([gravity] if self.controller.law.integrates else None)
        self.run(4)

    def run(self, seconds, path=None, push=lambda t: 0, strength=1, until=None):
        """Return the true error and the command of each period."""
        c, rows, start = self.controller, [], self.time
        for _ in range(round(seconds * RATE)):
            if path:
                c.update(setpoint=path(self.time - start))
            self.u = c.act(x := self.x)[0]
            rows.append((self.q - c.setpoint[0], self.u))
            self._step(push(self.time) + 0.003 * self._rng.normal(), strength)
            c.learn(x, [self.u], self.x)
            if c.phase == until:
                break
        return np.array(rows).T

    def tuned(self, until="run"):
        self.controller.resume()
        self.run(20, until=until)
        assert self.controller.phase == until
        return self

    def _step(self, push, strength, h=0.002):
        for _ in range(5):
            self.torque += (self.u - self.torque) * h / 0.012
            net = strength * (self.torque - self.gravity * math.cos(self.q)) + push
            v = self.v + h / INERTIA * (net - DAMPING * self.v)
            self.v = math.copysign(max(abs(v) - h / INERTIA * self.friction, 0), v)
            self.q += h * self.v
        count, self.time = STEP * round(self.q / STEP), self.time + 1 / RATE
        self.x = np.array([count, (count - self.x[0]) * RATE])


def work(t):
    """Smooth moves of 2 s between four poses, from 0 and with a pause of 1 s after each."""
    poses, (move, s) = [0, 0.7, -0.4, 0.3, 0], divmod(t + 1e-9, 3)
    start, end = poses[int(move) % 4], poses[int(move) % 4 + 1]
    angle = math.pi * min(s, 2)
    way = (end - start) / 2
    return [start + way * (angle - math.sin(angle)) / math.pi, way * (1 - math.cos(angle))]


def rms(values):
    return math.sqrt(np.mean(np.square(values)))

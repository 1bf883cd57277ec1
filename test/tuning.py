"""A simulated servo, and a bench on which to tune it."""

import math
from types import SimpleNamespace

import numpy as np

from pfdeepo_ros.cli.tune_report import Comparison
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.reference import SETPOINT
from pfdeepo_ros.link.wiring import NodeSettings
from pfdeepo_ros.tune.link import Tick
from pfdeepo_ros.tune.playback import Playback
from pfdeepo_ros.tune.procedure import Plan, Procedure
from pfdeepo_ros.tune.runway import Runway
from pfdeepo_ros.tune.tour import Workspace

RATE, START = 50, 0.3
SERVO = {
    **{"n_states": 2, "n_inputs": 1, "rate": RATE, "joints": ["elbow"], "integral": True},
    **{"q": [1000, 1], "r": 300, "feedforward_gain": [1, 0], "disk_margin": 0.6, "seed": 0},
    **{"u_min": -2, "u_max": 2, "x_min": [-2, -6], "x_max": [2, 6], "learning": False},
    **{"gamma": "auto", "excitation_std": "auto", "excitation_reach": [0.1, math.inf]},
    **{"setpoint": "current", "safe_command": "steady", "reference_timeout": 0.5},
}


class Servo:
    """A joint that takes positions. It lags, and sags under its weight."""

    def __init__(self):
        self.q, self.v, self._rng = START, 0.0, np.random.default_rng(0)
        self.low, self.high, self.commands = -math.inf, math.inf, []
        self.holding = np.array([START + 0.02 * math.cos(START)])

    def step(self, u):
        self.commands.append(u[0])
        force = self._rng.normal(-8 * math.cos(self.q), 0.02)
        for _ in range(10):
            self.v += (400 * (u[0] - self.q) - 25 * self.v + force) / RATE / 10
            self.q += self.v / RATE / 10
            if not self.low < self.q < self.high:
                self.q, self.v = min(max(self.q, self.low), self.high), 0.0
        return np.array([self.q, self.v]) + self._rng.normal(0, [1e-5, 1e-3])

    def brake(self):
        self.low = self.high = self.q


class Bench:
    """A link to the node's own loop, without ROS."""

    restarted = False
    blocked = property(lambda self: getattr(self.loop.controller.status, "blocked", ()))

    def __init__(self, robot=None, values=SERVO, **changes):
        self.loop, self.robot = ControlLoop(NodeSettings.pick(values | changes)), robot or Servo()
        self.now, self.silent_until, self._u = 0.0, 0.0, self.robot.holding
        self.path, self.setpoints = [], []

    learning = property(lambda self: self.loop.settings.learning)
    phase = property(lambda self: self.loop.controller.phase)
    rollbacks = property(lambda self: self.loop.controller.status.fallbacks)

    @property
    def diagnostics(self):
        status = self.loop.controller.status
        return {"learning": status.reason, "message": status.reason.message, "event": status.event}

    def ticks(self, seconds):
        s = self.loop.settings
        for _ in range(math.ceil(seconds * s.rate)):
            self.now += 1 / s.rate
            self.path.append(x := self.robot.step(self._u))
            if self.now >= self.silent_until:
                self._u = self.loop.on_message("state", SimpleNamespace(data=x), self.now)
                self.loop.learn()
                return [Tick.of(self.loop.last_tick, s.n_states)]
            if (u := self.loop.on_timer(self.now)) is not None:
                self._u = u
        return []

    def aim(self, setpoint):
        self.setpoints.append(setpoint)
        assert self.loop.on_reference(SETPOINT, SimpleNamespace(data=setpoint), self.now)

    def learn(self, on):
        self.loop.resume() if on else self.loop.update(learning=False)

    def change(self, **settings):
        self.loop.update(**settings)

    def regain(self):
        return next(iter(self.ticks(15)), None)

    def procedure(self, span=(0.5,), shakes=True, at=("", 0), then=None, max_error=(), path=None):
        """`then` is called once, so many seconds into a phase."""
        s = self.loop.settings
        space = (Runway if Runway.suits(s) else Workspace).of(s, span, max_error)
        self.plan = Plan(Playback.along(space, *path) if path else space, shakes)
        self.began, pending = {}, [then]

        def show(phase, done, left):
            if self.now - self.began.setdefault(phase, self.now) > at[1] and phase == at[0]:
                while pending:
                    pending.pop()()

        return Procedure(self.plan, self, self.ticks(1)[0], show)

    def tune(self, **options):
        (procedure := self.procedure(**options)).run()
        return procedure.outcome

    def compare(self, outcome):
        assert not outcome.failure, outcome.failure
        return Comparison(self.plan.space, outcome.before, outcome.after)

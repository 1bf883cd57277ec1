"""The node's loop behind a real-time controller: it decides and learns, and the controller acts."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.status import Mode, Status
from pfdeepo_ros.export.exchange import Exchange, Orders, Sample
from pfdeepo_ros.link.loop import ControlLoop
from pfdeepo_ros.link.timing import Chain, Tick
from pfdeepo_ros.link.wiring import NodeSettings

_NO_LATENCY = 1e-6  # seconds; a checkpoint takes 0 for unknown


class ShadowLoop(ControlLoop):
    """Runs the one `Controller` over the samples, while the real-time controller obeys it.

    So a trial counts only the periods in which the robot really ran that law.
    """

    def __init__(self, settings: NodeSettings, executor: Executor | None = None) -> None:
        self._sample: Sample | None = None
        self._ordering = False
        super().__init__(settings, executor)
        self._exchange = Exchange(self.controller)
        self.chain = Chain(1 / settings.rate, settings.delay, fixed=True)
        self.latencies.append(_NO_LATENCY)

    @property
    def led(self) -> bool:
        """Whether the real-time controller follows the node's orders."""
        return bool(self._sample and self._sample.led)

    @property
    def problem(self) -> str:
        """Why the robot does not run the node's law, although its samples arrive."""
        name, sample = self.settings.realtime_controller, self._sample
        if self._ordering and (refusal := self._exchange.refusal):
            return f"{name} refuses the law, because {refusal}"
        if sample and sample.status not in ("ok", "oscillated"):
            return f"{name} reports {sample.status}, and takes no law until it is activated again"
        return ""

    @property
    def details(self) -> dict[str, object]:
        """More keys for the diagnostics."""
        flags = {"realtime_led": self.led, "realtime_kept": self._exchange.kept}
        keys = {name: str(flag).lower() for name, flag in flags.items()}
        return {**keys, "realtime_problem": self.problem}

    def on_batch(self, batch: bytes, now: float) -> list[Array]:
        """Take the samples. Return the ticks in which the robot did what the node means it to."""
        self._watch_clock(now)
        try:
            samples = self._exchange.take(batch)
        except ValueError as error:
            self.invalid, self.last_invalid = self.invalid + 1, str(error)
            return []
        for sample in samples:
            self._heard, self._seen, self.silence, self.last_invalid = now, now, "", ""
            self._mirror(sample)
        meant = (one for one in samples if one.led == self._ordering)
        return [np.concatenate(([one.time], one.x, one.setpoint, one.u)) for one in meant]

    def order(self) -> bytes | None:
        """Return the answer to the batches so far. Without one, the controller's own law runs."""
        s, status = self.settings, self.controller.status
        # A node that knows nothing must not displace what the controller has from an earlier day.
        knows = status.law.learned or status.load is not None or status.fallbacks > 0
        wants = s.realtime_orders != "observe" and (knows or s.learning or self._ordering)
        self._ordering = wants and self._sample is not None
        if not self._ordering:
            return None
        return self._exchange.order(self._orders(status), knows and s.realtime_orders == "keep")

    def on_timer(self, now: float) -> None:
        """Notice that the samples have stopped."""
        self._watch_clock(now)
        if now - self._heard > self.settings.patience:
            name = self.settings.realtime_controller
            self.silence = self.last_invalid or f"nothing arrives on {name}/samples; activate it"

    def on_reference(self, topic: str, message: Any, now: float) -> bool:
        """Refuse it."""
        self.refused += 1
        self.last_refusal = f"send setpoints to {self.settings.realtime_controller}"
        return False

    def stop(self, fault: str = "") -> None:
        """Send nothing: the last order expires."""

    def _mirror(self, sample: Sample) -> None:
        controller, last, self._sample = self.controller, self._sample, sample
        self.mode, self.ticks = sample.mode, self.ticks + 1
        if sample.restarted:
            controller.activate()
        if not sample.follows:  # unlike in a late period, the commands in between are unknown
            self.chain.cut()
            self.chain.left_out["skipped"] += not sample.restarted
        if sample.restarted or sample.setpoint.tolist() != controller.setpoint.tolist():
            controller.follow(sample.setpoint)
        in_force = sample.led and sample.obeys
        is_news = sample.status not in ("ok", last and not sample.restarted and last.status)
        if is_news and (in_force or sample.status != "oscillated"):
            controller.failed(sample.status)
        blocked = [bool(sample.blocked >> j & 1) for j in range(len(sample.u))]
        periods = None if sample.restarted else sample.periods
        controller.mirror(sample.x, sample.u, sample.noise, periods, in_force, blocked)
        tick = Tick(sample.x, sample.u, sample.time, sample.time, stamped=True)
        if transition := self.chain.link(tick, self.chain.period):
            controller.learn(*transition)

    def _orders(self, status: Status) -> Orders:
        levels = {Mode.EXCITE: status.excitation_std, Mode.PROBE: self.settings.probe_std}
        noise = levels.get(status.mode, 0.0)
        return Orders(status.gamma, status.state_scale, status.dither_now, noise, pause_only=True)

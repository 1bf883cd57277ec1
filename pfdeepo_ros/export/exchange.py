"""The node's end of the exchange with a real-time controller: samples in, orders out.

Neither end waits for the other, and any message may be lost, late or repeated. An order says all
that the node wants, and lasts half a second from the newest sample that the node had taken. So
it ends by itself if the node dies or falls behind. `exchange.h` is the other end.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.controller import Controller
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.reason import Mode
from pfdeepo_ros.core.settings import AUTO, says
from pfdeepo_ros.core.supervisor.excitation import watched_states
from pfdeepo_ros.export.constants import constants
from pfdeepo_ros.export.entry import LARGEST
from pfdeepo_ros.export.law import REFUSALS, VERSION, Identity, id_of, law_file, sealed

STATUSES = "ok", "oscillated", "out_of_bounds", "runaway"
_MODES = Mode.HOLD, Mode.DITHER, Mode.EXCITE
_COUNTS = "version robot run index clock law kept refusal status mode led moving blocked limited"
_WRAP = 2**32
_ON_TIME = 0.01  # periods. A governor takes more jitter for a rough stream.
_TICK = 1e-6  # seconds of the controller's clock


class Sample(NamedTuple):
    """One period of the controller."""

    time: float
    """The seconds since the first sample of this activation."""
    periods: float
    """Since the sample before. Exactly 1 if it was on time."""
    follows: bool
    """False if samples were lost just before it, or it has `restarted`."""
    restarted: bool
    """Whether it is the first that was taken of an activation."""
    x: Array
    setpoint: Array
    reference: Array
    """What the governor made of the setpoint."""
    u: Array
    noise: Array
    """The dither or the excitation that was added to the command, before its limits."""
    mode: Mode
    moving: bool
    status: str
    blocked: int
    limited: int
    """Bit masks over the commands."""
    led: bool
    """Whether an order was in force."""
    obeys: bool
    """Whether the law in force was the last one ordered."""


class Orders(NamedTuple):
    """What the controller is to add to its commands. By default, nothing."""

    gamma: float = 0.0
    scale: ArrayLike = 1.0
    """The γ gate: there is no dither while the error over `scale` is within γ."""
    dither: float = 0.0
    """The feedback is multiplied by 1 ± this."""
    excitation: ArrayLike = 0.0
    """The standard deviation on each command. It replaces the dither."""
    pause_only: bool = False
    """Whether the excitation stops while the reference moves."""


class Exchange:
    """`take` each batch, and answer it with an `order` for the controller's law."""

    def __init__(self, controller: Controller) -> None:
        self._controller, s = controller, controller.settings
        self._robot = Identity.of(controller, constants(controller, loadable=True)).robot
        states = [(name, "<f4", (s.n_states,)) for name in ("x", "setpoint", "reference")]
        commands = [(name, "<f4", (s.n_inputs,)) for name in ("u", "noise", "correction")]
        self._layout = np.dtype([*((name, "<u4") for name in _COUNTS.split()), *states, *commands])
        self._last: dict[str, int] = {}
        """The counts of the newest sample."""
        self._ended: set[int] = set()
        self._time, self._file = 0.0, b""
        self._source: tuple[object, ...] = None, None, None
        """What the file was made of."""

    @property
    def refusal(self) -> str:
        """Why the controller refuses the law, if it does."""
        number = self._last.get("refusal", 0)
        return list(REFUSALS.values())[number - 1] if 0 < number <= len(REFUSALS) else ""

    @property
    def kept(self) -> bool:
        """Whether the law last ordered would run on without the node."""
        return bool(self._file) and self._last.get("kept") == id_of(self._file)

    def take(self, batch: bytes) -> list[Sample]:
        """Return the samples that are newer than all before. Those of another robot raise."""
        if batch and batch[:8] != np.array([VERSION, self._robot], "<u4").tobytes():
            same = batch[:4] == VERSION.to_bytes(4, "little")
            raise ValueError(
                "the real-time controller was built "
                + ("for other joints, states or rate" if same else "by another version of pfdeepo")
                + "; write it again from this parameter file, and rebuild it"
            )
        if len(batch) % self._layout.itemsize:
            raise ValueError(f"a batch of {len(batch)} bytes does not hold whole samples")
        rows = np.frombuffer(batch, self._layout)
        return [sample for row in rows if (sample := self._sample(row))]

    def order(self, orders: Orders | None = None, keep: bool = True) -> bytes:
        """Return the message. A proven law outlasts the node unless `keep` is false."""
        if not self._last:
            raise ValueError("an order answers a sample, and none has come yet")
        s, orders, file = self._controller.settings, orders or Orders(), self._law()
        counts = VERSION, self._robot, self._last["run"], self._last["clock"], id_of(file)
        flags = keep, orders.pause_only, says(s.excitation_std, AUTO), np.isfinite(s.reach).any()
        stride = np.inf if s.u_slew is None else th.SLEW_SHARE * s.u_slew / s.rate
        states = (np.broadcast_to(value, s.n_states) for value in (orders.scale, s.reach))
        commands = (np.broadcast_to(value, s.n_inputs) for value in (orders.excitation, stride))
        floats = np.hstack((orders.gamma, orders.dither, *states, *commands, *watched_states(s)))
        words = np.array([*counts, *flags], "<u4"), np.minimum(floats, LARGEST).astype("<f4")
        head = sealed(b"".join(part.tobytes() for part in words))
        return head if self._last["law"] == id_of(file) else head + file

    def _law(self) -> bytes:
        controller = self._controller
        status = controller.status
        source = controller.law.feedback, status.load, status.proven, controller.settings.r
        if any(new is not old for new, old in zip(source, self._source, strict=False)):
            self._source, self._file = source, law_file(controller)
        return self._file

    def _sample(self, row: Array) -> Sample | None:
        last, now = self._last, dict(zip(_COUNTS.split(), row.item(), strict=False))
        if restarted := now["run"] != last.get("run"):
            if now["run"] in self._ended:
                return None
            self._ended |= {last["run"]} if last else set()
            self._time, steps, periods = 0.0, 0, 1.0
        else:
            if not 0 < (steps := (now["index"] - last["index"]) % _WRAP) < _WRAP // 2:
                return None
            self._time += (seconds := (now["clock"] - last["clock"]) % _WRAP * _TICK)
            periods = max(seconds, _TICK) * self._controller.settings.rate
        self._last = now
        return Sample(
            self._time,
            1.0 if abs(periods - 1) <= _ON_TIME else periods,
            steps == 1,
            restarted,
            **{
                name: row[name].astype(float)
                for name in ("x", "setpoint", "reference", "u", "noise")
            },
            mode=_MODES[now["mode"]],
            moving=bool(now["moving"]),
            status=STATUSES[now["status"]],
            blocked=now["blocked"],
            limited=now["limited"],
            led=bool(now["led"]),
            obeys=bool(self._file) and now["law"] == id_of(self._file),
        )

"""Which samples enter the data, and when the data must go."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pfdeepo_ros.core import thresholds as th
from pfdeepo_ros.core.identification.change import Cusum
from pfdeepo_ros.core.identification.data import Data
from pfdeepo_ros.core.identification.kicks import Kicks
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.identification.quantisation import Quantisation
from pfdeepo_ros.core.identification.screening import explains, screen
from pfdeepo_ros.core.identification.survey import Survey
from pfdeepo_ros.core.linalg import HUGE, Array, norm
from pfdeepo_ros.core.settings import Settings

_BATCH = 4096


class Transition(NamedTuple):
    """One period of the running loop."""

    z: Array
    """[1; u; x; x⁺], where u is the command that acted on x."""
    periods: float
    """Unless it is 1, the transition only keeps the history in step."""
    counts: bool
    """False, as at rest, does the same."""
    restarts_load: bool
    """Whether the constant load is to be fitted afresh from here on."""
    frames: tuple[Array, Array]
    """`Runtime.frame` at its start and at its end."""
    moving: bool
    """Whether the setpoint moves."""


class Regime(NamedTuple):
    """How the samples of the moment are to be read."""

    new_pose: bool = False
    """Prediction errors are taken for a new load, and never for a change of plant."""
    first_model: bool = False
    """Prediction errors mean that the model is wrong, and not that it is outdated."""
    stride: int = 1
    """A model without history is renewed only every so many samples."""
    validated: bool = False
    """A law has passed. A model with history takes only samples that tell it more."""


class _Sample(Enum):
    """What a sample turns out to be."""

    SOUND = auto()
    OUTLIER = auto()
    NEW_LOAD = auto()
    NEEDLESS = auto()
    ALARM = auto()
    """It has led to a new start or a review, and is not kept."""


_SOUND, _OUTLIER, _NEW_LOAD, _NEEDLESS, _ALARM = _Sample


class Estimator:
    """Keeps the data and the model fitted to them. With the safeguard, it keeps them clean."""

    model: Model
    data: Data
    """The samples without their memory. These need not chain."""
    survey: Survey | None
    """The samples that chain, with it, for as long as history is in question."""
    _aside: Survey | None
    _unjudged: tuple[Data, list[Array]] | None
    """The data from before the samples that are yet to be screened, and those samples."""
    _rival: tuple[Data, Model] | None
    """The last result of `rival`, with the data behind it."""

    def __init__(self, s: Settings, data: Data, deep: Data | None = None, order: int = 0) -> None:
        self._settings, self._safeguard = s, s.safeguard
        self._fixed = isinstance(s.history, int) and s.history > 0
        self._stages = s.history if self._fixed else s.longest_history * s.safeguard
        self._probation = 5 * (data.n + data.m) + 10
        self.rejected = self.changes = self.shift = self.starts = 0
        if deep is not None and deep.order < self._stages:
            self._stages, deep = (self._stages, None) if self._fixed else (deep.order, deep)
        self._start(data, deep and deep.leading(self._stages), min(order, self._stages))

    @property
    def order(self) -> int:
        """The stages of memory that the model has."""
        return self.survey.order if self.survey else 0

    @property
    def fitted(self) -> Data:
        """The data behind the model."""
        return self._fitted if self.order else self.data

    def snapshot(self) -> Data:
        """Return a copy of `data` that has every sample."""
        return self.data.plus(np.array(self._waiting))

    def rival(self, most: int) -> Model | None:
        """Return the model with as much history as the samples allow, up to `most` stages."""
        if self.survey is None:
            return None
        deep = self.survey.data
        order = int(deep.count / (th.SAMPLES_PER_REGRESSOR * (deep.n + deep.m))) - 1
        if (order := min(order, deep.order, most)) <= 0:
            return None
        if self._rival is None or self._rival[0] is not deep or self._rival[1].order != order:
            self._rival = deep, Model(deep.leading(order))
        return self._rival[1]

    def start_over(self, changed: bool = False) -> None:
        """Drop the data. The sensors are still the same, and so is the need for history."""
        old = self.data
        empty = replace(Data.empty(old.n, old.m), echo=old.echo, pairs=old.pairs)
        self._start(empty, None, self.order)
        self.starts, self.changes = self.starts + 1, self.changes + changed

    @property
    def has_history_aside(self) -> bool:
        """Whether the model does without a history that is real."""
        return self._aside is not None

    def reopen(self) -> None:
        """Search for a history again, because the law without one has failed."""
        if self.survey is None:
            self._flush()
            aside = self._aside
            self._start(self.data, *((aside.data, aside.order) if aside else (None, 0)))

    def set_aside(self) -> None:
        """Go on without a history that is real but makes no difference to the law."""
        self.survey, self._aside = None, self.survey
        self.cusum = Cusum()
        self._refit()

    def settle(self) -> None:
        """Note that a law was validated. With enough data, the search for a history then ends."""
        if (survey := self.survey) is None:
            return
        enough = survey.seen >= (th.SETTLED if survey.hint else th.SETTLED_CLEARLY)
        if survey.pooling if survey.order else enough:
            self.review()
            if survey.order or survey.seen >= th.SETTLED or not survey.hint:
                survey.close_pool()
                self.survey = survey if survey.order else None

    def review(self, least: int = 0) -> None:
        """Bring the order and the model up to date. From now on the order is `least` or more."""
        if self.survey is not None:
            self.survey.proven = max(self.survey.proven, least)
            self.survey.review(self._settings.forgetting)
        if self.survey is not None or self._waiting:
            self._refit()

    @property
    def is_reviewed(self) -> bool:
        """Whether too few samples have come for a review to choose another order."""
        survey, least = self.survey, th.SAMPLES_PER_REGRESSOR * (self.data.n + self.data.m)
        return survey is None or survey.seen < max(th.REVIEW.after(survey.reviewed), least)

    def add_batch(self, rows: Array) -> None:
        """Take in samples [1; u; x; x⁺]. Those that chain form a history."""
        self._flush()
        usable = np.abs(rows).max(axis=1, initial=0) <= HUGE
        self.rejected += int((~usable).sum())
        rows, n, m = rows[usable], self.data.n, self.data.m
        for batch in np.array_split(rows, max(1, len(rows) // _BATCH)):
            before = self.rejected
            if self._safeguard and self._unjudged is None:
                self._add_screened(batch)
            else:
                self._add_unjudged(batch)
            if self.survey is None:
                continue
            U, X, X1 = np.split(batch[:, 1:], [m, m + n], axis=1)
            deep, sound = self.survey.thread.follow_all(X, U, X1)
            rejected = self.survey.add_batch(deep[sound]) if sound.any() else 0
            if self.order:
                self.rejected = max(0, before + rejected)
            elif self.survey.seen >= th.SETTLED_LOG:
                self.settle()
        self._refit()

    def observe(self, z: Array, transition: Transition, s: Settings, regime: Regime) -> bool:
        """Take in a transition, whose z is counted from its frames. Return False for an outlier."""
        self._settings, model = s, self.model
        if not norm(z) <= HUGE:
            self.rejected += transition.counts
            return not transition.counts
        deep = self._chain(z, transition.periods) if self.survey else None
        if transition.periods != 1 or not transition.counts or (model.order and deep is None):
            return True
        steps = None if regime.validated else z[-s.n_states :] - z[1 + s.n_inputs : -s.n_states]
        allowance = 1.0 if steps is None else self.quantisation.allowance(steps.tolist())
        kind = _SOUND
        if self._safeguard and (model.order or self._unjudged is None) and model.knows_noise:
            kind = self._judge(z, deep, allowance, regime, transition.restarts_load)
        if kind is _NEEDLESS or kind is _ALARM:
            return kind is _NEEDLESS
        self._keep(z, deep, kind, regime)
        return kind is not _OUTLIER

    def _chain(self, z: Array, periods: float) -> Array | None:
        """Return the sample with its history, if that is known."""
        assert self.survey is not None
        n, m = self.data.n, self.data.m
        deep = self.survey.thread.follow(z[1 + m : -n], z[1 : 1 + m], z[-n:], periods)
        if self.model.order:
            self._kicks.follow(deep)
        return deep

    def _judge(
        self, z: Array, deep: Array, allowance: float, regime: Regime, restarts_load: bool
    ) -> _Sample:
        """Hold a sample against the model."""
        model, cusum = self.model, self.cusum
        row = deep.take(self._columns) if model.order else z
        blurred = model.order and self.survey and self.survey.thread.blurred
        if blurred and not explains(model, row[None])[0]:
            return _NEEDLESS
        outlier = cusum.is_outlier(model, row, allowance)
        if found := self._explain_errors(regime):
            return found
        if outlier:
            wake = model.order and self._kicks.is_wake(model, self._columns)
            if not (wake and explains(Model(self.snapshot()), z[None])[0]):
                return _OUTLIER
        elif restarts_load:
            return _NEW_LOAD
        return _SOUND if self._is_news(regime) else _NEEDLESS

    def _explain_errors(self, regime: Regime) -> _Sample | None:
        """Find the cause of a run of prediction errors, if there is one, and act on it."""
        model, cusum, survey = self.model, self.cusum, self.survey
        if cusum.stirring and not (regime.validated or model.responds):
            self.start_over()  # the drive has come on, and what went before would halve B
            return _ALARM
        if not cusum.alarmed(model):
            if not (regime.validated and model.order and survey and cusum.load_has_stepped(model)):
                return None
            survey.drop_newest()
        elif regime.first_model and survey and survey.pooling and model.responds:
            cusum.calm()
            survey.review(self._settings.forgetting, rescreen=True)
            self._refit()
            if not self.order:  # then the first samples were too quiet to judge the rest by
                self.start_over()
            return _ALARM
        elif not (regime.new_pose or cusum.share_a_load(model)):
            self.rejected += 1
            self.start_over(changed=True)
            return _ALARM
        cusum.calm()
        return _NEW_LOAD

    def _keep(self, z: Array, deep: Array | None, kind: _Sample, regime: Regime) -> None:
        """Add a sample to the data, at once or with its block, and refit if that is due."""
        has_history, new_load, sound = self.model.order, kind is _NEW_LOAD, kind is not _OUTLIER
        in_blocks = regime.validated if has_history else regime.stride > 1
        if at_once := new_load or not in_blocks or self._settings.forgetting < 1:
            self._flush()
        if sound:
            self._add(z, new_load) if at_once else self._waiting.append(z)
        self.rejected += not sound
        renews = sound and not has_history and (at_once or len(self._waiting) >= regime.stride)
        if self._keep_history(deep, kind) or renews:
            self._refit()

    def _keep_history(self, deep: Array | None, kind: _Sample) -> bool:
        """Tell whether the data with history have changed."""
        if (survey := self.survey) is None:
            return False
        if kind is _NEW_LOAD:
            survey.close_pool() if deep is None else survey.restart_load(deep)
            return True
        return deep is not None and survey.add(deep, kind is _SOUND, self._settings.forgetting)

    def _start(self, data: Data, deep: Data | None, order: int) -> None:
        n, m, s = data.n, data.m, self._settings
        self.data, self.survey = data, None
        self._aside = self._rival = None
        self._waiting: list[Array] = []
        if self._stages:
            order = self._stages if self._fixed else order
            self.survey = Survey(
                deep or Data.empty(n, m, self._stages),
                order,
                self._fixed,
                s.delay,
                th.JOINT_HISTORY if s.joints else 1,
            )
        # The first samples meet no model that could judge them. They are kept aside, and
        # screened together once there are enough.
        on_probation = self._safeguard and data.count < self._probation
        self._unjudged = (replace(data), []) if on_probation else None
        self.cusum, self._kicks, self.quantisation = Cusum(), Kicks(), Quantisation(n)
        self.model = Model(data)
        self._refit()

    def _refit(self) -> None:
        self._flush()
        if (survey := self.survey) is not None:
            self.shift = survey.shift
            if survey.data.pairs:
                self.data.echo, self.data.pairs = survey.data.echo, survey.data.pairs
            if survey.order != self.model.order:
                self.cusum = Cusum()
            if survey.order:
                self._fitted = survey.data.leading(survey.order)
                self._columns = survey.data.columns(survey.order)
        self.model = Model(self.fitted)
        if self.order:
            self.model.kicks = self._kicks.innovations(self.model, self._columns)

    def _flush(self) -> None:
        if self._waiting:
            rows, self._waiting = np.array(self._waiting), []
            self._add_unjudged(rows)

    def _is_news(self, regime: Regime) -> bool:
        model = self.model
        if not (model.order and regime.validated) or model.load_samples < th.AMPLE_LOAD_SAMPLES:
            return True
        return self.cusum.leverage * self._fitted.count > th.NEWS * len(self._fitted.retired)

    def _add(self, z: Array, restart_load: bool) -> None:
        if (forgetting := self._settings.forgetting) < 1:
            self.data.fade(forgetting)
        if restart_load:
            self.data.restart_load(z)
        else:
            self._add_unjudged(z[None])

    def _add_unjudged(self, rows: Array) -> None:
        self.data.add(rows)
        if self._unjudged is not None:
            trusted, unjudged = self._unjudged
            unjudged.extend(rows)
            if trusted.count + len(unjudged) >= self._probation:
                rows, self._unjudged = np.array(unjudged), None
                self.data = replace(trusted, echo=self.data.echo, pairs=self.data.pairs)
                self._add_screened(rows)

    def _add_screened(self, rows: Array) -> None:
        keep = screen(self.data, rows)
        self.rejected += int((~keep).sum())
        self.data.add(rows[keep])

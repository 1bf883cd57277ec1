"""The law that ran while a log was recorded."""

import numpy as np

from pfdeepo_ros.core.design import certificate
from pfdeepo_ros.core.design.loop import Loop
from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.law import Law
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.settings import Settings
from pfdeepo_ros.data.fit.excerpt import Samples
from pfdeepo_ros.data.fit.start import pd_of

_WHITE = 0.9
"""The residual counts as white if the previous command leaves this share of it unexplained."""


def logged_law(samples: Samples, model: Model, s: Settings) -> Law | None:
    """Return the static or PD law that the commands follow, if what remains is white noise."""
    X, reach = samples.states, s.delay + 1
    k = reach + np.flatnonzero(samples.run[reach:] == samples.run[:-reach])
    if len(k) < 10 * model.n:
        return None
    x, u = X[k - s.delay], samples.inputs[k]

    def regress(causes: Array) -> tuple[Array, float]:
        causes = np.column_stack((causes, np.ones(len(k))))
        K = np.linalg.lstsq(causes, u, rcond=None)[0]
        return K[:-1].T, float(np.sum((u - causes @ K) ** 2))

    for causes in (x, np.hstack((x, x - X[k - reach]))):
        K, noise = regress(causes)
        evident = len(k) * (len(k) * u.var(axis=0).sum() - noise) > (2 * K.size + 30) * noise
        if evident and regress(np.hstack((causes, samples.inputs[k - 1])))[1] > _WHITE * noise:
            law = Law.static(K, s.delay) if K.shape[1] == model.n else pd_of(K, s.delay)
            return law if certificate.margin(model, Loop.close(model, law)) else None
    return None

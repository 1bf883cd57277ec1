"""The panels of a fitted model: what it predicts, and its frequency response."""

from collections.abc import Sequence
from copy import copy
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from pfdeepo_ros.core.identification.model import Model
from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.core.trace import Series, Trace
from pfdeepo_ros.report.axes import MOST_DRAWN, broken, describe, frequencies, legend, literal
from pfdeepo_ros.report.panels import Panel

_HORIZONS = 15
"""How many successive simulations a plot shows."""
_DRAWS = 100


def prediction_panels(
    trace: Trace, measured: Series, simulated: Array, steps: int, error: Array
) -> list[Panel]:
    """Return measured against simulated, for the states that are predicted worst."""

    def draw(ax: Axes, i: int) -> None:
        # Show the stretch with the most error, so that the picture does not flatter the model.
        times, x, guess = measured.times, measured.values[:, i], simulated[:, i]
        width = min(_HORIZONS * steps, len(x))
        sums = np.r_[0, np.cumsum(np.nan_to_num(x - guess) ** 2)]
        first = int((sums[width:] - sums[:-width]).argmax())
        view = slice(first, first + width)
        times, both = broken(Series(times[view], np.column_stack((x, guess))[view]))
        ax.plot(times, both[:, 0], "k", lw=1, label="measured")
        ax.plot(times, both[:, 1], "C1", lw=1, label=f"simulated, {steps} steps at a time")
        title = f"Prediction of unseen data, worst part (overall error {error[i]:.0%})"
        describe(ax, title, trace.time_label, trace.state_names[i])
        legend(ax)

    return [partial(draw, i=i) for i in sorted(np.argsort(-error)[:MOST_DRAWN])]


def model_panels(
    trace: Trace, model: Model, delay: int, rivals: Sequence[tuple[Model, int]], rate: float | None
) -> list[Panel]:
    """Return the gain and the phase from the inputs to the states that each moves most."""
    angles = np.geomspace(min(np.pi / model.dof, 0.01), np.pi, 200)
    z, (f, unit) = np.exp(1j * angles), frequencies(angles, rate)
    spread = np.linalg.norm(model.state_root[: model.n], axis=1)
    G = model.response(z) * z[:, None, None] ** -delay
    ranks = np.argsort(-np.abs(G).mean(axis=0) / spread[:, None], axis=0)
    pairs = [(i, j) for row in ranks for j, i in enumerate(row)][:MOST_DRAWN]

    def ratios(other: Model, late: int) -> Array:
        theirs = other.response(z) * z[:, None, None] ** -late
        return np.array([theirs[:, i, j] / G[:, i, j] for i, j in pairs])

    draws = np.array([ratios(one, delay) for one in _plausible(model)])
    others = [ratios(*rival) for rival in rivals]

    def draw(ax: Axes, phase: bool) -> None:
        shown = _degrees if phase else _decibels
        for k, (i, j) in enumerate(pairs):
            # A phase means nothing where the response may be 0.
            known = np.quantile(np.abs(draws[:, k] - 1), 0.95, axis=0) < 1
            at = _longest_run(known) if phase else slice(None)
            ours, name = shown(G[at, i, j]), f"{trace.input_names[j]} → {trace.state_names[i]}"
            if phase and len(ours) and ours[0] > 90:  # a plant lags
                ours -= 360
            ax.semilogx(f[at], ours, f"C{k}", lw=1.5, label=literal(name))
            band = np.degrees(np.angle(draws[:, k, at])) if phase else shown(draws[:, k])
            low, high = ours + np.quantile(band, [0.025, 0.975], axis=0)
            ax.fill_between(f[at], low, high, color=f"C{k}", alpha=0.2, lw=0)
            for other in others:
                ax.plot(f[at], ours + shown(other[k, at]), f"C{k}", lw=0.5, ls=":")
        title = (
            "Phase, where the data determine it"
            if phase
            else "Frequency response, 95% band, and alternative models (dotted)"
        )
        ax.set_xlim(f[0], f[-1])
        describe(ax, title, unit, "degrees" if phase else "dB")
        legend(ax)

    return [partial(draw, phase=False), partial(draw, phase=True)]


def _degrees(response: Array) -> Array:
    return np.degrees(np.unwrap(np.angle(response)))


def _decibels(response: Array) -> Array:
    return 20 * np.log10(np.abs(response) + 1e-100)


def _longest_run(mask: Array) -> slice:
    """Return the longest stretch that is true. Across a break, whole turns cannot be counted."""
    edges = np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2).tolist()
    return slice(*max(edges, key=lambda run: run[1] - run[0], default=(0, 0)))


def _plausible(model: Model) -> list[Model]:
    """Draw models whose [B A] differ from the estimate as its error would."""
    rng, models = np.random.default_rng(0), [copy(model) for _ in range(_DRAWS)]
    for one in models:
        error = model.S_root @ rng.standard_normal(model.theta[:, 1:].shape) @ model.Psi_root.T
        one.theta = model.theta + np.pad(error, ((0, 0), (1, 0)))
    return models

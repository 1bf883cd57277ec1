"""What a log's signals show before any model is fitted to them."""

import numpy as np

from pfdeepo_ros.core.linalg import Array
from pfdeepo_ros.data.fit.excerpt import Samples
from pfdeepo_ros.data.logs.transitions import Batch

LONGEST_DELAY = 50
_FROZEN, _LEAD_IN = 50, 8  # rows
_EXACT, _SLIGHT, _NEAR = 1e-5, 1e-3, 0.02
"""A state is redundant if the others leave less than one of these shares of it unexplained."""
_DRIVEN = 0.1
"""A remainder is a real state if the other signals explain this share of its next value."""


def remainder(effects: Array, *causes: Array) -> Array:
    """Return the residual of each column after a least-squares fit to `causes` and a constant."""
    A = np.column_stack(causes)
    A, effects = (A - A.mean(axis=0)) / (A.std(axis=0) + 1e-100), effects - effects.mean(axis=0)
    return effects - A @ np.linalg.lstsq(A, effects, rcond=1e-10)[0]


def padding(batch: Batch) -> Array:
    """Mark long runs of equal rows that are zero or at an end, and the jump into each run."""
    _, X, U, X1 = batch
    frozen = (X == X1).all(axis=1) & np.r_[True, (U[1:] == U[:-1]).all(axis=1)]
    runs = np.flatnonzero(np.diff(np.r_[False, frozen, False])).reshape(-1, 2)
    found = np.zeros(len(X), dtype=bool)
    for start, stop in runs[runs[:, 1] - runs[:, 0] >= _FROZEN]:
        if not start or stop == len(X) or not (X[start].any() or U[start].any()):
            # If it was a true rest, the motion that follows needs its last rows for a history.
            found[max(start - 1, 0) : stop - _LEAD_IN * (stop < len(X))] = True
    return found


def dependent_states(samples: Samples) -> list[int]:
    """Return some states of which the last follows from the others, if there are such.

    Rounding or noise keeps a copy from being exact, and a law would amplify that difference.
    A small difference that the commands or other states drive, as a shaft's twist, is a state.
    """
    X, X1, n = samples.states, samples.z[:, -samples.empty.n :], samples.empty.n
    moving = (X != X1).any(axis=1) & samples.kept
    X, X1, U = X[moving], X1[moving], samples.inputs[moving]
    if n < 2 or len(X) < 10 * (n + U.shape[1]) or not np.ptp(X, axis=0).all():
        return []
    both = (np.vstack((X, X1)) - X.mean(axis=0)) / X.std(axis=0)
    _, sizes, directions = np.linalg.svd(both, full_matrices=False)
    weights = np.abs(directions[-1])
    group: list[int] = np.flatnonzero(weights > 0.05 * weights.max()).tolist()
    if len(group) < 2 or sizes[-1] > 0.2 * sizes[0]:
        return []
    powers = (both[:, group[:-1]] ** k for k in range(1, 6))  # as the sine of an angle follows it
    now, then = np.split(remainder(both[:, group[-1]], *powers), 2)
    driven = remainder(then, now, U, X).var() < (1 - _DRIVEN) * remainder(then, now).var()
    is_noise = (then - now).std() > now.std() / 2
    return group * bool(now.std() < (_EXACT if driven else _NEAR if is_noise else _SLIGHT))


def shift_misfits(samples: Samples, rows: Array, shifts: Array) -> Array:
    """Return, for each shift, how badly x⁺ fits the last three states and that one command.

    The misfit is log det of the residual covariance. Using several commands would blur the shifts,
    and under feedback a later command would reveal x⁺.
    """
    X, x_next = samples.states, samples.z[rows, -samples.empty.n :]
    past = np.column_stack([np.ones(len(rows)), *(X[samples.older(rows, k)] for k in range(3))])
    basis = np.linalg.qr(past)[0]
    left, floor = x_next - basis @ (basis.T @ x_next), np.diag(1e-12 * x_next.var(axis=0) + 1e-200)
    misfits = []
    for older in samples.older(rows, shifts[:, None]):
        U = samples.inputs[older] - basis @ (basis.T @ samples.inputs[older])
        errors = left - U @ np.linalg.lstsq(U.T @ U, U.T @ left, rcond=None)[0]
        misfits.append(np.linalg.slogdet(errors.T @ errors / len(rows) + floor)[1])
    return np.array(misfits)


def is_feedback(samples: Samples, rows: Array, shift: int, acting: int) -> bool:
    """Tell whether the command at `shift` is a reaction to x⁺, rather than its cause.

    A cause explains the change of the state. Feedback follows the state itself, or the differences
    of its noise, and it opposes the effect of the command at the shift `acting`.
    """
    n, x_next = samples.empty.n, samples.z[rows, -samples.empty.n :]
    past = samples.states[samples.older(rows, np.c_[:3])]
    late, last, early = samples.inputs[samples.older(rows, np.c_[[shift, shift + 1, acting]])]
    step, moves = (
        (late - last) / ((late - last).std(axis=0) + 1e-100),
        -np.diff([x_next, *past], axis=0),
    )
    alone, both = (step.var() - remainder(step, *moves[:k]).var() for k in (1, 2))
    left = remainder(np.hstack((x_next, late, early)), *past)
    answer, effect = np.hsplit(np.corrcoef(left.T)[:n, n:], 2)
    opposed = np.sum(answer * effect) < -5 * np.linalg.norm(answer) / len(rows) ** 0.5
    # The steps of white noise correlate at −1/2, and those of its differences at −2/3.
    return bool(alone > 0.8 * both > 0.2 or opposed or np.mean(step[1:] * step[:-1]) < -0.56)

"""How large a deviation of each state is, judged by what it costs."""

import numpy as np
from scipy import linalg

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.riccati import powers, spectral_radius

_RESPONSE_STEPS = 64
_DRIFT = 1e-3


def is_definite(Q: Array) -> bool:
    """Whether every direction has weight, in any units."""
    diagonal = np.diag(Q)
    if not (diagonal > 0).all() or np.count_nonzero(Q) == len(Q):
        return bool((diagonal > 0).all())
    unit = 1 / np.sqrt(diagonal)
    return bool(np.linalg.eigvalsh(Q * np.outer(unit, unit))[0] > tol.ROUND_OFF)


def input_weights(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The diagonal of `R`, or where that is negligible, the cost that an input soon causes."""
    if is_definite(Q) and is_definite(R):
        return np.diag(R)
    soon = np.diag(_caused(A, B, Q))
    weights = np.where(np.diag(R) > tol.OPTIMALITY * soon, np.diag(R), soon)
    return np.where(weights > 0, weights, 1.0)


def definite_input_weight(A: Array, B: Array, Q: Array, R: Array) -> Array | None:
    """`R`, with a trace added if it is only semidefinite; None if some input costs nothing at all.

    Inputs that can rest anywhere at no cost get more, so that they drift back in some hundred
    samples. That does not move what is weighted.
    """
    if not R.size or is_definite(R):
        return R
    total = R + _caused(A, B, Q)
    if not is_definite(total):
        return None
    unit = np.sqrt(np.diag(total))
    states = cost_scale(A, B, Q, R, np.full(len(A), np.inf))
    balance = np.hstack([(A - np.eye(len(A))) * states, B / unit]) / states[:, None]
    costs = linalg.block_diag(Q * np.outer(states, states), R / np.outer(unit, unit))
    resting = linalg.null_space(np.vstack([balance, costs]), rcond=tol.RANK)[len(A) :]
    idle = (
        linalg.orth(resting, rcond=tol.OPTIMALITY)
        if np.abs(resting).max(initial=0.0) > tol.OPTIMALITY
        else resting[:, :0]
    )
    floor = tol.WEIGHT_FLOOR * np.eye(len(R)) + _DRIFT * idle @ idle.T
    return R + floor * np.outer(unit, unit)


def _caused(A: Array, B: Array, Q: Array) -> Array:
    """The state cost of one sample's input, over as many samples as there are states."""
    responses = powers(A / max(1.0, spectral_radius(A)), len(A)) @ B
    return (responses.mT @ Q @ responses).sum(axis=0)


def cost_scale(A: Array, B: Array, Q: Array, R: Array, limited: Array) -> Array:
    """For each state, a deviation that costs about one; a change of units changes it alike.

    A state without a weight of its own is sized by the cost that it causes later. One that the
    cost never sees is sized by what drives it, or else by `limited`, the distance to its limit.
    """
    if is_definite(Q):
        return 1 / np.sqrt(np.diag(Q))
    n = len(A)
    transitions = powers(A / max(1.0, spectral_radius(A)), n + _RESPONSE_STEPS)
    seen = np.sqrt(np.abs(transitions[:n] * (Q @ transitions[:n])).sum(axis=(0, 1)))
    pushes = np.abs(transitions @ (B / np.sqrt(input_weights(A, B, Q, R)))).max(
        axis=(0, 2), initial=0.0
    )
    # A realization made by a computer has entries of 1e-17 where zeros belong. They are told from
    # a choice of small units by this: no input can make such a state matter to the cost.
    effect = seen * pushes
    seen[(seen <= tol.ROUND_OFF * seen.max()) & (effect <= tol.RANK * effect.max())] = 0.0
    scale = np.divide(1.0, seen, out=np.zeros(n), where=seen > 0)
    driven = np.maximum(pushes, (np.abs(transitions[:n]) * scale).max(axis=(0, 2)))
    fallback = np.where(driven > 0, driven, np.where(np.isfinite(limited), limited, 1.0))
    return np.where(seen > 0, scale, fallback)

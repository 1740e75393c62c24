"""How large a deviation of each state is, judged by what it costs."""

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.riccati import powers, spectral_radius

_RESPONSE_STEPS = 64


def is_definite(Q: Array) -> bool:
    """Whether every direction has weight, in any units."""
    diagonal = np.diag(Q)
    if not (diagonal > 0).all():
        return False
    unit = 1 / np.sqrt(diagonal)
    return bool(np.linalg.eigvalsh(Q * np.outer(unit, unit))[0] > tol.ROUND_OFF)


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
    pushes = np.abs(transitions @ (B / np.sqrt(np.diag(R)))).max(axis=(0, 2), initial=0.0)
    # A realization made by a computer has entries of 1e-17 where zeros belong. They are told from
    # a choice of small units by this: no input can make such a state matter to the cost.
    effect = seen * pushes
    seen[(seen <= tol.ROUND_OFF * seen.max()) & (effect <= tol.RANK * effect.max())] = 0.0
    scale = np.divide(1.0, seen, out=np.zeros(n), where=seen > 0)
    driven = np.maximum(pushes, (np.abs(transitions[:n]) * scale).max(axis=(0, 2)))
    fallback = np.where(driven > 0, driven, np.where(np.isfinite(limited), limited, 1.0))
    return np.where(seen > 0, scale, fallback)

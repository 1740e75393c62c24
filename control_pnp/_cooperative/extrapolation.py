"""Jumping ahead in slow rounds, from what one subsystem has seen of them.

While the penalties and the binding limits stay the same, the offers follow a linear recurrence.
Slow rounds are then due to a few of its modes, or to prices that rise by the same amount in each
round until a limit binds, comes free or gives way. Any point is a valid start for the next round,
so neighbours need not jump alike.
"""

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array

_WORTHWHILE = 0.1  # the part of the last step that a jump may leave unexplained
_DISTRUST = 0.03  # the factor on that, after a jump that did harm
_STEADY = 0.05  # steps that differ by less than this part are a drift
_SAME_WAY = 0.9  # the cosine between two drifts that are one
_FIRST_JUMP, _JUMP_GROWTH = 16.0, 4.0  # in steps


class Extrapolation:
    """Each jump along a drift is longer than the one before, until one has gone too far."""

    def __init__(self) -> None:
        self._reach = _FIRST_JUMP
        self._drift: Array | None = None
        self._worthwhile, self._before = _WORTHWHILE, np.inf

    def __call__(self, history: Array) -> Array:
        """Where to go on from. `history` has the offers by round."""
        steps = np.diff(history, axis=0).reshape(len(history) - 1, -1)
        length = float(np.linalg.norm(steps[-1]))
        if length > self._before:  # the last extrapolation did more harm than good
            self._worthwhile *= _DISTRUST
        self._before = np.inf
        # Reduced-rank extrapolation: the mean of the offers whose steps cancel best.
        pairs = np.hstack([steps[:-1], steps[1:]])  # one subsystem sees too little in one step
        shares = np.linalg.lstsq((pairs[:-1] - pairs[-1]).T, -pairs[-1], rcond=tol.RANK)[0]
        shares = np.append(shares, 1 - shares.sum())
        limit = np.tensordot(shares, history[2:], 1)
        is_better = np.linalg.norm(shares @ pairs) < self._worthwhile * np.linalg.norm(pairs[-1])
        if is_better and np.linalg.norm(limit - history[-1]) < tol.FAR * length:
            self._before = length
            return limit
        if not np.linalg.norm(steps[-1] - steps[-5]) < _STEADY * length:
            return history[-1]
        goes_on = self._drift is not None and self._drift @ steps[-1] > _SAME_WAY * length
        self._reach = self._reach * _JUMP_GROWTH if goes_on else _FIRST_JUMP
        self._drift = steps[-1] / length
        return history[-1] + self._reach * (history[-1] - history[-3]) / 2

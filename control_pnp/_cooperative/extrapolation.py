"""Jumping ahead in slow rounds, from what one subsystem has seen of them.

While the penalties and the binding limits stay the same, the offers follow a linear recurrence. Slow
rounds are then due to a few of its modes, or to prices that rise by the same amount in each round
until a limit binds, comes free or gives way. Any point is a valid start for the next round, so
neighbours need not jump alike.
"""

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array

_ORDER = 12  # the most modes that are removed
NEEDED = _ORDER + 3  # rounds of history
_WORTHWHILE = 0.3  # the part of the last step that a jump may leave unexplained
_STEADY = 0.05  # steps that differ by less than this part are a drift
_FIRST_JUMP, _JUMP_GROWTH = 16.0, 4.0  # in steps


class Extrapolation:
    """Each jump in a row along a drift is longer than the one before."""

    def __init__(self) -> None:
        self._reach = _FIRST_JUMP

    def __call__(self, history: Array, weights: Array) -> Array:
        """Where to go on from. `history` has the offers by round, and `weights` says what counts."""
        steps = np.diff(history * weights, axis=0).reshape(len(history) - 1, -1)
        length, reach = np.linalg.norm(steps[-1]), self._reach
        if np.linalg.norm(steps[-1] - steps[-5]) < _STEADY * length:
            self._reach *= _JUMP_GROWTH
            return history[-1] + reach * (history[-1] - history[-3]) / 2
        self._reach = _FIRST_JUMP
        # Reduced-rank extrapolation: the mean of the offers whose steps cancel best.
        pairs = np.hstack([steps[:-1], steps[1:]])  # one subsystem sees too little in one step
        shares = np.linalg.lstsq((pairs[:-1] - pairs[-1]).T, -pairs[-1], rcond=tol.RANK)[0]
        shares = np.append(shares, 1 - shares.sum())
        limit = np.tensordot(shares, history[2:], 1)
        is_better = np.linalg.norm(shares @ pairs) < _WORTHWHILE * np.linalg.norm(pairs[-1])
        is_near = np.linalg.norm((limit - history[-1]) * weights) < tol.FAR * length
        return limit if is_better and is_near else history[-1]

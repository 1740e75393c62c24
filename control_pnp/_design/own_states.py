"""Between the plant's own states and those that a controller is designed for.

The latter lack the modes that nothing sees, and have the added states at their end.
"""

import numpy as np

from .._base.arrays import Array
from .._base.polytope import Polytope, shifted
from .._model.unseen import unreduced
from .ingredients import LocalDesign


class OwnStates:
    def __init__(self, design: LocalDesign) -> None:
        given, n = design.given, len(design.given.A)
        T, kept = design.reduction or unreduced(n)
        self.labels, self.operating = (
            given.states.labels[: given.own],
            given.states.operating[: given.own],
        )
        self.into = T[:, : given.own]  # a deviation, with the added states at rest
        self._is_own, self._kept = kept < given.own, kept[kept < given.own]

    def row(self, direction: Array) -> Array | None:
        """The row that reads the same from the controller's state; None if there is none."""
        row = np.pad(direction[self._kept], (0, len(self.into) - len(self._kept)))
        return row if np.allclose(row @ self.into, direction, atol=0) else None

    def values(self, states: Array) -> Array:
        """From the controller's states in the last axis. Those that it leaves out are NaN."""
        result = np.full((*states.shape[:-1], len(self.labels)), np.nan)
        result[..., self._kept] = states[..., self._is_own]
        return result

    def section(self, rows: Array, bounds: Array) -> Polytope:
        """A set of the controller's deviations, as one of the plant's states in absolute units."""
        rows = rows @ self.into
        return shifted(Polytope(rows[rows.any(axis=1)], bounds[rows.any(axis=1)]), self.operating)

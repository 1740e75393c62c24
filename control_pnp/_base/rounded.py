"""Long, thin or unbounded polyhedra, in coordinates that make them round.

Limits that are pushed through a dead time see some directions of the state fully, others barely
and others only through round-off. In the state's own coordinates the set is then unbounded or
nearly so, and the simplex method has no well-conditioned basis. Here each direction is measured
by how much the rows see of it, and those that they do not see are left out.
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from . import tolerances as tol
from .arrays import Array
from .lp import LinearProgram


class RoundedProgram:
    """Inequalities ``rows @ (e, s) <= bounds``, to test others against.

    `seen` has rows that span whatever the inequalities see of `e`. A direction that they see less
    than `rank` times as well as the best is left out. `s` is measured in units of `scale`.
    """

    def __init__(self, seen: Array, scale: Array, rank: float) -> None:
        _, values, directions = np.linalg.svd(seen, full_matrices=False)
        self._largest = max(values.max(initial=0.0), 1.0)
        kept = values > rank * self._largest
        self._directions, self._values = directions[kept], values[kept]
        self._scale, self._rank = scale, rank
        self._table = np.zeros((0, np.count_nonzero(kept) + len(scale) + 1))  # rows, and bounds

    def add_rows(self, rows: Array, bounds: Array) -> None:
        self._table = np.vstack([self._table, np.column_stack([self._rounded(rows), bounds])])

    def implies(self, rows: Array, bounds: Array) -> np.ndarray:
        """For each new inequality, whether it can be shown to hold on the whole set.

        By Farkas' lemma it is then a sum of the set's own inequalities and of ``0 <= 1``, with
        weights that are not negative. Least squares finds those, even where the set is unbounded.
        """
        own = np.vstack([self._table, np.eye(self._table.shape[1])[-1]]).T.copy()
        shown = np.zeros(len(rows), bool)
        for i, wanted in enumerate(np.column_stack([self._rounded(rows), bounds])):
            with suppress(RuntimeError):  # it gave up, so nothing is shown
                shown[i] = np.abs(own @ nnls(own, wanted)[0] - wanted).max() <= tol.SOLVER
        return shown

    def supports(self, rows: Array) -> Array:
        """The greatest value of each row."""
        A, b = np.pad(self._table[:, :-1], [(0, 0), (0, 1)]), self._table[:, -1]
        program = LinearProgram(A, -np.inf, b, -tol.FARTHEST, tol.FARTHEST)
        return np.array([program.support(np.append(row, 0.0)) for row in self._rounded(rows)])

    def escapes(self, rows: Array) -> np.ndarray:
        """For each row, whether it sees a direction that was left out, and so has no bound."""
        errors = rows[:, : self._directions.shape[1]]
        outside = errors - errors @ self._directions.T @ self._directions
        return np.abs(outside).max(axis=1, initial=0.0) > 10 * self._rank * self._largest

    def _rounded(self, rows: Array) -> Array:
        errors, rest = rows[:, : self._directions.shape[1]], rows[:, self._directions.shape[1] :]
        return np.hstack([errors @ self._directions.T / self._values, rest * self._scale])


def axis_scales(rows: Array) -> Array:
    """For each variable, the value at which the nearest of ``rows @ s <= 1`` binds, or one."""
    sizes = np.abs(rows).max(axis=0, initial=0.0)
    return 1 / np.where(sizes > 0, sizes, 1.0)

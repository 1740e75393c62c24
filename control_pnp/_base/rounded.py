"""Support functions of long, thin or unbounded polyhedra, in coordinates that make them round.

Limits that are pushed through a dead time see some directions of the state fully, others barely
and others only through round-off. In the state's own coordinates the set is then unbounded or
nearly so, and the simplex method has no well-conditioned basis. Here each direction is measured
by how much the rows see of it, and those that they do not see are left out.
"""

import numpy as np

from . import tolerances as tol
from .arrays import Array
from .lp import LinearProgram


class RoundedProgram:
    """Inequalities ``rows @ (e, s) <= bounds``, to maximize over many times.

    `seen` has rows that span whatever the inequalities see of `e`. A direction that they see less
    than `rank` times as well as the best is left out. `s` is measured in units of `scale`.
    """

    def __init__(self, seen: Array, scale: Array, rank: float) -> None:
        _, values, directions = np.linalg.svd(seen, full_matrices=False)
        self._largest = max(values.max(initial=0.0), 1.0)
        kept = values > rank * self._largest
        self._directions, self._values = directions[kept], values[kept]
        self._scale, self._rank = scale, rank
        size = np.count_nonzero(kept) + len(scale)
        self._program = LinearProgram(
            np.zeros((0, max(size, 1))), -np.inf, np.inf, -tol.FARTHEST, tol.FARTHEST
        )

    def add_rows(self, rows: Array, bounds: Array) -> None:
        self._program.add_rows(self._rounded(rows), -np.inf, bounds)

    def supports(self, rows: Array, *, symmetric: bool = False) -> Array:
        """The greatest value of each row. If the set is `symmetric`, a row's opposite is free."""
        known: dict[bytes, float] = {}
        values = []
        for row, rounded in zip(rows + 0.0, self._rounded(rows), strict=True):
            value = known.get(row.tobytes())
            values.append(self._program.support(rounded) if value is None else value)
            if symmetric:
                known[(0.0 - row).tobytes()] = values[-1]
        return np.array(values)

    def escapes(self, rows: Array) -> np.ndarray:
        """For each row, whether it sees a direction that was left out, and so has no bound."""
        errors = rows[:, : self._directions.shape[1]]
        outside = errors - errors @ self._directions.T @ self._directions
        return np.abs(outside).max(axis=1, initial=0.0) > 10 * self._rank * self._largest

    def _rounded(self, rows: Array) -> Array:
        errors, rest = np.hsplit(rows, [self._directions.shape[1]])
        rounded = np.hstack([errors @ self._directions.T / self._values, rest * self._scale])
        return rounded if rounded.shape[1] else np.zeros((len(rows), 1))


def axis_scales(rows: Array) -> Array:
    """For each variable, the value at which the nearest of ``rows @ s <= 1`` binds, or one."""
    sizes = np.abs(rows).max(axis=0, initial=0.0)
    return 1 / np.where(sizes > 0, sizes, 1.0)

"""The tube's section ``Z``, held implicitly (the report's Section 3.1)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.hulls import membership
from .pieces import Pieces


class Columns(NamedTuple):
    """``Z = {G b : lower <= b <= 1, sums @ b <= 1}``, and ``U b`` is the input for ``G b``."""

    G: Array
    U: Array
    lower: Array
    sums: Array  # a row for each hull at each step; none if all pieces are segments
    kept: Array  # the factor on each column that leaves room for what is never received


@dataclass(frozen=True, eq=False)
class InvariantSet:
    """``Z = (Z_0 + ... + Z_{k-1}) / (1 - alpha)``, where ``Z_k`` lies in ``alpha Z_0``.

    ``Z_s`` is the sum of the pieces with their points moved to ``points[s]``, which
    ``inputs[s]`` takes to ``points[s + 1]``.
    """

    pieces: Pieces
    points: Array
    inputs: Array
    alpha: float

    @property
    def steps(self) -> int:
        return len(self.inputs)

    @property
    def is_point(self) -> bool:
        """Whether ``Z`` is the origin alone, as it is where nothing disturbs."""
        return self.steps == 0

    def reach(self, state_rows: Array, input_rows: Array) -> Array:
        """Each piece's part in the support of ``Z``, then of ``U_z``, along the given rows."""
        values = np.concatenate([self.points[:-1] @ state_rows.T, self.inputs @ input_rows.T], -1)
        return self.pieces.supports(values).sum(axis=0) / (1 - self.alpha)

    def support(self, state_rows: Array, input_rows: Array) -> Array:
        return self.reach(state_rows, input_rows).sum(axis=0)

    def columns(self) -> Columns:
        """The report's weights ``beta``, without those whose point has reached the origin."""
        k, count, n = self.steps, len(self.pieces.piece), self.points.shape[2]
        if self.is_point:
            none = np.zeros(0)
            return Columns(
                np.zeros((n, 0)), np.zeros((self.inputs.shape[2], 0)), none, np.zeros((0, 0)), none
            )
        size = np.abs(self.points[:-1]).max(axis=2)
        live = (size > tol.ROUND_OFF * self.pieces.sizes).ravel()
        group = (np.arange(k)[:, None] * count + self.pieces.piece).ravel()[live]
        members = np.unique(group, return_counts=True)[1]
        sums = np.zeros((0, len(group)))
        if (members > 1).any():
            sums = membership(members.tolist())[:, members > 1].T.toarray()
        kept = np.ones((k, count))
        kept[0, ~self.pieces.known] = self.alpha
        return Columns(
            self.points[:-1].reshape(k * count, n)[live].T / (1 - self.alpha),
            self.inputs.reshape(k * count, self.inputs.shape[2])[live].T / (1 - self.alpha),
            np.tile(self.pieces.lower, k)[live],
            sums,
            kept.ravel()[live],
        )


def no_tube(n: int, m: int) -> InvariantSet:
    """The tube of a subsystem with `n` states and `m` inputs that nothing disturbs."""
    pieces = Pieces(np.zeros((0, n)), np.zeros(0), np.zeros(0, np.intp), np.zeros(0, bool), 0.0)
    return InvariantSet(pieces, np.zeros((1, 0, n)), np.zeros((0, 0, m)), 0.0)

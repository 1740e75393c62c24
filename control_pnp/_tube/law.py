"""The gauge of the tube, and the invariance laws (the report's Sections 3.3 and 5)."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import SolverError
from .._base.lp import LinearProgram
from .._base.qp import QuadraticProgram
from .invariant import Columns

AIM = 2.0  # any number above one; see Decomposition
SMOOTH_BELOW = 0.999  # nearer the boundary, the weights have no freedom left
SMOOTH_SLACK = 100.0  # a set this many times wider than needed is as good as the whole


def _whitening(G: Array, penalty: Array) -> Array:
    """The map that makes ``sum(g g' / penalty)`` the identity."""
    triangle = np.asarray(np.linalg.qr((G / np.sqrt(penalty)).T, mode="r"))
    return np.linalg.inv(triangle.T)


def penalties(G: Array) -> Array:
    """A tie-break weight for each column: its length where the set is round. No unit matters."""
    lengths = np.linalg.norm(_whitening(G, np.ones(G.shape[1])) @ G, axis=0)
    lengths = np.maximum(lengths, tol.TIE_BREAK * lengths.max())
    return lengths / lengths.sum()


class Decomposition:
    """Writes ``view @ z`` as ``view @ G @ b``, with `b` in the least multiple of its set.

    That linear program has many solutions, so ties go to the least ``sum(penalty * b**2)``. Both
    aims fit one strictly convex problem: with `z` scaled so that its gauge is at least one,

        minimize (AIM - t)**2 + TIE_BREAK * sum(penalty * b**2)  subject to  G b = t z,

    and the multiple is ``1 / t``. The answer is unique, and homogeneous in `z`.
    """

    def __init__(self, G: Array, columns: Columns, penalty: Array, view: Array) -> None:
        self.view = _whitening(view @ G, penalty) @ view
        self.G, self.penalty = self.view @ G, penalty
        self._lower, self._sums = columns.lower, columns.sums

    def __call__(self, z: Array, *, smooth: bool = False) -> tuple[float, Array]:
        """The multiple, and the weights.

        With `smooth`, a `z` well inside gets the least weights that fit the whole set instead.
        Those are linear in `z` over a wide region. The least multiple is steep near the edges of
        its facets, and can keep up a small oscillation against a constant disturbance.
        """
        z = self.view @ z
        size = np.abs(z).max(initial=0.0)
        if size == 0:
            return 0.0, np.zeros(len(self.penalty))
        z = z / size
        bound = z @ z / self._support(z)  # no more than the gauge
        solution = self._solve(z / bound, AIM * z / bound)
        if not solution[-1] < AIM:
            raise SolverError("The invariance law found no weights, although some always exist.")
        multiple = size * bound / (AIM - solution[-1])
        if smooth and multiple < SMOOTH_BELOW:
            wider = min(1.0, SMOOTH_SLACK * multiple)
            return multiple, wider * self._solve(0 * z, z * size / wider)[:-1]
        return multiple, multiple * solution[:-1]

    def _solve(self, column: Array, rhs: Array) -> Array:
        """``(b, y)`` with ``G b + column * y = rhs``; NaN if there is none."""
        rows, program = self._workspace
        rows[: len(rhs), -1] = column
        program.replace_rows(rows)
        ones = np.ones(len(self._sums))
        lower = np.concatenate([self._lower, [-np.inf], rhs, ones - np.inf])
        upper = np.concatenate([np.ones(len(self._lower)), [np.inf], rhs, ones])
        solution = program.solve(lower, upper)
        return np.full(rows.shape[1], np.nan) if solution is None else solution

    def gauge(self, z: Array) -> float:
        """The exact least multiple, from the linear program."""
        z = self.view @ z
        size = np.abs(z).max(initial=0.0)
        if size == 0:
            return 0.0
        self._gauge_program.set_rows(range(len(z)), z / size, z / size)
        return -size * self._gauge_program.support(np.append(np.zeros(len(self.penalty)), -1.0))

    def _support(self, direction: Array) -> float:
        values = direction @ self.G
        reach = np.maximum(values, self._lower * values)
        alone = ~self._sums.any(axis=0)
        return reach[alone].sum() + (self._sums * reach).max(axis=1).sum()

    @cached_property
    def _workspace(self) -> tuple[Array, QuadraticProgram]:
        rows = np.pad(np.vstack([self.G, self._sums]), [(0, 0), (0, 1)])
        return rows, QuadraticProgram(np.diag(np.append(tol.TIE_BREAK * self.penalty, 1)), rows)

    @cached_property
    def _gauge_program(self) -> LinearProgram:
        each = sparse.eye_array(len(self.penalty))
        above = sparse.vstack([each, sparse.csr_array(self._sums), -each])
        bounds = np.concatenate([np.ones(len(self.penalty) + len(self._sums)), -self._lower])
        A = sparse.block_array([[sparse.csr_array(self.G), None], [above, -bounds[:, None]]])
        return LinearProgram(A, -np.inf, 0.0)


class InvarianceLaw:
    """``kappa(z)`` and its distributed form, in scaled units."""

    def __init__(self, columns: Columns, B: Array, *, smooth: bool) -> None:
        self.columns, self._B, self._smooth = columns, B, smooth
        self.decentralized = Decomposition(columns.G, columns, penalties(columns.G), np.eye(len(B)))

    def __call__(self, z: Array) -> tuple[float, Array]:
        """The gauge of `z`, up to TIE_BREAK, and the input."""
        multiple, weights = self.decentralized(z, smooth=self._smooth)
        return multiple, self.columns.U @ weights

    def gauge(self, z: Array) -> float:
        return self.decentralized.gauge(z)

    @cached_property
    def gain(self) -> Array:
        """The linear law that the least weights give, their bounds aside."""
        return self.columns.U @ self._least_weights

    @cached_property
    def is_linear(self) -> bool:
        """Whether the law near the origin is `gain`: it is smooth, and no weight meets a bound."""
        columns = self.columns
        if not self._smooth or len(columns.sums):
            return False
        values = self._least_weights @ columns.G
        above, below = (np.maximum(v, columns.lower * v).sum(axis=1) for v in (values, -values))
        return bool(
            (above <= SMOOTH_SLACK).all() and (below <= -SMOOTH_SLACK * columns.lower).all()
        )

    @property
    def _least_weights(self) -> Array:
        own = self.decentralized
        return (own.G / own.penalty).T @ own.view

    def anticipate(self, drift: Array) -> tuple[float, Array]:
        """The input `u` that puts ``drift + B u`` deepest into the tube, and how deep.

        The tube is shrunk by whatever cannot be received, which is still to be added.
        """
        multiple, weights = self.distributed(drift, smooth=self._smooth)
        return multiple, self.steer @ weights - self.cancel @ drift

    @cached_property
    def distributed(self) -> Decomposition:
        """Sees only the directions that no input moves within one step."""
        whiten, penalty = self.decentralized.view, self.decentralized.penalty
        blind = linalg.null_space((whiten @ self._B).T, rcond=tol.RANK).T @ whiten
        return Decomposition(self.columns.G * self.columns.kept, self.columns, penalty, blind)

    @cached_property
    def cancel(self) -> Array:
        """The least input that moves the state by a vector in the range of `B`."""
        whiten = self.decentralized.view
        return np.linalg.pinv(whiten @ self._B, rcond=tol.RANK) @ whiten

    @cached_property
    def steer(self) -> Array:
        return self.cancel @ (self.columns.G * self.columns.kept)


class PointLaw:
    """Stands for the invariance law where the tube is the origin alone."""

    def __init__(self, K: Array) -> None:
        self._K = K

    def __call__(self, z: Array) -> tuple[float, Array]:
        """The gauge of `z`, and the input of the linear law `K`."""
        return np.inf if z.any() else 0.0, self._K @ z

    def gauge(self, z: Array) -> float:
        """Zero up to the accuracy of a plan, and infinite beyond."""
        return np.inf if np.abs(z).max() > tol.OPTIMALITY else 0.0

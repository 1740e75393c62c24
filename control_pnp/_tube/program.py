"""The report's feasibility set Theta, as a linear program and as a shaping problem.

All points are multiplied by ``tau = 1 / (1 - alpha)``. That makes the tube's share of the limits
linear, so "least alpha", "smallest tube" and the shaping cost share one set of constraints.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.hulls import containment, membership
from .._base.lp import LinearProgram
from .._base.polytope import opposite
from .._base.qp import Estimate, QuadraticProgram
from .pieces import Pieces

_MANY_ROWS = 2000  # beyond this, PIQP's use of the banded structure beats HiGHS several times
_ITERATIONS = (40, 250)  # the first give an answer to three digits, which often is enough


class Steering(NamedTuple):
    """Where the points go and with which inputs, as a solver found it."""

    points: Array
    inputs: Array


class Solution(NamedTuple):
    steering: Steering
    share: float
    alpha: float
    binding: int | None  # the limit that holds the share up most


class Settled(NamedTuple):
    """Pieces whose steering is given: their points, the paths of all, and their shares."""

    points: np.ndarray
    steering: Steering
    shares: Array
    alpha: float  # of those paths, whose ends the other pieces keep too


class TubeProgram:
    """Constraints on ``(paths, gamma, rho, tau, share)``.

    `paths` holds ``(z, u)`` of each point at steps 0 to k, and `gamma` each piece's support along
    each limit, both divided by the piece's size. `rho` shows that ``Z_k`` lies in ``alpha Z_0``.
    """

    def __init__(
        self,
        A: Array,
        B: Array,
        limits: Array,
        pieces: Pieces,
        steps: int,
        *,
        contract: bool,
        settled: Settled | None = None,
    ) -> None:
        """`limits` are rows ``c`` with ``c @ (z, u) <= 1``; without `contract`, alpha is zero.

        Pieces that are `settled` are left out of the program, which then does not `contract`.
        """
        n, m = B.shape
        self._settled, self._rows = settled, _distinct(limits, pieces)
        if settled:
            pieces, limits = pieces.only(~settled.points), limits / (1 - settled.alpha)
        self._pieces, self._shape = pieces, (steps + 1, len(pieces.piece), n + m)
        self._n, self.contracts = n, contract
        limits = limits[self._rows]
        eye, kron = sparse.eye_array, _kron
        each = eye(len(pieces.piece))
        state = np.eye(n, n + m)
        now, after = eye(steps, steps + 1), eye(steps, steps + 1, k=1)
        first, last = eye(1, steps + 1), eye(1, steps + 1, k=steps)
        # `corners` takes the points to the vertices of their pieces: a segment has two.
        hulls = pieces.hulls(np.eye(len(pieces.piece)))
        counts = [len(hull) for hull in hulls]
        corners = sparse.csr_array(np.vstack(hulls))
        sizes = pieces.sizes[pieces.starts]
        start = (pieces.points / pieces.sizes[:, None]).reshape(-1, 1)

        dynamics = kron(after, each, state) - kron(now, each, np.hstack([A, B]))
        supports = kron(now, corners, limits)
        gamma = -kron(eye(steps), membership(counts), eye(len(limits)))
        totals = kron(np.ones((1, steps)), sizes[None], eye(len(limits)))
        rows = [
            ([None, totals, None, None, -np.ones((len(limits), 1))], -np.inf, 0),
            ([supports, gamma, None, None, None], -np.inf, 0),
            ([kron(first, each, state), None, None, -start, None], 0, 0),
            ([dynamics, None, None, None, None], 0, 0),
            ([kron(last, each, np.eye(m, n + m, n)), None, None, None, None], 0, 0),
        ]
        if contract:
            inside = containment(counts, sizes, pieces.hulls(pieces.points))
            rows += [
                ([kron(last, corners, state), None, -inside.points, None, None], 0, 0),
                ([None, None, inside.fractions, None, None], -np.inf, 0),
                ([None, None, inside.totals, -np.ones((len(sizes), 1)), None], -np.inf, -1),
            ]
        else:
            rows += [
                ([kron(last, each, state), None, None, None, None], 0, 0),
                ([None, None, None, np.ones((1, 1)), None], 1, 1),
            ]
        blocks = [[None if M is None else sparse.coo_array(M) for M in row[0]] for row in rows]
        heights = [next(M for M in row if M is not None).shape[0] for row in blocks]
        self._A = sparse.block_array(blocks, format="csr")
        self._lower = np.repeat([float(row[1]) for row in rows], heights)
        self._upper = np.repeat([float(row[2]) for row in rows], heights)
        if settled:
            self._upper[: len(limits)] = -settled.shares[self._rows]
            ends = settled.steering.points[-1, ~settled.points] / pieces.sizes[:, None]
            self._lower[-1 - ends.size : -1] = self._upper[-1 - ends.size : -1] = ends.ravel()

    def smallest(self) -> Solution | None:
        """The least share of the limits."""
        return self._linear(tau=tol.OMEGA, most=np.inf)

    def least_alpha(self, share: float) -> Solution | None:
        """The report's objective. It leaves the shape open, so the smallest such tube is taken."""
        return self._linear(tau=tol.PRIORITY, most=share)

    def shaped(
        self, Q: Array, R: Array, P: Array, share: float, alpha: float
    ) -> Iterator[Steering]:
        """The least ``sum z'Qz + u'Ru`` along each point's path, relative to its LQR cost.

        Room is left for at least this `alpha`. Each answer is near the optimum, and more accurate
        than the one before.
        """
        pieces, (stages, _, _) = self._pieces, self._shape
        start = pieces.points / pieces.sizes[:, None]
        costs = np.add.reduceat(((start @ P) * start).sum(axis=1), pieces.starts)
        weight = sparse.diags_array(1 / costs[pieces.piece])
        running = _kron(sparse.eye_array(stages - 1), weight, linalg.block_diag(Q, R))
        rest = self._A.shape[1] - np.prod(self._shape)
        H = sparse.block_diag(
            [running, _kron(weight, linalg.block_diag(P, R)), sparse.csr_array((rest, rest))]
        )
        for iterations in _ITERATIONS:
            program = QuadraticProgram(H, self._A, iterations=iterations)
            estimate = self._estimate(program, np.zeros(H.shape[0]), share, alpha)
            last = estimate.solved or iterations == _ITERATIONS[-1]
            if estimate.error < (tol.ROUGH if last else tol.ROUGH / 10) * len(pieces.starts):
                yield self._steering(estimate.point)
            if last:
                return

    def _estimate(
        self, program: QuadraticProgram, f: Array, share: float, alpha: float = 0.0
    ) -> Estimate:
        low, high = self._bounds(share)
        if alpha:
            low[-2] = 1 / (1 - alpha)
        return program.estimate(np.append(low, self._lower), np.append(high, self._upper), f)

    def _bounds(self, share: float) -> tuple[Array, Array]:
        low, high = np.zeros(self._A.shape[1]), np.full(self._A.shape[1], np.inf)
        low[: np.prod(self._shape)] = -np.inf
        high[-2:] = 1 / (1 - tol.GREATEST_ALPHA), share
        return low, high

    def _linear(self, tau: float, most: float) -> Solution | None:
        cost = np.append(np.zeros(self._A.shape[1] - 2), [tau, 1.0])
        if self._A.shape[0] > _MANY_ROWS and (estimate := self._interior(cost, most)):
            x, prices = estimate.point, estimate.prices
        else:
            program = LinearProgram(self._A, self._lower, self._upper, *self._bounds(most))
            if (vertex := program.minimize(cost)) is None:
                return None
            x, prices = vertex, program.prices()
        prices = np.abs(prices[: len(self._rows)])
        binding = int(self._rows[np.argmax(prices)]) if len(prices) else None
        return Solution(self._steering(x), x[-1], 1 - 1 / x[-2], binding)

    def _interior(self, cost: Array, most: float) -> Estimate | None:
        """The interior-point method's answer, if it is exact or the tube is plainly too large."""
        # PIQP stalls on a pure linear program this degenerate.
        ridge = tol.RESIDUAL * sparse.eye_array(len(cost))
        for iterations in _ITERATIONS:
            program = QuadraticProgram(ridge, self._A, tol.CERTIFICATE, iterations)
            estimate = self._estimate(program, cost, most)
            share = estimate.point[-1]
            if estimate.solved or estimate.error < min(tol.ROUGH * share, (share - 1) / 10):
                return estimate
        return None

    def _steering(self, x: Array) -> Steering:
        paths = x[: np.prod(self._shape)].reshape(self._shape)
        paths = paths * self._pieces.sizes[:, None] / np.fmax(x[-2], 1.0)
        found = Steering(paths[..., : self._n], paths[:-1, :, self._n :])
        if not self._settled:
            return found
        every = Steering(*(own.copy() for own in self._settled.steering))
        for whole, part in zip(every, found, strict=True):
            whole[:, ~self._settled.points] = part
        return every


def _kron(*factors: object) -> sparse.sparray:
    product = sparse.coo_array(factors[0])
    for factor in factors[1:]:
        product = sparse.kron(product, sparse.coo_array(factor), format="coo")
    return product


def _distinct(limits: Array, pieces: Pieces) -> np.ndarray:
    """The limits that can bind: a symmetric tube meets the nearer of two opposite ones first."""
    if not np.allclose(pieces.lower, -1, rtol=0, atol=tol.ROUND_OFF):
        return np.arange(len(limits))
    length = np.linalg.norm(limits, axis=1)
    order = np.argsort(-length, kind="stable")
    return order[~np.tril(opposite(limits[order] / length[order, None])).any(axis=1)]

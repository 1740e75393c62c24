"""One round's local problem: a `Problem`, plus a penalty and a price on the signals to agree on.

With the signals ``y``, a penalty matrix ``M`` and a vector ``pull``, it is

    minimize  cost + y'My / 2 - pull'y   within the rows.

Only `pull` changes from round to round. So the variables are whitened once, which leaves the
point nearest to the free optimum, and rows are imposed only once they have been exceeded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._base import tolerances as tol
from .._base.arrays import Array, Indices
from .._base.errors import Refusal
from .._base.qp import QuadraticProgram, least_distance
from .problems import Problem

LIMIT_PRICE = 1e3  # at which a limit gives way, relative to the cost of the plans


@dataclass(eq=False)
class Bounds:
    """What the rows must meet in one sample, whose plans cost about ``size**2``."""

    lower: Array
    upper: Array
    size: float
    is_equation: np.ndarray
    is_hard: np.ndarray  # for each row, whether it never gives way
    roots: Array  # for each row, the root of the least cost at which a plan uses up its limit

    @cached_property
    def unit(self) -> Array:
        """How large a change of each row is."""
        return np.where(self.is_equation, self.size, 1.0)

    @cached_property
    def price(self) -> Array:
        """At which each row gives way, for each unit."""
        price = LIMIT_PRICE * np.maximum(self.size, self.roots) * (self.size / self.unit)
        return np.where(self.is_hard, np.inf, price)


class Binding(NamedTuple):
    """The rows that hold a solution back. They are the first guess for the next one."""

    rows: Indices
    sides: Array  # 1 at the upper bound, -1 at the lower one, and 0 for an equation
    normals: Array
    factor: Array | None  # Cholesky's, of their products; None if they are dependent
    gives_way: bool = False  # whether the solution exceeds some row


class Solver:
    """Its `values` are the signals, then the rows, and then the problem's result."""

    def __init__(
        self, problem: Problem, signals: Sequence[Array], penalty: Sequence[Array]
    ) -> None:
        """For each channel, its `signals` in the coordinates that its `penalty` is written in."""
        count = problem.variables
        curvature = problem.cost + sum(
            rows[:, :count].T @ (M[:, None] * rows if M.ndim == 1 else M @ rows)
            for rows, M in zip(signals, penalty, strict=True)
        )
        every = np.vstack([*signals, problem.rows.matrix, problem.result])
        root = _cholesky(curvature[:, :count])
        self._map = np.ascontiguousarray(
            linalg.solve_triangular(root, every[:, :count].T, lower=True).T
        )
        self.from_parameters = every[:, count:] - self._map @ linalg.solve_triangular(
            root, curvature[:, count:], lower=True
        )
        size = sum(map(len, signals))
        self.signals, self.rows = slice(size), slice(size, size + len(problem.rows.matrix))
        self.result = slice(self.rows.stop, None)
        self._signals, self._normals = self._map[self.signals], self._map[self.rows]
        self.lengths = np.linalg.norm(self._normals, axis=1)
        self._can_move = self.lengths > 0
        equations = np.flatnonzero((problem.rows.limit[:, 0] < 0) & self._can_move)
        self.unlimited = self.binding(equations, np.zeros(len(equations)))

    def binding(self, rows: Indices, sides: Array) -> Binding:
        normals = self._normals[rows]
        factor, failed = lapack.dpotrf(normals @ normals.T) if len(rows) else (None, True)
        return Binding(rows, sides, normals, None if failed else factor)

    def solve(
        self, base: Array, pull: Array, bounds: Bounds, guess: Binding
    ) -> tuple[Array, Binding]:
        """The values at the optimum, where `base` is ``from_parameters @ parameters``.

        Raises Refusal if the rows that never give way contradict each other.
        """
        free = pull @ self._signals
        if guess is self.unlimited and (values := self._clear(base, free, bounds)) is not None:
            return values, guess
        guess = guess._replace(gives_way=False) if guess.gives_way else guess
        if (values := self._as_guessed(base, free, bounds, guess)) is not None:
            return values, guess
        values = base + self._map @ free
        return self._within(values, bounds, guess.rows) or self._giving_way(
            values, bounds, guess.rows
        )

    def compliance(self, signals: slice, binding: Binding) -> Array:
        """How these signals move with their `pull`, while the binding rows stay where they are."""
        moves = self._signals[signals]
        if len(binding.rows):
            held = linalg.orth(binding.normals.T / self.lengths[binding.rows], tol.RESIDUAL)
            moves = moves - moves @ held @ held.T
        return moves @ moves.T

    def _exceeded(self, values: Array, bounds: Bounds) -> Indices:
        rows = values[self.rows]
        excess = np.maximum(rows - bounds.upper, bounds.lower - rows)
        return (~(excess <= tol.VIOLATION * bounds.unit) & self._can_move).nonzero()[0]

    def _clear(self, base: Array, free: Array, bounds: Bounds) -> Array | None:
        """The optimum in the usual case: only the equations bind, and far below their price."""
        equations, _, normals, factor, _ = self.unlimited
        if factor is not None:
            multipliers = lapack.dpotrs(factor, base[self.rows][equations] + normals @ free)[0]
            if not multipliers @ multipliers <= (LIMIT_PRICE * bounds.size) ** 2:
                return None
            free = free - multipliers @ normals
        values = base + self._map @ free
        rows = values[self.rows]
        excess = np.maximum(rows - bounds.upper, bounds.lower - rows).max(initial=0.0)
        return values if excess <= tol.VIOLATION * min(bounds.size, 1.0) else None

    def _as_guessed(self, base: Array, free: Array, bounds: Bounds, guess: Binding) -> Array | None:
        if guess.factor is None:
            return None
        at = guess.rows
        wanted = np.where(guess.sides > 0, bounds.upper[at], bounds.lower[at])
        excess = base[self.rows][at] + guess.normals @ free - wanted
        multipliers = lapack.dpotrs(guess.factor, excess)[0]
        if ((multipliers * guess.sides < 0) | (np.abs(multipliers) > bounds.price[at])).any():
            return None
        values = base + self._map @ (free - multipliers @ guess.normals)
        is_met = (np.abs(values[self.rows][at] - wanted) <= tol.VIOLATION * bounds.unit[at]).all()
        return values if is_met and not len(self._exceeded(values, bounds)) else None

    def _within(self, free: Array, bounds: Bounds, known: Indices) -> tuple[Array, Binding] | None:
        """The optimum if no row has to give way."""
        if not len(exceeded := self._exceeded(free, bounds)):
            return free, self.unlimited
        at, start = np.union1d(known, exceeded), free[self.rows]
        while True:
            answer = least_distance(
                self._normals[at], (bounds.lower - start)[at], (bounds.upper - start)[at]
            )
            if answer is None or (np.abs(answer[1]) > bounds.price[at]).any():
                return None
            values = free + self._map @ answer[0]
            if not len(exceeded := self._exceeded(values, bounds)):
                rows, sides = at[answer[1] != 0], np.sign(answer[1][answer[1] != 0])
                reached = np.where(sides > 0, bounds.upper[rows], bounds.lower[rows])
                if (
                    np.abs(values[self.rows][rows] - reached) > tol.RESIDUAL * bounds.unit[rows]
                ).any():
                    return None
                return values, self.binding(rows, sides * (bounds.lower < bounds.upper)[rows])
            if len(wider := np.union1d(at, exceeded)) == len(at):
                return None
            at = wider

    def _giving_way(self, free: Array, bounds: Bounds, known: Indices) -> tuple[Array, Binding]:
        """The optimum if an excess of `s` units costs ``price * unit * (s + s**2 / 2)``."""
        values, at = free, known
        while True:
            wider = np.union1d(at, self._exceeded(values, bounds))
            if values is not free and len(wider) == len(at):
                break
            at = wider
            values = free + self._map @ self._soft_move(free[self.rows], bounds, at)
        rows, near = values[self.rows][at], tol.OPTIMALITY * bounds.unit[at]
        above, below = rows >= bounds.upper[at] - near, rows <= bounds.lower[at] + near
        binding = self.binding(at[above | below], (1.0 * above - below)[above | below])
        return values, binding._replace(gives_way=True)

    def _soft_move(self, start: Array, bounds: Bounds, at: Indices) -> Array:
        """Each side of a soft row gets a variable ``sqrt(price * unit) * (1 + s)``."""
        count, price, unit = self._map.shape[1], bounds.price[at], bounds.unit[at]
        soft = np.isfinite(price)
        least = np.tile(np.sqrt(price * unit)[soft], 2)
        gives = np.diag(np.sqrt(unit / price))[:, soft]
        rows = np.hstack([self._normals[at], -gives, gives])
        lengths = np.linalg.norm(rows, axis=1)
        lower, upper = ((bound - start)[at] / lengths for bound in (bounds.lower, bounds.upper))
        size = max(lower.max(), -upper.min(), least.max(initial=0.0) * tol.OMEGA)
        free = np.full(rows.shape[1], np.inf)
        solution = QuadraticProgram(np.eye(len(free)), rows / lengths[:, None]).solve(
            np.concatenate([-free[:count], least, lower]) / size, np.append(free, upper) / size
        )
        if solution is None:
            raise Refusal(
                "its last inputs are too far outside their limits to return at the rates allowed. "
                "Start from inputs within their limits."
            )
        return size * solution[:count]


def _cholesky(curvature: Array) -> Array:
    """With a trace on the diagonal, for directions that neither cost nor move a signal."""
    diagonal = np.diag(curvature)
    trace = tol.ROUND_OFF / 100 * np.where(diagonal > 0, diagonal, 1.0)
    return np.linalg.cholesky(curvature + np.diag(trace))

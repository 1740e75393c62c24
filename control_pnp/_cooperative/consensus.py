"""One subsystem's part in agreeing on one problem, over the rounds of one sample.

For each channel it has an *offer*: its plan ``y`` for the signals, and their prices ``g``, which
are the gradient of its own cost. The network is at its optimum where neighbours have equal plans
and opposite prices. From its own offer and the neighbour's ``(y', g')``, a round minimizes

    own cost + p'y + (y - a)' M (y - a) / 2        a = y + alpha (y' - y),  p = alpha (g' + g) - g.

Where both ends use the same ``M``, and ``alpha < 1``, this is relaxed ADMM.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .extrapolation import Extrapolation
from .penalties import Stiffening, mean, stiffened
from .setup import Setup
from .solver import Bounds

_RELAXATION = 0.8  # alpha, where both ends share a penalty
_FIRST_ADAPTED = 4  # from this round on, every second one adapts the penalties to binding limits,
_RESTLESS = 14  # for this many rounds after those last changed,
_LAST_ADAPTED = 300  # and no longer than this, since ADMM converges for fixed penalties
_SHARED_WITH_LIMITS, _SHARED_ANYWAY = 6, 34  # the rounds from which both ends share a penalty
_CYCLE = 16  # rounds between two extrapolations
_LEAST_HISTORY, _MOST_HISTORY = 15, 31  # the rounds that one is made from
_OPPOSITE = np.array([[1.0], [-1.0]])  # takes an offer to the one that agrees with it


class Offer(NamedTuple):
    """What one end of a channel sends about one problem."""

    values: Array  # two rows: the plan for the signals, and their prices
    changed: int  # the last round in which its binding limits changed
    adapted: int  # the last round in which it worked out its `stiffness`, or 0
    stiffness: Array | None


class Consensus:
    """The offers of one sample, starting from those that the neighbours are `expected` to make."""

    def __init__(self, setup: Setup, expected: Array, kind: Stiffening) -> None:
        self.setup, self.solver, self._kind = setup, setup.solver, kind
        self.theirs, self.own = expected, expected * _OPPOSITE
        self.values = np.zeros(0)  # see `Solver`
        self.gap = np.inf  # the root of what the worst channel's disagreement costs
        self._their_offers = [Offer(expected[:, at], 0, 0, None) for at in setup.channels]
        self.offers: list[Offer] = []  # one for each channel
        self._binding = setup.solver.unlimited
        self._changed = self._adapted = self._built = self._jumped = 0
        self._stiffness: Sequence[Array | None] = [None] * len(self._their_offers)
        # The penalties, and where they are not the usual ones, what they were made from.
        self._penalty = setup.penalty
        self._alpha: Array | None = None  # all ones
        self._blocks: dict[int, Array] = {}
        self._made_from: dict[int, tuple[int, int, bool]] = {}
        self._extrapolation = Extrapolation()
        self._history: list[tuple[Array, Array]] = []

    def solve(self, number: int, parameters: Array, bounds: Bounds, *, is_agreed: bool) -> None:
        """Round `number`, counted from one."""
        (own_plan, own_prices), (their_plan, their_prices) = self._starting_point(number)
        if number > _FIRST_ADAPTED:
            self._update_penalties(number)
        alpha = self._alpha
        if alpha is None:
            pull = self._penalized(their_plan) - their_prices
        else:
            plan = own_plan + alpha * (their_plan - own_plan)
            pull = self._penalized(plan) + own_prices - alpha * (own_prices + their_prices)
        solver, before = self.solver, self._binding
        self.values, self._binding = solver.solve(
            solver.from_parameters @ parameters, pull, bounds, before
        )
        plan = self.values[solver.signals]
        self.own = np.array([plan, pull - self._penalized(plan)])
        if self._binding is not before and not np.array_equal(self._binding.rows, before.rows):
            self._changed = number
        if _FIRST_ADAPTED <= number <= _LAST_ADAPTED and number % 2 == 0 and not is_agreed:
            self._adapt(number)
        self.offers = [
            Offer(self.own[:, at], self._changed, self._adapted, stiffness)
            for at, stiffness in zip(self.setup.channels, self._stiffness, strict=True)
        ]

    def receive(self, offers: Sequence[Offer | None], silent: list[int]) -> None:
        """Where an offer is None, the last one stands. `silent` channels do not add to the gap."""
        if not offers:
            self.gap = 0.0
            return
        self._their_offers = [
            new or old for new, old in zip(offers, self._their_offers, strict=True)
        ]
        self.theirs = np.concatenate([offer.values for offer in self._their_offers], axis=1)
        self._history.append((self.own, self.theirs))
        del self._history[:-_MOST_HISTORY]
        gaps = self.own - self.theirs * _OPPOSITE
        if len(self._history) > _FIRST_ADAPTED:  # huge prices agree to round-off only
            gaps = np.maximum(
                np.abs(gaps) - tol.SOLVER * np.abs(self.own).max(axis=1)[:, None], 0.0
            )
        costs = np.add.reduceat((gaps * gaps * self.setup.weights).sum(axis=0), self.setup.starts)
        if silent:
            costs[silent] = 0.0
        self.gap = float(costs.max()) ** 0.5

    @property
    def result(self) -> Array:
        return self.values[self.solver.result]

    @property
    def gives_way(self) -> bool:
        """Whether the last solve may have exceeded a limit, at its price."""
        return self._binding.gives_way

    def _penalized(self, plan: Array) -> Array:
        result = self._penalty * plan
        for number, block in self._blocks.items():
            at = self.setup.channels[number]
            result[at] = block @ plan[at]
        return result

    def _starting_point(self, number: int) -> tuple[Array, Array]:
        """The last offers, or now and then a jump ahead from them."""
        calm = min(
            number - 1 - max(self._last_change, self._built, self._jumped), len(self._history)
        )
        if number % _CYCLE != 1 or calm < _LEAST_HISTORY:
            return self.own, self.theirs
        own, theirs = self._extrapolation(np.array(self._history[-calm:]))
        if not np.array_equal(own, self.own):
            self._jumped = number
        return own, theirs

    @property
    def _last_change(self) -> int:
        return max([self._changed, *(offer.changed for offer in self._their_offers)])

    def _adapt(self, number: int) -> None:
        if not 0 < self._last_change > number - _RESTLESS:
            return
        setup, self._adapted = self.setup, number
        self._stiffness = [
            stiffened(
                self.solver.compliance(at, self._binding),
                self._blocks.get(i, self._penalty[at]),
                usual if before is None else before,
                usual,
                self._kind,
            )
            for i, (at, usual, before) in enumerate(
                zip(setup.channels, setup.stiffness, self._stiffness, strict=True)
            )
        ]

    def _update_penalties(self, number: int) -> None:
        """Each channel gets the neighbour's stiffness, or in later rounds the mean of the two."""
        setup, is_new = self.setup, False
        for i, (at, offer) in enumerate(zip(setup.channels, self._their_offers, strict=True)):
            is_limited = bool(self._adapted or offer.adapted)
            is_shared = number > (_SHARED_WITH_LIMITS if is_limited else _SHARED_ANYWAY)
            made_from = offer.adapted, self._adapted * is_shared, is_shared
            if made_from == self._made_from.get(i, (0, 0, False)):
                continue
            self._made_from[i], is_new = made_from, True
            own, usual = self._stiffness[i], setup.stiffness[i]
            penalty = 1 / usual if offer.stiffness is None else offer.stiffness
            if is_shared:
                ends = usual if own is None else own, penalty
                penalty = mean(*ends if setup.is_first[i] else ends[::-1])  # the same to the bit
                self._alpha = np.ones(len(self._penalty)) if self._alpha is None else self._alpha
                self._alpha[at] = _RELAXATION
            self._blocks[i] = penalty
        if is_new:
            every = [self._blocks.get(i, self._penalty[at]) for i, at in enumerate(setup.channels)]
            self.solver, self._built = setup.solver_for(every), number
            self._binding = self.solver.binding(self._binding.rows, self._binding.sides)

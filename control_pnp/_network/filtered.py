"""A control law behind the filter that gives it its state.

The law is designed for the plant's states together with those that dead times, rates and outputs
add. The filter remembers the added ones, and estimates the plant's own if there are sensors:

    state = predicted + L (y - C predicted - D d)        next predicted = A state + B u + E d

Where states are read exactly, `C` picks them, ``L = C'``, and they need not be remembered.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Indices
from .._model.expansion import Slot
from .policy import Lost, Outcome, Ports

Matrix = Any  # a SciPy sparse array, or a NumPy one

_MOST_DENSE_ENTRIES = 10_000


class Filter(NamedTuple):
    """For deviations from `centre`, with `y`, `d` and `u` in the order of the user's ports."""

    A: Matrix
    B: Matrix
    E: Matrix
    C: Matrix
    D: Matrix
    L: Matrix
    T: Matrix  # takes the state to the law's, which lacks the modes that nothing sees
    M: Matrix  # takes what is left of the innovation to the error in the tracked signals
    centre: Array
    own: Indices  # where the plant's own states sit, in the user's order
    remembered: Indices
    slots: Sequence[Slot]  # one for each of those
    drift: Array  # what modes that nothing sees gain each sample at the centre
    # Bounds on the state. A past move or output beyond its limit is no fault of the present sample.
    lower: Array | float = -np.inf
    upper: Array | float = np.inf


class Filtered:
    """A `Policy`. The states of the `inner` one may be followed by the readings, as messages."""

    spare = 0

    def __init__(self, ports: Ports, model: Filter, inner: Any) -> None:
        if model.A.shape[0] ** 2 <= _MOST_DENSE_ENTRIES:
            dense: dict[str, Any] = {
                key: sparse.csr_array(getattr(model, key)).toarray() for key in "ABECDLTM"
            }
            model = model._replace(**dense)
        self.ports, self.model, self.inner = ports, model, inner
        self.slots = [*model.slots, *inner.slots]
        starts = np.array([slot.start for slot in model.slots])
        self._shift = starts - model.centre[model.remembered]
        self._free = ports.inputs.find(inner.ports.inputs.labels)
        self._centre = inner.ports.states.operating[: model.T.shape[0]]
        self._order = ports.references.find(inner.ports.references.labels)
        self._sends = len(inner.ports.states) > len(self._centre)

    def step(
        self,
        x: Array,
        d: Array,
        r: Array,
        memory: Array,
        *,
        lost: Collection[Lost] = (),
        trial: bool = False,
    ) -> Outcome:
        model, count = self.model, len(self._shift)
        y, load = x - self.ports.states.operating, d - self.inner.ports.measured.operating
        state = self._corrected(y, load, memory)
        outcome = self.inner.step(
            self._told(state, x), d, r[self._order], memory[count:], lost=lost, trial=trial
        )
        u = self.applied(outcome.input)
        predicted = model.A @ state + model.B @ (u - self.ports.inputs.operating) + model.E @ load
        memory = np.append(
            (predicted + model.drift)[model.remembered] - self._shift, outcome.memory
        )
        if self.inner.slots:  # integral action acts on the measured offset, not the estimated one
            unexplained = model.M @ (y - model.C @ state - model.D @ load)
            memory[count : count + len(r)] += self.inner.rates * unexplained
        estimate = (model.centre + state)[model.own] if self.ports.senses else None
        return outcome._replace(input=u, memory=memory, estimate=estimate)

    def plan(self, x: Array, d: Array, r: Array, memory: Array, lost: Collection[Lost]) -> Any:
        """The inner law's whole decision."""
        load = d - self.inner.ports.measured.operating
        state = self._corrected(x - self.ports.states.operating, load, memory)
        return self.inner.plan(self._told(state, x), d, r, memory[len(self._shift) :], lost)

    def impossible_senders(self, x: Array) -> list[str]:
        return self.inner.impossible_senders(np.append(self._centre, x))

    def from_state(self, x: Array, memory: Array) -> tuple[Any, Array]:
        """The inner law, and what it is told if the plant's own states are known to be `x`."""
        state = self.predicted(memory)
        state[self.model.own] = x - self.model.centre[self.model.own]
        return self.inner, self._told(state, self.ports.states.operating)

    def predicted(self, memory: Array) -> Array:
        """The deviation of the state that `memory` expects."""
        state = np.zeros(len(self.model.centre))
        state[self.model.remembered] = memory[: len(self._shift)] + self._shift
        return np.minimum(np.maximum(state, self.model.lower), self.model.upper)

    def applied(self, free: Array) -> Array:
        """All inputs, from those that are not pinned; time may run down the rows."""
        u = np.tile(self.ports.inputs.operating, (*free.shape[:-1], 1))
        u[..., self._free] = free
        return u

    def _corrected(self, y: Array, load: Array, memory: Array) -> Array:
        model, predicted = self.model, self.predicted(memory)
        return predicted + model.L @ (y - model.C @ predicted - model.D @ load)

    def _told(self, state: Array, readings: Array) -> Array:
        own = self._centre + self.model.T @ state
        return np.append(own, readings) if self._sends else own

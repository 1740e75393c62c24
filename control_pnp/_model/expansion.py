"""A subsystem with its dead times, rates and outputs turned into states.

After this, every limit is on the state or on the input alone, every weight likewise, and only
states are tracked. The added states are:

- past values of inputs and disturbances, as far back as a dead time or a rate needs them;
- each input's last move, where its rate is limited or weighted;
- the last value of an output that is tracked, and of any weighted or limited signal that the
  present input reaches directly. What holds for it at the next sample holds for the signal now.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import ModelError
from .._base.polytope import Polytope, describe, unit
from .network import Network
from .paths import Past, Terms, add, before_the_input, matrix, sampled_terms
from .shared import SharedLimit
from .start import start_value
from .steady import pinned_inputs
from .subsystem import DISTURBANCES, INPUTS, Subsystem, is_measured, rate_labels


class Slot(NamedTuple):
    """One number of a controller's memory: the signal that it is about, and what it is."""

    label: str
    role: str  # "estimate", "past1", "past2" ..., "move", "last", or one of integral action's
    start: float = 0.0  # its value until anything else is known

    @property
    def name(self) -> str:
        return self.label if self.role == "last" else f"{self.label}_{self.role}"


class Uses(NamedTuple):
    """What a controller asks of a subsystem beyond its limits, by place."""

    tracked: Sequence[int] = ()  # outputs
    weighted: Sequence[int] = ()  # outputs
    moves: Sequence[int] = ()  # inputs whose moves are weighted


@dataclass(frozen=True, eq=False)
class Expansion:
    """Terms are over `keys`, the free `inputs`, the measured `loads`, and whatever else acts."""

    keys: list[Past]  # the subsystem's own states, and then the added ones
    added: list[Slot]
    centre: Array
    inputs: list[str]
    loads: list[str]
    motion: Terms  # the next state
    limits: Terms  # each limit on the state, with terms for what it reads besides
    room: Array  # of those limits, from the centre
    limit_texts: list[tuple[str, float]]  # each as its user wrote it, and the size of its unit
    outputs: Terms
    sensors: Terms
    output_rows: Array  # each weighted or tracked output as the state holds it
    move_rows: Array  # each input's last move, likewise

    @property
    def labels(self) -> tuple[str, ...]:
        own = len(self.keys) - len(self.added)
        return (*(key.label for key in self.keys[:own]), *(slot.name for slot in self.added))

    def contribution(self, part: Subsystem, limit: SharedLimit) -> dict[Past, float]:
        """What the signals of `part`, the subsystem that is expanded, add to a shared limit."""
        terms: Terms = {}
        for label, factor in zip(limit.labels, limit.coefficients, strict=True):
            if label in part.output_labels:
                for key, column in self.outputs.items():
                    add(terms, key, factor * column[[part.output_labels.index(label)]])
            elif label in part.state_labels or label in self.inputs:
                add(terms, Past(label, 0), np.array([factor]))
        return {key: float(value[0]) for key, value in terms.items()}

    def split(self, terms: Terms, height: int) -> tuple[Array, Array, Array, Terms]:
        """The matrices for the state, the inputs and the loads, and the terms that are left."""
        groups = [self.keys, *([Past(s, 0) for s in own] for own in (self.inputs, self.loads))]
        known = {key for group in groups for key in group}
        rest = {key: column for key, column in terms.items() if key not in known and column.any()}
        on_state, on_input, on_load = (matrix(terms, group, height) for group in groups)
        return on_state, on_input, on_load, rest


def needs_expansion(network: Network, part: Subsystem, uses: Uses) -> bool:
    """False for a subsystem that is already in the form that controllers are designed for."""
    neighbours = (network[j] for j in part.input_couplings | part.disturbance_couplings)
    return bool(
        any(map(len, uses))
        or part.delays
        or part._wiring.late
        or any(other.delays for other in neighbours)
        or len(part.input_rates.b) + len(part.output_limits.b) + len(part._mixed.labels)
        or part.sensor_labels is not None
        or pinned_inputs(part)
        or network.shared_labels.intersection(part.output_labels)
    )


def expand(network: Network, name: str, uses: Uses, *, knows_all: bool) -> Expansion:
    """A local controller remembers only what it knows: own inputs and measured disturbances.

    One that `knows_all` remembers the past of whatever acts on the subsystem.
    """
    return _Expander(network, network[name], knows_all).expansion(uses)


class _Expander:
    def __init__(self, network: Network, part: Subsystem, knows_all: bool) -> None:
        self._network, self._part, self._knows_all = network, part, knows_all
        self._pinned = pinned_inputs(part)
        self._inputs = [label for label in part.input_labels if label not in self._pinned]
        self._motion, self._outputs = map(self._without_pinned, sampled_terms(network, part.name))
        self._derived: list[tuple[Slot, Terms]] = []  # each with its next value

    def expansion(self, uses: Uses) -> Expansion:
        part, p = self._part, len(self._part.output_labels)
        lagging = set(uses.tracked)
        if any(self._is_direct(self._output(i)) or i in lagging for i in uses.weighted):
            lagging |= {*uses.weighted}  # a cost that ties them needs them all at one time
        outputs = {i: self._output(i) for i in uses.weighted}
        for i in sorted(lagging):
            outputs[i] = self._state(self._last(part.output_labels[i]), self._output(i))
        rated = set(np.flatnonzero(part.input_rates.A.any(axis=0)).tolist()) | {*uses.moves}
        moves = {
            i: self._move(part.input_labels[i])
            for i in sorted(rated)
            if part.input_labels[i] in self._inputs
        }
        limits, room, texts = self._limits(moves)
        sensors, shared = self._sensors(), self._network.shared_labels
        used = [
            self._motion,
            sensors,
            limits,
            *outputs.values(),
            *(self._output(i) for i in range(p) if part.output_labels[i] in shared),
            *(own for _, own in self._derived),
        ]
        slots, pasts = self._pasts(used)
        own = [Past(label, 0) for label in part.state_labels]
        slots += [slot for slot, _ in self._derived]
        keys = own + pasts + [Past(slot.name, 0) for slot, _ in self._derived]
        rows = [{Past(label, lag - 1): np.ones(1)} for label, lag in pasts]
        motion = _stacked([self._motion, *rows, *(own for _, own in self._derived)], [len(own)])
        centre = self._network.centre([key.label for key in own + pasts])

        def on_state(rows: dict[int, Terms], count: int) -> Array:
            return matrix(_stacked([rows.get(i, {}) for i in range(count)]), keys, count)

        return Expansion(
            keys=keys,
            added=slots,
            centre=np.append(centre, [slot.start for slot, _ in self._derived]),
            inputs=self._inputs,
            loads=self._loads([motion, sensors]),
            motion=motion,
            limits=limits,
            room=room,
            limit_texts=texts,
            outputs=self._outputs,
            sensors=sensors,
            output_rows=on_state(outputs, p),
            move_rows=on_state(moves, len(part.input_labels)),
        )

    def _without_pinned(self, terms: Terms) -> Terms:
        """A pinned input never leaves its held value."""

        def is_pinned(label: str) -> bool:
            owner, kind, _ = self._network.locate(label)
            return kind == INPUTS and label in pinned_inputs(owner)

        return {key: column for key, column in terms.items() if not is_pinned(key.label)}

    def _output(self, place: int) -> Terms:
        return {key: c[[place]] for key, c in self._outputs.items() if c[place]}

    def _is_known(self, label: str) -> bool:
        """Whether the controller knows this input or disturbance at each sample."""
        if label not in self._network.owners:  # an added state
            return False
        owner, kind, place = self._network.locate(label)
        if self._knows_all:
            return label not in self._part.state_labels
        return label in self._inputs or (kind == DISTURBANCES and is_measured(owner)[place])

    def _is_direct(self, signal: Terms) -> bool:
        """Whether a signal depends on more than the state, as far as the controller knows it."""
        return any(key.lag == 0 and self._is_known(key.label) for key in signal)

    def _last(self, label: str) -> Slot:
        return Slot(label, "last", float(self._network.centre([label])[0]))

    def _state(self, slot: Slot, value: Terms) -> Terms:
        """Adds a state that takes on the known part of `value`. Gives it, with the unknown part."""
        known = {
            key: column
            for key, column in value.items()
            if self._is_known(key.label) or key.label in self._part.state_labels
        }
        if all(slot.name != other.name for other, _ in self._derived):
            self._derived.append((slot, known))
        return {Past(slot.name, 0): np.ones(1)} | {k: c for k, c in value.items() if k not in known}

    def _move(self, label: str) -> Terms:
        return self._state(
            Slot(label, "move"), {Past(label, 0): np.ones(1), Past(label, 1): -np.ones(1)}
        )

    def _limits(self, moves: dict[int, Terms]) -> tuple[Terms, Array, list[tuple[str, float]]]:
        """Those on states, outputs, mixed signals and moves, as rows over the state."""
        network, part = self._network, self._part
        states = part.state_limits
        rows = [{Past(s, 0): c for s, c in zip(part.state_labels, states.A.T, strict=True)}]
        room = list(states.b - states.A @ network.centre(part.state_labels))
        texts = [
            (describe(row, b, part.state_labels), unit(row))
            for row, b in zip(states.A, states.b, strict=True)
        ]
        here = [label for label in part._mixed.labels if label in network.owners]
        mixed = part._mixed.limits
        for labels, limits, signals in (
            (part.output_labels, part.output_limits, list(map(self._output, range(len(part.C))))),
            (
                here,
                Polytope(mixed.A[:, np.isin(part._mixed.labels, here)], mixed.b),
                [self._without_pinned({Past(label, 0): np.ones(1)}) for label in here],
            ),
        ):
            centre = network.centre(labels)
            for row, bound in zip(limits.A, limits.b, strict=True):
                factor = row[np.argmax(np.abs(row))]  # opposite rows then share one state
                if self._is_direct(signal := _sum(signals, row / factor)):
                    text = describe(row / factor, 0.0, labels).removesuffix(" <= 0")
                    label = text if np.count_nonzero(row) == 1 else f"({text})"
                    signal = self._state(Slot(label, "last", float(row @ centre / factor)), signal)
                rows.append(_sum([signal], [factor]))
                room.append(bound - row @ centre)
                texts.append((describe(row, bound, labels), unit(row)))
        for row, rate in zip(part.input_rates.A, part.input_rates.b, strict=True):
            rows.append(_sum([moves.get(i, {}) for i in range(len(row))], row))
            room.append(rate * network.dt * (1 - tol.INPUT_BACKOFF))
            texts.append((describe(row, rate, rate_labels(part)), unit(row) * network.dt))
        terms = _stacked(rows, [len(states.b)])
        used = np.any([np.zeros(len(room)), *terms.values()], axis=0)  # a pinned input's are not
        terms = {key: column[used] for key, column in terms.items()}
        return terms, np.array(room)[used], list(compress(texts, used))

    def _sensors(self) -> Terms:
        part = self._part
        rows = [
            self._output(part.output_labels.index(label))
            if label in part.output_labels
            else {Past(label, 0): np.ones(1)}
            for label in part.sensor_labels or ()
        ]
        return before_the_input(self._network, _stacked(rows))

    def _pasts(self, used: list[Terms]) -> tuple[list[Slot], list[Past]]:
        """A shift register for each known signal, as long as its oldest use."""
        lengths: dict[str, int] = {}
        for label, lag in (key for terms in used for key in terms if key.lag):
            if self._is_known(label):
                lengths[label] = max(lag, lengths.get(label, 0))
        name = self._part.name
        if sum(lengths.values()) > tol.MOST_DELAY_STATES:
            longest = max(lengths, key=lengths.__getitem__)
            raise ModelError(
                f"Subsystem {name!r}: its dead times, up to {lengths[longest]} samples for "
                f"{longest!r}, need more than {tol.MOST_DELAY_STATES} states. Sample more slowly."
            )
        pasts = [Past(label, lag) for label in lengths for lag in range(1, lengths[label] + 1)]
        starts = {label: start_value(self._network, label) for label in lengths}
        where = {s: "" if s in self._inputs else f"_in_{name}" for s in lengths}
        return [Slot(s, f"past{lag}{where[s]}", starts[s]) for s, lag in pasts], pasts

    def _loads(self, used: list[Terms]) -> list[str]:
        """The measured disturbances that the subsystem lists, or that act on it."""
        network, part = self._network, self._part
        acting = (key.label for terms in used for key, c in terms.items() if c.any())
        found = (
            s for s in dict.fromkeys([*part.disturbance_labels, *acting]) if s in network.owners
        )
        places = {label: network.locate(label) for label in found}
        loads = {
            label: (owner.name, place)
            for label, (owner, kind, place) in places.items()
            if kind == DISTURBANCES and is_measured(owner)[place]
        }
        return sorted(loads, key=loads.__getitem__)


def _sum(signals: Sequence[Terms], factors: Sequence[float] | Array) -> Terms:
    total: Terms = {}
    for signal, factor in zip(signals, factors, strict=True):
        for key, column in signal.items():
            add(total, key, factor * column)
    return total


def _stacked(blocks: Sequence[Terms], heights: Sequence[int] = ()) -> Terms:
    """One below the other. `heights` are those of the first blocks; the others are single rows."""
    ends = np.cumsum([0, *heights, *[1] * (len(blocks) - len(heights))])
    result: Terms = {}
    for block, start, stop in zip(blocks, ends, ends[1:], strict=False):
        for key, column in block.items():
            result.setdefault(key, np.zeros(ends[-1]))[start:stop] = column
    return result

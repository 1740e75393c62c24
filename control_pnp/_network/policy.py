"""What simulations and I/O systems need from any controller."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.arrays import Array
from .._base.errors import ModelError
from .._local.settings import Settings
from .._model.network import Network
from .._model.signals import Signals
from .._model.subsystem import INPUTS, STATES


class Ports(NamedTuple):
    """The signals that a controller reads and writes."""

    dt: float
    states: Signals
    measured: Signals
    references: Signals  # under the labels of the tracked states
    inputs: Signals
    alone: str | None = None  # the one controller's name; all other states are messages to it

    def without_gaps(self, x: Array) -> tuple[Array, list[str]]:
        """`x` with NaN and inf in messages filled in, and who is deaf because of them."""
        if self.alone is None:
            return x, []
        gaps = ~np.isfinite(x)
        gaps[self.states.of[self.alone]] = False
        return np.where(gaps, self.states.operating, x), [self.alone] * bool(gaps.any())

    def read(self, x: Any, disturbances: Any, references: Any) -> tuple[Array, Array, Array]:
        if x is None:
            raise ModelError("The state is None. Give the measured state.")
        return (
            self.states.read(x, "The state", whole=True),
            self.read_measured(disturbances),
            self.read_references(references),
        )

    def read_measured(self, value: Any) -> Array:
        if value is not None and not len(self.measured):
            raise ModelError(
                "disturbances were given, but none is measured. Leave them out, or declare them "
                "with disturbances= and give them no limits."
            )
        return self.measured.read(value, "The measured disturbances")

    def read_references(self, value: Any) -> Array:
        if value is not None and not len(self.references):
            raise ModelError("references were given, but no state is tracked. Design with track=.")
        return self.references.read(value, "The references")


def network_ports(network: Network, settings: Mapping[str, Settings]) -> Ports:
    tracked = {}
    for name, part in network.parts.items():
        track = list(settings[name].track)
        tracked[name] = [part.state_labels[i] for i in track], part.operating_point[STATES][track]
    states, inputs = network.signals[STATES], network.signals[INPUTS]
    return Ports(network.dt, states, network.measured, network.select(tracked), inputs)


class Slot(NamedTuple):
    """One number of a controller's memory: the signal that it is about, and what it is."""

    label: str
    role: str


def carried_memory(old: Sequence[Slot], values: Array, new: Sequence[Slot]) -> Array:
    """The memory of a controller that takes over. It keeps the offsets that were learnt."""
    kept = {slot: value for slot, value in zip(old, values, strict=True) if slot.role == "offset"}
    return np.array([kept.get(slot, 0.0) for slot in new])


class Outcome(NamedTuple):
    input: Array
    memory: Array
    recovered: list[str]
    unreachable: list[str]


class Policy(Protocol):
    """A control law. It keeps nothing between samples: the caller carries its memory."""

    ports: Ports

    @property
    def slots(self) -> Sequence[Slot]:
        """What the memory holds. All of it starts at zero."""

    def step(
        self,
        x: Array,
        d: Array,
        r: Array,
        memory: Array,
        *,
        deaf: Collection[str] = (),
        trial: bool = False,
    ) -> Outcome:
        """One sample. The `deaf` have not heard all their predecessors.

        Raises InfeasibleError, except on a `trial`, which gets some input within the limits.
        """

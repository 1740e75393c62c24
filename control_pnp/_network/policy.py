"""What simulations and I/O systems need from any controller."""

from collections.abc import Collection, Mapping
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
        """`x` with NaN in messages filled in, and who is deaf because of them."""
        if self.alone is None:
            return x, []
        gaps = np.isnan(x)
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


class Outcome(NamedTuple):
    input: Array
    offsets: Array  # what integral action has learnt, one for each reference
    recovered: list[str]
    unreachable: list[str]


class Policy(Protocol):
    """A control law. It keeps nothing between samples: the caller carries the offsets."""

    ports: Ports
    has_memory: bool

    def step(
        self,
        x: Array,
        d: Array,
        r: Array,
        offsets: Array,
        *,
        deaf: Collection[str] = (),
        trial: bool = False,
    ) -> Outcome:
        """One sample. The `deaf` have not heard all their predecessors.

        Raises InfeasibleError, except on a `trial`, which gets some input within the limits.
        """

"""What simulations and I/O systems need from any controller."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._base.arrays import Array
from .._base.errors import ModelError
from .._design.settings import Settings
from .._model.expansion import Slot
from .._model.network import Network
from .._model.signals import Signals
from .._model.subsystem import INPUTS, OUTPUTS, STATES, operating

_NOT_CARRIED = ("predicted", "started")  # they belong to one design


class Lost(NamedTuple):
    """A message that does not arrive in this sample. None stands for anyone."""

    sender: str | None
    receiver: str | None


def is_lost(lost: Collection[Lost], sender: str, receiver: str) -> bool:
    return any(own in lost for own in ((sender, receiver), (sender, None), (None, receiver)))


class Ports(NamedTuple):
    """The signals that a controller reads and writes."""

    dt: float
    states: Signals  # or the sensors that are read in their place
    measured: Signals
    references: Signals  # under the labels of the tracked states
    inputs: Signals
    alone: str | None = None  # the one controller's name; all other states are messages to it
    senses: bool = False

    def without_gaps(self, x: Array) -> tuple[Array, list[Lost]]:
        """`x` with NaN and inf in messages filled in, and the messages that are lost so."""
        if self.alone is None:
            return x, []
        gaps = ~np.isfinite(x)
        gaps[self.states.of[self.alone]] = False
        return np.where(gaps, self.states.operating, x), [Lost(None, self.alone)] * bool(gaps.any())

    def read(self, x: Any, disturbances: Any, references: Any) -> tuple[Array, Array, Array]:
        if x is None:
            raise ModelError("The state is None. Give the measured state.")
        return (
            self.states.read(x, "The measurement" if self.senses else "The state", whole=True),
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
            raise ModelError("references were given, but nothing is tracked. Design with track=.")
        return self.references.read(value, "The references")


def network_ports(network: Network, settings: Mapping[str, Settings]) -> Ports:
    """References default to the point that is held, and disturbances to their operating values."""
    tracked = {}
    for name, part in network.parts.items():
        states, outputs = list(settings[name].track), list(settings[name].track_outputs)
        labels = [part.state_labels[i] for i in states] + [part.output_labels[i] for i in outputs]
        values = np.append(operating(part, STATES)[states], operating(part, OUTPUTS)[outputs])
        tracked[name] = labels, values
    readings, references, inputs = (
        signals.moved(network.held)
        for signals in (network.readings, network.select(tracked), network.signals[INPUTS])
    )
    return Ports(
        network.dt, readings, network.measured, references, inputs, senses=network.has_sensors
    )


def carried_memory(
    old: Sequence[Slot], values: Array, new: Sequence[Slot], rest: Array | None = None
) -> Array:
    """The memory of a controller that takes over, with `rest` for what the old one did not have."""
    pairs = zip(old, values, strict=False)
    kept = {slot[:2]: value + slot.start for slot, value in pairs if slot.role not in _NOT_CARRIED}
    rest = np.zeros(len(new)) if rest is None else rest
    return np.array(
        [kept[s[:2]] - s.start if s[:2] in kept else own for s, own in zip(new, rest, strict=False)]
    )


def first_memory(slots: Sequence[Slot], values: Mapping[str, float]) -> Array:
    """The memory for these estimates of states, and for inputs that have long had these values."""
    return np.array(
        [
            values.get(slot.label, slot.start) - slot.start
            if slot.role.startswith(("estimate", "past"))
            else 0.0
            for slot in slots
        ]
    )


class Outcome(NamedTuple):
    input: Array
    memory: Array
    recovered: list[str]
    unreachable: list[str]
    estimate: Array | None = None  # of the plant's own states, if there are sensors
    rounds: int = 0  # that cooperative controllers took
    unconverged: Sequence[str] = ()  # those of them that had not agreed by then


class Policy(Protocol):
    """A control law. It keeps nothing between samples: the caller carries its memory."""

    ports: Ports
    spare: int  # how many numbers follow the `slots` in the memory; they may be left out

    @property
    def slots(self) -> Sequence[Slot]:
        """What the memory holds, each as the difference from its `start`."""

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
        """One sample.

        Raises InfeasibleError, except on a `trial`, which gets some input within the limits.
        """

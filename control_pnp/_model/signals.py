"""Network vectors: their order, and reading them from users."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array, Indices, as_array, as_vector, listed
from .._base.errors import ModelError
from .._base.labelled import by_label
from .._base.names import matching


class Signals:
    """Labelled signals in the network's order, and where each subsystem's sit among them."""

    def __init__(
        self, order: Sequence[str], groups: Mapping[str, tuple[Sequence[str], Array]]
    ) -> None:
        """`groups` holds each subsystem's labels and their operating values."""
        wanted = {label for labels, _ in groups.values() for label in labels}
        self.labels = [label for label in order if label in wanted]
        self.position = {label: i for i, label in enumerate(self.labels)}
        self.of = {name: self.find(labels) for name, (labels, _) in groups.items()}
        self.operating = np.zeros(len(self.labels))
        for name, (_, values) in groups.items():
            self.operating[self.of[name]] = values

    @classmethod
    def in_sequence(
        cls, groups: Mapping[str, tuple[Sequence[str], Array]], first: Sequence[str] = ()
    ) -> "Signals":
        """The groups one after another, but with the labels in `first` ahead, in that order."""
        every = (label for labels, _ in groups.values() for label in labels)
        return cls(list(dict.fromkeys([*first, *every])), groups)

    def __len__(self) -> int:
        return len(self.labels)

    def find(self, labels: Sequence[str]) -> Indices:
        return np.array([self.position[label] for label in labels], dtype=np.intp)

    @cached_property
    def owners(self) -> dict[str, str]:
        return {self.labels[i]: name for name, places in self.of.items() for i in places}

    def __contains__(self, key: object) -> bool:
        """Whether `key` is a label here, or a subsystem's name."""
        return key in self.of or bool(matching(key, self.position))

    def chosen(self, labels: Sequence[str]) -> "Signals":
        """Some of the signals, in the order of `labels`."""
        wanted = set(labels)
        kept = {
            name: [i for i in at if self.labels[i] in wanted]
            for name, at in self.of.items()
            if wanted
        }
        return Signals(
            labels,
            {n: ([self.labels[i] for i in at], self.operating[at]) for n, at in kept.items()},
        )

    def moved(self, values: Mapping[str, float]) -> "Signals":
        """The same signals, with these in place of their operating values."""
        if not values:
            return self
        result = copy.copy(self)
        result.operating = np.array(list(map(values.get, self.labels, self.operating)), float)
        return result

    def renamed(self, names: Mapping[str, str]) -> "Signals":
        """The same signals in the same order, with the labels in `names` replaced."""
        if not names:
            return self
        labels = [names.get(label, label) for label in self.labels]
        groups = {n: ([labels[i] for i in at], self.operating[at]) for n, at in self.of.items()}
        return Signals(labels, groups)

    def places(self, key: Any, what: str) -> Indices:
        """Where a subsystem's signals, or one labelled signal, sit."""
        if len(self.of.get(str(key), ())):
            return self.of[str(key)]
        if found := matching(key, self.position):
            return self.find(found)
        raise ModelError(
            f"{what} has the key {key!r}. Use the labels {listed(self.labels)}, or the names of "
            "the subsystems that own them."
        )

    def read(self, value: Any, what: str, *, whole: bool = False) -> Array:
        """A vector from an array, a scalar, or a dict by subsystem or label.

        What is not given is at its operating value, or is an error if the `whole` is needed.
        """
        if value is None:
            return self.operating
        if not isinstance(value, np.ndarray):
            value = by_label(value, self)
        if isinstance(value, Mapping):
            vector = np.full(len(self), np.nan) if whole else self.operating.copy()
            for key, part in value.items():
                places = self.places(key, what)
                names = [self.labels[i] for i in places]
                vector[places] = as_vector(part, f"{what} of {self.owners[names[0]]!r}", names)
        else:
            vector = as_array(value, what, finite=False)
            if vector.shape != self.operating.shape:
                vector = as_vector(vector, what, self.labels, finite=False)
        if not np.isfinite(vector).all():
            bad = int(np.argmin(np.isfinite(vector)))
            found = "missing" if isinstance(value, Mapping) else vector[bad]
            label = self.labels[bad]
            raise ModelError(
                f"{what} of {self.owners[label]!r}: {label!r} is {found}. Give a number."
            )
        return vector


def union(every: Sequence[Signals]) -> Signals:
    """All signals, in the order of their first appearance."""
    if len(every) == 1:
        return every[0]
    groups: dict[str, dict[str, float]] = {}
    for signals in every:
        for name, places in signals.of.items():
            own = {signals.labels[i]: signals.operating[i] for i in places}
            groups[name] = own | groups.get(name, {})
    order = dict.fromkeys(label for signals in every for label in signals.labels)
    return Signals(
        list(order), {n: (list(own), np.array([*own.values()])) for n, own in groups.items()}
    )


def carried(old: Signals, values: Array, new: Signals, default: Array) -> Array:
    """`default`, with the values of the signals that `old` and `new` have in common."""
    common = [label for label in new.labels if label in old.position]
    result = default.copy()
    result[new.find(common)] = values[old.find(common)]
    return result

"""A whole network with its added states, as an ordinary network."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.polytope import Polytope, everything, shifted, with_rows
from .assembly import assemble
from .expansion import Expansion, Uses, expand
from .network import Network, build
from .paths import Past, Terms, matrix
from .shared import SharedLimit
from .subsystem import COUPLINGS, DISTURBANCES, INPUTS, STATES, Mixed, Subsystem


class Expanded:
    """Each subsystem remembers the past of whatever acts on it, and operates at the held point."""

    def __init__(self, network: Network, uses: Mapping[str, Uses]) -> None:
        self._given = network
        self.expansions = {
            name: expand(network, name, uses.get(name, Uses()), knows_all=True)
            for name in network.parts
        }
        self.added = [slot for own in self.expansions.values() for slot in own.added]
        free = {label for own in self.expansions.values() for label in own.inputs}
        free |= set(network.signals[DISTURBANCES].labels)
        order = [*network.signals[STATES].labels, *(slot.name for slot in self.added)]
        order += [label for label in network.plant_inputs if label in free]
        full = build([self._subsystem(name) for name in network.parts], order=order)
        shared = (self._shared(limit, full) for limit in network.shared)
        self.network = replace(full, shared=tuple(limit for limit in shared if limit.labels))

    def readings(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """What the controllers read, from the state and from the disturbances."""
        readings, (states, _, disturbances) = self._given.readings, self.network.signals
        blocks = []
        for name, own in self.expansions.items():
            part, rows = self._given[name], readings.of[name]
            terms = own.sensors
            if part.sensor_labels is None:
                terms = dict(zip(own.keys, np.eye(len(rows)), strict=False))
            names = dict(zip(own.keys, own.labels, strict=True))
            for key, column in terms.items():
                label = names.get(key, key.label)
                place = (
                    states.position[label]
                    if label in states.position
                    else len(states) + disturbances.position[label]
                )
                blocks.append((rows, np.array([place]), column[:, None]))
        both = assemble(blocks, (len(readings), len(states) + len(disturbances))).tocsc()
        return both[:, : len(states)].tocsr(), both[:, len(states) :].tocsr()

    def _shared(self, limit: SharedLimit, full: Network) -> SharedLimit:
        """The same limit, on the states and the free inputs of `full`."""
        given = self._given
        terms: dict[str, float] = defaultdict(float)
        for name in given.sharing(limit):
            own = self.expansions[name]
            names = dict(zip(own.keys, own.labels, strict=True))
            for key, factor in own.contribution(given[name], limit).items():
                terms[names.get(key, key.label)] += factor
        factors = np.array(list(terms.values()))
        room = limit.bound - limit.coefficients @ given.centre(limit.labels)
        return SharedLimit(tuple(terms), factors, room + factors @ full.operating(terms))

    def _subsystem(self, name: str) -> Subsystem:
        network, own, part = self._given, self.expansions[name], self._given[name]
        A, B, _, _ = own.split(own.motion, len(own.keys))
        rest = {key: c for key, c in own.motion.items() if key not in own.keys and c.any()}
        others = dict.fromkeys(network.owners[key.label] for key in rest)
        couplings: dict[str, Any] = {
            attribute: {j: self._effect(rest, own, j, kind) for j in others if j != name}
            for kind, attribute in enumerate(COUPLINGS)
        }
        limits = Polytope(own.split(own.limits, len(own.room))[0], own.room)
        free, centre = np.isin(part.input_labels, own.inputs), network.centre(part.input_labels)
        inputs = shifted(part.input_limits, -centre)
        inputs = with_rows(inputs, inputs.A[:, free].any(axis=1))
        return Subsystem(
            name,
            A,
            B,
            E=self._effect(rest, own, name, DISTURBANCES),
            **couplings,
            states=own.labels,
            inputs=own.inputs,
            disturbances=part.disturbance_labels,
            state_limits=shifted(limits, own.centre),
            input_limits=shifted(Polytope(inputs.A[:, free], inputs.b), centre[free]),
            disturbance_limits=part.disturbance_limits,
            operating_point=(own.centre, centre[free], network.centre(part.disturbance_labels)),
            dt=network.dt,
        )

    def _effect(self, terms: Terms, own: Expansion, other: str, kind: int) -> np.ndarray:
        theirs = self.expansions[other]
        labels = {STATES: theirs.labels, INPUTS: theirs.inputs}.get(
            kind, self._given[other].disturbance_labels
        )
        return matrix(terms, [Past(label, 0) for label in labels], len(own.keys))


def expanded_plant(network: Network) -> Expanded:
    """The sampled plant itself, with the past values that its dead times and its sensors need."""
    changes = {
        name: {
            "state_limits": everything(len(part.A)),
            "input_limits": everything(len(part.input_labels)),
            "input_rates": everything(len(part.input_labels)),
            "output_limits": everything(len(part.C)),
            "_mixed": Mixed((), everything(0)),
        }
        for name, part in network.parts.items()
    }
    return Expanded(replace(network.with_attributes(changes), held={}, shared=()), {})

"""Disturbances apart from the subsystems that list them.

A disturbance that acts on several subsystems is listed by one of them, its owner. It belongs to
the plant all the same, so it stays as long as it acts on anyone.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._base.arrays import Array, frozen
from .._base.polytope import Polytope, everything, factors
from .subsystem import DISTURBANCES, Subsystem, replaced


class Disturbance(NamedTuple):
    """One signal, or several that limits tie together."""

    labels: tuple[str, ...]
    operating: Array
    limits: Polytope
    effects: dict[str, Array]  # its columns of E, for each subsystem that it acts on
    delays: dict[str, float]


def listed_by(owner: Subsystem, others: Iterable[Subsystem]) -> list[Disturbance]:
    """The disturbances of `owner`, with their effects on it and on `others`."""
    matrices = {owner.name: owner.E}
    for other in others:
        if owner.name in other.disturbance_couplings:
            matrices[other.name] = other.disturbance_couplings[owner.name]
    return [
        Disturbance(
            tuple(owner.disturbance_labels[i] for i in columns),
            owner.operating_point[DISTURBANCES][columns],
            limits,
            {name: E[:, columns] for name, E in matrices.items() if E[:, columns].any()},
            {
                s: owner.delays[s]
                for s in map(owner.disturbance_labels.__getitem__, columns)
                if s in owner.delays
            },
        )
        for columns, limits in factors(owner.disturbance_limits)
    ]


def felt_by(part: Subsystem, parts: Mapping[str, Subsystem]) -> list[Disturbance]:
    """The disturbances of others that act on `part`."""
    every = (own for j in part.disturbance_couplings for own in listed_by(parts[j], [part]))
    return [disturbance for disturbance in every if part.name in disturbance.effects]


def own_effect(disturbance: Disturbance, name: str) -> Disturbance:
    """`disturbance` as it acts on one subsystem."""
    return disturbance._replace(effects={n: E for n, E in disturbance.effects.items() if n == name})


def is_alike(first: Disturbance, second: Disturbance) -> bool:
    """Whether two listings have the same labels, operating values and limits."""
    return (
        first.labels == second.labels
        and np.array_equal(first.operating, second.operating)
        and first.limits == second.limits
        and first.delays == second.delays
    )


def undisturbed(part: Subsystem) -> Subsystem:
    """`part` without any disturbances, its own or others'."""
    return replaced(
        part,
        E=frozen(part.E[:, :0]),
        disturbance_labels=(),
        disturbance_limits=everything(0),
        disturbance_couplings={},
        delays={label: part.delays[label] for label in part.input_labels if label in part.delays},
        operating_point=(*part.operating_point[:DISTURBANCES], frozen([])),
    )


def hand_over(
    parts: dict[str, Subsystem], disturbance: Disturbance, owner: str, others: Iterable[str]
) -> None:
    """Lets `owner` list `disturbance`. `others` includes all who feel those that it has already."""
    part, count = parts[owner], len(disturbance.labels)
    for name in others:
        if owner in (couplings := parts[name].disturbance_couplings):
            wider = frozen(np.pad(couplings[owner], [(0, 0), (0, count)]))
            parts[name] = replaced(parts[name], disturbance_couplings=couplings | {owner: wider})
    old, new = part.disturbance_limits, disturbance.limits
    operating = np.append(part.operating_point[DISTURBANCES], disturbance.operating)
    parts[owner] = replaced(
        part,
        E=frozen(np.pad(part.E, [(0, 0), (0, count)])),
        disturbance_labels=part.disturbance_labels + disturbance.labels,
        delays=part.delays | disturbance.delays,
        disturbance_limits=Polytope(linalg.block_diag(old.A, new.A), np.append(old.b, new.b)),
        operating_point=(*part.operating_point[:DISTURBANCES], frozen(operating)),
    )
    for name in disturbance.effects.keys() & parts.keys():
        connect(parts, disturbance, owner, name)


def connect(parts: dict[str, Subsystem], disturbance: Disturbance, owner: str, name: str) -> None:
    """Lets `disturbance`, which `owner` lists, act on `name`."""
    part, labels = parts[name], parts[owner].disturbance_labels
    blank = np.zeros((len(part.A), len(labels)))
    E = np.array(part.E if name == owner else part.disturbance_couplings.get(owner, blank))
    E[:, [labels.index(label) for label in disturbance.labels]] = disturbance.effects[name]
    if name == owner:
        parts[name] = replaced(part, E=frozen(E))
    else:
        couplings = part.disturbance_couplings | {owner: frozen(E)}
        parts[name] = replaced(part, disturbance_couplings=couplings)

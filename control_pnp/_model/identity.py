"""Which signals of two plants are the same ones.

A signal is identified by its subsystem and its place there. Labels cannot be relied on, because
python-control numbers its own anew for each system: ``x[1]`` is another state once the first
subsystem is gone. They decide only where places cannot, and only if a person chose them.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from .._base import tolerances as tol
from .assembly import matrices
from .disturbances import felt_by, listed_by
from .network import Network
from .subsystem import DISTURBANCES, INPUTS, OUTPUTS, STATES, labels

Pairs = Iterator[tuple[str, str]]  # a label in the new plant, and the signal's label in the old


def is_generic(label: str) -> bool:
    """Whether python-control made this label up, as in ``x[3]`` or ``sys[7]_x[0]``."""
    return re.fullmatch(r"[xuy]\[\d+\]|sys\[\d+\].*", label) is not None


def same_signals(old: Network, new: Network) -> dict[str, str]:
    """For each signal of `new` that `old` has too, its label there."""
    if old is new or _is_split_anew(old, new):
        known = (label for label in new.outputs.labels if label in old.outputs.position)
        return {label: label for label in (*new.owners, *known)}
    found: dict[str, str] = {}
    taken: set[str] = set()
    for pairs in (_by_place(old, new), _disturbances(old, new), _by_label(old, new)):
        for now, before in pairs:
            if now not in found and before not in taken:
                found[now] = before
                taken.add(before)
    return found


def common_labels(networks: Sequence[Network]) -> list[dict[str, str]]:
    """For each network, the labels to replace so that one label means one signal in all of them.

    A signal keeps the label that it first had. A newcomer whose label is taken gets its
    subsystem's name in front.
    """
    every: list[dict[str, str]] = []
    taken: set[str] = set()
    for number, network in enumerate(networks):
        names: dict[str, str] = {}
        for earlier in reversed(range(number)):
            used = set(names.values())
            for now, before in same_signals(networks[earlier], network).items():
                if every[earlier][before] not in used:
                    names.setdefault(now, every[earlier][before])
        for label, owner in (network.owners | network.outputs.owners).items():
            shown = label
            while label not in names and shown in taken:
                shown = f"{owner}_{shown}"
            taken.add(names.setdefault(label, shown))
        every.append(names)
    return [{old: new for old, new in names.items() if old != new} for names in every]


def _is_split_anew(old: Network, new: Network) -> bool:
    """Whether the two are one system, divided or named otherwise. Its labels then all hold."""
    if list(old.owners) != list(new.owners) or old.plant_inputs != new.plant_inputs:
        return False
    first, second = ({frozenset(p.state_labels) for p in n.parts.values()} for n in (old, new))
    if first == second and old.parts.keys() & new.parts.keys():
        return False
    return all(
        before.shape == after.shape
        and abs(before - after).sum() <= tol.ROUND_OFF * abs(before).sum()
        for before, after in zip(*(matrices(n, unsampled=True) for n in (old, new)), strict=True)
    )


def _by_place(old: Network, new: Network) -> Pairs:
    for name in (name for name in new.parts if name in old.parts):
        for kind in (STATES, INPUTS, OUTPUTS):
            before, now = labels(old[name], kind), labels(new[name], kind)
            shared = min(len(before), len(now))
            if set(before) == set(now) or before[:shared] == now[:shared]:
                yield from ((label, label) for label in now if label in before)
            elif len(before) == len(now) and (
                all(map(_is_renumbered, before, now)) or not set(before) & set(now)
            ):
                yield from zip(now, before, strict=True)


def _disturbances(old: Network, new: Network) -> Pairs:
    """Who lists a shared disturbance is arbitrary, so its place is among those that one feels."""
    common = [(_felt(old, name), _felt(new, name)) for name in new.parts if name in old.parts]
    for before, now in common:
        yield from ((label, label) for label in now if label in before and not is_generic(label))
    for before, now in common:
        if len(before) == len(now):
            yield from (pair for pair in zip(now, before, strict=True) if _is_renumbered(*pair))
    for before, now in common:
        for label, effect in now.items():
            for other in before:
                if _is_renumbered(label, other) and np.array_equal(effect, before[other]):
                    yield label, other


def _felt(network: Network, name: str) -> dict[str, np.ndarray]:
    """The effect of each disturbance that acts on a subsystem, in the network's order."""
    part = network.given[name]
    effects = {
        label: column
        for disturbance in listed_by(part, []) + felt_by(part, network.given)
        if name in disturbance.effects
        for label, column in zip(disturbance.labels, disturbance.effects[name].T, strict=True)
    }
    position = network.signals[DISTURBANCES].position
    return {label: effects[label] for label in sorted(effects, key=position.__getitem__)}


def _by_label(old: Network, new: Network) -> Pairs:
    for before, now in zip((*old.signals, old.outputs), (*new.signals, new.outputs), strict=True):
        yield from ((s, s) for s in now.labels if s in before.position and not is_generic(s))


def _is_renumbered(first: str, second: str) -> bool:
    stems = {re.sub(r"\d+", "", label) for label in (first, second)}
    return len(stems) == 1 or is_generic(first) or is_generic(second)

"""Handing limits out to subsystems."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import as_array, listed
from .._base.errors import ModelError
from .._base.labelled import by_label
from .._base.polytope import Polytope, with_rows
from .limits import Rule, as_polytope, constraints, own_columns, ranges, width
from .network import Network
from .signals import Signals
from .subsystem import KINDS, LIMITS, STATES, labels, read_limits


def constrained(network: Network, values: Sequence[Any]) -> Network:
    """The network with new limits on its states, inputs and disturbances, where given."""
    changes: dict[str, dict[str, Any]] = defaultdict(dict)
    for kind, value in enumerate(values):
        if value is not None:
            for name, own in _by_subsystem(network, value, kind).items():
                changes[name][LIMITS[kind]] = read_limits(network[name], own, kind)
    return network.with_attributes(changes)


def _by_subsystem(network: Network, value: Any, kind: int) -> dict[str, Any]:
    what = f"constrain({KINDS[kind]}=)"
    takers = [name for name, part in network.parts.items() if labels(part, kind)]
    signals = network.signals[kind]
    value = _keyed(value, signals, what)
    if isinstance(value, Mapping):
        single = [key for key in value if key in signals.position and key not in network.parts]
        named = {network.known(key, what): own for key, own in value.items() if key not in single}
        for label in single:
            part = network[signals.owners[label]]
            limits = (
                read_limits(part, named[part.name], kind)
                if part.name in named
                else getattr(part, LIMITS[kind])
            )
            named[part.name] = _with_range(
                limits, labels(part, kind).index(label), label, value[label], what
            )
        for name, own in named.items():
            if own is not None and not labels(network[name], kind):
                raise ModelError(f"{what}: {name!r} has no {KINDS[kind]}. Leave it out.")
        return named
    if not takers:
        raise ModelError(f"{what}: the plant has no {KINDS[kind]}. Declare them, or leave it out.")
    sets: dict[str, list[Rule]] = {name: [] for name in takers}
    for rule in constraints(value, what):
        size = width(rule, what)
        if rule.stacked:
            is_whole = size == len(network.owners)
        else:
            is_whole = len(takers) > 1 and size == len(network.signals[kind])
        shares = _split(network, rule, kind, what) if is_whole else dict.fromkeys(takers, rule)
        for name, own in shares.items():
            sets[name].append(own)
    return sets


def _keyed(value: Any, signals: Signals, what: str) -> Any:
    """A table of ranges, or ``(lower, upper)`` with labels for some signals, as a dict."""
    value = by_label(value, signals)
    if not isinstance(value, tuple | list) or len(value) != 2:
        return value
    sides = [by_label(side, signals) for side in value]
    keyed = [side for side in sides if isinstance(side, Mapping)]
    if all(side.keys() == signals.position.keys() for side in keyed):
        return value
    if any(np.ndim(side) for side in sides if not isinstance(side, Mapping)):
        raise ModelError(f"{what}: one bound has labels and the other has none. Label both.")
    return {
        key: tuple(side.get(key) if isinstance(side, Mapping) else side for side in sides)
        for side in keyed
        for key in side
    }


def _with_range(limits: Polytope, place: int, label: str, value: Any, what: str) -> list[Any]:
    """`limits`, with the bounds on one signal replaced."""
    axis = np.eye(limits.A.shape[1])[[place]]
    own = as_polytope((None, None) if value is None else value, [label], what)
    return [with_rows(limits, (limits.A * (1 - axis)).any(axis=1)), Polytope(own.A @ axis, own.b)]


def _split(network: Network, rule: Rule, kind: int, what: str) -> dict[str, Rule]:
    """Each subsystem's rows of a constraint that is written over the whole network."""
    signals = network.signals[kind]
    if rule.A is None:
        lower, upper = ranges(rule, signals.labels, what)
        return {n: Rule(None, lower[at], upper[at]) for n, at in signals.of.items() if len(at)}
    given = rule.A if sparse.issparse(rule.A) else np.atleast_2d(as_array(rule.A, what))
    A = sparse.csr_array(given, dtype=float, copy=True)
    A.eliminate_zeros()
    if rule.stacked:
        stack = [*network.signals[STATES].labels, *network.plant_inputs]
        A = own_columns(A, [i for i, label in enumerate(stack) if label in signals.position], what)
    lower, upper = ranges(rule, [f"row {i}" for i in range(A.shape[0])], what)
    rows = defaultdict(list)
    for i, columns in enumerate(np.split(A.indices, A.indptr[1:-1])[: A.shape[0]]):
        owners = {signals.owners[signals.labels[j]] for j in (columns if len(columns) else [0])}
        if len(owners) > 1:
            raise ModelError(
                f"{what}: row {i} ties {listed(sorted(owners))} together. Each limit must belong "
                "to one subsystem: merge them, or limit each on its own."
            )
        rows[owners.pop()].append(i)
    return {
        n: Rule(A[at][:, signals.of[n]].toarray(), lower[at], upper[at]) for n, at in rows.items()
    }

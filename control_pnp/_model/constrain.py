"""Handing limits and sensors out to subsystems."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import as_array, as_list, listed
from .._base.errors import ModelError
from .._base.labelled import by_label
from .._base.names import matching, spelt_out
from .._base.polytope import Polytope, everything, with_rows
from .limits import (
    Rule,
    as_polytope,
    as_rate_limits,
    constraints,
    ranges,
    stacked_matrix,
    symmetric,
    tidy,
    width,
)
from .network import Network
from .signals import Signals
from .subsystem import (
    DISTURBANCES,
    INPUTS,
    KINDS,
    LIMITS,
    OUTPUTS,
    STATES,
    Mixed,
    read_limits,
    read_sensors,
    replaced,
    with_rows_over,
)

Present = Callable[[str], Polytope]  # a subsystem's limits before the call


def constrained(network: Network, values: Sequence[Any], rates: Any) -> Network:
    """The network with new limits on each kind of signal and on input rates, where given."""
    given: dict[str, dict[int, Any]] = defaultdict(dict)
    stacked: dict[str, list[Mixed]] = defaultdict(list)
    for kind, value in enumerate(values):
        if value is None:
            continue
        what = f"constrain({KINDS[kind]}=)"
        signals = network.outputs if kind == OUTPUTS else network.signals[kind]
        value, found = _without_stacked(network, _keyed(value, signals, what), signals, what)
        for name, rows in found:
            stacked[name].append(rows)
        if found and not value and (kind == OUTPUTS or not len(signals)):
            continue

        def present(name: str, kind: int = kind) -> Polytope:
            return getattr(network[name], LIMITS[kind])

        for name, own in _by_subsystem(network, signals, value, present, KINDS[kind], what).items():
            given[name][kind] = own
    changes: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, own in given.items():
        changes[name] = read_limits(network[name], own)
        if own.get(OUTPUTS, ()) is None:
            changes[name].setdefault("_mixed", Mixed((), everything(0)))
    for name, every in stacked.items():
        changes[name] |= with_rows_over(replaced(network[name], **changes[name]), _joined(every))
    if rates is not None:
        what, inputs = "constrain(input_rates=)", network.signals[INPUTS]
        rates, found = _without_stacked(network, _keyed(rates, inputs, what), inputs, what)
        sets = _by_subsystem(
            network, inputs, rates, lambda n: network[n].input_rates, "inputs", what
        )
        for name, (over, limits) in found:
            own = network[name].input_labels
            if others := set(over) - set(own):
                raise ModelError(
                    f"{what}: the constraint involves {listed(sorted(others))}. Limit inputs alone."
                )
            added = Polytope(limits.A @ np.equal.outer(over, own), limits.b)
            sets[name] = [as_polytope(sets.get(name, []), own, what), added]
        for name, own in sets.items():
            who = f"Subsystem {name!r}: input_rates"
            changes[name]["input_rates"] = as_rate_limits(own, network[name].input_labels, who)
    return network.with_attributes(changes)


def measured(network: Network, chosen: Any, noise: Any, initial_error: Any) -> Network:
    """The network whose controllers read the `chosen` signals alone."""
    owners = network.signals[STATES].owners | network.outputs.owners
    order = spelt_out(as_list(chosen), owners)
    if unknown := [label for label in order if not isinstance(label, str) or label not in owners]:
        raise ModelError(
            f"measure: {unknown[0]!r} is no output or state. Use {listed(reversed(owners))}."
        )
    own: dict[str, list[str]] = {name: [] for name in network.parts}
    for label in order:
        own[owners[label]].append(label)
    sensors = Signals(order, {name: (these, np.zeros(len(these))) for name, these in own.items()})

    def bounds(value: Any, signals: Signals, key: str) -> dict[str, Any]:
        if value is None:
            return {}
        value = _keyed(symmetric(value), signals, what := f"measure({key}=)")
        if isinstance(value, Mapping):
            value = {name: symmetric(size) for name, size in value.items()}
        return _by_subsystem(
            network, signals, value, lambda n: everything(len(signals.of[n])), "sensors", what
        )

    noises = bounds(noise, sensors, "noise")
    errors = bounds(initial_error, network.signals[STATES], "initial_error")
    changes = {
        name: read_sensors(part, own[name], noises.get(name), errors.get(name))
        for name, part in network.parts.items()
    }
    return replace(network.with_attributes(changes), sensor_order=tuple(order))


def _by_subsystem(
    network: Network, signals: Signals, value: Any, present: Present, noun: str, what: str
) -> dict[str, Any]:
    """The set for each subsystem that `value` is about."""
    if isinstance(value, Mapping):
        return _from_dict(network, signals, value, present, noun, what)
    takers = [name for name, places in signals.of.items() if len(places)]
    if not takers:
        raise ModelError(f"{what}: the plant has no {noun}. Declare them, or leave it out.")
    sets: dict[str, list[Rule]] = {name: [] for name in takers}
    for rule in constraints(value, what):
        is_whole = not rule.stacked and len(takers) > 1 and width(rule, what) == len(signals)
        for name, own in (
            _split(signals, rule, what) if is_whole else dict.fromkeys(takers, rule)
        ).items():
            sets[name].append(own)
    return sets


def _from_dict(
    network: Network,
    signals: Signals,
    value: Mapping[Any, Any],
    present: Present,
    noun: str,
    what: str,
) -> dict[str, Any]:
    found = {key: [] if key in network.parts else matching(key, signals.position) for key in value}
    named = {network.known(key, what): own for key, own in value.items() if not found[key]}
    for name, own in named.items():
        if own is not None and not len(signals.of[name]) and noun != "outputs":
            raise ModelError(f"{what}: {name!r} has no {noun}. Leave it out.")
    for key, labels in found.items():
        # A name for several signals takes one range for all, or a bound for each.
        box = (
            as_polytope((None, None) if value[key] is None else value[key], labels, what)
            if labels
            else None
        )
        for name in dict.fromkeys(signals.owners[label] for label in labels):
            own = [signals.labels[i] for i in signals.of[name]]
            limits = (
                as_polytope([] if named[name] is None else named[name], own, what)
                if name in named
                else present(name)
            )
            named[name] = _with_ranges(limits, own, box, labels)
    return named


def _with_ranges(limits: Polytope, own: list[str], box: Any, labels: list[str]) -> Polytope:
    """`limits` over the signals `own`, with the bounds on `labels` replaced by those of `box`."""
    others = with_rows(limits, limits.A[:, ~np.isin(own, labels)].any(axis=1))
    rows = box.A @ np.equal.outer(labels, own)
    here = rows.any(axis=1)
    return Polytope(np.vstack([others.A, rows[here]]), np.append(others.b, box.b[here]))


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


def _without_stacked(
    network: Network, value: Any, signals: Signals, what: str
) -> tuple[Any, list[tuple[str, Mixed]]]:
    """`value` without its constraints over the network's ``(x, u)``, and each subsystem's rows."""
    if isinstance(value, Mapping):
        left, found = dict(value), []
        for name in (key for key in value if key in network.parts and value[key] is not None):
            if not isinstance(by_label(value[name]), Mapping):
                left[name], more = _without_stacked(network, value[name], signals, what)
                found += more
        return left, found
    states, inputs = network.signals[STATES].labels, network.signals[INPUTS].labels
    sizes = {len(places) for places in signals.of.values()} | {len(signals)}
    rest, found = [], []
    for rule in constraints(value, what):
        A, counts = None, [len(network.plant_inputs), len(inputs)]
        if rule.stacked or width(rule, what) not in sizes:
            A = stacked_matrix(rule, len(states), counts, what)
        if A is None:
            rest.append(rule)
            continue
        A = _as_sparse(A, what)
        labels = states + (
            network.plant_inputs if A.shape[1] == len(states) + counts[0] else inputs
        )
        lower, upper = ranges(rule, [f"row {i}" for i in range(A.shape[0])], what)
        shared = set(network.signals[DISTURBANCES].labels)
        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        for name, rows in _rows_by_owner(
            A, bounded, labels, network.owners, shared, what, reads=callable(rule.A)
        ).items():
            columns = np.unique(A[rows].indices)
            own = tuple(labels[j] for j in columns)
            limits = as_polytope(
                Rule(A[rows][:, columns].toarray(), lower[rows], upper[rows]), own, what
            )
            found.append((name, Mixed(own, tidy(limits, what))))
    return rest, found


def _joined(every: Sequence[Mixed]) -> Mixed:
    labels = tuple(dict.fromkeys(label for own in every for label in own.labels))
    rows = [
        own.limits.A @ np.equal.outer(own.labels, labels).reshape(len(own.labels), len(labels))
        for own in every
    ]
    return Mixed(labels, Polytope(np.vstack(rows), np.concatenate([own.limits.b for own in every])))


def _split(signals: Signals, rule: Rule, what: str) -> dict[str, Rule]:
    """Each subsystem's rows of a constraint that is written over the whole network."""
    if rule.A is None:
        lower, upper = ranges(rule, signals.labels, what)
        return {n: Rule(None, lower[at], upper[at]) for n, at in signals.of.items() if len(at)}
    A = _as_sparse(rule.A, what)
    lower, upper = ranges(rule, [f"row {i}" for i in range(A.shape[0])], what)
    rows = _rows_by_owner(A, np.arange(A.shape[0]), signals.labels, signals.owners, set(), what)
    return {
        n: Rule(A[at][:, signals.of[n]].toarray(), lower[at], upper[at]) for n, at in rows.items()
    }


def _as_sparse(A: Any, what: str) -> sparse.csr_array:
    given = A if sparse.issparse(A) else np.atleast_2d(as_array(A, what))
    result = sparse.csr_array(given, dtype=float, copy=True)
    result.eliminate_zeros()
    return result


def _rows_by_owner(
    A: sparse.csr_array,
    rows: np.ndarray,
    labels: Sequence[str],
    owners: Mapping[str, str],
    shared: set[str],
    what: str,
    *,
    reads: bool = False,
) -> dict[str, list[int]]:
    """Whose limit each of the `rows` is. Signals that are `shared` count only on their own.

    A row that `reads` is an output, and goes like one to the first subsystem that it involves.
    """
    found = defaultdict(list)
    for i in rows.tolist():
        used = [labels[j] for j in A.indices[A.indptr[i] : A.indptr[i + 1]]] or [labels[0]]
        names = list(dict.fromkeys(owners[s] for s in [s for s in used if s not in shared] or used))
        if len(names) > 1 and not reads:
            raise ModelError(
                f"{what}: row {i} ties {listed(sorted(names))} together. Each limit must belong "
                "to one subsystem: merge them, or limit each on its own."
            )
        found[names[0]].append(i)
    return found

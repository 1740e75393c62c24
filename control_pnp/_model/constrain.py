"""Handing limits and sensors out to subsystems."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import as_array, as_list, as_vector, listed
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
from .paths import output_columns
from .shared import SharedLimit, shared_limits, with_limits
from .signals import Signals
from .subsystem import (
    DISTURBANCES,
    INPUTS,
    KINDS,
    LIMITS,
    OUTPUTS,
    STATES,
    Mixed,
    joined,
    read_limits,
    read_sensors,
    replaced,
    with_rows_over,
)

Present = Callable[[str], Polytope]  # a subsystem's limits before the call


_SEVERAL = ""  # stands for the owner of a row that spans subsystems


def constrained(network: Network, values: Sequence[Any], rates: Any, shared: Any) -> Network:
    """The network with new limits on each kind of signal and on input rates, where given."""
    given: dict[str, dict[int, Any]] = defaultdict(dict)
    stacked: dict[str, list[Mixed]] = defaultdict(list)
    for kind, value in enumerate(values):
        if value is None:
            continue
        what = f"constrain({KINDS[kind]}=)"
        signals = network.outputs if kind == OUTPUTS else network.signals[kind]
        value, found = _without_stacked(network, _keyed(value, signals, what), signals, what)
        if kind != DISTURBANCES and not isinstance(value, Mapping):
            value, spanning = _without_spanning(value, signals, what)
            found += spanning
        for name, rows in found:
            stacked[name].append(rows)
        only_shared = all(name == _SEVERAL for name, _ in found)
        if found and not value and (kind == OUTPUTS or not len(signals) or only_shared):
            continue

        def present(name: str, kind: int = kind) -> Polytope:
            return getattr(network[name], LIMITS[kind])

        for name, own in _by_subsystem(network, signals, value, present, KINDS[kind], what).items():
            given[name][kind] = own
    new = [limit for rows in stacked.pop(_SEVERAL, ()) for limit in shared_limits(*rows)]
    changes: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, own in given.items():
        changes[name] = read_limits(network[name], own)
        if own.get(OUTPUTS, ()) is None:
            changes[name].setdefault("_mixed", Mixed((), everything(0)))
    for name, every in stacked.items():
        changes[name] |= with_rows_over(replaced(network[name], **changes[name]), joined(every))
    if rates is not None:
        what, inputs = "constrain(input_rates=)", network.signals[INPUTS]
        rates, found = _without_stacked(network, _keyed(rates, inputs, what), inputs, what)
        sets = _by_subsystem(
            network, inputs, rates, lambda n: network[n].input_rates, "inputs", what
        )
        for name, (over, limits) in found:
            if name == _SEVERAL:
                raise _spans(what, {network.owners[label] for label in over})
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
    if shared is False:
        network, shared = replace(network, shared=()), None
    return with_shared(network.with_attributes(changes), new + read_shared(network, shared))


def read_shared(network: Network, given: Any) -> list[SharedLimit]:
    """From pairs of coefficients by label, and an upper bound or ``(lower, upper)``."""
    if isinstance(given, tuple) and given and isinstance(by_label(given[0]), Mapping):
        given = [given]
    known, found = network.owners | network.outputs.owners, []
    for item in as_list(given):
        terms, bound = item if isinstance(item, tuple | list) and len(item) == 2 else (None, None)
        if not isinstance(terms := by_label(terms), Mapping) or not terms:
            raise ModelError(
                f"shared has {item!r:.60}. Give a list of pairs such as "
                "({'p1': 1, 'p2': -1}, (25, None)): coefficients by label, and (lower, upper)."
            )
        if unknown := [label for label in terms if label not in known]:
            raise ModelError(f"shared has the label {unknown[0]!r}. Use {listed(known)}.")
        what = f"The shared limit on {listed(terms)}"
        sides = bound if isinstance(bound, tuple | list) and len(bound) == 2 else (None, bound)
        rule = Rule(as_vector(terms, what, list(terms))[None], *sides)
        found += shared_limits(list(terms), tidy(as_polytope(rule, list(terms), what), what))
    return found


def with_shared(network: Network, limits: Iterable[SharedLimit]) -> Network:
    """The network with more shared limits. Those on one subsystem alone join its own limits."""
    spanning = []
    for limit in limits:
        _check_shared(network, limit)
        if len(names := network.sharing(limit)) > 1:
            spanning.append(limit)
            continue
        part = network[names[0]]
        if limit.labels[0] in part.output_labels:
            row = limit.coefficients @ np.equal.outer(limit.labels, part.output_labels)
            rows = [part.output_limits, Polytope(row, limit.bound)]
            changes = read_limits(part, {OUTPUTS: rows})
        else:
            changes = with_rows_over(part, Mixed(limit.labels, limit.polytope))
            if "_mixed" in changes and part._mixed.labels:
                changes["_mixed"] = joined([part._mixed, changes["_mixed"]])
        network = network.with_attributes({part.name: changes})
    return replace(network, shared=with_limits(network.shared, spanning)) if spanning else network


def _check_shared(network: Network, limit: SharedLimit) -> None:
    read = []
    for part, kind, place in map(network.locate, limit.labels):
        if (kind == OUTPUTS) != (limit.labels[0] not in network.owners):
            raise ModelError(
                f"The shared limit {limit.text} mixes outputs with other signals. Write it on "
                "states and inputs, or on outputs alone."
            )
        if kind == OUTPUTS:
            read += [label for label, c in output_columns(network, part).items() if c[place]]
    loads = network.signals[DISTURBANCES].position
    if direct := [label for label in (*limit.labels, *read) if label in loads]:
        raise ModelError(
            f"The shared limit {limit.text} reads the disturbance {direct[0]!r} directly. Make the "
            "whole sum one output of the plant, and limit that."
        )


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
        by_owner = _rows_by_owner(
            A, bounded, labels, network.owners, shared, reads=callable(rule.A)
        )
        found += [
            (name, _over_used(A[rows], lower[rows], upper[rows], labels, what))
            for name, rows in by_owner.items()
        ]
    return rest, found


def _without_spanning(
    rules: Sequence[Rule], signals: Signals, what: str
) -> tuple[list[Rule], list[tuple[str, Mixed]]]:
    """`rules` without their rows that span subsystems, and those rows."""
    rest, found = [], []
    for rule in rules:
        if rule.A is None or rule.stacked or width(rule, what) != len(signals) or not len(signals):
            rest.append(rule)
            continue
        A = _as_sparse(rule.A, what)
        lower, upper = ranges(rule, [f"row {i}" for i in range(A.shape[0])], what)
        every = np.arange(A.shape[0])
        spanning = _rows_by_owner(A, every, signals.labels, signals.owners, set()).get(_SEVERAL, [])
        for i in spanning:
            found.append((_SEVERAL, _over_used(A[[i]], lower[i], upper[i], signals.labels, what)))
        if not spanning:
            rest.append(rule)
        elif len(own := np.setdiff1d(every, spanning)):
            rest.append(Rule(A[own], lower[own], upper[own]))
    return rest, found


def _over_used(
    A: sparse.csr_array, lower: Any, upper: Any, labels: Sequence[str], what: str
) -> Mixed:
    """``lower <= A @ signals <= upper``, over the signals that it involves."""
    columns = np.unique(A.indices)
    own = tuple(labels[j] for j in columns)
    return Mixed(
        own, tidy(as_polytope(Rule(A[:, columns].toarray(), lower, upper), own, what), what)
    )


def _spans(what: str, names: Iterable[str]) -> ModelError:
    return ModelError(
        f"{what}: a row ties {listed(sorted(names))} together, which only limits on states, inputs "
        "and outputs may do. Merge them, or limit each on its own."
    )


def _split(signals: Signals, rule: Rule, what: str) -> dict[str, Rule]:
    """Each subsystem's rows of a constraint that is written over the whole network."""
    if rule.A is None:
        lower, upper = ranges(rule, signals.labels, what)
        return {n: Rule(None, lower[at], upper[at]) for n, at in signals.of.items() if len(at)}
    A = _as_sparse(rule.A, what)
    lower, upper = ranges(rule, [f"row {i}" for i in range(A.shape[0])], what)
    rows = _rows_by_owner(A, np.arange(A.shape[0]), signals.labels, signals.owners, set())
    if _SEVERAL in rows:
        raise _spans(what, {signals.owners[signals.labels[j]] for j in A[rows[_SEVERAL]].indices})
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
        found[_SEVERAL if len(names) > 1 and not reads else names[0]].append(i)
    return found

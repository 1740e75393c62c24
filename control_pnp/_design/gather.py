"""Gathering one subsystem's local data from the network."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, listed
from .._base.errors import ModelError
from .._base.polytope import Polytope, shifted, supports, with_rows
from .._model.expansion import Expansion, Uses, expand, needs_expansion
from .._model.network import Network
from .._model.paths import Past, Terms, matrix, output_columns
from .._model.start import start_value
from .._model.steady import drift
from .._model.subsystem import (
    COUPLINGS,
    DISTURBANCES,
    INPUTS,
    KINDS,
    LIMITS,
    STATES,
    Subsystem,
    is_measured,
    labels,
)
from .._tube.pieces import Source
from .data import Group, Interface, LocalData, Sensors
from .settings import Settings

Term = tuple[Subsystem, int, Array]  # whose signals, of which kind, and their matrix


def local_data(network: Network, name: str, settings: Settings) -> LocalData:
    part = network[name]
    if network.held or needs_expansion(network, part, settings.uses):
        return _expanded_data(network, part, settings)
    terms = [
        (network[other], kind, effect)
        for kind, attribute in enumerate(COUPLINGS)
        for other, effect in getattr(part, attribute).items()
    ]
    if part.disturbance_labels:
        terms.append((part, DISTURBANCES, part.E))
    unknown, columns, measured, operating = [], [np.zeros((len(part.A), 0))], [], []
    for owner, kind, effect in sorted(terms, key=lambda term: (term[1], term[0].name)):
        if kind == DISTURBANCES:
            told = is_measured(owner) & (effect.any(axis=0) | (owner is part))
            columns.append(effect[:, told])
            measured += [owner.disturbance_labels[i] for i in np.flatnonzero(told)]
            operating += list(owner.operating_point[kind][told])
            effect = effect * ~told
        unknown.append((owner, kind, effect))
    states, inputs = (_group(network, part, kind) for kind in (STATES, INPUTS))
    return LocalData(
        name,
        network.dt,
        part.A,
        part.B,
        np.hstack(columns),
        states,
        inputs,
        tuple(measured),
        np.array(operating, dtype=float),
        *_sources(network, unknown),
        settings.well_posed(name, part.A, part.B, part.input_labels),
    )


def _expanded_data(network: Network, part: Subsystem, settings: Settings) -> LocalData:
    expansion = expand(network, part.name, settings.uses, knows_all=False)
    n, rows = len(expansion.keys), len(expansion.room)
    A, B, E, unknown = expansion.split(expansion.motion, n)
    limits, _, _, besides = expansion.split(expansion.limits, rows)
    every = _group(network, part, INPUTS)
    free = np.isin(part.input_labels, expansion.inputs)
    bounded = with_rows(every.limits, every.limits.A[:, free].any(axis=1))
    sensors = _sensors(network, part, expansion, settings)
    interface = Interface(
        added=tuple(expansion.added),
        state_start=np.array([start_value(network, label) for label in part.state_labels]),
        input_labels=part.input_labels,
        input_values=every.operating,
        measured_default=network.operating(expansion.loads),
        drift=np.pad(drift(network, part.name), (0, len(expansion.added))),
        limit_texts=tuple(expansion.limit_texts),
    )
    return LocalData(
        part.name,
        network.dt,
        A,
        B,
        E,
        Group(expansion.labels, expansion.centre, Polytope(limits, expansion.room)),
        Group(
            tuple(expansion.inputs), every.operating[free], Polytope(bounded.A[:, free], bounded.b)
        ),
        tuple(expansion.loads),
        network.centre(expansion.loads),
        *_sources(network, _by_owner(network, unknown, n)),
        settings.expanded(part, expansion).well_posed(part.name, A, B, expansion.inputs),
        reserved=_reach(network, part, besides, rows) / expansion.room if besides else None,
        sensors=sensors,
        interface=interface,
    )


def _group(network: Network, part: Subsystem, kind: int) -> Group:
    own = labels(part, kind)
    centre = network.centre(own) if network.held else part.operating_point[kind]
    return Group(own, centre, shifted(getattr(part, LIMITS[kind]), -centre))


def felt_limits(network: Network, owner: Subsystem, kind: int) -> Group:
    """What a neighbour may count on. Limits on outputs that are states' alone bound those too."""
    group, outputs = _group(network, owner, kind), owner.output_limits
    if kind != STATES or not len(outputs.b):
        return group
    others = [c for s, c in output_columns(network, owner).items() if s not in owner.state_labels]
    others += [path.on_outputs for path in owner._wiring.late]
    pure = ~outputs.A[:, np.any([np.zeros(len(owner.C)), *others], axis=0)].any(axis=1)
    room = outputs.b - outputs.A @ network.centre(owner.output_labels)
    rows = np.vstack([group.limits.A, outputs.A[pure] @ owner.C])
    return replace(group, limits=Polytope(rows, np.append(group.limits.b, room[pure])))


def _by_owner(network: Network, terms: Terms, height: int) -> list[Term]:
    """A term for each subsystem, kind and lag. A past value is within the same limits."""
    places = {(*network.locate(label)[:2], lag) for label, lag in terms}
    return [
        (owner, kind, matrix(terms, [Past(label, lag) for label in labels(owner, kind)], height))
        for owner, kind, lag in sorted(
            places, key=lambda place: (place[1], place[0].name, place[2])
        )
    ]


def _bounded(network: Network, owner: Subsystem, kind: int, effect: Array) -> tuple[Source, Array]:
    group = felt_limits(network, owner, kind)
    limits = _rows_that_matter(group.limits, effect)
    return Source(owner.name, KINDS[kind], group.labels, effect, limits), group.operating


def _sources(network: Network, terms: list[Term]) -> tuple[tuple[Source, ...], tuple[Array, ...]]:
    found: list[tuple[Source, Array]] = []
    for owner, kind, effect in (term for term in terms if term[2].any()):
        if kind == STATES and owner.sensor_labels is not None:
            found += _as_measured(network, owner, effect)
        else:
            found.append(_bounded(network, owner, kind, effect))
    return tuple(source for source, _ in found), tuple(centre for _, centre in found)


def _as_measured(
    network: Network, owner: Subsystem, effect: Array
) -> Iterator[tuple[Source, Array]]:
    """``A_ij x_j = H y_j - H v_j + (A_ij - H C_j) x_j``, of which a message gives the first term.

    That is the whole of the coupling if the sensors read all that is felt, and else the part that
    comes from states which they read one by one.
    """
    sensors, noise, n = owner.sensor_labels or (), owner.noise, len(owner.A)
    assert noise is not None
    terms = expand(network, owner.name, Uses(), knows_all=False).sensors
    own = [Past(label, 0) for label in owner.state_labels]
    C = matrix(terms, own, len(sensors))
    limits, axes = felt_limits(network, owner, STATES).limits, np.eye(len(sensors))
    above, below = (supports(limits, sign * C) + supports(noise, sign * axes) for sign in (1, -1))
    besides = np.any(
        [np.zeros(len(sensors)), *(c for k, c in terms.items() if k not in own)], axis=0
    )
    usable = np.isfinite(above + below) & ~besides
    H, rest = _combination(effect, C * usable[:, None]), np.zeros(effect.shape)
    if H is None:
        H, rest = np.zeros((len(effect), len(sensors))), effect.copy()
        for i in np.flatnonzero(effect.any(axis=0)):
            if (reading := _combination(np.eye(n)[[i]], C * usable[:, None])) is not None:
                H, rest[:, i] = H + effect[:, [i]] @ reading, 0.0
    used = H.any(axis=0)
    box = Polytope(np.vstack([axes[used], -axes[used]]), np.append(above[used], below[used]))
    yield Source(owner.name, "states", sensors, H, box), network.centre(sensors)
    if (supports(noise, np.vstack([H, -H])) > 0).any():
        yield (
            Source(owner.name, "sensors", sensors, -H, _rows_that_matter(noise, H)),
            np.zeros(len(sensors)),
        )
    if rest.any():
        source, centre = _bounded(network, owner, STATES, rest)
        yield source._replace(sent=False), centre


def _combination(wanted: Array, rows: Array) -> Array | None:
    """A matrix `H` with ``H @ rows = wanted``, or None."""
    sizes = np.abs(np.vstack([rows, np.zeros(wanted.shape[1])])).max(axis=0)
    if wanted[:, sizes == 0].any():
        return None
    unit = rows / np.where(sizes > 0, sizes, 1.0)
    lengths = np.abs(unit).max(axis=1, initial=0.0)
    lengths[lengths == 0] = np.inf
    inverse = np.linalg.pinv(unit / lengths[:, None], rtol=tol.RANK)
    inverse[np.abs(inverse) < tol.ROUND_OFF] = 0.0
    H = wanted / np.where(sizes > 0, sizes, 1.0) @ inverse / lengths
    allowed = tol.ROUND_OFF * (np.abs(H) @ np.abs(rows) + np.abs(wanted))
    return H if (np.abs(H @ rows - wanted) <= 100 * allowed).all() else None


def _reach(network: Network, part: Subsystem, terms: Terms, rows: int) -> Array:
    """The most that signals which the controller does not know can add to each limit."""
    total = np.zeros(rows)
    for owner, kind, effect in _by_owner(network, terms, rows):
        reach = supports(felt_limits(network, owner, kind).limits, effect)
        if np.isinf(reach).any():
            read = np.array(labels(owner, kind))[effect[np.isinf(reach)].any(axis=0)].tolist()
            raise ModelError(
                f"Subsystem {part.name!r}: a limited output reads {listed(read)} of "
                f"{owner.name!r}, which has no limits. Use constrain({KINDS[kind]}=...), merge the "
                "two, or use pnp.CooperativeMPC."
            )
        total += reach
    return total


def _sensors(
    network: Network, part: Subsystem, expansion: Expansion, settings: Settings
) -> Sensors | None:
    tracked = tracked_by_sensors(part, expansion, settings)
    if (sensors := part.sensor_labels) is None:
        return None
    assert part.noise is not None
    assert part.initial_error is not None
    C, _, D, unknown = expansion.split(expansion.sensors, len(sensors))
    sources = [_bounded(network, *term)[0] for term in _by_owner(network, unknown, len(sensors))]
    if part.noise.b.any():
        sources.append(Source(part.name, "sensors", sensors, np.eye(len(sensors)), part.noise))
    rows = dict(zip(part.output_labels, part.C, strict=True))
    if not part._wiring.is_realization:
        rows = dict(zip(part.state_labels, np.eye(len(part.A)), strict=True)) | rows
    spare = {label: row for label, row in rows.items() if label not in sensors}
    return Sensors(
        sensors,
        network.centre(sensors),
        C,
        D,
        tuple(sources),
        part.initial_error,
        tracked,
        tuple(spare),
        np.pad(
            np.reshape([*spare.values()], (-1, len(part.A))), [(0, 0), (0, len(expansion.added))]
        ),
    )


def tracked_by_sensors(part: Subsystem, expansion: Expansion, settings: Settings) -> Array:
    """Integral action removes an offset that it can see, so tracked signals must be measured."""
    own = [Past(label, 0) for label in part.state_labels]
    p, count = len(part.output_labels), len(part.sensor_labels or ())
    names = [part.state_labels[i] for i in settings.track]
    names += [part.output_labels[i] for i in settings.track_outputs]
    if not settings.offset_free:
        return np.zeros((len(names), count))
    known = {*expansion.inputs, *expansion.loads}
    keys = [
        k
        for k in dict.fromkeys([*own, *expansion.outputs, *expansion.sensors])
        if k.label not in known
    ]
    wanted = np.vstack(
        [
            np.eye(len(own), len(keys))[list(settings.track)],
            matrix(expansion.outputs, keys, p)[list(settings.track_outputs)],
        ]
    )
    exact = part.sensor_labels is None
    rows = np.eye(len(own), len(keys)) if exact else matrix(expansion.sensors, keys, count)
    result = np.zeros((len(names), len(rows)))
    for i, label in enumerate(names):
        if label in (part.sensor_labels or ()):
            result[i, (part.sensor_labels or ()).index(label)] = 1.0
        elif (found := _combination(wanted[[i]], rows)) is not None:
            result[i] = found
        else:
            raise ModelError(
                f"Subsystem {part.name!r}: offset_free=True cannot see an offset in {label!r}, "
                "which is not measured. Add it to measure(), or leave offset_free out."
            )
    return result


def _rows_that_matter(limits: Polytope, effect: Array) -> Polytope:
    """Without bounds on signals that `effect` ignores: changing those redesigns nothing."""
    involved = limits.A != 0
    if (involved.sum(axis=1) > 1).any():
        return limits
    return with_rows(limits, (involved & effect.any(axis=0)).any(axis=1))

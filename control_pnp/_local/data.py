"""Local data: all that the design of one controller may know."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.polytope import Polytope, factors, shifted, with_rows
from .._model.network import Network
from .._model.subsystem import (
    COUPLINGS,
    DISTURBANCES,
    KINDS,
    LIMITS,
    Subsystem,
    is_measured,
    labels,
)
from .._tube.pieces import Source
from .settings import Settings, Terminal


@dataclass(frozen=True, eq=False)
class Group:
    """Signals of one kind, and their limits as deviations from the operating point."""

    labels: tuple[str, ...]
    operating: Array
    limits: Polytope


@dataclass(frozen=True, eq=False)
class LocalData:
    """``x+ = A x + B u + E d + w``, where `d` is measured and `w` is the sum of the sources."""

    name: str
    dt: float
    A: Array
    B: Array
    E: Array
    states: Group
    inputs: Group
    measured_labels: tuple[str, ...]
    measured_operating: Array
    sources: tuple[Source, ...]
    source_operating: tuple[Array, ...]
    settings: Settings

    @property
    def moves(self) -> bool:
        """Whether the steady state can leave the operating point."""
        return bool(self.settings.track or self.measured_labels)


def local_data(network: Network, name: str, settings: Settings) -> LocalData:
    part = network[name]
    terms = [
        (network[other], kind, matrix)
        for kind, attribute in enumerate(COUPLINGS)
        for other, matrix in getattr(part, attribute).items()
    ]
    if part.disturbance_labels:
        terms.append((part, DISTURBANCES, part.E))
    sources, centres = [], []
    columns, measured, operating = [np.zeros((len(part.A), 0))], [], []
    for owner, kind, matrix in sorted(terms, key=lambda term: (term[1], term[0].name)):
        group = _group(owner, kind)
        if kind == DISTURBANCES:
            told = is_measured(owner) & (matrix.any(axis=0) | (owner is part))
            columns.append(matrix[:, told])
            measured += [group.labels[i] for i in np.flatnonzero(told)]
            operating += list(group.operating[told])
            matrix = matrix * ~told
        if matrix.any():
            limits = _rows_that_matter(group.limits, matrix)
            sources.append(Source(owner.name, KINDS[kind], group.labels, matrix, limits))
            centres.append(group.operating)
    return LocalData(
        name=name,
        dt=network.dt,
        A=part.A,
        B=part.B,
        E=np.hstack(columns),
        states=_group(part, 0),
        inputs=_group(part, 1),
        measured_labels=tuple(measured),
        measured_operating=np.array(operating, dtype=float),
        sources=tuple(sources),
        source_operating=tuple(centres),
        settings=settings,
    )


def _group(part: Subsystem, kind: int) -> Group:
    centre = part.operating_point[kind]
    return Group(labels(part, kind), centre, shifted(getattr(part, LIMITS[kind]), -centre))


def _rows_that_matter(limits: Polytope, matrix: Array) -> Polytope:
    """Without bounds on signals that `matrix` ignores: changing those redesigns nothing."""
    involved = limits.A != 0
    if (involved.sum(axis=1) > 1).any():
        return limits
    keep = (involved & matrix.any(axis=0)).any(axis=1)
    return with_rows(limits, keep)


def covers(old: LocalData, new: LocalData) -> bool:
    """Whether a design for `old` holds for `new`: all is the same but that sources may be gone.

    Labels play no part, nor does it matter which subsystem lists a disturbance.
    """
    return (
        same(_own_numbers(old), _own_numbers(new))
        and _is_among(_terms(new), _terms(old))
        and _is_among(_loads(new), _loads(old))
        and _is_among(_loads(old), _loads(new))
    )


def relabelled(old: LocalData, new: LocalData) -> LocalData:
    """`old`, which covers `new`, under the labels that `new` has; itself if they are the same."""
    labels = {(s.owner, s.kind): s.labels for s in new.sources if s.kind != "disturbances"}
    sources = tuple(s._replace(labels=labels.get((s.owner, s.kind), s.labels)) for s in old.sources)
    result = replace(new, sources=sources, source_operating=old.source_operating)
    return old if same(old, result) else result


def _own_numbers(data: LocalData) -> tuple[Any, ...]:
    groups = ((group.operating, group.limits) for group in (data.states, data.inputs))
    return data.dt, data.A, data.B, *groups, data.moves, data.settings


def _terms(data: LocalData) -> list[tuple[Any, ...]]:
    """The sources, with disturbances one by one and without their owner."""
    terms: list[tuple[Any, ...]] = []
    for source, operating in zip(data.sources, data.source_operating, strict=True):
        if source.kind != "disturbances":
            terms.append((source.owner, source.kind, source.matrix, source.limits, operating))
            continue
        for columns, limits in factors(source.limits):
            if source.matrix[:, columns].any():
                terms.append((source.matrix[:, columns], limits, operating[columns]))
    return terms


def _loads(data: LocalData) -> list[tuple[Any, ...]]:
    """Each measured disturbance that has an effect."""
    pairs = zip(data.E.T, data.measured_operating, strict=True)
    return [(effect, float(operating)) for effect, operating in pairs if effect.any()]


def _is_among(some: list[Any], every: list[Any]) -> bool:
    """Whether each of `some` has its own equal in `every`."""
    left = list(every)
    for item in some:
        place = next((i for i, other in enumerate(left) if same(other, item)), None)
        if place is None:
            return False
        del left[place]
    return True


def same(first: Any, second: Any) -> bool:
    """Equality through dataclasses and tuples, with arrays equal up to round-off."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        if first.shape != second.shape:
            return False
        return bool((np.abs(first - second) <= tol.SOLVER * np.abs(first)).all())
    if is_dataclass(first):
        return all(same(getattr(first, f.name), getattr(second, f.name)) for f in fields(first))
    if isinstance(first, Polytope | Terminal):
        return same(tuple(vars(first).values()), tuple(vars(second).values()))
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return bool(first == second)

"""Local data: all that the design of one controller may know."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.polytope import Polytope, shifted, with_rows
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
    """Whether a design for `old` holds for `new`: all is the same but that sources may be gone."""
    had = {source[:2]: i for i, source in enumerate(old.sources)}
    if any(source[:2] not in had for source in new.sources):
        return False
    kept = [had[source[:2]] for source in new.sources]
    sources = tuple(old.sources[i] for i in kept)
    centres = tuple(old.source_operating[i] for i in kept)
    return same(replace(old, sources=sources, source_operating=centres), new)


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

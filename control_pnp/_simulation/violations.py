"""Limits that a run exceeded."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.polytope import describe, unit
from .._model.assembly import limit_rows
from .._model.network import Network
from .._model.subsystem import INPUTS, LIMITS, labels, rate_labels


class Violation(NamedTuple):
    """One limit that a simulation exceeded.

    Examples
    --------
    >>> plant = pnp.examples.two_trucks().sample(0.1)
    >>> ctrl = pnp.CentralizedMPC(plant, Q=10, R=1, horizon=25)
    >>> ctrl.simulate(1, [0, 0, 0, 2.5]).violations
    [Violation(subsystem='truck2', limit='v2 <= 2', time=0.0, excess=0.5, points=1)]
    """

    subsystem: str
    """Whose limit it is."""
    limit: str
    """The limit, as an inequality."""
    time: float
    """When the excess was greatest."""
    excess: float
    """The greatest excess, in the units of the inequality."""
    points: int
    """At how many time points it was exceeded."""


def violations(network: Network, kind: int, time: Array, values: Array) -> list[Violation]:
    """Of the limits on the states, on the inputs or on the disturbances."""
    rows, signals = limit_rows(network, kind), network.signals[kind]
    room = rows.b - rows.A @ signals.moved(network.held).operating
    found = []
    for i, excess in _excesses(rows.A, rows.b, room, values):
        name, row = rows.origins[i]
        normal = getattr(network[name], LIMITS[kind]).A[row]
        found.append(_violation(name, normal, rows.b[i], labels(network[name], kind), time, excess))
    return found


def other_violations(
    network: Network, time: Array, signal: Callable[[str], Array], rates: Array, noise: Array
) -> list[Violation]:
    """Of the limits on outputs, on mixed and shared signals, on `rates` and on the `noise`."""
    found = []
    for name, part in network.parts.items():
        shared = [(limit.labels, limit.polytope) for limit in network.answers_for(name)]
        checks = [
            (limits, own, np.array(list(map(signal, own))), _centre(network, own))
            for own, limits in ((part.output_labels, part.output_limits), part._mixed, *shared)
            if len(limits.b)
        ]
        if len(part.input_rates.b):
            own = rate_labels(part)
            checks.append(
                (part.input_rates, own, rates[network.signals[INPUTS].of[name]], np.zeros(len(own)))
            )
        if part.noise and part.sensor_labels:
            own = tuple(f"noise on {label}" for label in part.sensor_labels)
            checks.append((part.noise, own, noise[network.readings.of[name]], np.zeros(len(own))))
        for limits, own, values, centre in checks:
            A, b = sparse.csr_array(limits.A), limits.b
            for i, excess in _excesses(A, b, b - A @ centre, values):
                found.append(_violation(name, limits.A[i], b[i], own, time, excess))
    return found


def _centre(network: Network, some: Sequence[str]) -> Array:
    here = (label in network.owners or label in network.outputs.position for label in some)
    return np.array(
        [network.centre([s])[0] if found else 0.0 for s, found in zip(some, here, strict=True)]
    )


def _excesses(A: sparse.csr_array, b: Array, room: Array, values: Array) -> list[tuple[int, Array]]:
    """Each row that is exceeded by more than round-off, with its excess wherever it is."""
    excess = np.nan_to_num(A @ values - b[:, None], nan=-np.inf)
    exceeded = excess > (tol.VIOLATION * np.abs(room) + tol.ROUND_OFF * np.abs(b))[:, None]
    return [
        (i, np.where(exceeded[i], excess[i], 0.0))
        for i in np.flatnonzero(exceeded.any(axis=1)).tolist()
    ]


def _violation(
    name: str, normal: Array, bound: float, over: Sequence[str], time: Array, excess: Array
) -> Violation:
    worst = int(np.argmax(excess))
    amount, points = float(excess[worst] / unit(normal)), int(np.count_nonzero(excess))
    return Violation(name, describe(normal, bound, over), float(time[worst]), amount, points)

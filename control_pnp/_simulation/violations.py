"""Limits that a run exceeded."""

from typing import NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.polytope import describe, unit
from .._model.assembly import limit_rows
from .._model.network import Network
from .._model.subsystem import LIMITS, labels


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
    rows = limit_rows(network, kind)
    room = rows.b - rows.A @ network.signals[kind].operating
    excess = np.nan_to_num(rows.A @ values - rows.b[:, None], nan=-np.inf)
    exceeded = excess > (tol.VIOLATION * room + tol.ROUND_OFF * np.abs(rows.b))[:, None]
    found = []
    for i in np.flatnonzero(exceeded.any(axis=1)):
        name, row = rows.origins[i]
        normal, worst = getattr(network[name], LIMITS[kind]).A[row], np.argmax(excess[i])
        limit = describe(normal, rows.b[i], labels(network[name], kind))
        amount = float(excess[i, worst] / unit(normal))
        found.append(Violation(name, limit, float(time[worst]), amount, int(exceeded[i].sum())))
    return found

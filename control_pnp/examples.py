"""The report's three plants, in continuous time and with their limits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from . import Link, ModelError, PnPDecomposition, Subsystem

__all__ = [
    "POWER_DESIGN",
    "mass_array",
    "power_area",
    "power_loads",
    "power_network",
    "tie_line",
    "tie_line_flow",
    "two_trucks",
]

POWER_DESIGN: Mapping[str, Any] = MappingProxyType(
    {"Q": (500, 0.01, 0.01, 10), "R": 10, "horizon": 15, "track": (0,)}
)
"""The report's tuning of the power network at ``Ts = 1``, as arguments for ``design``."""

_Key = TypeVar("_Key")
_Entry = TypeVar("_Entry")


class _Area(NamedTuple):
    """A generation area of the HYCON2 benchmark."""

    inertia: float  # H
    droop: float  # R
    damping: float  # D
    turbine_time: float
    governor_time: float
    power_limit: float  # on the power reference; it is assumed


_AREAS = {
    1: _Area(12, 0.05, 0.7, 0.65, 0.1, 0.5),
    2: _Area(10, 0.0625, 0.9, 0.4, 0.1, 0.65),
    3: _Area(8, 0.08, 0.9, 0.3, 0.1, 0.65),
    4: _Area(8, 0.08, 0.7, 0.6, 0.1, 0.55),
    5: _Area(10, 0.05, 0.86, 0.8, 0.15, 0.5),
}
# By pair of areas: the power on their tie-line for each radian between their angles.
_TIES: dict[tuple[int, ...], float] = {(1, 2): 4, (2, 3): 2, (3, 4): 2, (2, 5): 3, (4, 5): 3}
# By scenario and area: each time, with the load's new level.
_LOADS: dict[int, dict[int, dict[int, float]]] = {
    1: {1: {5: 0.15}, 2: {15: -0.15}, 3: {20: 0.12, 40: -0.12}, 4: {40: 0.28}},
    2: {
        1: {5: 0.10, 20: -0.22},
        2: {15: -0.16, 20: 0.12},
        3: {20: -0.10, 30: 0.10},
        4: {40: 0.08},
        5: {40: -0.10},
    },
    3: {1: {5: 0.12}, 2: {15: -0.15, 40: 0.15}, 3: {40: 0.13}, 5: {20: 0.20, 40: -0.20}},
}


def two_trucks() -> PnPDecomposition:
    """Trucks of 2 kg and 4 kg, joined by a spring and a damper. The report samples at 0.1 s.

    Examples
    --------
    >>> pnp.examples.two_trucks().state_labels
    ['p1', 'v1', 'p2', 'v2']
    """
    trucks = [
        Subsystem(
            f"truck{i}",
            [[0, 1], [0, 0]],
            [0, 100 / mass],
            states=[f"p{i}", f"v{i}"],
            inputs=[f"f{i}"],
        )
        for i, mass in ((1, 2), (2, 4))
    ]
    hitch = Link("truck1", "truck2", gains=([0, 1 / 2], [0, 1 / 4]), outputs=([0.4, 0.3],) * 2)
    plant = PnPDecomposition.from_subsystems(trucks, links=[hitch])
    return plant.constrain(states=([-4.5, -2], [4.5, 2]), inputs=(-1.5, 1.5))


def power_area(number: int) -> Subsystem:
    """Generation area 1 to 5, without its tie-lines.

    Its states are the angle, the frequency, the mechanical power and the valve position. Its
    input is the power reference, and its load is a measured disturbance.

    Examples
    --------
    >>> pnp.examples.power_area(5).state_labels
    ('theta5', 'omega5', 'Pm5', 'Pv5')
    """
    H, R, D, turbine, governor, power_limit = _look_up(_AREAS, number, "area")
    A: list[list[float]] = [
        [0, 1, 0, 0],
        [0, -D / (2 * H), 1 / (2 * H), 0],
        [0, 0, -1 / turbine, 1 / turbine],
        [0, -1 / (R * governor), 0, -1 / governor],
    ]
    state_limit = np.array([0.1, np.inf, np.inf, np.inf])
    return Subsystem(
        f"area{number}",
        A,
        [0, 0, 0, 1 / governor],
        E=[0, -1 / (2 * H), 0, 0],
        states=[f"{state}{number}" for state in ("theta", "omega", "Pm", "Pv")],
        inputs=[f"Pref{number}"],
        disturbances=[f"PL{number}"],
        state_limits=(-state_limit, state_limit),
        input_limits=(-power_limit, power_limit),
    )


def tie_line(first: int, second: int) -> Link:
    """The benchmark's tie-line between two areas.

    Examples
    --------
    >>> pnp.examples.tie_line(4, 5)
    <Link 'area4' - 'area5'>
    """
    slope = _look_up(_TIES, tuple(sorted((first, second))), "tie-line")
    gains = [[0, 1 / (2 * _AREAS[area].inertia), 0, 0] for area in (first, second)]
    return Link(f"area{first}", f"area{second}", gains, outputs=([slope, 0, 0, 0],) * 2)


def power_network(scenario: int = 1) -> PnPDecomposition:
    """Areas 1 to 4 (scenario 1), all five (2), or all but area 4 (3). The report samples at 1 s.

    Examples
    --------
    >>> pnp.examples.power_network(3).names
    ['area1', 'area2', 'area3', 'area5']
    """
    areas = _look_up(_LOADS, scenario, "scenario")
    ties = [tie_line(i, j) for i, j in _TIES if i in areas and j in areas]
    return PnPDecomposition.from_subsystems(map(power_area, areas), links=ties)


def power_loads(scenario: int = 1) -> dict[str, Callable[[float], float]]:
    """A scenario's loads as functions of time, for ``simulate(disturbances=...)``.

    Examples
    --------
    >>> load = pnp.examples.power_loads(1)["PL3"]
    >>> load(0), load(20), load(99)
    (0.0, 0.12, -0.12)
    """

    def load(steps: dict[int, float]) -> Callable[[float], float]:
        def level_at(t: float) -> float:
            reached = [level for time, level in steps.items() if round(t, 9) >= time]
            return reached[-1] if reached else 0.0

        return level_at

    return {
        f"PL{area}": load(steps) for area, steps in _look_up(_LOADS, scenario, "scenario").items()
    }


def tie_line_flow(response: ct.TimeResponseData) -> float:
    """The report's Phi: the mean over time of the power on all tie-lines, each counted once.

    Examples
    --------
    >>> plant = pnp.examples.power_network(1).sample(1)
    >>> ctrl = pnp.CentralizedMPC(plant, **pnp.examples.POWER_DESIGN, terminal="zero")
    >>> response = ctrl.simulate(99, disturbances=pnp.examples.power_loads(1))
    >>> round(pnp.examples.tie_line_flow(response), 4)
    0.0028
    """
    angles = {
        i: np.asarray(response.outputs[f"theta{i}"])
        for i in _AREAS
        if f"theta{i}" in response.output_labels
    }
    flows = [
        slope * np.abs(angles[i] - angles[j])
        for (i, j), slope in _TIES.items()
        if i in angles and j in angles
    ]
    if not flows:
        raise ModelError("The response has no two tied areas. Simulate a power_network.")
    return float(np.nansum(flows, axis=0).mean())


def mass_array(
    rows: int, cols: int, seed: int = 0, *, masses: ArrayLike | None = None
) -> PnPDecomposition:
    """A grid of masses in a plane, tied by springs and dampers. The report samples at 0.2 s.

    The mass ``m_<row>_<col>`` has the states ``x``, ``vx``, ``y``, ``vy`` and the inputs ``fx``
    and ``fy``. Neighbours in a row act on ``x``, and those in a column on ``y``.

    Parameters
    ----------
    rows, cols : int
        The size of the grid.
    seed : int
        For the masses, from 5 to 10 kg, and the input limits, from 1 to 1.5.
    masses : array_like, optional
        Masses to use instead of random ones, broadcast to ``(rows, cols)``.

    Examples
    --------
    >>> pnp.examples.mass_array(3, 3).predecessors("m_0_0")
    ['m_0_1', 'm_1_0']
    """
    if not all(isinstance(size, int | np.integer) and size > 0 for size in (rows, cols)):
        raise ModelError(f"The grid is {rows!r} by {cols!r}. Give two whole numbers above zero.")
    random = np.random.default_rng(seed)
    mass, force = random.uniform(5, 10, (rows, cols)), random.uniform(1, 1.5, (rows, cols))
    mass = mass if masses is None else np.broadcast_to(masses, (rows, cols))
    A, B = np.kron(np.eye(2), [[0, 1], [0, 0]]), np.kron(np.eye(2), [[0], [1]])
    state_limit = np.array([1.5, 0.8, 1.5, 0.8])
    parts, links = [], []
    for i, j in np.ndindex(rows, cols):
        parts.append(
            Subsystem(
                f"m_{i}_{j}",
                A,
                B * 100 / mass[i, j],
                states=[f"{state}_{i}_{j}" for state in ("x", "vx", "y", "vy")],
                inputs=[f"fx_{i}_{j}", f"fy_{i}_{j}"],
                state_limits=(-state_limit, state_limit),
                input_limits=(-force[i, j], force[i, j]),
            )
        )
        for axis, (next_i, next_j) in enumerate([(i, j + 1), (i + 1, j)]):
            if next_i < rows and next_j < cols:
                gains = B[:, axis] / mass[i, j], B[:, axis] / mass[next_i, next_j]
                spring_and_damper = np.kron(np.eye(2)[axis], [0.5, 0.5])
                links.append(
                    Link(f"m_{i}_{j}", f"m_{next_i}_{next_j}", gains, (spring_and_damper,) * 2)
                )
    return PnPDecomposition.from_subsystems(parts, links=links)


def _look_up(table: Mapping[_Key, _Entry], key: _Key, what: str) -> _Entry:
    if key not in list(table):
        raise ModelError(f"There is no {what} {key!r}. Choose from {list(table)}.")
    return table[key]

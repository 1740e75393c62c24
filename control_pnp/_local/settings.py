"""The tuning of one local controller."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import (
    Array,
    as_array,
    as_choice,
    as_count,
    as_list,
    as_matrix,
    as_positive,
    as_weight,
    frozen,
    is_index,
    listed,
)
from .._base.errors import ModelError
from .._base.polytope import Polytope
from .._model.limits import as_polytope
from .._model.subsystem import STATES, Subsystem, read_limits


class Terminal:
    """Terminal ingredients of your own, which the design checks against Assumption 4.

    Parameters
    ----------
    K : array_like
        The terminal law ``u = -K x``, with the sign that `control.dlqr` uses.
    P : array_like
        The terminal cost ``x'Px``. It must fall by at least the stage cost under that law.
    region : set, optional
        The terminal set, in absolute units. It must be invariant under the law and lie within
        the tightened limits. By default, the largest such set.

    Attributes
    ----------
    K, P : ndarray
        As given.
    region : Polytope or None
        As given.

    Examples
    --------
    >>> plant = pnp.examples.two_trucks().sample(0.1)
    >>> K, P, _ = ct.dlqr(plant["truck1"].A, plant["truck1"].B, 20 * np.eye(2), 2)
    >>> own = {"truck1": pnp.Terminal(K, P)}
    >>> bool(plant.design(Q=10, R=1, horizon=25, terminal=own).verify())
    True
    """

    def __init__(self, K: Any, P: Any, region: Any = None) -> None:
        self.K = frozen(as_array(K, "Terminal: K"))
        self.P = frozen(as_array(P, "Terminal: P"))
        labels = [f"x[{i}]" for i in range(np.atleast_2d(self.K).shape[1])]
        self.region = None if region is None else as_polytope(region, labels, "Terminal: region")

    def __repr__(self) -> str:
        return f"Terminal(K={self.K.tolist()}, P={self.P.tolist()}, region={self.region!r})"


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `design`, checked and made explicit for one subsystem."""

    Q: Array
    R: Array
    horizon: int
    terminal: str | Terminal
    track: tuple[int, ...]
    offset_free: bool
    on_infeasible: str
    tube: str
    tube_steps: int | None
    tube_share: float | None
    tube_Q: Array
    tube_R: Array
    omega: float | None


DEFAULTS: dict[str, Any] = {
    "terminal": "lqr",
    "track": None,
    "offset_free": False,
    "on_infeasible": "raise",
    "tube": "shaped",
    "tube_steps": None,
    "tube_share": None,
    "tube_Q": None,
    "tube_R": None,
    "omega": None,
}
REQUIRED = ("Q", "R", "horizon")


def read_settings(part: Subsystem, given: Mapping[str, Any]) -> Settings:
    who = f"Subsystem {part.name!r}"
    values = DEFAULTS | {key: value for key, value in given.items() if value is not None}
    if not part.input_labels:
        values["R"] = 1.0
    for key in REQUIRED:
        if key not in values:
            raise ModelError(f"{who} has no {key}. Give one value for all, or add it to the dict.")

    def optional(key: str, read: Any, *arguments: Any) -> Any:
        return None if values[key] is None else read(values[key], f"{who}: {key}", *arguments)

    def weight(key: str, default: Any = None) -> Array:
        if values[key] is None:
            return default
        is_input = key.endswith("R")
        labels = part.input_labels if is_input else part.state_labels
        return as_weight(values[key], f"{who}: {key}", labels, definite=is_input)

    if not isinstance(values["offset_free"], bool | np.bool_):
        raise ModelError(f"{who}: offset_free is {values['offset_free']!r}. Give True or False.")
    Q, R = weight("Q"), weight("R")
    return Settings(
        Q=Q,
        R=R,
        horizon=optional("horizon", as_count, tol.MOST_HORIZON),
        terminal=_read_terminal(part, values["terminal"]),
        track=state_indices(part.state_labels, values["track"], f"{who}: track"),
        offset_free=bool(values["offset_free"]),
        on_infeasible=optional("on_infeasible", as_choice, ("raise", "recover")),
        tube=optional("tube", as_choice, ("shaped", "smallest", "report")),
        tube_steps=optional("tube_steps", as_count, tol.MOST_STEPS),
        tube_share=optional("tube_share", _within, 0.0, tol.GREATEST_SHARE),
        tube_Q=weight("tube_Q", Q),
        tube_R=weight("tube_R", R),
        omega=optional("omega", _within, tol.LEAST_OMEGA, 1.0),
    )


def _within(value: Any, what: str, least: float, most: float) -> float:
    number = as_positive(value, what)
    if not least <= number <= most:
        raise ModelError(f"{what} is {number:g}. Give a fraction from {least:g} to {most:g}.")
    return number


def _read_terminal(part: Subsystem, value: Any) -> str | Terminal:
    what = f"Subsystem {part.name!r}: terminal"
    if not isinstance(value, Terminal):
        if isinstance(value, str) and value in ("lqr", "zero"):
            return value
        raise ModelError(f"{what} is {value!r:.60}. Give 'lqr', 'zero' or pnp.Terminal(K, P).")
    n, m = part.B.shape
    region: Polytope | None = None
    if value.region is not None:
        region = read_limits(part, value.region, STATES)
    return Terminal(
        as_matrix(value.K, f"{what} K", m, n) if m else np.zeros((0, n)),
        as_weight(value.P, f"{what} P", part.state_labels, definite=False),
        region,
    )


def state_indices(labels: Sequence[str], value: Any, what: str) -> tuple[int, ...]:
    """Distinct states, from labels or indices."""
    indices = []
    for item in as_list(value):
        if isinstance(item, str) and item in labels:
            indices.append(labels.index(item))
        elif is_index(item) and -len(labels) <= item < len(labels):
            indices.append(int(item) % len(labels))
        else:
            raise ModelError(
                f"{what} has {item!r}. Use the labels {listed(labels)}, "
                f"or indices below {len(labels)}."
            )
    return tuple(dict.fromkeys(indices))

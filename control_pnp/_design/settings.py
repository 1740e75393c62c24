"""The tuning of one local controller."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import (
    Array,
    Indices,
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
from .._base.names import spelt_out
from .._base.polytope import Polytope
from .._base.types import Matrix, Set
from .._model.expansion import Expansion, Uses
from .._model.limits import as_polytope, tidy
from .._model.sizes import definite_input_weight
from .._model.subsystem import Subsystem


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

    def __init__(self, K: Matrix, P: Matrix, region: Set | None = None) -> None:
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
    # What `expanded` turns into weights on states, and into tracked states.
    R_rate: Array | None = None
    output_Q: Array | None = None
    tube_output_Q: Array | None = None
    track_outputs: tuple[int, ...] = ()

    @property
    def uses(self) -> Uses:
        def places(*weights: Array | None) -> list[int]:
            found = (np.flatnonzero(np.diag(W)).tolist() for W in weights if W is not None)
            return sorted({i for own in found for i in own})

        weighted = places(self.output_Q, self.tube_output_Q)
        return Uses(self.track_outputs, weighted, places(self.R_rate))

    def expanded(self, part: Subsystem, expansion: Expansion) -> "Settings":
        """The same tuning for the subsystem with its added states, and without pinned inputs."""
        added = len(expansion.added)
        free = [part.input_labels.index(label) for label in expansion.inputs]
        if isinstance(self.terminal, Terminal) and (added or len(free) < len(self.R)):
            raise ModelError(
                f"Subsystem {part.name!r}: a Terminal is over the plant's own states and inputs, "
                "and dead times, rates, outputs or a pinned input change those. Use 'lqr'."
            )

        def on_states(Q: Array, output_Q: Array | None) -> Array:
            total = np.pad(Q, (0, added))
            for rows, W in ((expansion.output_rows, output_Q), (expansion.move_rows, self.R_rate)):
                total = total if W is None else total + rows.T @ W @ rows
            return total

        Q, R = on_states(self.Q, self.output_Q), self.R[np.ix_(free, free)]
        same_Q = self.tube_Q is self.Q and self.tube_output_Q is self.output_Q
        tracked = (expansion.labels.index(part.output_labels[i]) for i in self.track_outputs)
        return replace(
            self,
            Q=Q,
            R=R,
            tube_Q=Q if same_Q else on_states(self.tube_Q, self.tube_output_Q),
            tube_R=R if self.tube_R is self.R else self.tube_R[np.ix_(free, free)],
            track=(*self.track, *tracked),
            R_rate=None,
            output_Q=None,
            tube_output_Q=None,
            track_outputs=(),
        )

    def reduced(self, kept: Indices) -> "Settings":
        """The same tuning for some of the states, which include all that it mentions."""
        Q = self.Q[np.ix_(kept, kept)]
        tube_Q = Q if self.tube_Q is self.Q else self.tube_Q[np.ix_(kept, kept)]
        return replace(self, Q=Q, tube_Q=tube_Q, track=tuple(map(kept.tolist().index, self.track)))

    def seen(self, limits: Array) -> Array:
        """Rows for all of the state that is weighted, tracked, or in the `limits`."""
        return np.vstack([self.Q, self.tube_Q, np.eye(len(self.Q))[list(self.track)], limits])

    def well_posed(self, name: str, A: Array, B: Array, inputs: Sequence[str]) -> "Settings":
        """With a definite weight on the inputs, which may be a mere trace."""
        R = definite_input_weight(A, B, self.Q, self.R)
        same = self.tube_R is self.R and self.tube_Q is self.Q
        tube_R = R if same else definite_input_weight(A, B, self.tube_Q, self.tube_R)
        if R is None or tube_R is None:
            key, weight = ("R", self.R) if R is None else ("tube_R", self.tube_R)
            free = [label for label, w in zip(inputs, np.diag(weight), strict=True) if not w]
            raise ModelError(
                f"Subsystem {name!r}: {key} is not positive definite, and some use of "
                f"{listed(free or inputs)} moves nothing that is weighted, so none is best. "
                f"Give it a weight in {key} or R_rate."
            )
        return self if R is self.R and tube_R is self.tube_R else replace(self, R=R, tube_R=tube_R)


class LabelledWeight(NamedTuple):
    """A weight that was given by label, by place: on states or inputs, and on outputs."""

    own: Array
    outputs: Array


DEFAULTS: dict[str, Any] = {
    "R_rate": None,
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

    def weights(key: str, default: Any = (None, None)) -> tuple[Any, Array | None]:
        """On the states or inputs, and on the outputs."""
        value, what = values[key], f"{who}: {key}"
        if value is None:
            return default
        labels = part.state_labels if key.endswith("Q") else part.input_labels
        if key.endswith("Q") and weighs_outputs(part, value):
            value = LabelledWeight(np.zeros(len(labels)), value)
        if not isinstance(value, LabelledWeight):
            return as_weight(value, what, labels), None
        on_outputs = (
            as_weight(value.outputs, what, part.output_labels) if np.any(value.outputs) else None
        )
        return as_weight(value.own, what, labels), on_outputs

    if not isinstance(values["offset_free"], bool | np.bool_):
        raise ModelError(f"{who}: offset_free is {values['offset_free']!r}. Give True or False.")
    (Q, output_Q), R = weights("Q"), weights("R")[0]
    tube_Q, tube_output_Q = weights("tube_Q", (Q, output_Q))
    track, track_outputs = tracked_places(part, values["track"])
    return Settings(
        Q=Q,
        R=R,
        R_rate=weights("R_rate")[0] if part.input_labels else None,
        output_Q=output_Q,
        tube_output_Q=tube_output_Q,
        track_outputs=track_outputs,
        horizon=optional("horizon", as_count, tol.MOST_HORIZON),
        terminal=_read_terminal(part, values["terminal"]),
        track=track,
        offset_free=bool(values["offset_free"]),
        on_infeasible=optional("on_infeasible", as_choice, ("raise", "recover")),
        tube=optional("tube", as_choice, ("shaped", "smallest", "report")),
        tube_steps=optional("tube_steps", as_count, tol.MOST_STEPS),
        tube_share=optional("tube_share", _within, 0.0, tol.GREATEST_SHARE),
        tube_Q=tube_Q,
        tube_R=weights("tube_R", (R, None))[0],
        omega=optional("omega", _within, tol.LEAST_OMEGA, 1.0),
    )


def weighs_outputs(part: Subsystem, value: Any) -> bool:
    """A plain `Q` is on the states, but those of a transfer function mean nothing to its user."""
    return part._wiring.is_realization and not isinstance(value, LabelledWeight)


def tracked_places(part: Subsystem, value: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The tracked states and outputs. An index counts states, or a transfer function's outputs."""
    states, outputs, what = part.state_labels, part.output_labels, f"Subsystem {part.name!r}: track"
    items = spelt_out(as_list(value), states + outputs)
    is_output = [
        item in outputs if isinstance(item, str) else part._wiring.is_realization for item in items
    ]
    return (
        state_indices(
            states, [i for i, flag in zip(items, is_output, strict=True) if not flag], what
        ),
        state_indices(outputs, [i for i, flag in zip(items, is_output, strict=True) if flag], what),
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
        region = _read_region(part, value.region, what)
    return Terminal(
        as_matrix(value.K, f"{what} K", m, n) if m else np.zeros((0, n)),
        as_weight(value.P, f"{what} P", part.state_labels),
        region,
    )


def _read_region(part: Subsystem, region: Polytope, what: str) -> Polytope:
    return tidy(as_polytope(region, part.state_labels, f"{what} region"), what)


def state_indices(labels: Sequence[str], value: Any, what: str) -> tuple[int, ...]:
    """Distinct states, from labels or indices."""
    indices = []
    for item in spelt_out(as_list(value), labels):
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

"""Reading limits from the forms that users give them in."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from .._base import tolerances as tol
from .._base.arrays import Array, as_array, as_vector, in_order, listed
from .._base.errors import ModelError
from .._base.labelled import by_label
from .._base.polytope import Polytope, describe, everything

_FORMS = "Give (lower, upper), a pnp.Polytope, a linear constraint, or a list of these."


class Rule(NamedTuple):
    """``lower <= A @ signals <= upper``, where an `A` of None is the identity."""

    A: Any
    lower: Any
    upper: Any
    stacked: bool = False  # from `control.optimal`, which writes over states and inputs together


def constraints(value: Any, what: str) -> list[Rule]:
    if isinstance(value, Rule):
        return [value]
    if isinstance(value, Polytope):
        return [Rule(value.A, -np.inf, value.b)]
    if isinstance(value, optimize.LinearConstraint):
        return [Rule(value.A, value.lb, value.ub)]
    if isinstance(value, optimize.Bounds):
        return [Rule(None, np.squeeze(value.lb), np.squeeze(value.ub))]
    if isinstance(value, optimize.NonlinearConstraint):
        value = (optimize.NonlinearConstraint,)
    if isinstance(value, np.ndarray) and value.ndim and len(value) == 2:
        value = tuple(value)
    if not isinstance(value, tuple | list):
        raise ModelError(f"{what}: {value!r:.60} is not a set. {_FORMS}")
    if len(value) and value[0] is optimize.NonlinearConstraint:
        raise ModelError(f"{what}: nonlinear and output constraints are not supported. {_FORMS}")
    if len(value) == 4 and value[0] is optimize.LinearConstraint:
        return [Rule(value[1], value[2], value[3], stacked=True)]
    # A list of tuples is a list of sets; any other pair is (lower, upper).
    nested = isinstance(value, list) and all(isinstance(item, tuple) for item in value)
    if len(value) == 2 and not nested and not any(map(_is_set, value)):
        return [Rule(None, value[0], value[1])]
    if isinstance(value, list) and len(value) > 1 and nested and all(map(_is_range, value)):
        raise ModelError(
            f"{what}: {value!r:.60} could be a range for each signal, or (lower, upper). "
            "Give one tuple: ([lower, ...], [upper, ...])."
        )
    return [rule for item in value for rule in constraints(item, what)]


def _is_set(value: Any) -> bool:
    kinds = Polytope | optimize.LinearConstraint | optimize.Bounds | optimize.NonlinearConstraint
    is_tagged = isinstance(value, tuple) and len(value) > 0 and isinstance(value[0], type)
    return isinstance(value, kinds) or is_tagged


def _is_range(value: tuple[Any, ...]) -> bool:
    return len(value) == 2 and all(item is None or np.isscalar(item) for item in value)


def width(rule: Rule, what: str) -> int | None:
    """How many signals a rule is written for; None if it fits any number."""
    A, lower, upper, _ = rule
    if A is not None:
        return A.shape[1] if sparse.issparse(A) else np.atleast_2d(as_array(A, what)).shape[1]
    sizes = [_size(side, what) for side in (lower, upper) if np.iterable(side)]
    return max(sizes, default=None)


def _size(side: Any, what: str) -> int:
    keyed = by_label(side)
    return len(keyed) if isinstance(keyed, Mapping) else _bound(side, 0, (), what).size


def _bound(value: Any, absent: float, labels: Sequence[str], what: str) -> Array:
    if isinstance(value := by_label(value, labels), Mapping):
        value = in_order(dict.fromkeys(labels) | dict(value), what, labels)
    if isinstance(value, list | tuple):
        value = [absent if item is None else item for item in value]
    return as_array(absent if value is None else value, what, finite=False)


def ranges(rule: Rule, labels: Sequence[str], what: str) -> tuple[Array, Array]:
    """The checked lower and upper bounds of a rule whose rows are called `labels`."""
    lower = _bound(rule.lower, -np.inf, labels, what)
    upper = _bound(rule.upper, np.inf, labels, what)
    lower = as_vector(lower, f"{what}: the lower bound", labels, finite=False)
    upper = as_vector(upper, f"{what}: the upper bound", labels, finite=False)
    for i in np.flatnonzero(lower > upper).tolist():
        raise ModelError(
            f"{what}: the lower bound {lower[i]:g} of {labels[i]!r} is above the upper bound "
            f"{upper[i]:g}. Give (lower, upper) in that order."
        )
    lower[lower <= -tol.NO_LIMIT], upper[upper >= tol.NO_LIMIT] = -np.inf, np.inf
    return lower, upper


def own_columns(A: Any, columns: Sequence[int], what: str) -> Any:
    """The given columns of a constraint over states and inputs together."""
    own = A[:, list(columns)]
    if (own != 0).sum() != (A != 0).sum():
        raise ModelError(
            f"{what}: the constraint also involves other kinds of signal. Give state limits as "
            "states= and input limits as inputs=; one row cannot mix the two."
        )
    return own


def as_limits(
    value: Any, labels: Sequence[str], centre: Array, what: str, stack: Sequence[int], kind: int
) -> Polytope:
    """One subsystem's limits on the signals `labels`, which must hold `centre`.

    `stack` is the number of its states, inputs and disturbances, and `kind` says which of the
    three these are: `control.optimal` writes constraints over them stacked.
    """
    if value is None or not labels:
        return everything(len(labels))
    given = as_polytope(value, labels, what, stack, kind)
    return _around(given.A, given.b, centre, labels, what, strictly=kind < 2)


def as_polytope(
    value: Any, labels: Sequence[str], what: str, stack: Sequence[int] = (), kind: int = 0
) -> Polytope:
    size = len(labels)
    rows, bounds = [np.zeros((0, size))], [np.zeros(0)]
    if isinstance(value := by_label(value, labels), Mapping):  # a range for each label
        pairs = in_order(dict.fromkeys(labels) | dict(value), what, labels)
        value = _sides(pairs, labels, what)
    for rule in constraints(value, what):
        A = np.eye(size) if rule.A is None else np.atleast_2d(as_array(rule.A, what))
        start = sum(stack[:kind])
        if rule.stacked and A.shape[1] in np.cumsum(stack)[max(kind, 1) :]:
            A = own_columns(A, range(start, start + size), what)
        if A.shape[1] != size:
            raise ModelError(
                f"{what}: the constraint has {A.shape[1]} columns. Give {size}, for "
                f"{listed(labels)}, or a dict with a set for each subsystem."
            )
        names = labels if rule.A is None else [f"row {i}" for i in range(len(A))]
        lower, upper = ranges(rule, names, what)
        rows += [A, -A]
        bounds += [upper, -lower]
    return Polytope(np.vstack(rows) + 0.0, np.concatenate(bounds))


def _sides(pairs: Sequence[Any], labels: Sequence[str], what: str) -> Rule:
    pairs = [(None, None) if pair is None else pair for pair in pairs]
    for label, pair in zip(labels, pairs, strict=True):
        if not (np.iterable(pair) and len(pair) == 2):
            raise ModelError(f"{what}: {label!r} has {pair!r:.60}. Give (lower, upper).")
    return Rule(None, *zip(*pairs, strict=True))


def _around(
    A: Array, b: Array, centre: Array, labels: Sequence[str], what: str, strictly: bool
) -> Polytope:
    """The set without empty and repeated rows, checked to hold `centre`."""
    empty = ~A.any(axis=1)
    if (b[empty] < 0).any():
        raise ModelError(f"{what}: a row of zeros has a bound that zero breaks. Remove that row.")
    A, b = A[~empty & (b < np.inf)], b[~empty & (b < np.inf)]
    room = b - A @ centre
    for i in np.flatnonzero(room <= 0 if strictly else room < 0).tolist():
        point = "operating point" if centre.any() else "origin"
        raise ModelError(
            f"{what}: the {point} is not {'strictly ' * strictly}inside the limit "
            f"{describe(A[i], b[i], labels)}. Widen the limit, or pass an operating_point= "
            "that lies inside it."
        )
    size = np.abs(A).max(axis=1, initial=0.0)
    tightest: dict[bytes, int] = {}
    for i, direction in enumerate(A / size[:, None]):
        mantissa, exponent = np.frexp(direction)
        key = (np.round(mantissa / tol.ROUND_OFF) + 0.0).tobytes() + exponent.tobytes()
        j = tightest.setdefault(key, i)
        if b[i] / size[i] < b[j] / size[j]:
            tightest[key] = i
    keep = list(tightest.values())
    return Polytope(A[keep].reshape(len(keep), len(labels)), b[keep])

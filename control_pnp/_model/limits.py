"""Reading limits from the forms that users give them in."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from .._base import tolerances as tol
from .._base.arrays import Array, as_array, as_vector, in_order, listed
from .._base.errors import ModelError
from .._base.labelled import by_label
from .._base.names import spelt_out
from .._base.polytope import Polytope, describe, everything, supports

_FORMS = "Give (lower, upper), a pnp.Polytope, a linear constraint, or a list of these."


class Rule(NamedTuple):
    """``lower <= A @ signals <= upper``, where an `A` of None is the identity."""

    A: Any
    lower: Any
    upper: Any
    stacked: bool = False  # from `control.optimal`, which writes over states and inputs together


def stacked_matrix(rule: Rule, states: int, inputs: Sequence[int], what: str) -> Any:
    """The matrix of a rule over this many states and one of these numbers of inputs, or None.

    `control.optimal` gives a constraint on outputs as a function, which is probed for its matrix.
    """
    if not callable(rule.A):
        size = width(rule, what)
        return rule.A if rule.A is not None and size in [states + m for m in inputs] else None
    for count in inputs:

        def value(point: Array) -> Array:
            return np.ravel(rule.A(point[:states], point[states:])).astype(float)

        trial = np.random.default_rng(0).uniform(-3, 3, (2, states + count))
        try:
            A = np.column_stack([value(axis) for axis in np.eye(states + count)])
            errors = np.array([np.abs(value(point) - A @ point) for point in trial])
        except (ValueError, IndexError):
            continue
        if not (errors <= tol.SOLVER * np.abs(A).sum(axis=1)).all():
            raise ModelError(
                f"{what}: the constraint is nonlinear. Limit the linearized output with "
                "constrain(outputs={label: (lower, upper)})."
            )
        return A
    return None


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
        raise ModelError(f"{what}: nonlinear constraints are not supported. {_FORMS}")
    if isinstance(value, np.ndarray) and value.ndim and len(value) == 2:
        value = tuple(value)
    if not isinstance(value, tuple | list):
        raise ModelError(f"{what}: {value!r:.60} is not a set. {_FORMS}")
    tags = optimize.LinearConstraint, optimize.NonlinearConstraint
    if len(value) == 4 and any(value[0] is tag for tag in tags):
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
    if callable(A):
        return None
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


def as_limits(
    value: Any, groups: Sequence[Sequence[str]], kind: int, what: str
) -> tuple[Polytope, Polytope]:
    """One subsystem's limits on the signals ``groups[kind]``, and those over several groups.

    The first three `groups` are the labels of its states, inputs and disturbances, and the second
    polytope is over all of those.
    """
    labels, stack = groups[kind], [label for group in groups[:3] for label in group]
    if value is None:
        return everything(len(labels)), everything(len(stack))
    own, together = [], []
    for rule in _rules(value, labels, what):
        A = None
        may_mix = kind in (0, 3) or (kind == 1 and bool(labels))  # without saying so by its form
        if len(groups) > 1 and (rule.stacked or (may_mix and width(rule, what) != len(labels))):
            counts = [len(groups[1]), len(stack) - len(groups[0])]
            A = stacked_matrix(rule, len(groups[0]), counts, what)
        if A is not None:
            A = np.atleast_2d(as_array(A, what))
            together.append(rule._replace(A=np.pad(A, [(0, 0), (0, len(stack) - A.shape[1])])))
        elif labels:
            own.append(rule)
        elif kind == 3 and np.size(rule.upper):
            raise ModelError(f"{what}: it has no outputs. Give it C=, or leave the limits out.")
    return tidy(as_polytope(own, labels, what), what), tidy(
        as_polytope(together, stack, what), what
    )


def as_rate_limits(value: Any, labels: Sequence[str], what: str) -> Polytope:
    limits = as_limits(value, [labels], 0, what)[0]
    for i in np.flatnonzero(limits.b <= 0):
        raise ModelError(
            f"{what}: the limit {describe(limits.A[i], limits.b[i], labels)} leaves no room to "
            "move that way. Give a negative lower and a positive upper rate."
        )
    return limits


def as_error_bound(value: Any, labels: Sequence[str], what: str) -> Polytope:
    """A bounded set around zero. A number is plus or minus that, and what is left out is zero."""
    if isinstance(value := by_label(value, labels), Mapping):
        value = {label: symmetric(own) for label, own in value.items()}
    given = as_limits(symmetric(value), [labels], 0, what)[0]
    exact = np.eye(len(labels))[~given.A.any(axis=0)]
    bound = Polytope(np.vstack([given.A, exact, -exact]), np.pad(given.b, (0, 2 * len(exact))))
    axes = np.eye(len(labels))
    if (bound.b < 0).any() or (
        len(axes) and np.isinf(supports(bound, np.vstack([axes, -axes]))).any()
    ):
        raise ModelError(
            f"{what} must hold zero, and be limited on both sides. Give (-most, most)."
        )
    return bound


def symmetric(value: Any) -> Any:
    """A number as the range from minus to plus that; anything else as it is."""
    return (-value, value) if isinstance(value, numbers.Real) else value


def _rules(value: Any, labels: Sequence[str], what: str) -> list[Rule]:
    if isinstance(value := by_label(value, labels), Mapping):  # a range for each label
        value = {label: own for key, own in value.items() for label in spelt_out([key], labels)}
        value = _sides(in_order(dict.fromkeys(labels) | value, what, labels), labels, what)
    return constraints(value, what)


def as_polytope(value: Any, labels: Sequence[str], what: str) -> Polytope:
    size = len(labels)
    rows, bounds = [np.zeros((0, size))], [np.zeros(0)]
    for rule in _rules(value, labels, what):
        if callable(rule.A):
            raise ModelError(
                f"{what}: the constraint was made for a system of another size. Make it from the "
                "plant's system, or from this subsystem's."
            )
        A = np.eye(size) if rule.A is None else np.atleast_2d(as_array(rule.A, what))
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
        if np.shape(np.array(pair, dtype=object))[:1] != (2,):
            raise ModelError(f"{what}: {label!r} has {pair!r:.60}. Give (lower, upper).")
    return Rule(None, [pair[0] for pair in pairs], [pair[1] for pair in pairs])


def tidy(given: Polytope, what: str) -> Polytope:
    """The set without empty and repeated rows."""
    A, b = given.A, given.b
    if not len(b):
        return given
    empty = ~A.any(axis=1)
    if (b[empty] < 0).any() or np.isneginf(b).any():
        raise ModelError(f"{what}: a row of zeros has a bound that zero breaks. Remove that row.")
    A, b = A[~empty & (b < np.inf)], b[~empty & (b < np.inf)]
    size = np.abs(A).max(axis=1, initial=0.0)
    tightest: dict[bytes, int] = {}
    for i, direction in enumerate(A / size[:, None]):
        mantissa, exponent = np.frexp(direction)
        key = (np.round(mantissa / tol.ROUND_OFF) + 0.0).tobytes() + exponent.tobytes()
        j = tightest.setdefault(key, i)
        if b[i] / size[i] < b[j] / size[j]:
            tightest[key] = i
    keep = list(tightest.values())
    return Polytope(A[keep].reshape(len(keep), A.shape[1]), b[keep])

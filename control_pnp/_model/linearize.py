"""Linear models of python-control systems."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, as_vector
from .._base.errors import ModelError

_STEPS = 10.0 ** -np.arange(2, 15)
_NOISE = 0.1  # a quotient that no two steps agree on this well is not a derivative


def is_linear(sys: Any) -> bool:
    if isinstance(sys, ct.StateSpace):
        return True
    return isinstance(sys, ct.InterconnectedSystem) and all(map(is_linear, sys.syslist))


def read_point(sys: Any, point: Any) -> tuple[Array, Array]:
    if isinstance(point, ct.OperatingPoint):
        point = point.states, point.inputs
    if not isinstance(point, tuple | list) or len(point) != 2:
        raise ModelError("operating_point must be a ct.OperatingPoint or a pair (x, u).")
    if point[0] is None:
        raise ModelError(
            "operating_point has no state: ct.find_operating_point found none. Give it a better "
            "first guess."
        )
    return (
        as_vector(point[0], "operating_point: x", sys.state_labels),
        as_vector(point[1], "operating_point: u", sys.input_labels),
    )


def linear_model(sys: Any, x: Array, u: Array) -> tuple[Array, Array]:
    """``A`` and ``B`` of `sys`; a nonlinear one must be in equilibrium at ``(x, u)``."""
    if isinstance(sys, ct.StateSpace):
        return sys.A, sys.B
    n = len(x)

    def dynamics(point: Array) -> Array:
        return np.array(sys.dynamics(0, point[:n], point[n:]), dtype=float).reshape(n)

    if is_linear(sys):
        J = np.column_stack([dynamics(axis) for axis in np.eye(n + len(u))])
        return J[:, :n], J[:, n:]
    point = np.concatenate([x, u])
    with np.errstate(all="ignore"):
        residual = dynamics(point) - (x if sys.dt else 0)
        J = np.column_stack([_derivative(dynamics, point, j) for j in range(len(point))])
    for i, j in np.argwhere(np.isnan(J)):
        raise ModelError(
            f"The dynamics of {sys.state_labels[i]!r} have no derivative with respect to "
            f"{[*sys.state_labels, *sys.input_labels][j]!r} at the operating point. Choose a "
            "point where they are smooth."
        )
    _check_equilibrium(sys, residual, np.abs(J) @ (np.abs(point) + _STEPS[0]))
    return J[:, :n], J[:, n:]


def _check_equilibrium(sys: Any, residual: Array, terms: Array) -> None:
    bad = np.flatnonzero(~(np.abs(residual) <= tol.EQUILIBRIUM * terms))
    if len(bad):
        found = ", ".join(f"{sys.state_labels[i]!r}: {residual[i]:.6g}" for i in bad[:8])
        raise ModelError(
            f"The operating point is not an equilibrium; the residual of the dynamics is {found}. "
            "Compute one with ct.find_operating_point."
        )


def _derivative(f: Callable[[Array], Array], point: Array, j: int) -> Array:
    """One column of the Jacobian, by central differences over shrinking steps.

    Each entry comes from the two steps that agree best, so no unit is assumed. Round-off and
    higher-order terms agree at no step, and give an exact zero instead of a false coupling.
    """
    previous = _quotient(f, point, j, _STEPS[0])
    best = np.full(len(previous), np.nan)
    error = np.full(len(previous), np.inf)
    for step in _STEPS[1:]:
        current = _quotient(f, point, j, step)
        size = np.maximum(np.abs(current), np.abs(previous))
        mismatch = np.where(size == 0, 0.0, np.abs(current - previous) / size)
        # Once a derivative has shown, a zero only means that the step has become too small.
        better = (mismatch < error) & (error > tol.DERIVATIVE) & ((size > 0) | (error > _NOISE))
        best[better] = (current + (current - previous) / 99)[better]  # Richardson
        error[better] = mismatch[better]
        if (error <= tol.DERIVATIVE).all():
            break
        previous = current
    best[np.isfinite(error) & (error > _NOISE)] = 0.0
    return best


def _quotient(f: Callable[[Array], Array], point: Array, j: int, step: float) -> Array:
    above, below = point.copy(), point.copy()
    above[j] += step * max(abs(point[j]), 1.0)
    below[j] -= step * max(abs(point[j]), 1.0)
    try:
        return (f(above) - f(below)) / (above[j] - below[j])
    except (ValueError, ArithmeticError):  # the step left the model's domain
        return f(point) * np.nan

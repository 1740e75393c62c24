"""Advancing a plant over one interval, under zero-order hold."""

import warnings
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

from .._base import tolerances as tol
from .._base.arrays import Array, Indices, listed
from .._base.errors import ModelError, PnPWarning, SolverError
from .._model.assembly import matrices
from .._model.linearize import is_linear, linear_model
from .._model.network import Network
from .._model.subsystem import DISTURBANCES, INPUTS, STATES, as_time_base, hold
from .iosystem import signal_name

# Takes the time, the state, and the inputs followed by the disturbances, to the next state.
Advance = Callable[[float, Array, Array], Array]

_MOST_DENSE_STATES = 200


def true_plant(network: Network, plant: Any, step: float, scale: Callable[[], Array]) -> Advance:
    """`plant` if given, else the most faithful model that `network` remembers."""
    if plant is None and network.nonlinear:
        plant = network.nonlinear.system
        if plant is None:
            warnings.warn(
                "This runs on the linearization. The nonlinear plant is not saved or pickled (pass "
                "plant=), and does not follow plug_in or unplug (reconfigure with the new system).",
                PnPWarning,
                stacklevel=5,
            )
    if plant is None:
        A, B, E = matrices(network, unsampled=True)
        _check_step(network.given_dt, network.dt, step)
        return _linear(network, A, sparse.hstack([B, E]), network.given_dt, step, scale)
    if not isinstance(plant, ct.NonlinearIOSystem):
        raise ModelError(
            f"plant must be a python-control system with states, not {type(plant).__name__}. For "
            "a PnPDecomposition, pass its .to_statespace()."
        )
    dt = as_time_base(plant.dt, "plant")
    _check_step(dt, network.dt, step)
    states = _matched(plant.state_labels, network.signals[STATES].labels, "states")
    inputs = _matched(plant.input_labels, network.plant_inputs, "inputs")
    inputs = inputs[np.argsort(network.driving_order).astype(np.intp)]
    if is_linear(plant):
        A, B = linear_model(plant, np.zeros(len(states)), np.zeros(len(inputs)))
        A, B = sparse.csr_array(A)[states][:, states], sparse.csr_array(B)[states][:, inputs]
        return _linear(network, A, B, dt, step, scale)
    return _nonlinear(plant, states, inputs, step, scale())


def _check_step(plant_dt: float, dt: float, step: float) -> None:
    if plant_dt and abs(plant_dt - dt) > tol.TIME * dt:
        raise ModelError(f"plant has dt = {plant_dt:g}. Give one with dt = {dt:g}, or dt = 0.")
    if plant_dt and step < dt * (1 - tol.TIME):
        raise ModelError(
            f"A discrete plant has no states between samples. Space timepts by {dt:g}."
        )


def _matched(theirs: list[str], ours: list[str], what: str) -> Indices:
    """Where our signals sit among the plant's: by label if it has ours, else in order."""
    if len(theirs) != len(ours):
        raise ModelError(f"plant has {len(theirs)} {what}. It needs {len(ours)}: {listed(ours)}.")
    position = {signal_name(label): i for i, label in enumerate(theirs)}
    if position.keys() == set(map(signal_name, ours)):
        return np.array([position[signal_name(label)] for label in ours], np.intp)
    for i, label in enumerate(map(signal_name, ours)):
        if position.get(label, i) != i:
            raise ModelError(
                f"plant has {label!r} in another place, but not all of the {what} {listed(ours)}. "
                "Give it those labels, or that order."
            )
    return np.arange(len(ours))


def _linear(
    network: Network, A: Any, B: Any, dt: float, step: float, scale: Callable[[], Array]
) -> Advance:
    """A linear model acts on deviations from the operating point."""
    x0 = network.signals[STATES].operating
    w0 = np.append(network.signals[INPUTS].operating, network.signals[DISTURBANCES].operating)
    n = len(x0)
    if not dt and n <= _MOST_DENSE_STATES:
        A, integral = hold(A.toarray(), step)
        B, dt = integral @ B, step
    if dt:
        return lambda t, x, w: x0 + A @ (x - x0) + B @ (w - w0)
    # The held input's push is a constant extra state. Scaling keeps the norm, and the work, low.
    units = scale()
    balanced = sparse.diags_array(step / units) @ A @ sparse.diags_array(units)
    blocks = [[balanced, sparse.eye_array(n)], [None, sparse.csr_array((n, n))]]
    flow = sparse.block_array(blocks, format="csr")

    def advance(t: float, x: Array, w: Array) -> Array:
        start = np.append((x - x0) / units, step * (B @ (w - w0)) / units)
        return x0 + units * expm_multiply(flow, start)[:n]

    return advance


def _nonlinear(plant: Any, states: Indices, inputs: Indices, step: float, scale: Array) -> Advance:
    their_states, their_inputs = np.argsort(states), np.argsort(inputs)

    def dynamics(t: float, x: Array, w: Array) -> Array:
        return np.array(plant.dynamics(t, x[their_states], w[their_inputs]), float).ravel()[states]

    def advance(t: float, x: Array, w: Array) -> Array:
        result = solve_ivp(
            dynamics, (t, t + step), x, "LSODA", args=(w,), rtol=tol.SOLVER, atol=tol.SOLVER * scale
        )
        if not result.success:
            raise SolverError(f"The plant could not be integrated from t = {t:g}: {result.message}")
        return result.y[:, -1]

    return dynamics if plant.dt else advance

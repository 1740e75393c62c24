"""Advancing a plant over one interval, under zero-order hold."""

from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np
from scipy import sparse

from .._base import tolerances as tol
from .._base.arrays import Array, Indices, listed
from .._base.errors import ModelError, warn
from .._model.assembly import matrices
from .._model.linearize import is_linear, linear_model, read_params
from .._model.network import Network
from .._model.subsystem import DISTURBANCES, INPUTS, STATES, as_time_base
from .iosystem import signal_name
from .linear import held_step
from .nonlinear import Integrator

# Takes the time, the state, and the inputs followed by the disturbances, to the next state.
Advance = Callable[[float, Array, Array], Array]


def true_plant(
    network: Network, plant: Any, params: Any, step: float, scale: Callable[[], Array]
) -> Advance:
    """`plant` if given, else the most faithful model that `network` remembers."""
    remembered = network.nonlinear
    if plant is None and remembered:
        plant = remembered.system
        if plant is None:
            warn(
                "This runs on the linearization. The nonlinear plant is not saved or pickled (pass "
                "plant=), and does not follow plug_in or unplug (reconfigure with the new system)."
            )
    params = read_params(plant, params)
    if remembered and plant is remembered.system:
        params = remembered.params | params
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
    their_states, their_inputs = np.argsort(states), np.argsort(inputs)

    def dynamics(t: float, x: Array, w: Array) -> Array:
        change = plant.dynamics(t, x[their_states], w[their_inputs], params or None)
        return np.array(change, float).ravel()[states]

    if dt:
        return dynamics
    A = matrices(network, unsampled=True)[0] * (not network.given_dt)
    integrate = Integrator(A, step, scale())
    return lambda t, x, w: integrate(lambda time, state: dynamics(time, state, w), t, x)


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
    if dt:
        return lambda t, x, w: x0 + A @ (x - x0) + B @ (w - w0)
    advance = held_step(A, step, scale)
    return lambda t, x, w: x0 + advance(x - x0, B @ (w - w0))

"""The plant that a simulation runs on, under zero-order hold and with its true dead times."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import control as ct
import numpy as np
from scipy import sparse

from .._base import tolerances as tol
from .._base.arrays import Array, Indices, listed
from .._base.errors import ModelError, warn
from .._model.assembly import assemble, matrices
from .._model.identity import is_generic
from .._model.linearize import is_linear, linear_model, read_params
from .._model.network import Network
from .._model.paths import output_columns, paths, whole_and_rest
from .._model.subsystem import DISTURBANCES, INPUTS, STATES, as_time_base
from .iosystem import signal_name
from .linear import held_step
from .nonlinear import Integrator

Function = Callable[[float, Array, Array], Array]  # of the time, the state and the channels' values
Scale = Callable[[], Array]


class _Channels:
    """Inputs and disturbances as they arrive: each is a place among those, and a dead time."""

    def __init__(self, places: Any, delays: Any, step: float) -> None:
        self.places = np.array(places, np.intp)
        split = np.reshape([whole_and_rest(delay, step) for delay in delays], (-1, 2))
        self.steps, self.rests = split[:, 0].astype(np.intp), split[:, 1]

    def values(self, history: Array, elapsed: float = 0.0) -> Array:
        """At this time into the step. The last column of `history` is the present one."""
        return history[self.places, -1 - self.steps - (self.rests > elapsed)]


class _Part(NamedTuple):
    function: Function
    channels: _Channels


class TruePlant:
    """Steps the network's states. A plant with more states than those keeps the others itself.

    One that has none of them `is_opaque`: only its outputs are known, and the states are NaN.
    """

    def __init__(
        self,
        stepper: Callable[[float], Function],
        channels: _Channels,
        readout: _Part,
        states: Indices,
        start: Array,
        step: float,
    ) -> None:
        self._channels, self._readout, self._states = channels, readout, states
        self._state, self.is_opaque = start.copy(), not len(states)
        ends = np.unique([0.0, *channels.rests, step])
        # Between two arrivals, all that reaches the plant is constant.
        self._pieces = [(start, stepper(end - start)) for start, end in pairwise(ends.tolist())]
        self.depth = 2 + max(own.steps.max(initial=0) for own in (channels, readout.channels))

    def advance(self, t: float, x: Array, history: Array) -> Array:
        self._state[self._states] = x[: len(self._states)]
        for start, advance in self._pieces:
            self._state = advance(t + start, self._state, self._channels.values(history, start))
        return x * np.nan if self.is_opaque else self._state[self._states]

    def outputs(self, t: float, x: Array, history: Array) -> Array:
        self._state[self._states] = x[: len(self._states)]
        return self._readout.function(t, self._state, self._readout.channels.values(history))


def true_plant(
    network: Network, plant: Any, params: Any, outputs: Sequence[str], step: float, scale: Scale
) -> TruePlant:
    """`plant` if given, else the most faithful model that `network` remembers."""
    model = plant if isinstance(plant, Network) else network
    if plant is None or plant is model:
        plant = model.nonlinear and model.nonlinear.system
        if model.nonlinear and plant is None:
            warn(
                "This runs on the linearization. The nonlinear plant is not saved or pickled (pass "
                "plant=), and does not follow plug_in or unplug (reconfigure with the new system)."
            )
    if not isinstance(plant, ct.NonlinearIOSystem | None):
        raise ModelError(
            f"plant must be a PnPDecomposition or a python-control system with states, not "
            f"{type(plant).__name__}. Wrap a transfer function in a PnPDecomposition."
        )
    params = read_params(plant, params)
    if model.nonlinear and plant is model.nonlinear.system:
        params = model.nonlinear.params | params
    if plant is None:
        return _from_network(network, model, outputs, step, scale)
    return _from_system(network, model, plant, params, outputs, step, scale)


def _driving(network: Network) -> list[str]:
    return network.signals[INPUTS].labels + network.signals[DISTURBANCES].labels


def _ours(network: Network, theirs: list[str]) -> Indices:
    """For each input of the plant, its place among our inputs and disturbances."""
    return np.array(network.driving_order, np.intp)[
        np.argsort(_matched(theirs, network.plant_inputs, "inputs"))
    ]


def _from_network(
    network: Network, model: Network, outputs: Sequence[str], step: float, scale: Scale
) -> TruePlant:
    _check_step(model.given_dt, network.dt, step)
    own = model.signals[STATES]
    ours, states = network.signals[STATES], np.zeros(0, np.intp)
    # A controller that reads outputs alone can run on a plant of any order.
    if len(own) == len(ours) or ours.position.keys() & network.readings.labels:
        states = _matched(own.labels, ours.labels, "states")
    place = dict(zip(model.plant_inputs, _ours(network, model.plant_inputs), strict=True))
    A, B, E = matrices(model, unsampled=True)
    arrivals, B = [(label, 0.0) for label in _driving(model)], sparse.hstack([B, E], format="csr")
    if model.has_delays:
        arrivals, B = _by_arrival(model, own.of, len(own), "on_states")
    channels = _Channels(
        [place[label] for label, _ in arrivals], [delay for _, delay in arrivals], step
    )
    rest = model.operating(label for label, _ in arrivals)
    stepper = _linear(
        A,
        B,
        own.operating,
        rest,
        model.given_dt,
        lambda: scale()[np.argsort(states)] if len(states) else np.ones(len(own)),
    )
    if outputs and model is not network:
        theirs = _matched(model.outputs.labels, network.outputs.labels, "outputs")
        outputs = [model.outputs.labels[i] for i in theirs[network.outputs.find(outputs)]]
    readout = _model_readout(model, outputs, place, np.arange(len(own)), step)
    return TruePlant(stepper, channels, readout, states, own.operating, step)


def _by_arrival(
    network: Network, rows: dict[str, Indices], height: int, effect: str
) -> tuple[list[tuple[str, float]], sparse.csr_array]:
    """Each signal with each of its dead times, and the matrix of their `effect`."""
    number: dict[tuple[str, float], int] = {}
    blocks = [
        (
            rows[name],
            np.array([number.setdefault(path[:2], len(number))]),
            getattr(path, effect)[:, None],
        )
        for name in network.parts
        for path in paths(network, name)
    ]
    return list(number), assemble(blocks, (height, len(number)))


def _model_readout(
    model: Network, outputs: Sequence[str], place: dict[str, int], states: Indices, step: float
) -> _Part:
    """The model's `outputs`, from a plant that has the model's states at these places."""
    if not outputs:
        return _Part(lambda t, x, w: np.zeros(0), _Channels([], [], step))
    own, every = model.signals[STATES], model.outputs
    blocks = [
        (every.of[name], own.find([label]), column[:, None])
        for name, part in model.parts.items()
        for label, column in output_columns(model, part).items()
        if label in own.position
    ]
    arrivals, D = _by_arrival(model, every.of, len(every), "on_outputs")
    rows = every.find(outputs)
    C, D, y0 = assemble(blocks, (len(every), len(own)))[rows], D[rows], every.operating[rows]
    w0 = model.operating(label for label, _ in arrivals)
    channels = _Channels(
        [place[label] for label, _ in arrivals], [delay for _, delay in arrivals], step
    )
    return _Part(lambda t, x, w: y0 + C @ (x[states] - own.operating) + D @ (w - w0), channels)


def _from_system(
    network: Network,
    model: Network,
    plant: Any,
    params: dict[str, Any],
    outputs: Sequence[str],
    step: float,
    scale: Scale,
) -> TruePlant:
    """The dead times of `model` apply, unless `plant` has more states and so models its own."""
    dt, own = as_time_base(plant.dt, "plant"), network.signals[STATES]
    _check_step(dt, network.dt, step)
    has_more = len(plant.state_labels) > len(own) and {*own.labels} <= {*plant.state_labels}
    if has_more:
        states = np.array([plant.state_labels.index(label) for label in own.labels], np.intp)
    else:
        states = _matched(plant.state_labels, own.labels, "states")
        if any(part._wiring.late for part in model.parts.values()):
            raise ModelError(
                "plant cannot have the dead times of a transfer function's single elements. Pass "
                "a PnPDecomposition with its delays=."
            )
    places, labels = _ours(network, plant.input_labels), _driving(network)
    theirs = dict(zip(_ours(network, model.plant_inputs), model.plant_inputs, strict=True))
    delays = [
        0.0 if has_more else model.locate(theirs[i])[0].delays.get(theirs[i], 0.0) for i in places
    ]
    channels, size = _Channels(places, delays, step), len(plant.state_labels)
    x0, w0 = np.zeros(size), network.operating(labels)[places]
    x0[states] = own.operating

    def sizes() -> Array:
        result = np.ones(size)
        result[states] = scale()
        return result

    def dynamics(t: float, x: Array, w: Array) -> Array:
        return np.array(plant.dynamics(t, x, w, params or None), float).ravel()

    def stepper(length: float) -> Function:
        if is_linear(plant):
            A, B = map(sparse.csr_array, linear_model(plant, 0 * x0, 0 * w0))
            return _linear(A, B, x0, w0, dt, sizes)(length)
        if dt:
            return dynamics
        spread = sparse.eye_array(size, format="csc")[:, states]
        A = spread @ matrices(network, unsampled=True)[0] @ spread.T * (not network.given_dt)
        integrate = Integrator(A, length, sizes())
        return lambda t, x, w: integrate(lambda time, state: dynamics(time, state, w), t, x)

    readout = _model_readout(
        network, outputs, {label: i for i, label in enumerate(labels)}, states, step
    )
    is_origin = model.nonlinear and plant is model.nonlinear.system
    names = [signal_name(label) for label in outputs if is_origin or not is_generic(label)]
    if outputs and len(names) == len(outputs) and {*names} <= {*plant.output_labels}:
        rows, y0 = [plant.output_labels.index(name) for name in names], network.operating(outputs)

        def read(t: float, x: Array, w: Array) -> Array:
            if is_linear(plant):
                return y0 + np.ravel(plant.output(t, x - x0, w - w0))[rows]
            return np.array(plant.output(t, x, w, params or None), float).ravel()[rows]

        readout = _Part(read, channels)
    return TruePlant(stepper, channels, readout, states, x0, step)


def _linear(
    A: sparse.csr_array, B: sparse.csr_array, x0: Array, w0: Array, dt: float, scale: Scale
) -> Callable[[float], Function]:
    """A linear model acts on deviations from the operating point."""

    def stepper(length: float) -> Function:
        advance = (lambda x, push: A @ x + push) if dt else held_step(A, length, scale)
        return lambda t, x, w: x0 + advance(x - x0, B @ (w - w0))

    return stepper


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

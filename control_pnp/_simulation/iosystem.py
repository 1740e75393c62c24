"""Controllers and plants as python-control systems."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import control as ct
import numpy as np
from scipy import sparse

from .._base.arrays import Array, listed
from .._base.errors import ModelError, PnPError, warn
from .._model.assembly import matrices
from .._model.network import Network
from .._model.subsystem import STATES
from .._network.policy import Outcome, Policy

_REMEMBERED_TRIALS = 16


def signal_name(label: str) -> str:
    """python-control allows a dot in a state's label, but not in a signal's or a system's."""
    return label.replace(".", "_")


def statespace(network: Network, name: str | None) -> ct.StateSpace:
    A, B, E = (matrix.toarray() for matrix in matrices(network))
    B = np.hstack([B, E])[:, network.driving_order]
    if B.shape == (1, 0):
        raise ModelError("python-control has no StateSpace with one state and no input.")
    options = {"name": name, "remove_useless_states": False, **_signal_names(network)}
    return ct.ss(A, B, np.eye(len(A)), np.zeros(B.shape), network.dt, **options)


def plant_system(network: Network, name: str | None) -> ct.NonlinearIOSystem:
    model = _PlantBlock(network)
    labels = _signal_names(network)
    return ct.NonlinearIOSystem(model.update, model.output, dt=network.dt, name=name, **labels)


class _PlantBlock:
    """The linear model in absolute units."""

    def __init__(self, network: Network) -> None:
        self._A, B, E = matrices(network)
        states, inputs, disturbances = network.signals
        self._x0, self._w0 = states.operating, np.append(inputs.operating, disturbances.operating)
        self._driving = sparse.hstack([B, E], format="csr")
        self._order, self._rest = np.argsort(network.driving_order), self._x0 * bool(network.dt)

    def update(self, t: float, x: Array, w: Array, params: Any) -> Array:
        return self._rest + self._A @ (x - self._x0) + self._driving @ (w[self._order] - self._w0)

    def output(self, t: float, x: Array, w: Array, params: Any) -> Array:
        return x


def _signal_names(network: Network) -> dict[str, list[str]]:
    states = network.signals[STATES].labels
    inputs, outputs = (list(map(signal_name, own)) for own in (network.plant_inputs, states))
    return {"states": states, "inputs": inputs, "outputs": outputs}


def warn_recovered(names: Sequence[str]) -> None:
    warn(
        f"The state of {listed(names)} is outside the feasible region. The input steers it back, "
        "and no guarantee holds until it is there."
    )


def controller_system(
    policy: Policy, name: str, references: bool, listeners: Mapping[str, Sequence[str]]
) -> ct.NonlinearIOSystem:
    """The controller as a block, with an input that marks each sender in `listeners` as unheard."""
    ports = policy.ports
    if references:
        ports.read_references(0)
    labels = ports.states.labels + ports.measured.labels
    labels += [f"{label}_ref" for label in ports.references.labels] * references
    labels += [f"{sender}_missing" for sender in listeners]
    block = _ControllerBlock(policy, references, list(listeners.values()))
    return ct.NonlinearIOSystem(
        block.update,
        block.output,
        inputs=list(map(signal_name, labels)),
        outputs=list(map(signal_name, ports.inputs.labels)),
        states=["recoveries", *(f"{label}_{role}" for label, role in policy.slots)],
        dt=float(ports.dt),
        name=signal_name(name),
    )


class _ControllerBlock:
    """The two functions of a controller's block.

    `ct.interconnect` calls the output function with trial inputs, and takes any change between
    equal calls for an algebraic loop. So outputs are remembered, and never raise or warn. Only
    the update function sees the true input, and it runs only if the block has a state: that is
    why there is one, which counts the samples spent recovering.
    """

    def __init__(self, policy: Policy, references: bool, listeners: list[Sequence[str]]) -> None:
        self._policy, self._references, self._listeners = policy, references, listeners
        self._attempt = lru_cache(maxsize=_REMEMBERED_TRIALS)(self._trial)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ControllerBlock, (self._policy, self._references, self._listeners)

    def output(self, t: float, state: Any, signals: Any, params: Any) -> Array:
        outcome = self._attempt(_floats(state).tobytes(), _floats(signals).tobytes())
        return (outcome.input if outcome else self._policy.ports.inputs.operating).copy()

    def update(self, t: float, state: Any, signals: Any, params: Any) -> Array:
        state, signals = _floats(state), _floats(signals)
        outcome = self._attempt(state.tobytes(), signals.tobytes())
        if outcome is None or outcome.recovered:
            outcome = self._step(state, signals, trial=False)
            if outcome.recovered:
                warn_recovered(outcome.recovered)
        return np.append(state[0] + bool(outcome.recovered), outcome.memory)

    def _trial(self, state: bytes, signals: bytes) -> Outcome | None:
        try:
            with np.errstate(all="ignore"):
                return self._step(np.frombuffer(state), np.frombuffer(signals), trial=True)
        except PnPError:
            return None

    def _step(self, state: Array, signals: Array, trial: bool) -> Outcome:
        ports = self._policy.ports
        sizes = len(ports.states), len(ports.measured), len(ports.references) * self._references
        x, d, r, missing = np.split(signals, np.cumsum(sizes))
        x, deaf = ports.without_gaps(x)
        deaf += [name for sender in np.flatnonzero(missing) for name in self._listeners[sender]]
        x, d, r = ports.read(x, d if len(d) else None, r if self._references else None)
        return self._policy.step(x, d, r, state[1:], deaf=deaf, trial=trial)


def _floats(values: Any) -> Array:
    return np.asarray(values, dtype=float).ravel()

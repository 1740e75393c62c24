"""Controllers and plants as python-control systems."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import control as ct
import numpy as np
from scipy import sparse

from .._base.arrays import Array, listed
from .._base.errors import ModelError, PnPError, warn
from .._model.assembly import matrices
from .._model.expanded import expanded_plant
from .._model.network import Network
from .._model.subsystem import INPUTS, STATES
from .._network.policy import Lost, Outcome, Policy

_REMEMBERED_TRIALS = 16


def signal_name(label: str) -> str:
    """python-control allows a dot in a state's label, but not in a signal's or a system's."""
    return label.replace(".", "_")


class _Model(NamedTuple):
    """The plant as one system, for deviations. Its outputs are its states, and then its sensors."""

    A: sparse.csr_array
    B: sparse.csr_array
    C: sparse.csr_array
    D: sparse.csr_array
    x0: Array  # zero for the past values that dead times need, which are deviations
    w0: Array
    y0: Array
    labels: dict[str, list[str]]


def _model(network: Network) -> _Model:
    own, sensors = network.signals[STATES], network.readings
    sensed = [i for i, label in enumerate(sensors.labels) if label not in own.position]
    full, n, count = network, len(own), len(network.plant_inputs)
    C, D = sparse.eye_array(n, format="csr"), sparse.csr_array((n, count))
    if not network.dt and (network.has_delays or sensed):
        raise ModelError("The plant has dead times or sensors, so call .sample(Ts) first.")
    if network.has_delays or sensed:
        expanded = expanded_plant(network)
        full, (on_states, on_loads) = expanded.network, expanded.readings()
        direct = sparse.hstack(
            [sparse.csr_array((len(sensors), len(full.signals[INPUTS]))), on_loads], format="csr"
        )
        C = sparse.vstack(
            [sparse.eye_array(n, on_states.shape[1]), on_states[sensed]], format="csr"
        )
        D = sparse.vstack([D, direct[sensed][:, network.driving_order]], format="csr")
    A, B, E = matrices(full)
    outputs = own.labels + [sensors.labels[i] for i in sensed]
    inputs, outputs = (list(map(signal_name, some)) for some in (network.plant_inputs, outputs))
    return _Model(
        A,
        sparse.hstack([B, E], format="csr")[:, network.driving_order],
        C,
        D,
        np.pad(own.operating, (0, A.shape[0] - n)),
        network.operating(network.plant_inputs),
        np.append(own.operating, sensors.operating[sensed]),
        {"states": full.signals[STATES].labels, "inputs": inputs, "outputs": outputs},
    )


def statespace(network: Network, name: str | None) -> ct.StateSpace:
    model = _model(network)
    if model.B.shape == (1, 0):
        raise ModelError("python-control has no StateSpace with one state and no input.")
    options = {"name": name, "remove_useless_states": False, **model.labels}
    return ct.ss(*(matrix.toarray() for matrix in model[:4]), network.dt, **options)


def plant_system(network: Network, name: str | None) -> ct.NonlinearIOSystem:
    block = _PlantBlock(model := _model(network), bool(network.dt))
    return ct.NonlinearIOSystem(
        block.update, block.output, dt=network.dt, name=name, **model.labels
    )


class _PlantBlock:
    """The linear model in absolute units."""

    def __init__(self, model: _Model, discrete: bool) -> None:
        self._model, self._rest = model, model.x0 * discrete

    def update(self, t: float, x: Array, w: Array, params: Any) -> Array:
        model = self._model
        return self._rest + model.A @ (x - model.x0) + model.B @ (w - model.w0)

    def output(self, t: float, x: Array, w: Array, params: Any) -> Array:
        model = self._model
        return model.y0 + model.C @ (x - model.x0) + model.D @ (w - model.w0)


def warn_of(outcome: Outcome) -> None:
    """Of whatever the guarantees do not cover in this sample."""
    if outcome.recovered:
        warn_recovered(outcome.recovered)
    if outcome.unconverged:
        warn_unconverged(f"The plans of {listed(outcome.unconverged)} did not agree")


def warn_unconverged(what: str) -> None:
    warn(
        f"{what}. The inputs are within their own limits, but other limits may not hold. Allow "
        "more rounds=, or look for lost messages and limits that can barely be met."
    )


def warn_recovered(names: Sequence[str]) -> None:
    warn(
        f"The state of {listed(names)} is outside the feasible region. The input steers it back, "
        "and no guarantee holds until it is there."
    )


def controller_system(
    policy: Policy, name: str, references: bool, senders: Sequence[str]
) -> ct.NonlinearIOSystem:
    """The controller as a block, with an input that marks each of `senders` as without_messages."""
    ports = policy.ports
    if references:
        ports.read_references(0)
    labels = ports.states.labels + ports.measured.labels
    labels += [f"{label}_ref" for label in ports.references.labels] * references
    labels += [f"{sender}_missing" for sender in senders]
    block = _ControllerBlock(policy, references, senders)
    return ct.NonlinearIOSystem(
        block.update,
        block.output,
        inputs=list(map(signal_name, labels)),
        outputs=list(map(signal_name, ports.inputs.labels)),
        states=["recoveries", *(f"{slot.label}_{slot.role}" for slot in policy.slots)]
        + [f"plan[{i}]" for i in range(policy.spare)],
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

    def __init__(self, policy: Policy, references: bool, senders: Sequence[str]) -> None:
        self._policy, self._references, self._senders = policy, references, senders
        self._attempt = lru_cache(maxsize=_REMEMBERED_TRIALS)(self._trial)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ControllerBlock, (self._policy, self._references, self._senders)

    def output(self, t: float, state: Any, signals: Any, params: Any) -> Array:
        outcome = self._attempt(_floats(state).tobytes(), _floats(signals).tobytes())
        return (outcome.input if outcome else self._policy.ports.inputs.operating).copy()

    def update(self, t: float, state: Any, signals: Any, params: Any) -> Array:
        state, signals = _floats(state), _floats(signals)
        outcome = self._attempt(state.tobytes(), signals.tobytes())
        if outcome is None or outcome.recovered:
            outcome = self._step(state, signals, trial=False)
        warn_of(outcome)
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
        x, lost = ports.without_gaps(x)
        lost += [Lost(self._senders[i], None) for i in np.flatnonzero(missing).tolist()]
        x, d, r = ports.read(x, d if len(d) else None, r if self._references else None)
        return self._policy.step(x, d, r, state[1:], lost=lost, trial=trial)


def _floats(values: Any) -> Array:
    return np.asarray(values, dtype=float).ravel()

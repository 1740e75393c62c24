"""Controllers and plants as python-control systems."""

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import control as ct
import numpy as np
from scipy import sparse

from .._base.arrays import Array, listed
from .._base.errors import ModelError, PnPError, PnPWarning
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
    A, B, E = matrices(network)
    states, inputs, disturbances = network.signals
    x0, w0 = states.operating, np.append(inputs.operating, disturbances.operating)
    driving, order = sparse.hstack([B, E], format="csr"), np.argsort(network.driving_order)

    def update(t: float, x: Array, w: Array, params: Any) -> Array:
        return x0 * bool(network.dt) + A @ (x - x0) + driving @ (w[order] - w0)

    return ct.NonlinearIOSystem(update, None, dt=network.dt, name=name, **_signal_names(network))


def _signal_names(network: Network) -> dict[str, list[str]]:
    states = network.signals[STATES].labels
    inputs, outputs = (list(map(signal_name, own)) for own in (network.plant_inputs, states))
    return {"states": states, "inputs": inputs, "outputs": outputs}


def warn_recovered(names: Sequence[str], stacklevel: int) -> None:
    warnings.warn(
        f"The state of {listed(names)} is outside the feasible region. The input steers it back, "
        "and no guarantee holds until it is there.",
        PnPWarning,
        stacklevel=stacklevel + 1,
    )


def controller_system(policy: Policy, name: str, references: bool) -> ct.NonlinearIOSystem:
    """The controller as a block.

    `ct.interconnect` calls the output function with trial inputs, and takes any change between
    equal calls for an algebraic loop. So outputs are remembered, and never raise or warn. Only
    the update function sees the true input, and it runs only if the block has a state: that is
    why there is one, which counts the samples spent recovering.
    """
    ports = policy.ports
    if references:
        ports.read_references(0)
    tracked = ports.references.labels
    labels = (
        ports.states.labels + ports.measured.labels + [f"{s}_ref" for s in tracked] * references
    )
    memory = [f"{label}_offset" for label in tracked] * policy.has_memory

    def step(state: Array, signals: Array, trial: bool) -> Outcome:
        x, d, r = np.split(signals, np.cumsum([len(ports.states), len(ports.measured)]))
        x, deaf = ports.without_gaps(x)
        x, d, r = ports.read(x, d if len(d) else None, r if references else None)
        offsets = state[1:] if memory else np.zeros(len(r))
        return policy.step(x, d, r, offsets, deaf=deaf, trial=trial)

    @lru_cache(maxsize=_REMEMBERED_TRIALS)
    def attempt(state: bytes, signals: bytes) -> Outcome | None:
        try:
            with np.errstate(all="ignore"):
                return step(np.frombuffer(state), np.frombuffer(signals), trial=True)
        except PnPError:
            return None

    def as_floats(values: Any) -> Array:
        return np.asarray(values, dtype=float).ravel()

    def output(t: float, state: Any, signals: Any, params: Any) -> Array:
        outcome = attempt(as_floats(state).tobytes(), as_floats(signals).tobytes())
        return (outcome.input if outcome else ports.inputs.operating).copy()

    def update(t: float, state: Any, signals: Any, params: Any) -> Array:
        state, signals = as_floats(state), as_floats(signals)
        outcome = attempt(state.tobytes(), signals.tobytes())
        if outcome is None or outcome.recovered:
            outcome = step(state, signals, trial=False)
            if outcome.recovered:
                warn_recovered(outcome.recovered, stacklevel=1)
        return np.append(state[0] + bool(outcome.recovered), outcome.offsets[: len(memory)])

    return ct.NonlinearIOSystem(
        update,
        output,
        inputs=list(map(signal_name, labels)),
        outputs=list(map(signal_name, ports.inputs.labels)),
        states=["recoveries", *memory],
        dt=float(ports.dt),
        name=signal_name(name),
    )

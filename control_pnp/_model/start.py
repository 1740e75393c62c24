"""Where a plant starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import ModelError
from .._base.labelled import by_label
from .._base.names import matching
from .assembly import assemble, matrices
from .network import Network
from .paths import output_columns
from .signals import Signals
from .steady import pinned_inputs
from .subsystem import INPUTS, OUTPUTS, STATES, Subsystem, operating


def start_value(network: Network, label: str) -> float:
    """A signal's operating value, or its held one if the limits rule the operating point out."""
    part, kind, place = network.locate(label)
    allowed = _allows(part, kind)
    return float(operating(part, kind)[place] if allowed else network.centre([label])[0])


def starting(network: Network, kind: int) -> Signals:
    """The states or the inputs, with the values that they start from unless others are given."""
    signals = network.signals[kind]
    moved = (label for label in network.held if label in signals.position)
    return signals.moved({label: start_value(network, label) for label in moved})


def read_start(
    network: Network, state: Any, inputs: Any, what: tuple[str, str]
) -> tuple[Array, Array]:
    """The first state and the inputs before it.

    A subsystem that starts from the held point by default has rested there. If `state` gives
    outputs, the plant has rested at a steady state with those.
    """
    states, past = starting(network, STATES), starting(network, INPUTS)
    state, outputs = by_label(state, {*states.position, *network.outputs.position}), network.outputs
    keys = [key for key in state if key not in states] if isinstance(state, Mapping) else []
    if keys := [key for key in keys if matching(key, outputs.position)]:
        values = outputs.read({key: state[key] for key in keys}, what[0])
        given = np.concatenate([outputs.places(key, what[0]) for key in keys])
        rest = _at_rest(network, given, values[given], what[0])
        states, past = states.moved(rest), past.moved(rest)
        state = {key: value for key, value in state.items() if key not in keys}
    elif state is None and network.held:
        ruled_out = (part for part in network.parts.values() if not _allows(part, STATES))
        past = past.moved(
            {s: network.held[s] for p in ruled_out for s in p.input_labels if s in network.held}
        )
    return states.read(state, what[0]), past.read(inputs, what[1])


def _allows(part: Subsystem, kind: int) -> bool:
    checks = {
        STATES: [(part.state_limits, STATES), (part.output_limits, OUTPUTS)],
        INPUTS: [(part.input_limits, INPUTS)],
    }
    return all(limits.contains(operating(part, own)) for limits, own in checks.get(kind, ()))


def _at_rest(network: Network, outputs: np.ndarray, values: Array, what: str) -> dict[str, float]:
    """By label, the steady state nearest the held one in which these outputs have these values."""
    pinned = {label for part in network.parts.values() for label in pinned_inputs(part)}
    labels = network.signals[STATES].labels + network.signals[INPUTS].labels
    place, every = {label: i for i, label in enumerate(labels)}, network.outputs
    blocks = (
        (every.of[name], np.array([place[label]]), column[:, None])
        for name, part in network.parts.items()
        for label, column in output_columns(network, part).items()
        if label in place
    )
    A, B, _ = matrices(network)
    balance = sparse.hstack([A - sparse.eye_array(A.shape[0]), B])
    rows = sparse.vstack([balance, assemble(blocks, (len(every), len(labels)))[outputs]])
    rows = rows @ sparse.diags_array(1.0 * ~np.isin(labels, list(pinned)))
    wanted = np.append(
        np.zeros(A.shape[0]), values - network.centre([every.labels[i] for i in outputs])
    )
    sizes = abs(rows).max(axis=1).toarray().ravel()
    sizes[sizes == 0] = 1.0
    rows, wanted = sparse.diags_array(1 / sizes) @ rows, wanted / sizes
    gram = splu(sparse.csc_array(rows @ rows.T + tol.ROUND_OFF * sparse.eye_array(len(wanted))))
    moves = np.zeros(len(labels))
    for _ in range(5):  # each round removes most of what the ridge leaves
        moves += rows.T @ gram.solve(wanted - rows @ moves)
    if np.abs(wanted - rows @ moves).max() > tol.OPTIMALITY * np.abs(wanted).max():
        raise ModelError(f"{what}: no steady state has those outputs. Give fewer, or the states.")
    return dict(zip(labels, (network.centre(labels) + moves).tolist(), strict=True))

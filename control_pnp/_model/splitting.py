"""Splitting a python-control system into subsystems."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._base.arrays import Array, frozen
from .._base.errors import ModelError
from .._base.labelled import by_label
from .linearize import is_linear, linear_model, output_model, read_params, read_point
from .network import Network, Nonlinear, build
from .partition import Partition, check_cover, input_partitions, owners_of, read_partition
from .subsystem import Subsystem, Wiring, as_time_base, read_delays, replaced
from .transfer import split_transfer_function


class _Outputs(NamedTuple):
    """``y = operating + matrix @ (x, u)``, for deviations `x` and `u`."""

    labels: list[str]
    operating: Array
    matrix: Array
    partition: Partition


def split(
    sys: Any,
    states: Any,
    inputs: Any,
    disturbances: Any,
    outputs: Any,
    delays: Any,
    operating_point: Any,
    params: Any,
) -> Network:
    states, inputs, disturbances, outputs = map(by_label, (states, inputs, disturbances, outputs))
    if isinstance(sys, ct.TransferFunction):
        read_params(None, params)
        if states is not None:
            raise ModelError("A transfer function has no states. Split it by outputs= and inputs=.")
        return split_transfer_function(sys, outputs, inputs, disturbances, delays, operating_point)
    dt = _check_system(sys, operating_point)
    x, u = read_point(sys, (0, 0) if operating_point is None else operating_point)
    params = read_params(sys, params)
    A, B = linear_model(sys, x, u, params)
    own_states = _state_partition(sys, states)
    names, state_labels, input_labels = list(own_states), sys.state_labels, sys.input_labels
    state_owner = owners_of(own_states, sys.nstates)
    own_inputs, own_disturbances = input_partitions(
        input_labels, B, names, state_owner, inputs, disturbances, blocks=states is None
    )
    kinds = [(A, own_states), (B, own_inputs), (B, own_disturbances)]
    owners = [owners_of(partition, M.shape[1]) for M, partition in kinds]
    signal_owner = np.append(owners[0], np.maximum(owners[1], owners[2]))
    y = _outputs(sys, *output_model(sys, x, u, params), outputs, names, signal_owner)
    delays = read_delays(delays, input_labels, dt, f"The system {sys.name!r}")
    signals = [*state_labels, *input_labels]
    parts = []
    for name, rows in own_states.items():
        own, couplings = [], []
        for (M, partition), owner in zip(kinds, owners, strict=True):
            band = M[rows]
            acting = [names[j] for j in np.unique(owner[band.any(axis=0)]) if j >= 0]
            own.append(band[:, partition[name]])
            couplings.append({j: band[:, partition[j]] for j in acting if j != name})
        driving = [input_labels[i] for i in own_inputs[name] + own_disturbances[name]]
        seen, set_here = y.matrix[y.partition[name]], [len(x) + i for i in own_inputs[name]]
        part = Subsystem(
            name,
            own[0],
            own[1],
            couplings[0],
            E=own[2],
            input_couplings=couplings[1],
            disturbance_couplings=couplings[2],
            C=seen[:, rows],
            D=seen[:, set_here],
            states=[state_labels[i] for i in rows],
            inputs=driving[: len(set_here)],
            disturbances=driving[len(set_here) :],
            outputs=[y.labels[i] for i in y.partition[name]],
            delays={label: delays[label] for label in driving if label in delays},
            operating_point=(x[rows], u[own_inputs[name]], u[own_disturbances[name]]),
            dt=dt,
        )
        others = np.setdiff1d(np.flatnonzero(seen.any(axis=0)), rows + set_here)
        reads = {signals[j]: frozen(seen[:, j]) for j in others}
        parts.append(replaced(part, _wiring=Wiring(frozen(y.operating[y.partition[name]]), reads)))
    nonlinear = None if is_linear(sys) else Nonlinear(sys, params)
    return replace(build(parts, order=signals, nonlinear=nonlinear), output_order=tuple(y.labels))


def _outputs(
    sys: Any, operating: Array, matrix: Array, given: Any, names: list[str], owner: np.ndarray
) -> _Outputs:
    """An output that is not `given` goes to the first subsystem whose signals it reads.

    One with the label of a state or an input is that signal, and one without a derivative cannot
    be used. Those are left out.
    """
    labels = list(sys.output_labels) if len(sys.output_labels) == len(matrix) else []
    if not isinstance(given, Mapping | None):
        raise ModelError("outputs must be a dict of subsystem name to labels or indices.")
    chosen = read_partition(given or {}, labels, "outputs", names, ())
    assigned = owners_of(chosen, len(labels))
    check_cover([chosen, {"": np.flatnonzero(assigned < 0).tolist()}], labels, "output", "")
    taken, smooth = {*sys.state_labels, *sys.input_labels}, np.isfinite(matrix.sum(axis=1))
    for i in np.flatnonzero((assigned >= 0) & ~smooth[: len(labels)]).tolist():
        raise ModelError(
            f"The output {labels[i]!r} has no derivative at the operating point. Choose a point "
            "where it is smooth."
        )
    partition = {
        name: [i for i in chosen.get(name, ()) if labels[i] not in taken] for name in names
    }
    for i in np.flatnonzero(assigned < 0).tolist():
        if smooth[i] and labels[i] not in taken:
            partition[names[owner[np.argmax(matrix[i] != 0)]]].append(i)
    return _Outputs(labels, operating, matrix, partition)


def _check_system(sys: Any, operating_point: Any) -> float:
    if not isinstance(sys, ct.NonlinearIOSystem):
        raise ModelError(
            "Expected a StateSpace, TransferFunction, InterconnectedSystem or NonlinearIOSystem, "
            f"not {type(sys).__name__}. Convert it with ct.ss, or use from_subsystems."
        )
    who = f"The system {sys.name!r}"
    if not sys.nstates or sys.ninputs is None:
        raise ModelError(f"{who} has no states, or does not say how many inputs. Declare both.")
    if len(sys.state_labels) != sys.nstates or len(sys.input_labels) != sys.ninputs:
        raise ModelError(f"{who} uses a label twice. Give every state and input its own.")
    if operating_point is None and not is_linear(sys):
        raise ModelError(f"{who} is nonlinear. Pass the operating_point= to linearize it at.")
    return as_time_base(sys.dt, who)


def _state_partition(sys: Any, states: Any) -> Partition:
    if states is not None:
        partition = read_partition(states, sys.state_labels, "states", None, range(sys.nstates))
    elif isinstance(sys, ct.InterconnectedSystem) and hasattr(sys, "syslist"):
        partition = {}
        for name, block in sorted(sys.syslist_index.items(), key=lambda item: item[1]):
            start, count = sys.state_offset[block], sys.syslist[block].nstates
            if count:
                partition[name] = list(range(start, start + count))
    else:
        partition = {sys.name: list(range(sys.nstates))}
    for name, own in partition.items():
        if not own:
            raise ModelError(f"states: subsystem {name!r} has none. Give it one, or leave it out.")
    check_cover([partition], sys.state_labels, "state", "Add each to a subsystem in states=.")
    return partition

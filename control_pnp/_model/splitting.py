"""Splitting a python-control system into subsystems."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from .._base.arrays import Array, as_list, is_index, listed
from .._base.errors import ModelError
from .._base.labelled import by_label
from .linearize import is_linear, linear_model, read_params, read_point
from .network import Network, Nonlinear, build
from .subsystem import Subsystem, as_time_base

Partition = dict[str, list[int]]


def split(
    sys: Any, states: Any, inputs: Any, disturbances: Any, operating_point: Any, params: Any
) -> Network:
    states, inputs, disturbances = map(by_label, (states, inputs, disturbances))
    dt = _check_system(sys, operating_point)
    x, u = read_point(sys, (0, 0) if operating_point is None else operating_point)
    params = read_params(sys, params)
    A, B = linear_model(sys, x, u, params)
    own_states = _state_partition(sys, states)
    state_owner = _owners(own_states, sys.nstates)
    own_inputs, own_disturbances = _input_partitions(
        sys, B, list(own_states), state_owner, inputs, disturbances, blocks=states is None
    )
    names = list(own_states)
    kinds = [(A, own_states), (B, own_inputs), (B, own_disturbances)]
    owners = [_owners(partition, M.shape[1]) for M, partition in kinds]
    state_labels, input_labels = sys.state_labels, sys.input_labels
    parts = []
    for name, rows in own_states.items():
        own, couplings = [], []
        for (M, partition), owner in zip(kinds, owners, strict=True):
            band = M[rows]
            acting = [names[j] for j in np.unique(owner[band.any(axis=0)]) if j >= 0]
            own.append(band[:, partition[name]])
            couplings.append({j: band[:, partition[j]] for j in acting if j != name})
        parts.append(
            Subsystem(
                name,
                own[0],
                own[1],
                couplings[0],
                E=own[2],
                input_couplings=couplings[1],
                disturbance_couplings=couplings[2],
                states=[state_labels[i] for i in rows],
                inputs=[input_labels[i] for i in own_inputs[name]],
                disturbances=[input_labels[i] for i in own_disturbances[name]],
                operating_point=(x[rows], u[own_inputs[name]], u[own_disturbances[name]]),
                dt=dt,
            )
        )
    nonlinear = None if is_linear(sys) else Nonlinear(sys, params)
    return build(parts, order=[*state_labels, *input_labels], nonlinear=nonlinear)


def _check_system(sys: Any, operating_point: Any) -> float:
    if not isinstance(sys, ct.NonlinearIOSystem):
        raise ModelError(
            f"Expected a StateSpace, InterconnectedSystem or NonlinearIOSystem, not "
            f"{type(sys).__name__}. Convert it with ct.ss, or use from_subsystems."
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
        partition = _partition(states, sys.state_labels, "states", None, range(sys.nstates))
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
    _check_cover([partition], sys.state_labels, "state", "Add each to a subsystem in states=.")
    return partition


def _input_partitions(
    sys: Any,
    B: Array,
    names: list[str],
    state_owner: Any,
    inputs: Any,
    disturbances: Any,
    *,
    blocks: bool,
) -> tuple[Partition, Partition]:
    labels = sys.input_labels

    def by_effect(columns: Sequence[int], may_share: bool) -> Partition:
        partition: Partition = {name: [] for name in names}
        for j in columns:
            driven = np.unique(state_owner[B[:, j] != 0])
            if len(driven) > 1 and not may_share:
                raise ModelError(
                    f"The input {labels[j]!r} acts on {listed(names[i] for i in driven)}. Say "
                    "with inputs= which subsystem sets it, or list it in disturbances=."
                )
            partition[names[driven[0] if len(driven) else 0]].append(j)
        return partition

    def given(value: Any, what: str, taken: Sequence[Partition]) -> Partition:
        used = {j for partition in taken for own in partition.values() for j in own}
        free = [j for j in range(len(labels)) if j not in used]
        if value is None:
            return by_effect(free if what == "inputs" else [], blocks)
        if _is_label_list(value):
            position = {label: j for j, label in enumerate(labels)}
            return by_effect(_indices(value, position, what), blocks or what != "inputs")
        return {name: [] for name in names} | _partition(value, labels, what, names, free)

    # Block sizes count through the inputs that are left, controls before disturbances.
    if disturbances is None or isinstance(disturbances, Mapping) or _is_label_list(disturbances):
        uncontrolled = given(disturbances, "disturbances", [])
        controlled = given(inputs, "inputs", [uncontrolled])
    elif inputs is None:
        raise ModelError("disturbances is a list of block sizes, so inputs= must be given too.")
    else:
        controlled = given(inputs, "inputs", [])
        uncontrolled = given(disturbances, "disturbances", [controlled])
    remedy = "Add each to inputs= or disturbances=, where a plain list of numbers is block sizes."
    _check_cover([controlled, uncontrolled], labels, "input", remedy)
    return controlled, uncontrolled


def _is_label_list(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, str) for item in value)
    return isinstance(value, str)


def _partition(
    value: Any, labels: list[str], what: str, names: list[str] | None, free: Sequence[int]
) -> Partition:
    """A dict of labels or indices, or block sizes that count through `free`."""
    if isinstance(value, Mapping):
        for name in value:
            if names is not None and str(name) not in names:
                raise ModelError(f"{what} names {name!r}, which is not among {listed(names)}.")
        position = {label: i for i, label in enumerate(labels)}
        return {str(n): _indices(own, position, f"{what}[{n!r}]") for n, own in value.items()}
    sizes = as_list(value)
    if not all(is_index(size) and size >= 0 for size in sizes):
        raise ModelError(
            f"{what} is {value!r:.60}. Give a dict of subsystem name to labels or indices, or a "
            "list of block sizes."
        )
    names = names or [f"sub{i}" for i in range(len(sizes))]
    if len(sizes) != len(names) or sum(sizes) > len(free):
        raise ModelError(
            f"{what} gives {len(sizes)} block sizes that add up to {sum(sizes)}. Give "
            f"{len(names)} that share out {len(free)} signals."
        )
    ends = np.cumsum(sizes)
    return {
        n: list(free[end - size : end]) for n, size, end in zip(names, sizes, ends, strict=True)
    }


def _indices(own: Any, position: Mapping[str, int], what: str) -> list[int]:
    if isinstance(own, slice):
        return list(range(len(position))[own])
    indices = []
    for item in as_list(own):
        if isinstance(item, str) and item in position:
            indices.append(position[item])
        elif is_index(item) and -len(position) <= int(item) < len(position):
            indices.append(int(item) % len(position))
        else:
            raise ModelError(
                f"{what}: there is no signal {item!r}. Use the labels {listed(position)}, or "
                f"indices below {len(position)}."
            )
    return indices


def _check_cover(partitions: list[Partition], labels: list[str], noun: str, remedy: str) -> None:
    owner: dict[int, str] = {}
    for name, own in (item for partition in partitions for item in partition.items()):
        for i in own:
            if i in owner:
                raise ModelError(
                    f"The {noun} {labels[i]!r} is assigned twice, to {owner[i]!r} and to "
                    f"{name!r}. List it once; its effect on other subsystems is kept."
                )
            owner[i] = name
    left = [label for i, label in enumerate(labels) if i not in owner]
    if left:
        raise ModelError(f"No subsystem has the {noun}s {listed(left)}. {remedy}")


def _owners(partition: Partition, size: int) -> np.ndarray:
    """For each signal, the number of its subsystem, or -1."""
    owner = np.full(size, -1)
    for number, own in enumerate(partition.values()):
        owner[own] = number
    return owner

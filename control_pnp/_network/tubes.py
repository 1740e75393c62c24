"""The policy of a group of tube controllers, with the ports and the filter that they need."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._base.polytope import axis_bounds
from .._local.data import Interface, LocalData
from .._model.assembly import assemble
from .._model.expansion import Slot
from .._model.signals import Signals
from .filtered import Filter, Filtered
from .policy import Ports, message_of
from .stepper import Member, Stepper

Groups = dict[str, tuple[Sequence[str], Array]]


def tube_policy(ports: Ports, states: Signals, members: Sequence[Member]) -> Stepper | Filtered:
    """`states` are the plant's own, which `ports` has too unless there are sensors."""
    if not any(own.law.given.interface or own.law.design.origin for own in members):
        return Stepper(ports, members)
    inner = Stepper(_inner_ports(ports, members), members)
    return Filtered(ports, _filter(ports, states, members), inner)


def own_ports(members: Sequence[Member], *, alone: bool = False) -> tuple[Ports, Signals]:
    """The ports and the plant's states, from local data. One `alone` also reads messages."""
    states: Groups = {}
    readings: Groups = {}
    loads: Groups = {}
    references: Groups = {}
    inputs: Groups = {}
    for data in (own.law.given for own in members):
        name, interface, track = data.name, _interface(data), list(data.settings.track)
        states[name] = data.states.labels[: data.own], data.states.operating[: data.own]
        readings[name] = (
            (data.sensors.labels, data.sensors.operating) if data.sensors else states[name]
        )
        loads[name] = data.measured_labels, interface.measured_default
        references[name] = [data.states.labels[i] for i in track], data.states.operating[track]
        inputs[name] = interface.input_labels, interface.input_values
    first = members[0].law.given
    for source, operating in zip(first.sources, first.source_operating, strict=True):
        if alone and source.known and source.owner in members[0].hears:
            readings[source.owner] = source.labels, operating
    y, d, r, u = map(Signals.in_sequence, (readings, loads, references, inputs))
    senses = any(own.law.given.sensors for own in members)
    return Ports(first.dt, y, d, r, u, first.name if alone else None, senses), Signals.in_sequence(
        states
    )


def _interface(data: LocalData) -> Interface:
    states, inputs = data.states.operating, data.inputs
    return data.interface or Interface(
        (), states, inputs.labels, inputs.operating, data.measured_operating, 0 * states, ()
    )


def _inner_ports(ports: Ports, members: Sequence[Member]) -> Ports:
    every = {own.law.data.name: own.law.data for own in members}
    states: Groups = {
        name: (data.states.labels, data.states.operating) for name, data in every.items()
    }
    order = [label for labels, _ in states.values() for label in labels]
    if any(own.hears for own in members):
        sent = list(map(message_of, ports.states.labels))
        order += sent
        for name, at in ports.states.of.items():
            states[message_of(name)] = [sent[i] for i in at], ports.states.operating[at]
    loads = {name: (data.measured_labels, data.measured_operating) for name, data in every.items()}
    inputs = {name: (data.inputs.labels, data.inputs.operating) for name, data in every.items()}
    d, u = Signals(ports.measured.labels, loads), Signals(ports.inputs.labels, inputs)
    return Ports(ports.dt, Signals(order, states), d, ports.references, u)


def _filter(ports: Ports, states: Signals, members: Sequence[Member]) -> Filter:
    """The members' own filters side by side."""
    blocks: Mapping[str, list[Any]] = {key: [] for key in "ABECDLTM"}
    own, remembered, slots = np.zeros(len(states), np.intp), [], []
    bounds = []
    size = controlled = 0
    for law in (member.law for member in members):
        data, design = law.given, law.design
        n, name = len(data.A), data.name
        x, y = size + np.arange(n), ports.states.of[name]
        d, u = ports.measured.find(data.measured_labels), ports.inputs.find(data.inputs.labels)
        C = data.sensors.C if data.sensors else np.eye(data.own, n)
        T = design.reduction.T if design.reduction else np.eye(n)
        blocks["A"].append((x, x, data.A))
        blocks["B"].append((x, u, data.B))
        blocks["E"].append((x, d, data.E))
        blocks["C"].append((y, x, C))
        blocks["L"].append((x, y, design.observer.gain if design.observer else C.T))
        blocks["T"].append((controlled + np.arange(len(T)), x, T))
        if data.sensors:
            blocks["D"].append((y, d, data.sensors.D))
            blocks["M"].append((ports.references.of[name], y, data.sensors.tracked))
            starts = zip(data.states.labels, _interface(data).state_start.tolist(), strict=False)
            slots += [Slot(label, "estimate", start) for label, start in starts]
        slots += data.added
        spent = np.array(
            [False] * data.own + [slot.role in ("move", "last") for slot in data.added]
        )
        ends = axis_bounds(data.states.limits.A, data.states.limits.b)
        bounds.append(np.where(spent, ends, [[-np.inf], [np.inf]]))
        remembered += x[0 if data.sensors else data.own :].tolist()
        own[states.of[name]] = x[: data.own]
        size, controlled = size + n, controlled + len(T)
    p, loads = len(ports.states), len(ports.measured)
    shapes = {
        "A": (size, size),
        "B": (size, len(ports.inputs)),
        "E": (size, loads),
        "C": (p, size),
        "D": (p, loads),
        "L": (size, p),
        "T": (controlled, size),
        "M": (len(ports.references), p),
    }
    return Filter(
        **{key: assemble(blocks[key], shape) for key, shape in shapes.items()},
        centre=np.concatenate([member.law.given.states.operating for member in members]),
        own=own,
        remembered=np.array(remembered, np.intp),
        slots=slots,
        drift=np.concatenate([_interface(member.law.given).drift for member in members]),
        lower=np.hstack(bounds)[0],
        upper=np.hstack(bounds)[1],
    )

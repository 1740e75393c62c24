"""One sample of many local controllers: compiled where possible, else on the plain path."""

from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, Indices
from .._base.errors import InfeasibleError
from .._local import kernel
from .._local.law import Decision, LocalLaw, Request
from .._local.packing import pack
from .._model.network import Network
from .integral import IntegralAction
from .policy import Lost, Outcome, Ports, is_lost

_NO_TARGET = np.zeros(0)


class Member(NamedTuple):
    """A local controller, and how it sits in its network."""

    law: LocalLaw
    distributed: bool
    hears: tuple[str, ...]  # its predecessors; the design may also cover unplugged ones
    restrained: bool  # its inputs act on other subsystems


def member(network: Network, law: LocalLaw, distributed: bool) -> Member:
    if not distributed:
        return Member(law, False, (), False)
    name = law.data.name
    shares = any(name in network[j].input_couplings for j in network.successors.get(name, ()))
    senders = {source.owner for source in law.data.sources if source.known}
    return Member(law, True, tuple(j for j in network[name].couplings if j in senders), shares)


class Stepper:
    """The `Policy` of tube controllers. Without `compiled`, all take the plain path."""

    spare = 0

    def __init__(self, ports: Ports, members: Sequence[Member], *, compiled: bool = True) -> None:
        self.ports, self._members, self._compiled = ports, members, compiled
        self._number = {own.law.data.name: i for i, own in enumerate(members)}
        constants: list[float] = []
        told = [self._places(own, constants) for own in members]
        self._gather, self._constants = np.concatenate(told), np.array(constants)
        states, inputs = (
            [signals.of[name] for name in self._number] for signals in (ports.states, ports.inputs)
        )
        sizes = [[len(places) for places in kind] for kind in (told, inputs, states)]
        self._starts = np.pad(np.cumsum(sizes, axis=1).T, [(1, 0), (0, 0)]).astype(np.intp, "C")
        self._scatter = np.argsort(np.concatenate(inputs))
        self._scatter_errors = np.argsort(np.concatenate(states))
        self._integral = IntegralAction(ports, [own.law for own in members])
        self.slots, self.rates = self._integral.slots, self._integral.rates

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Stepper, compiled=self._compiled), (self.ports, self._members)

    def step(
        self,
        x: Array,
        d: Array,
        r: Array,
        memory: Array,
        *,
        lost: Collection[Lost] = (),
        trial: bool = False,
    ) -> Outcome:
        values = np.concatenate((x, d, self._integral.shifted(r, memory), self._constants))
        deaf = self._deaf(lost)
        u, errors, left = self._compiled_step(values, deaf)
        recovered, unreachable, reasons = [], [], {}
        for i in left:
            law, request = self._members[i].law, self._request(i, values, deaf)
            (_, first_u, first_x), (_, last_u, last_x) = self._starts[i : i + 2]
            own_u, own_error = u[first_u:last_u], errors[first_x:last_x]
            marks = self._single_step(i, values, request, own_u, own_error)
            if marks is None and trial:
                own_u[:], own_error[:], marks = law.data.inputs.operating, 0.0, (True, True)
            if marks is None:
                reasons[law.data.name] = partial(law.why_infeasible, request)
                continue
            reachable, recovers = marks
            recovered += [law.data.name] * recovers
            unreachable += [law.data.name] * (not reachable)
        if reasons:
            raise InfeasibleError(reasons)
        u = u[self._scatter]
        if self.slots:
            memory = self._integral.learnt(memory, errors[self._scatter_errors], x, u, d)
        return Outcome(u, memory, recovered, unreachable)

    def plan(self, x: Array, d: Array, r: Array, memory: Array, lost: Collection[Lost]) -> Decision:
        """The first member's whole decision, from the plain path."""
        law, r = self._members[0].law, self._integral.shifted(r, memory)
        request = self._request(0, np.concatenate((x, d, r, self._constants)), self._deaf(lost))
        decision = law.decide(request, recover=law.data.settings.on_infeasible == "recover")
        if decision is None:
            raise InfeasibleError({law.data.name: partial(law.why_infeasible, request)})
        return decision

    def impossible_senders(self, x: Array) -> list[str]:
        """Whose states in `x`, as the first member hears them, are outside their limits."""
        rows, senders = self._heard_limits
        outside = rows @ (x - self.ports.states.operating) > 1 + tol.VIOLATION
        return list(dict.fromkeys(senders[outside])) if outside.any() else []

    def applied(self, free: Array) -> Array:
        """As `Filtered.applied`. Here no input is pinned."""
        return free

    def from_state(self, x: Array, memory: Array) -> tuple["Stepper", Array]:
        """As `Filtered.from_state`. Here the plant's states are all that there is."""
        return self, np.append(x, self.ports.states.operating[len(x) :])

    def infeasible(self, x: Array, d: Array, *, explain: bool) -> dict[str, str]:
        """Who is infeasible, with reasons; without `explain`, only the first and no reason."""
        values = np.concatenate((x, d, self.ports.references.operating, self._constants))
        reasons = {}
        for i in self._compiled_step(values, ())[2]:
            law, request = self._members[i].law, self._request(i, values, self._number)
            if not law.is_feasible(request):
                if not explain:
                    return {law.data.name: ""}
                reasons[law.data.name] = law.why_infeasible(request)
        return reasons

    def _deaf(self, lost: Collection[Lost]) -> list[str]:
        return [
            name
            for name, own in zip(self._number, self._members if lost else (), strict=False)
            if any(is_lost(lost, sender, name) for sender in own.hears)
        ]

    def _compiled_step(
        self, values: Array, deaf: Collection[str]
    ) -> tuple[Array, Array, list[int]]:
        """The inputs, the errors ``x - nominal``, and who is still left to do."""
        numbers, layouts, modes = self._packed
        if deaf:
            modes = modes.copy()
            places = [self._number[name] for name in deaf]
            modes[places] = np.minimum(modes[places], kernel.DECENTRALIZED)
        u, errors = np.empty(self._starts[-1, 1]), np.empty(self._starts[-1, 2])
        told = values[self._gather]
        left = kernel.decide_all(numbers, layouts, self._starts, modes, told, _NO_TARGET, u, errors)
        return u, errors, left.tolist()

    def _single_step(
        self, i: int, values: Array, request: Request, u: Array, error: Array
    ) -> tuple[bool, bool] | None:
        """Fills in `u` and `error`. Says if the references are met and if it recovers, or None."""
        law = self._members[i].law
        numbers, layouts, modes = self._packed
        if modes[i] != kernel.SKIP and law.data.moves and (aim := law.aim(request)):
            # Most often, all that the kernel lacked was the nearest admissible steady state.
            mode = np.array(
                [kernel.DECENTRALIZED if request.received is None else modes[i]], np.intp
            )
            starts = self._starts[i : i + 2] - self._starts[i]
            told = self._told(i, values)
            if not len(
                kernel.decide_all(numbers, layouts[i : i + 1], starts, mode, told, aim[0], u, error)
            ):
                return aim[1], False
        decision = law.decide(request, recover=law.data.settings.on_infeasible == "recover")
        if decision is None:
            return None
        u[:], error[:] = decision.input, request.x - decision.states[0]
        return decision.reachable, decision.recovered

    def _told(self, i: int, values: Array) -> Array:
        return values[self._gather[self._starts[i, 0] : self._starts[i + 1, 0]]]

    def _places(self, own: Member, constants: list[float]) -> Indices:
        """Where a controller's (x, d, r, received) sit in (x, d, r, constants)."""
        ports, data = self.ports, own.law.data
        ends = np.cumsum([len(ports.states), len(ports.measured), len(ports.references)])
        places = [
            ports.states.of[data.name],
            ends[0] + ports.measured.find(data.measured_labels),
            ends[1] + ports.references.of[data.name],
        ]
        for source, operating in zip(data.sources, data.source_operating, strict=True):
            if source.known and source.owner in own.hears:
                places.append(ports.sent(source.owner))
            elif source.known and own.distributed:  # unplugged, so it acts as if at rest
                places.append(ends[2] + len(constants) + np.arange(len(operating)))
                constants += operating.tolist()
        return np.concatenate(places)

    def _request(self, i: int, values: Array, deaf: Collection[str]) -> Request:
        own, data = self._members[i], self._members[i].law.data
        sizes = len(data.A), len(data.measured_labels), len(data.settings.track)
        x, d, r, received = np.split(self._told(i, values), np.cumsum(sizes))
        hears = _listens(own) and data.name not in deaf
        return Request(x, d, r, received if hears else None, own.restrained)

    @cached_property
    def _heard_limits(self) -> tuple[Array, np.ndarray]:
        own, states = self._members[0], self.ports.states
        heard = [s for s in own.law.data.sources if s.known and s.owner in own.hears]
        rows = [
            s.limits.A / s.limits.b[:, None] @ np.eye(len(states))[self.ports.sent(s.owner)]
            for s in heard
        ]
        senders = np.array([s.owner for s in heard for _ in s.limits.b], dtype=object)
        return np.vstack([np.zeros((0, len(states))), *rows]), senders

    @cached_property
    def _packed(self) -> tuple[Array, Indices, Indices]:
        kernel.prepare()
        records, modes = [], []
        for own in self._members:
            listens = _listens(own)
            records.append(pack(own.law, distributed=listens))
            mode = kernel.RESTRAINED if own.restrained else kernel.DISTRIBUTED
            compiled = self._compiled and len(records[-1].numbers)
            modes.append((mode if listens else kernel.DECENTRALIZED) if compiled else kernel.SKIP)
        layouts = np.array([record.layout for record in records])
        layouts[1:, :, 0] += np.cumsum(
            [len(record.numbers) for record in records[:-1]], dtype=np.intp
        )[:, None]
        return (
            np.concatenate([record.numbers for record in records]),
            layouts,
            np.array(modes, np.intp),
        )


def _listens(own: Member) -> bool:
    """Without predecessors or inputs there is nothing to anticipate."""
    return bool(own.hears and own.law.data.inputs.labels)

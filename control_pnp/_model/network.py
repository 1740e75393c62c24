"""The network: subsystems, links and the order of their signals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, listed
from .._base.errors import ModelError
from .disturbances import hand_over, listed_by
from .link import Link, with_links
from .shared import SharedLimit, restricted
from .signals import Signals
from .subsystem import (
    COUPLINGS,
    DISTURBANCES,
    INPUTS,
    LABELS,
    LIMITS,
    MATRICES,
    OUTPUTS,
    STATES,
    Subsystem,
    is_measured,
    labels,
    operating,
    predecessors,
    readings,
    renamed,
    replaced,
    sampled,
)

_SETTINGS = ("delays", "input_rates", "sensor_labels", "noise", "initial_error", "_mixed")


class Nonlinear:
    """The system that a network was linearized from.

    It is code, so it stays behind when the network is pickled or saved, and it no longer
    describes a network that was plugged into. `system` is then None.
    """

    def __init__(self, system: Any = None, params: Mapping[str, Any] | None = None) -> None:
        self.system, self.params = system, dict(params or {})

    def __reduce__(self) -> tuple[Any, ...]:
        return Nonlinear, ()

    def __deepcopy__(self, memo: Any) -> Nonlinear:
        return self


class Alias(NamedTuple):
    """Where a subsystem that was merged sits in the larger one."""

    name: str  # of the larger one
    starts: tuple[int, ...]  # of its states, inputs and disturbances among that one's
    sizes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Network:
    """An edit copies the dicts and recomputes only the subsystems that it touches."""

    dt: float = 0.0
    given: dict[str, Subsystem] = field(default_factory=dict)  # without the links' terms
    links: dict[str, tuple[Link, ...]] = field(default_factory=dict)  # under both ends
    linked: dict[str, Subsystem] = field(default_factory=dict)  # with them, not sampled
    parts: dict[str, Subsystem] = field(default_factory=dict)  # with them, at `dt`
    successors: dict[str, tuple[str, ...]] = field(default_factory=dict)
    owners: dict[str, str] = field(default_factory=dict)  # by label, in the network's order
    nonlinear: Nonlinear | None = None
    output_order: tuple[str, ...] = ()  # of those that were there first; the others follow
    sensor_order: tuple[str, ...] = ()  # likewise
    # By label, where a signal is held if its operating value is no admissible steady state.
    held: dict[str, float] = field(default_factory=dict)
    shared: tuple[SharedLimit, ...] = ()
    aliases: dict[str, Alias] = field(default_factory=dict)  # by the name before a merge

    def __getitem__(self, name: Any) -> Subsystem:
        return self.parts[self.known(name)]

    def known(self, name: Any, what: str = "The call") -> str:
        if str(name) not in self.parts:
            raise ModelError(
                f"{what} names {name!r}, which is no subsystem. Choose from {listed(self.parts)}."
            )
        return str(name)

    @property
    def given_dt(self) -> float:
        """The time base that the subsystems were given in."""
        return next(iter(self.given.values())).dt

    @cached_property
    def all_links(self) -> list[Link]:
        return [link for name, own in self.links.items() for link in own if link.ends[0] == name]

    @cached_property
    def signals(self) -> tuple[Signals, ...]:
        """The states, the inputs and the disturbances."""
        return tuple(
            Signals(
                list(self.owners),
                {n: (labels(p, k), p.operating_point[k]) for n, p in self.parts.items()},
            )
            for k in (STATES, INPUTS, DISTURBANCES)
        )

    @cached_property
    def outputs(self) -> Signals:
        groups = {n: (p.output_labels, operating(p, OUTPUTS)) for n, p in self.parts.items()}
        return Signals.in_sequence(groups, self.output_order)

    @cached_property
    def readings(self) -> Signals:
        """What controllers read: the sensors, and the states of subsystems without any."""
        if not self.has_sensors:
            return self.signals[STATES]
        values = {name: readings(part) for name, part in self.parts.items()}
        groups = {name: (own, self.operating(own)) for name, own in values.items()}
        return Signals.in_sequence(groups, self.sensor_order)

    @cached_property
    def has_sensors(self) -> bool:
        return any(part.sensor_labels is not None for part in self.parts.values())

    @cached_property
    def has_delays(self) -> bool:
        return any(part.delays or part._wiring.late for part in self.parts.values())

    @cached_property
    def read_directly(self) -> set[str]:
        """The signals in mixed and shared limits, and those that others' outputs read."""
        own = {label for part in self.parts.values() for label in reads(part)}
        return own | self.shared_labels

    @cached_property
    def shared_labels(self) -> set[str]:
        return {label for limit in self.shared for label in limit.labels}

    @cached_property
    def shared_by(self) -> dict[str, list[SharedLimit]]:
        """For each subsystem that takes part in shared limits, those limits."""
        found: dict[str, list[SharedLimit]] = {}
        for limit in self.shared:
            for name in self.sharing(limit):
                found.setdefault(name, []).append(limit)
        return found

    def sharing(self, limit: SharedLimit) -> list[str]:
        """The subsystems that take part in a shared limit. The first answers for it."""
        return list(dict.fromkeys(map(self.owner, limit.labels)))

    def answers_for(self, name: str) -> list[SharedLimit]:
        """The shared limits that a subsystem is the first of."""
        return [own for own in self.shared_by.get(name, ()) if self.owner(own.labels[0]) == name]

    @cached_property
    def _readers(self) -> dict[str, list[str]]:
        """Who is tied to whom, either way, by an output or a mixed limit that reads the other."""
        found: dict[str, list[str]] = {}
        for name, part in self.parts.items():
            for other in (self.owners[label] for label in reads(part) if label in self.owners):
                found.setdefault(name, []).append(other)
                found.setdefault(other, []).append(name)
        return found

    def neighbours(self, name: str) -> list[str]:
        """Those that a subsystem acts on, feels, or shares a limit with."""
        tied = [
            *predecessors(self.parts[name]),
            *self.successors.get(name, ()),
            *self._readers.get(name, ()),
            *(other for limit in self.shared_by.get(name, ()) for other in self.sharing(limit)),
        ]
        return [other for other in dict.fromkeys(tied) if other != name]

    def owner(self, label: str) -> str:
        """The subsystem of a signal of any kind."""
        return self.owners.get(label) or self.outputs.owners[label]

    def locate(self, label: str) -> tuple[Subsystem, int, int]:
        """A signal's subsystem, its kind, and its place there."""
        part = self.parts[self.owner(label)]
        kind = next(kind for kind in range(len(LABELS)) if label in labels(part, kind))
        return part, kind, labels(part, kind).index(label)

    def operating(self, some: Iterable[str]) -> Array:
        """The operating values of signals of any kind."""
        return np.array([operating(part, kind)[i] for part, kind, i in map(self.locate, some)])

    def centre(self, some: Sequence[str]) -> Array:
        """Their values in the steady state that controllers are designed around."""
        return np.array(list(map(self.held.get, some, self.operating(some))), float)

    @cached_property
    def measured(self) -> Signals:
        """The disturbances that controllers are told."""
        groups = {}
        for name, part in self.parts.items():
            chosen = np.flatnonzero(is_measured(part))
            names = [part.disturbance_labels[i] for i in chosen]
            groups[name] = names, part.operating_point[DISTURBANCES][chosen]
        return Signals(list(self.owners), groups)

    @cached_property
    def plant_inputs(self) -> list[str]:
        """The labels of inputs and disturbances together, in the original system's order."""
        return [label for label in self.owners if label not in self.signals[STATES].position]

    @cached_property
    def driving_order(self) -> list[int]:
        """For each of `plant_inputs`, its place among the inputs followed by the disturbances."""
        driving = self.signals[INPUTS].labels + self.signals[DISTURBANCES].labels
        place = {label: i for i, label in enumerate(driving)}
        return [place[label] for label in self.plant_inputs]

    def select(self, groups: Mapping[str, Any]) -> Signals:
        return Signals([*self.owners, *self.outputs.labels], groups)

    def sampled(self, dt: float) -> Network:
        if self.given_dt == 0:
            parts = {name: sampled(part, dt) for name, part in self.linked.items()}
            return replace(self, dt=dt, parts=parts)
        if abs(dt - self.dt) > tol.TIME * dt:
            raise ModelError(
                f"The plant was given in discrete time with dt = {self.dt:g}, so it cannot be "
                f"sampled at {dt:g}. Start from the continuous model, or leave out .sample()."
            )
        return self

    def with_attributes(self, changes: Mapping[str, Mapping[str, Any]]) -> Network:
        """The network with other limits or sensors, which no matrix depends on."""
        given, linked, parts = (
            {name: replaced(part, **changes.get(name, {})) for name, part in table.items()}
            for table in (self.given, self.linked, self.parts)
        )
        return replace(self, given=given, linked=linked, parts=parts, held={})

    def renamed(self, names: Mapping[str, str]) -> Network:
        """The network with the labels in `names` replaced."""
        if not names:
            return self
        given, linked, parts = (
            {name: renamed(part, names) for name, part in table.items()}
            for table in (self.given, self.linked, self.parts)
        )
        return replace(
            self,
            given=given,
            linked=linked,
            parts=parts,
            owners={names.get(label, label): owner for label, owner in self.owners.items()},
            output_order=tuple(names.get(label, label) for label in self.output_order),
            sensor_order=tuple(names.get(label, label) for label in self.sensor_order),
            held={names.get(label, label): value for label, value in self.held.items()},
            shared=tuple(limit.renamed(names) for limit in self.shared),
        )

    def plugged(
        self, new: Sequence[Subsystem], links: Sequence[Link], onto: Sequence[Subsystem] = ()
    ) -> tuple[Network, list[str]]:
        """The network with more subsystems and links, and the names whose models changed.

        `onto` replaces subsystems of `given` by ones with couplings from the newcomers.
        """
        given, owners, ends = dict(self.given), dict(self.owners), dict(self.links)
        for part in new:
            _admit(part, given, owners)
        given.update({part.name: part for part in onto})
        if new:
            onto = [*onto, *_with_distinct_outputs(given, owners)]
        for link in links:
            if not isinstance(link, Link):
                raise ModelError(f"links must be a list of pnp.Link, not of {link!r:.60}.")
            for end in link.ends:
                if end not in given:
                    raise ModelError(f"{link!r}: {end!r} is no subsystem. Use {listed(given)}.")
                if link in ends.get(end, ()):
                    raise ModelError(f"{link!r} is in the network already. Give it once.")
                ends[end] = (*ends.get(end, ()), link)
        touched = [part.name for part in (*new, *onto)] + [e for link in links for e in link.ends]
        return self._edited(given, ends, owners, touched)

    def unplugged(self, name: str) -> tuple[Network, list[str]]:
        """The network without a subsystem, its links and the couplings from it.

        A disturbance of its own that also acts on others passes to the first of them.
        """
        if len(self.parts) == 1:
            raise ModelError(f"{name!r} is the only subsystem, so it cannot be unplugged.")
        given, owners, ends = dict(self.given), dict(self.owners), dict(self.links)
        gone = given.pop(name)
        successors = self.successors.get(name, ())
        disturbances = listed_by(gone, [given[other] for other in successors])
        for label in (*gone.state_labels, *gone.input_labels):
            del owners[label]
        others = [end for link in ends.pop(name, ()) for end in link.ends if end != name]
        for other in others:
            ends[other] = tuple(link for link in ends[other] if name not in link.ends)
        for other in (*successors, *others):
            kept = {
                kind: {j: M for j, M in getattr(given[other], kind).items() if j != name}
                for kind in COUPLINGS
            }
            given[other] = replaced(given[other], **kept)
        touched = [name, *successors, *others]
        for disturbance in disturbances:
            readers = (
                n for n, p in given.items() if p._wiring.reads.keys() & {*disturbance.labels}
            )
            heir = next(
                chain((other for other in disturbance.effects if other != name), readers), None
            )
            if heir is None:
                for label in disturbance.labels:
                    del owners[label]
            else:
                feeling = [j for j in self.successors.get(heir, ()) if j != name]
                touched += [heir, *(j for j in feeling if heir in given[j].disturbance_couplings)]
                hand_over(given, disturbance, heir, dict.fromkeys([*feeling, *successors]))
                owners |= dict.fromkeys(disturbance.labels, heir)
        touched += [j for limit in self.shared_by.get(name, ()) for j in self.sharing(limit)]
        left = self.shared_labels - {*gone.state_labels, *gone.input_labels, *gone.output_labels}
        shared = (restricted(limit, left, self.owner) for limit in self.shared)
        network, changed = self._edited(given, ends, owners, touched)
        return replace(network, shared=tuple(limit for limit in shared if limit)), changed

    def unlinked(self, first: str, second: str) -> tuple[Network, list[str]]:
        """The network without the links between two subsystems."""
        cut = [link for link in self.links.get(first, ()) if {*link.ends} == {first, second}]
        if not cut:
            raise ModelError(
                f"No pnp.Link joins {first!r} and {second!r}. To remove a plain coupling, build "
                "the plant without it and call reconfigure."
            )
        ends = dict(self.links)
        for end in (first, second):
            ends[end] = tuple(link for link in ends[end] if link not in cut)
        return self._edited(self.given, ends, self.owners, [first, second])

    def _edited(
        self,
        given: dict[str, Subsystem],
        links: dict[str, tuple[Link, ...]],
        owners: dict[str, str],
        touched: Sequence[str],
    ) -> tuple[Network, list[str]]:
        linked, parts, successors = dict(self.linked), dict(self.parts), dict(self.successors)
        names = list(dict.fromkeys(touched))
        for name in names:
            before = predecessors(linked[name]) if name in linked else []
            after = []
            if name in given:
                _check_couplings(given[name], given)
                part = linked[name] = with_links(given[name], links.get(name, ()), given)
                parts[name] = sampled(part, self.dt) if self.dt and not part.dt else part
                after = predecessors(part)
            else:
                del linked[name], parts[name]
            for other in set(before) - set(after):
                successors[other] = tuple(j for j in successors[other] if j != name)
            for other in set(after) - set(before):
                successors[other] = (*successors.get(other, ()), name)
        network = replace(
            self,
            dt=next(iter(parts.values())).dt,
            given=given,
            links=links,
            linked=linked,
            parts=parts,
            successors=successors,
            owners=owners,
            nonlinear=self.nonlinear and Nonlinear(),
            held={label: value for label, value in self.held.items() if label in owners},
        )
        # An output or a limit may read a signal that came or went, and be the only thing that does.
        changed = {name for name in names if (name in given) != (name in self.given)}
        names += [
            name
            for name, part in given.items()
            if (part._wiring.reads or part._mixed.labels)
            and any(owners.get(s, self.owners.get(s)) in changed for s in reads(part))
        ]
        return network, [name for name in dict.fromkeys(names) if name in given]


def build(
    parts: Sequence[Subsystem],
    links: Sequence[Link] = (),
    order: Sequence[str] | None = None,
    nonlinear: Nonlinear | None = None,
) -> Network:
    """A network whose signals are in `order`, by default subsystem after subsystem."""
    if not parts:
        raise ModelError("A network needs at least one subsystem.")
    network, _ = Network().plugged(parts, links)
    owners = network.owners if order is None else {k: network.owners[k] for k in order}
    return replace(network, owners=owners, nonlinear=nonlinear)


def reads(part: Subsystem) -> tuple[str, ...]:
    """The signals, of any subsystem, that the outputs and mixed limits of `part` involve."""
    return (*part._wiring.reads, *part._mixed.labels)


def _admit(part: Subsystem, given: dict[str, Subsystem], owners: dict[str, str]) -> None:
    if not isinstance(part, Subsystem):
        raise ModelError(f"Expected a pnp.Subsystem, not {part!r:.60}.")
    if part.name in given:
        raise ModelError(f"There is a subsystem {part.name!r} already. Choose another name.")
    dt = next(iter(given.values()), part).dt
    if abs(part.dt - dt) > tol.TIME * dt:
        raise ModelError(
            f"Subsystem {part.name!r} has dt = {part.dt:g}, but the others were given with "
            f"dt = {dt:g}. Give it in that time base; a sampled plant samples it by itself."
        )
    given[part.name] = part
    for label in (*part.state_labels, *part.input_labels, *part.disturbance_labels):
        if label in owners:
            raise ModelError(
                f"Subsystem {part.name!r}: the label {label!r} is taken by {owners[label]!r}. "
                "Give every state, input and disturbance its own label."
            )
        owners[label] = part.name


def _with_distinct_outputs(
    given: dict[str, Subsystem], owners: Mapping[str, str]
) -> list[Subsystem]:
    """Those in `given` that had to change: an output whose label is taken gets a name in front."""
    taken: set[str] = set()
    changed = []
    for name, part in given.items():
        names = {}
        for label in part.output_labels:
            shown = label
            while shown in taken or shown in owners:
                shown = names[label] = f"{name}_{shown}"
            taken.add(shown)
        if names:
            sensors = part.sensor_labels and tuple(names.get(s, s) for s in part.sensor_labels)
            outputs = tuple(names.get(label, label) for label in part.output_labels)
            given[name] = replaced(part, output_labels=outputs, sensor_labels=sensors)
            changed.append(given[name])
    return changed


def _check_couplings(part: Subsystem, given: Mapping[str, Subsystem]) -> None:
    for kind, attribute in enumerate(COUPLINGS):
        for other, matrix in getattr(part, attribute).items():
            what = f"Subsystem {part.name!r}: {attribute}[{other!r}]"
            if other not in given:
                raise ModelError(f"{what} names no subsystem. Choose from {listed(given)}.")
            theirs = labels(given[other], kind)
            if matrix.shape[1] != len(theirs):
                raise ModelError(
                    f"{what} has {matrix.shape[1]} columns. Give {len(theirs)}, for "
                    f"{listed(theirs)}."
                )


def is_faithful(network: Network, name: str) -> bool:
    """Whether the subsystem designed for is the sampled form of the one that is simulated."""
    part, linked = network.parts[name], network.linked[name]
    try:
        fresh = linked if linked.dt else sampled(linked, network.dt)
    except ModelError:
        return False
    pairs = [(getattr(part, key), getattr(fresh, key)) for key in MATRICES]
    for key in COUPLINGS:
        ours, theirs = getattr(part, key), getattr(fresh, key)
        if ours.keys() != theirs.keys():
            return False
        pairs += [(ours[other], theirs[other]) for other in ours]
    return (
        part.dt == fresh.dt == network.dt
        and all(getattr(part, key) == getattr(fresh, key) for key in (*LABELS, *LIMITS, *_SETTINGS))
        and all(map(np.array_equal, _output_numbers(part), _output_numbers(fresh)))
        and all(map(np.array_equal, part.operating_point, fresh.operating_point))
        and all(map(_is_rounded, *zip(*pairs, strict=True)))
    )


def _output_numbers(part: Subsystem) -> list[Array]:
    wiring = part._wiring
    late = [np.hstack([path.delay, path.on_states, path.on_outputs]) for path in wiring.late]
    return [part.C, part.D, np.array(list(wiring.reads.values())), np.array(late)]


def _is_rounded(stored: Array, fresh: Array) -> bool:
    """Equal but for the round-off of another machine's matrix exponential."""
    if stored.shape != fresh.shape:
        return False
    sizes = np.abs(fresh)
    nearby = np.minimum(*(sizes.max(axis=axis, keepdims=True, initial=0.0) for axis in (0, 1)))
    return bool((np.abs(stored - fresh) <= tol.RESIDUAL * sizes + tol.ROUND_OFF * nearby).all())

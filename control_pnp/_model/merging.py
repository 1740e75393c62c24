"""Making one subsystem of several, and translating what still names the old ones."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from .._base.arrays import Array, as_list, as_matrix, frozen, listed
from .._base.errors import ModelError
from .._base.polytope import Polytope, everything
from .constrain import with_shared
from .limits import as_error_bound
from .link import Link, with_links
from .network import Alias, Network, build
from .subsystem import (
    COUPLINGS,
    DISTURBANCES,
    INPUTS,
    LABELS,
    LIMITS,
    MATRICES,
    OUTPUTS,
    STATES,
    Mixed,
    Path,
    Subsystem,
    Wiring,
    joined,
    labels,
    readings,
    replaced,
)

_DRIVING = (STATES, INPUTS, DISTURBANCES)


class Translator:
    """Rewrites couplings and links that name subsystems from before a merge."""

    def __init__(self, aliases: Mapping[str, Alias], parts: Mapping[str, Subsystem]) -> None:
        """`parts` has the subsystems that the `aliases` point into."""
        self._aliases, self._parts = aliases, parts

    @classmethod
    def of(cls, network: Network) -> "Translator":
        aliases = network.aliases.items()
        return cls({old: own for old, own in aliases if own.name in network.parts}, network.given)

    def name(self, name: str) -> str:
        return self._aliases[name].name if name in self._aliases else name

    def columns(self, name: str, matrix: Array, kind: int, what: str) -> Array:
        """A matrix over one kind of the signals of `name`, with columns for all that it is in."""
        if name not in self._aliases:
            return matrix
        larger, starts, sizes = self._aliases[name]
        result = np.zeros((len(matrix), len(labels(self._parts[larger], kind))))
        own = as_matrix(matrix, what, None, sizes[kind])
        result[:, starts[kind] : starts[kind] + sizes[kind]] = own
        return frozen(result)

    def rows(self, name: str, matrix: Array, what: str) -> Array:
        """An effect on the state of `name`, with rows for all that it is in."""
        if name not in self._aliases:
            return matrix
        effect = as_matrix(matrix, what, self._aliases[name].sizes[STATES])
        return frozen(self.columns(name, effect.T, STATES, what).T)

    def subsystem(self, part: Subsystem) -> Subsystem:
        changes: dict[str, dict[str, Array]] = {}
        for kind, attribute in enumerate(COUPLINGS):
            couplings = changes[attribute] = {}
            for other, matrix in getattr(part, attribute).items():
                what, name = f"Subsystem {part.name!r}: {attribute}[{other!r}]", self.name(other)
                matrix = self.columns(other, matrix, kind, what)
                couplings[name] = frozen(couplings.get(name, 0.0) + matrix)
        return replaced(part, **changes)

    def link(self, link: Link) -> Link:
        merged = [self._aliases[end] for end in link.ends if end in self._aliases]
        if not merged:
            return link
        if len({*map(self.name, link.ends)}) == 1:
            raise ModelError(
                f"{link!r} lies inside {merged[0].name!r}. Plug it in before you merge its ends."
            )
        outputs = link.outputs or (np.eye(merged[0].sizes[STATES]),) * 2
        gains, sensed = [], []
        for end, gain, output in zip(link.ends, link.gains, outputs, strict=True):
            gains.append(self.rows(end, gain, f"{link!r}: the gain of {end!r}"))
            what = f"{link!r}: the output matrix of {end!r}"
            if end in self._aliases:
                output = as_matrix(output, what, None, self._aliases[end].sizes[STATES])
            sensed.append(self.columns(end, output, STATES, what))
        return Link(self.name(link.ends[0]), self.name(link.ends[1]), gains, sensed)


def merged(network: Network, names: Iterable[str], name: str | None) -> Network:
    """The network with `names` made one subsystem, which is sampled as a whole."""
    chosen = list(dict.fromkeys(network.known(own, "merge") for own in as_list(names)))
    if not chosen:
        raise ModelError(f"merge needs subsystems to merge. Choose from {listed(network.parts)}.")
    name = "+".join(chosen) if name is None else name
    if not isinstance(name, str) or not name or (name in network.parts and name not in chosen):
        raise ModelError(f"merge: name is {name!r:.60}. Give a string that no other subsystem has.")
    inner = [link for link in network.all_links if {*link.ends} <= {*chosen}]
    members = [
        with_links(network.given[own], [k for k in inner if own in k.ends], network.given)
        for own in chosen
    ]
    aliases = _aliases(members, name)
    whole = _side_by_side(members, name)
    translator = Translator(aliases, {name: whole})
    whole = _with_outputs(_with_couplings(whole, members, translator), members)
    first = next(own for own in network.parts if own in chosen)
    parts = [
        whole if own == first else translator.subsystem(part)
        for own, part in network.given.items()
        if own == first or own not in chosen
    ]
    links = [translator.link(link) for link in network.all_links if link not in inner]
    for old, earlier in network.aliases.items():
        within = aliases.get(earlier.name, Alias(earlier.name, (0, 0, 0), ()))
        starts = tuple(np.add(earlier.starts, within.starts).tolist())
        aliases.setdefault(old, Alias(within.name, starts, earlier.sizes))
    result = replace(
        build(parts, links, list(network.owners), network.nonlinear),
        output_order=tuple(network.outputs.labels),
        sensor_order=tuple(network.readings.labels) * network.has_sensors,
        aliases={old: alias for old, alias in aliases.items() if old != name},
    )
    return with_shared(result.sampled(network.dt) if network.dt else result, network.shared)


def _aliases(members: Sequence[Subsystem], name: str) -> dict[str, Alias]:
    sizes = np.array([[len(labels(part, kind)) for kind in _DRIVING] for part in members])
    starts = np.cumsum(sizes, axis=0) - sizes
    return {
        part.name: Alias(name, tuple(start), tuple(size))
        for part, start, size in zip(members, starts.tolist(), sizes.tolist(), strict=True)
    }


def _product(sets: Sequence[Polytope]) -> Polytope:
    rows = linalg.block_diag(*(own.A for own in sets))
    return Polytope(rows, np.concatenate([own.b for own in sets]))


def _side_by_side(members: Sequence[Subsystem], name: str) -> Subsystem:
    """One subsystem with the signals, limits and sensors of all, and without any coupling."""

    def every(attribute: str) -> list:
        return [getattr(part, attribute) for part in members]

    mixed = [own for own in every("_mixed") if own.labels]
    whole = replaced(
        members[0],
        name=name,
        **{key: frozen(linalg.block_diag(*every(key))) for key in (*MATRICES, "C", "D")},
        **{key: sum(every(key), ()) for key in LABELS},
        **{key: _product(every(key)) for key in (*LIMITS, "input_rates")},
        operating_point=tuple(
            frozen(np.concatenate(own)) for own in zip(*every("operating_point"), strict=True)
        ),
        delays={label: delay for own in every("delays") for label, delay in own.items()},
        _mixed=joined(mixed) if mixed else Mixed((), everything(0)),
    )
    if all(own is None for own in every("sensor_labels")):
        return whole
    # One that had no sensors goes on reading its states, exactly.
    noise = [part.noise or as_error_bound(None, readings(part), "") for part in members]
    errors = [part.initial_error or as_error_bound(None, part.state_labels, "") for part in members]
    sensors = sum(map(readings, members), ())
    return replaced(
        whole, sensor_labels=sensors, noise=_product(noise), initial_error=_product(errors)
    )


def _with_couplings(
    whole: Subsystem, members: Sequence[Subsystem], translator: Translator
) -> Subsystem:
    """The members' couplings to each other become part of its own matrices."""
    changes: dict[str, object] = {}
    translated = [translator.subsystem(part) for part in members]
    for own, attribute in zip(MATRICES, COUPLINGS, strict=True):
        total = {whole.name: getattr(whole, own)}
        for part in translated:
            for other, matrix in getattr(part, attribute).items():
                total[other] = frozen(
                    total.get(other, 0.0) + translator.rows(part.name, matrix, "")
                )
        changes |= {own: total.pop(whole.name), attribute: total}
    return replaced(whole, **changes)


def _with_outputs(whole: Subsystem, members: Sequence[Subsystem]) -> Subsystem:
    """What the members' outputs read of each other becomes part of ``C`` and ``D``."""
    effects: dict[str, Array] = {}
    late = []
    for part in members:
        states, outputs = (
            np.equal.outer(labels(whole, kind), labels(part, kind)).reshape(
                len(labels(whole, kind)), len(labels(part, kind))
            )
            for kind in (STATES, OUTPUTS)
        )
        for label, column in part._wiring.reads.items():
            effects[label] = frozen(effects.get(label, 0.0) + outputs @ column)
        late += [
            Path(label, delay, frozen(states @ on_states), frozen(outputs @ on_outputs))
            for label, delay, on_states, on_outputs in part._wiring.late
        ]
    C, D = np.array(whole.C), np.array(whole.D)
    for matrix, own in ((C, whole.state_labels), (D, whole.input_labels)):
        for place, label in enumerate(own):
            matrix[:, place] += effects.pop(label, 0.0)
    values = frozen(np.concatenate([part._wiring.output_operating for part in members]))
    is_realization = all(part._wiring.is_realization for part in members)
    wiring = Wiring(values, effects, tuple(late), is_realization)
    return replaced(whole, C=frozen(C), D=frozen(D), _wiring=wiring)

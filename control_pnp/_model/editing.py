"""Plugging and unplugging, from the arguments that users give."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .._base.arrays import Array, as_list, as_matrix, frozen
from .._base.errors import ModelError, warn
from .._base.labelled import by_label
from .constrain import read_shared, with_shared
from .disturbances import (
    Disturbance,
    connect,
    felt_by,
    hand_over,
    is_alike,
    listed_by,
    own_effect,
    undisturbed,
)
from .identity import is_generic
from .link import Link, carries_flow
from .merging import Translator
from .network import Network
from .shared import SharedLimit, direction, restricted
from .subsystem import COUPLINGS, DISTURBANCES, STATES, Subsystem, replaced

Effects = dict[str, dict[str, Array]]  # by successor, then by kind of coupling


class _Socket(NamedTuple):
    """How a subsystem sat in the plant that it was taken from."""

    given: Subsystem
    links: tuple[Link, ...]
    effects: Effects
    disturbances: list[Disturbance]  # its own and those that act on it
    shared: list[SharedLimit]


def detached(network: Network, name: Any) -> Subsystem:
    """A copy that its receiver can change without touching the network, or plug back in."""
    part = network[name]
    given = network.given[part.name]
    successors = [network.given[other] for other in network.successors.get(part.name, ())]
    effects = {
        other.name: {
            kind: getattr(other, kind)[part.name]
            for kind in COUPLINGS[:DISTURBANCES]
            if part.name in getattr(other, kind)
        }
        for other in successors
    }
    disturbances = listed_by(given, successors)
    disturbances += [own_effect(d, part.name) for d in felt_by(given, network.given)]
    links, shared = network.links.get(part.name, ()), network.shared_by.get(part.name, [])
    socket = _Socket(given, links, effects, disturbances, shared)
    return replaced(part, _socket=socket, **{kind: dict(getattr(part, kind)) for kind in COUPLINGS})


def plugged(
    network: Network, subsystem: Any, links: Any, successors: Any, shared: Any = None
) -> tuple[Network, list[str]]:
    """The larger network, and the names whose models changed."""
    items = as_list(subsystem)
    links = [item for item in items if isinstance(item, Link)] + as_list(links)
    new = [item for item in items if not isinstance(item, Link)]
    if not (new or links or shared):
        raise ModelError("There is nothing to plug in. Give a pnp.Subsystem, links=, or both.")
    names = [getattr(part, "name", None) for part in new]
    if taken := [name for name in names if name in network.aliases]:
        network = replace(
            network, aliases={old: own for old, own in network.aliases.items() if old not in taken}
        )
    translator, brought = Translator.of(network), []
    present = {*network.parts, *names}
    present |= {old for old in network.aliases if translator.name(old) in network.parts}
    own_links = bool(links)
    stated = _read_successors(network, new, successors, translator)
    onto: dict[str, Subsystem] = {}
    disturbances: dict[str, list[Disturbance]] = {}
    for i, part in enumerate(new):
        effects, socket = stated, getattr(part, "_socket", None)
        # Its matrices include its links and its sampling, so it goes back as it was given.
        if socket and socket.given.dt == network.given_dt:
            new[i] = _keeping(undisturbed(socket.given), present)
            disturbances[part.name] = socket.disturbances
            if successors is not None:
                disturbances[part.name] = [own_effect(d, part.name) for d in socket.disturbances]
            effects = socket.effects if successors is None else effects
            brought += socket.shared
            if not own_links:
                links += [k for k in socket.links if present >= {*k.ends} and k not in links]
        elif isinstance(part, Subsystem) and _shares_disturbances(network, part):
            new[i] = replaced(undisturbed(part), disturbance_couplings=part.disturbance_couplings)
            disturbances[part.name] = listed_by(part, [])
        for given, matrices in effects.items():
            if (name := translator.name(given)) in network.parts and matrices:
                old = onto.get(name, network.given[name])
                grown = {kind: dict(getattr(old, kind)) for kind in matrices}
                for kind, matrix in matrices.items():
                    effect = translator.rows(given, matrix, f"successors[{given!r}]")
                    grown[kind][part.name] = frozen(grown[kind].get(part.name, 0.0) + effect)
                onto[name] = replaced(old, **grown)
    if network.aliases:
        new = [translator.subsystem(own) if isinstance(own, Subsystem) else own for own in new]
        links = [translator.link(own) if isinstance(own, Link) else own for own in links]
    if any(disturbances.values()):
        new, onto = _with_disturbances(network, new, onto, disturbances)
    larger, touched = network.plugged(new, links, list(onto.values()))
    _warn_of_flows(larger, links)
    if not (brought or shared):
        return larger, touched
    larger, sharing = _with_shared(network, larger, brought, read_shared(larger, shared))
    return larger, list(dict.fromkeys([*touched, *sharing]))


def _with_shared(
    before: Network, network: Network, brought: list[SharedLimit], stated: list[SharedLimit]
) -> tuple[Network, list[str]]:
    """`network` with more shared limits, and who takes part in them.

    A total that a newcomer joins replaces the same total without it.
    """
    known, earlier = (own.owners | own.outputs.owners for own in (network, before))
    new = [own for limit in brought if (own := restricted(limit, known, network.owner))] + stated
    without = (restricted(limit, earlier, network.owner) for limit in new)
    outdated = {direction(limit) for limit in without if limit}
    kept = tuple(limit for limit in network.shared if direction(limit) not in outdated)
    names = [name for limit in new for name in network.sharing(limit)]
    return with_shared(replace(network, shared=kept), new), names


def _shares_disturbances(network: Network, part: Subsystem) -> bool:
    """Whether a newcomer lists a disturbance by a name that the network knows it by."""
    return any(
        label in network[network.owners[label]].disturbance_labels and not is_generic(label)
        for label in part.disturbance_labels
        if label in network.owners
    )


def _with_disturbances(
    network: Network,
    new: list[Subsystem],
    onto: dict[str, Subsystem],
    brought: Mapping[str, list[Disturbance]],
) -> tuple[list[Subsystem], dict[str, Subsystem]]:
    """Newcomers feel each disturbance that the network has already, and list the others."""
    parts = network.given | onto | {part.name: part for part in new}
    before, owners = dict(parts), dict(network.owners)
    for name, disturbances in brought.items():
        feeling = {other for disturbance in disturbances for other in disturbance.effects}
        for disturbance in disturbances:
            owner = owners.get(disturbance.labels[0])
            if owner is None:
                hand_over(parts, disturbance, name, feeling & parts.keys())
                owners |= dict.fromkeys(disturbance.labels, name)
                continue
            if not any(is_alike(disturbance, known) for known in listed_by(parts[owner], [])):
                raise ModelError(
                    f"Subsystem {name!r}: the label {disturbance.labels[0]!r} is taken by "
                    f"{owner!r}. To share a disturbance, give it the same limits and operating "
                    "value on both sides. Otherwise give it a label of its own."
                )
            if name in disturbance.effects:
                connect(parts, disturbance, owner, name)
    changed = {n: parts[n] for n in network.given if n in onto or parts[n] is not before[n]}
    return [parts[part.name] for part in new], changed


def _keeping(part: Subsystem, names: set[Any]) -> Subsystem:
    kept = {k: {j: M for j, M in getattr(part, k).items() if j in names} for k in COUPLINGS}
    return replaced(part, **kept)


def _read_successors(
    network: Network, new: Sequence[Any], successors: Any, translator: Translator
) -> Effects:
    if successors is None:
        return {}
    successors = by_label(successors, network.parts)
    if len(new) != 1 or not isinstance(new[0], Subsystem) or not isinstance(successors, Mapping):
        raise ModelError("successors= is a dict of name to A_ji, and goes with one subsystem.")
    effects = {}
    for name, value in successors.items():
        part = network.given[network.known(translator.name(str(name)), "successors")]
        rows = len(part.A) if part.name == str(name) else network.aliases[name].sizes[STATES]
        matrix = as_matrix(value, f"successors[{name!r}]", rows, len(new[0].A))
        if matrix.any():
            effects[str(name)] = {"couplings": matrix}
    return effects


def unplugged(network: Network, what: Any) -> tuple[Network, list[str]]:
    """The smaller network, and the names whose models changed."""
    ends = what.ends if isinstance(what, Link) else what
    is_pair = isinstance(ends, tuple) and len(ends) == 2
    names = [network.known(name, "unplug") for name in (ends if is_pair else [what])]
    result = network.unlinked(*names) if is_pair else network.unplugged(*names)
    _warn_of_flows(network, [k for k in network.links.get(names[0], ()) if {*names} <= {*k.ends}])
    return result


def _warn_of_flows(network: Network, links: Sequence[Link]) -> None:
    for link in links:
        if carries_flow(link, network.given):
            warn(
                f"{link!r} carries a flow at the operating point, so adding or removing it moves "
                "the equilibrium, which this model does not. Unless the operating inputs make up "
                "for it, build the plant at its new equilibrium and call reconfigure."
            )

"""Plugging and unplugging, from the arguments that users give."""

from collections.abc import Mapping
from typing import Any

from .._base.arrays import as_list, as_matrix
from .._base.errors import ModelError
from .link import Link
from .network import Network
from .subsystem import COUPLINGS, Subsystem, replaced


def plugged(
    network: Network, subsystem: Any, links: Any, successors: Any
) -> tuple[Network, list[str]]:
    """The larger network, and the names whose models changed."""
    items = as_list(subsystem)
    new = [item for item in items if not isinstance(item, Link)]
    links = [item for item in items if isinstance(item, Link)] + as_list(links)
    if not new and not links:
        raise ModelError("There is nothing to plug in. Give a pnp.Subsystem, links=, or both.")
    onto = []
    if successors is not None:
        if (
            len(new) != 1
            or not isinstance(new[0], Subsystem)
            or not isinstance(successors, Mapping)
        ):
            raise ModelError("successors= is a dict of name to A_ji, and goes with one subsystem.")
        for name, value in successors.items():
            part = network.given[network.known(name, "successors")]
            matrix = as_matrix(value, f"successors[{name!r}]", len(part.A), len(new[0].A))
            if matrix.any():
                onto.append(replaced(part, couplings=part.couplings | {new[0].name: matrix}))
    return network.plugged(new, links, onto)


def unplugged(network: Network, what: Any) -> tuple[Network, list[str]]:
    """The smaller network, and the names whose models changed."""
    ends = what.ends if isinstance(what, Link) else what
    if isinstance(ends, tuple) and len(ends) == 2:
        return network.unlinked(*(network.known(end, "unplug") for end in ends))
    return network.unplugged(network.known(what, "unplug"))


def detached(part: Subsystem) -> Subsystem:
    """A copy that its receiver can change without touching the network."""
    return replaced(part, **{kind: dict(getattr(part, kind)) for kind in COUPLINGS})

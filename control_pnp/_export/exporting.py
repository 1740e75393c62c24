"""Naming the controllers of an export, and gathering their files."""

from collections.abc import Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from .._base.arrays import listed
from .._base.errors import ModelError
from .._network.tubes import TubePolicy
from .folder import File, belongs_to_another, write
from .footprint import Footprint, footprint
from .header import header
from .selftest import selftest
from .source import shared_files, source
from .text import checked_prefix, identifier


class Written(NamedTuple):
    """All but the files are by subsystem name."""

    files: list[Path]
    prefixes: dict[str, str]
    footprints: dict[str, Footprint]


def export(
    policies: Sequence[TubePolicy],
    folder: Path,
    prefix: str | None,
    units: Mapping[str, str] | None,
) -> Written:
    """Each policy is one controller alone. A `prefix` is for a single one."""
    by_name = {policy.controllers[0].name: policy for policy in policies}
    units = _checked_units(units, policies)
    if prefix is None:
        prefixes = _prefixes(list(by_name), folder)
    else:
        prefixes = {name: checked_prefix(prefix, name) for name in by_name}
    files = shared_files()
    for name, policy in by_name.items():
        own = prefixes[name]
        files += [
            File(f"{own}.h", header(policy, own, units), name),
            File(f"{own}.c", source(policy, own), name),
            File(f"selftest/{own}_selftest.c", selftest(policy, own), name),
        ]
    sizes = {name: footprint(policy) for name, policy in by_name.items()}
    return Written(write(folder, files), prefixes, sizes)


def _prefixes(names: Sequence[str], folder: Path) -> dict[str, str]:
    """Two never differ in case alone, and none is that of another subsystem in the folder."""
    present = {path.stem.lower(): path for path in folder.glob("*.h")}
    found: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted(names, key=lambda name: identifier(name) != name):
        word = identifier(name)
        for candidate in chain([word], (f"{word}_{number}" for number in count(2))):
            key = candidate.lower()
            if key not in taken and not (key in present and belongs_to_another(present[key], name)):
                break
        found[name] = candidate
        taken.add(key)
    return {name: found[name] for name in names}


def _checked_units(units: object, policies: Sequence[TubePolicy]) -> dict[str, str]:
    if units is None:
        return {}
    if not isinstance(units, Mapping) or not all(isinstance(own, str) for own in units.values()):
        raise ModelError('units must be a dict of labels to texts, such as {"level": "m"}.')
    known: dict[str, None] = {}
    for policy in policies:
        ports = policy.ports
        for signals in (
            ports.states,
            ports.measured,
            ports.references,
            ports.inputs,
            policy.states,
        ):
            known |= dict.fromkeys(signals.labels)
    if unknown := [label for label in units if label not in known]:
        raise ModelError(
            f"units names {listed(unknown)}, which the exported code does not have. "
            f"Use {listed(list(known))}."
        )
    return dict(units)

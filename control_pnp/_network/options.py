"""The arguments of `design`, kept so that later newcomers can be designed alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import as_array, as_list, in_order, listed
from .._base.errors import ModelError
from .._base.labelled import by_label, has_labels, is_frame, is_series
from .._local.settings import DEFAULTS, REQUIRED, Settings, Terminal, read_settings, state_indices
from .._model.identity import is_generic, same_signals
from .._model.network import Network
from .._model.subsystem import INPUTS, STATES


@dataclass(frozen=True, eq=False)
class Options:
    shared: dict[str, Any] = field(default_factory=dict)
    named: dict[str, dict[str, Any]] = field(default_factory=dict)  # by option, then subsystem

    def updated(self, network: Network, given: Mapping[str, Any]) -> "Options":
        """One value replaces the option everywhere, and a dict replaces it for those it names."""
        shared, named = dict(self.shared), dict(self.named)
        for key, value in given.items():
            if key not in DEFAULTS and key not in REQUIRED:
                raise ModelError(
                    f"There is no design option {key!r}. Use {listed([*REQUIRED, *DEFAULTS], 20)}."
                )
            if key.endswith(("Q", "R")):
                value = _by_block(network, key, _in_order(network, key, value))
            elif is_series(value):
                value = by_label(value, network.parts)
            if isinstance(value, Mapping):
                own = {network.known(name, key): _copied(key, v) for name, v in value.items()}
                named[key] = named.get(key, {}) | own
            else:
                shared[key] = _copied(key, value)
                named.pop(key, None)
                if key == "track":
                    _check_labels(network, shared[key])
        return Options(shared, named)

    def is_set(self, key: str) -> bool:
        """Whether an option that is off by default may be on for some subsystem."""
        return bool(self.shared.get(key)) or any(self.named.get(key, {}).values())

    def relabelled(self, old: Network, new: Network) -> "Options":
        """The options for `new`, in which a label that `old` had may mean another signal."""
        if "track" not in self.named and not any(
            isinstance(item, str) for item in self.shared.get("track") or ()
        ):
            return self
        matches = same_signals(old, new)
        now = {before: label for label, before in matches.items()}

        def translated(items: Sequence[Any]) -> list[Any]:
            return [
                now.get(item, item)
                for item in items
                if item in now
                or not (isinstance(item, str) and (is_generic(item) or item in matches))
            ]

        shared = self.shared | {"track": translated(self.shared.get("track") or ())}
        track = dict(self.named.get("track", {}))
        for name, items in track.items():
            if name in old.parts and name in new.parts:
                track[name] = translated(items)
            elif name in old.parts:  # it may come back under other labels
                track[name] = list(state_indices(old[name].state_labels, items, "track"))
        return Options(shared, self.named | ({"track": track} if track else {}))

    def settings(self, network: Network, name: str) -> Settings:
        part = network[name]
        values = dict(self.shared)
        # One list of labels serves the whole network: each subsystem takes its own from it.
        values["track"] = [
            item
            for item in as_list(values.get("track"))
            if not isinstance(item, str) or item in part.state_labels
        ]
        own = {key: by_name[name] for key, by_name in self.named.items() if name in by_name}
        if own or isinstance(values.get("terminal"), Terminal):
            return read_settings(part, values | own)
        shape = (
            part.B.shape,
            state_indices(part.state_labels, values["track"], f"Subsystem {name!r}: track"),
        )
        if shape not in self._by_shape:
            self._by_shape[shape] = read_settings(part, values)
        return self._by_shape[shape]

    @cached_property
    def _by_shape(self) -> dict[Any, Settings]:
        """Subsystems of one shape read shared options alike."""
        return {}


def _copied(key: str, value: Any) -> Any:
    """The value as plain data that the caller cannot change later."""
    if key == "track":
        return [item.item() if isinstance(item, np.generic) else item for item in as_list(value)]
    if key == "terminal" and isinstance(value, tuple) and len(value) in (2, 3):
        return Terminal(*value[:2]) if _is_from_dlqr(value) else Terminal(*value)
    if key.endswith(("Q", "R")) and value is not None:
        return as_array(value, key, finite=False)
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value


def _is_from_dlqr(value: tuple[Any, ...]) -> bool:
    """`ct.dlqr` returns the closed loop's eigenvalues where a region would be."""
    return isinstance(value[-1], np.ndarray) and value[-1].ndim == 1


def _in_order(network: Network, key: str, value: Any) -> Any:
    """A weight with what pandas has labelled put in the signals' order."""
    signals = network.signals[INPUTS if key.endswith("R") else STATES]

    def ordered(weight: Any, labels: Sequence[str], what: str) -> Any:
        if is_frame(weight) and min(weight.shape) > 1 and has_labels(weight.index):
            rows = in_order(by_label(weight, labels), what, labels)
            return np.array(
                in_order(dict(zip(weight.columns, np.transpose(rows), strict=True)), what, labels)
            ).T
        keyed = by_label(weight, labels)
        return in_order(keyed, what, labels) if isinstance(keyed, Mapping) else weight

    keyed = by_label(value, signals)
    if not isinstance(keyed, Mapping):
        return value
    if keyed is not value and not any(str(name) in network.parts for name in keyed):
        return ordered(value, signals.labels, key)
    places = {name: signals.of[network.known(name, key)] for name in keyed}
    return {
        name: ordered(keyed[name], [signals.labels[i] for i in at], f"{key}[{name!r}]")
        for name, at in places.items()
    }


def _by_block(network: Network, key: str, value: Any) -> Any:
    """A weight over the whole network's signals as a dict by subsystem; else the value itself."""
    if value is None or isinstance(value, Mapping):
        return value
    signals = network.signals[INPUTS if key.endswith("R") else STATES]
    weight, owners = (
        as_array(value, key, finite=False),
        {n: at for n, at in signals.of.items() if len(at)},
    )
    if len(owners) < 2 or weight.shape not in ((len(signals),), (len(signals),) * 2):
        return value
    blocks = {name: weight[np.ix_(*[at] * weight.ndim)] for name, at in owners.items()}
    if sum(map(np.count_nonzero, blocks.values())) != np.count_nonzero(weight):
        raise ModelError(f"{key} ties signals of different subsystems. Make it block diagonal.")
    return blocks


def _check_labels(network: Network, items: list[Any]) -> None:
    for label in (item for item in items if isinstance(item, str)):
        states = network.signals[STATES]
        if label not in states.position:
            raise ModelError(
                f"track has {label!r}, which is no state. Use {listed(states.labels)}."
            )


def require_sampled(network: Network) -> None:
    if not network.dt:
        raise ModelError("The plant is in continuous time. Call .sample(Ts) first.")

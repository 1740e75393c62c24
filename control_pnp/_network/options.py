"""The arguments of `design`, kept so that later newcomers can be designed alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import as_array, as_list, listed
from .._base.errors import ModelError
from .._local.settings import DEFAULTS, REQUIRED, Settings, Terminal, read_settings, state_indices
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
            value = _by_block(network, key, value)
            if isinstance(value, Mapping):
                own = {network.known(name, key): _copied(key, v) for name, v in value.items()}
                named[key] = named.get(key, {}) | own
            else:
                shared[key] = _copied(key, value)
                named.pop(key, None)
                if key == "track":
                    _check_labels(network, shared[key])
        return Options(shared, named)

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


def _by_block(network: Network, key: str, value: Any) -> Any:
    """A weight over the whole network's signals as a dict by subsystem; else the value itself."""
    if not key.endswith(("Q", "R")) or value is None or isinstance(value, Mapping):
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

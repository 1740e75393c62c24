"""Reading what users say about time: the grid, signals over it, and lost messages."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, as_array, as_count, as_list, listed
from .._base.errors import ModelError
from .._model.network import Network
from .._model.signals import Signals


class Grid(NamedTuple):
    time: Array
    per_sample: int


def read_grid(timepts: Any, dt: float) -> Grid:
    time = as_array(timepts, "timepts")
    if time.ndim == 0 and time >= 0:
        as_count(int(time / dt) + 1, "The number of samples in timepts", tol.MOST_SAMPLES)
        time = dt * np.arange(int(time / dt + tol.TIME) + 1)
    remedy = (
        f"Give a final time, or np.arange(start, stop, {dt:g}), or a whole fraction of that step."
    )
    if time.ndim != 1 or len(time) == 0:
        raise ModelError(f"timepts is {timepts!r:.60}. {remedy}")
    step = (time[-1] - time[0]) / (len(time) - 1) if len(time) > 1 else dt
    per_sample = max(1, round(dt / step)) if step > 0 else 1
    even = time[0] + dt / per_sample * np.arange(len(time))
    if np.abs(time - even).max() > 1e3 * tol.TIME * dt / per_sample:  # float32 grids pass
        raise ModelError(f"timepts, with steps of {step:g}, misses the samples. {remedy}")
    return Grid(time, per_sample)


def over_time(signals: Signals, value: Any, time: Array, what: str) -> Array:
    """A row for each signal and a column for each time. What is not given stays at rest."""
    table = np.repeat(signals.operating[:, None], len(time), axis=1)
    if value is None:
        return table
    if not len(signals):
        remedy = "track= in design" if what == "references" else "disturbances= in the plant"
        raise ModelError(f"{what} were given, but there are none. Declare them with {remedy}.")
    if callable(value):
        return np.column_stack([signals.read(value(t), f"{what}({t:g})") for t in time])
    if not isinstance(value, Mapping):
        return _rows(value, signals.labels, time, what)
    for key, own in value.items():
        places = signals.places(key, what)
        table[places] = _rows(own, [signals.labels[i] for i in places], time, f"{what}[{key!r}]")
    return table


def _rows(value: Any, labels: list[str], time: Array, what: str) -> Array:
    if callable(value):
        value = as_array([value(t) for t in time], what).reshape(len(time), -1).T
    array, shape = as_array(value, what), (len(labels), len(time))
    if array.ndim == 1:
        array = array[:, None] if len(array) == len(labels) else array[None]
    if array.ndim and array.shape not in (shape, (len(labels), 1)):
        raise ModelError(
            f"{what} has shape {np.shape(value)}. Give one value for each of {listed(labels)}, an "
            f"array of shape {shape}, a dict, or a function of time."
        )
    return np.broadcast_to(array, shape).copy()


def deaf(network: Network, missing: Any) -> set[str]:
    """Who misses a message, given names of silent senders and (sender, receiver) pairs."""
    names: set[str] = set()
    for item in as_list(missing):
        if isinstance(item, tuple | list) and len(item) == 2:
            sender, receivers = (
                network.known(item[0], "missing"),
                [network.known(item[1], "missing")],
            )
        else:
            sender = network.known(item, "missing")
            receivers = list(network.successors.get(sender, ()))
        names |= {name for name in receivers if sender in network[name].couplings}
    return names


def as_function(value: Any) -> Callable[[float], Any]:
    return value if callable(value) else lambda t: value

"""How each signal acts on a subsystem, with dead times sampled exactly.

An input that is held over a sample and delayed by ``(k + f) dt`` shows its value from ``k + 1``
samples ago for the first ``f dt`` of each sample, and that from `k` samples ago for the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .network import Network
from .subsystem import COUPLINGS, INPUTS, MATRICES, STATES, Path, Subsystem, hold, labels


class Past(NamedTuple):
    """A signal, this many samples ago."""

    label: str
    lag: int


Terms = dict[Past, Array]  # a sum of signals' deviations, each times its column


def whole_and_rest(delay: float, step: float) -> tuple[int, float]:
    """A dead time as a number of steps, and the time that is left over."""
    steps = int(delay / step + tol.TIME)
    rest = delay - steps * step
    return steps, rest if rest > tol.TIME * step else 0.0


def columns(network: Network, part: Subsystem) -> Iterator[tuple[int, str, Array]]:
    """The kind, the label and the column of each signal in the state equation of `part`."""
    for kind, (own, theirs) in enumerate(zip(MATRICES, COUPLINGS, strict=True)):
        for name, matrix in [(part.name, getattr(part, own)), *getattr(part, theirs).items()]:
            for label, column in zip(labels(network[name], kind), matrix.T, strict=True):
                yield kind, label, column


def output_columns(network: Network, part: Subsystem) -> dict[str, Array]:
    """By label, the effect of each signal that is plugged in on the outputs of `part`."""
    own = zip(part.state_labels + part.input_labels, np.hstack([part.C, part.D]).T, strict=True)
    reads = (
        (label, column) for label, column in part._wiring.reads.items() if label in network.owners
    )
    return {label: column for label, column in (*own, *reads) if column.any()}


def paths(network: Network, name: str) -> list[Path]:
    """Each way in which an input or a disturbance acts on a subsystem as it was given."""
    part = network.linked[name]
    on_states = {label: column for kind, label, column in columns(network, part) if kind != STATES}
    on_outputs = output_columns(network, part)
    found = []
    for label in on_states | on_outputs:
        owner, kind, _ = network.locate(label)
        if kind == STATES:
            continue
        late = [path for path in part._wiring.late if path.label == label]
        prompt = (
            _left(on_states.get(label, 0 * part.A[0]), [path.on_states for path in late]),
            _left(on_outputs.get(label, 0 * part.C[:, 0]), [path.on_outputs for path in late]),
        )
        for path in (Path(label, 0.0, *prompt), *late):
            if path.on_states.any() or path.on_outputs.any():
                found.append(path._replace(delay=path.delay + owner.delays.get(label, 0.0)))
    return found


def _left(total: Array, parts: list[Array]) -> Array:
    """What `parts` leave of `total`, without round-off."""
    rest = total - sum(parts)
    return np.where(np.abs(rest) <= tol.ROUND_OFF * sum(np.abs(part) for part in parts), 0.0, rest)


def sampled_terms(network: Network, name: str) -> tuple[Terms, Terms]:
    """The next state of a subsystem, and its outputs just after a sample."""
    part, given, dt = network[name], network.linked[name], network.dt
    every = paths(network, name)
    delayed = {path.label for path in every if path.delay}
    motion = {Past(s, 0): column for _, s, column in columns(network, part) if s not in delayed}
    outputs = {Past(s, 0): c for s, c in output_columns(network, part).items() if s not in delayed}
    for path in (path for path in every if path.label in delayed):
        lag, rest = whole_and_rest(path.delay, dt)
        add(outputs, Past(path.label, lag + (rest > 0)), path.on_outputs)
        if given.dt:
            add(motion, Past(path.label, lag), path.on_states)
            continue
        transition, integral = hold(given.A, dt - rest)
        add(motion, Past(path.label, lag), integral @ path.on_states)
        if rest:
            add(
                motion,
                Past(path.label, lag + 1),
                transition @ hold(given.A, rest)[1] @ path.on_states,
            )
    return motion, outputs


def before_the_input(network: Network, outputs: Terms) -> Terms:
    """The outputs as a sensor reads them: the inputs of this sample are not there yet."""
    result: Terms = {}
    for key, column in outputs.items():
        is_new = key.lag == 0 and network.locate(key.label)[1] == INPUTS
        add(result, Past(key.label, 1) if is_new else key, column)
    return result


def add(terms: Terms, key: Past, column: Array) -> None:
    if column.any():
        terms[key] = terms.get(key, 0.0) + column


def matrix(terms: Terms, keys: list[Past], height: int) -> Array:
    """The columns for `keys`."""
    result = np.zeros((height, len(keys)))
    for j, key in enumerate(keys):
        result[:, j] = terms.get(key, 0.0)
    return result

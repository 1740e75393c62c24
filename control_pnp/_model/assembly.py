"""A network's matrices and limits in sparse form."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array
from .network import Network
from .shared import SharedLimit
from .subsystem import COUPLINGS, INPUTS, LIMITS, MATRICES, STATES


def matrices(network: Network, *, unsampled: bool = False) -> tuple[sparse.csr_array, ...]:
    """The network's sparse ``A``, ``B`` and ``E``."""
    parts = network.linked if unsampled else network.parts
    states = network.signals[STATES]
    return tuple(
        assemble(
            (
                (states.of[name], signals.of[other], block)
                for name, part in parts.items()
                for other, block in [(name, getattr(part, own)), *getattr(part, kind).items()]
            ),
            (len(states), len(signals)),
        )
        for signals, own, kind in zip(network.signals, MATRICES, COUPLINGS, strict=True)
    )


def assemble(blocks: Iterable[tuple[Any, Any, Any]], shape: tuple[int, int]) -> sparse.csr_array:
    """A sparse matrix from dense blocks, each with the indices of its rows and columns."""
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for at_rows, at_columns, block in blocks:
        i, j = np.nonzero(block)
        rows.append(at_rows[i])
        columns.append(at_columns[j])
        values.append(block[i, j])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=shape)


def shared_rows(network: Network, limits: Sequence[SharedLimit]) -> tuple[sparse.csr_array, Array]:
    """Shared limits on states and inputs as ``A @ (x, u) <= b``, in absolute units."""
    labels = network.signals[STATES].labels + network.signals[INPUTS].labels
    place = {label: i for i, label in enumerate(labels)}
    blocks = (
        (np.array([row]), np.array([place[s] for s in limit.labels]), limit.coefficients[None])
        for row, limit in enumerate(limits)
    )
    return assemble(blocks, (len(limits), len(labels))), np.array([own.bound for own in limits])


class LimitRows(NamedTuple):
    """``A @ signals <= b`` in absolute units, and each row's subsystem and place there."""

    A: sparse.csr_array
    b: Array
    origins: list[tuple[str, int]]


def limit_rows(network: Network, kind: int) -> LimitRows:
    signals = network.signals[kind]
    blocks, bounds = [], []
    origins: list[tuple[str, int]] = []
    for name, part in network.parts.items():
        limits = getattr(part, LIMITS[kind])
        blocks.append((len(origins) + np.arange(len(limits.b)), signals.of[name], limits.A))
        bounds.append(limits.b)
        origins += [(name, row) for row in range(len(limits.b))]
    return LimitRows(
        assemble(blocks, (len(origins), len(signals))), np.concatenate(bounds), origins
    )

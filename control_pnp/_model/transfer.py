"""Splitting a transfer matrix by its rows, each group of which gets a realization of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import control as ct
import numpy as np
from scipy import linalg

from .._base import tolerances as tol
from .._base.arrays import Array, as_matrix, as_vector, frozen, is_index, listed
from .._base.errors import ModelError
from .._base.labelled import by_label, has_labels, is_frame
from .._base.names import matching
from .network import Network, build
from .partition import check_cover, input_partitions, owners_of, read_partition
from .subsystem import Path, Subsystem, Wiring, as_dead_time, as_time_base, read_delays, replaced


class _Realization(NamedTuple):
    """A state-space model with an input for each channel: an input of the plant and a dead time."""

    A: Array
    B: Array
    C: Array
    D: Array
    channels: list[tuple[int, float]]


def split_transfer_function(
    sys: ct.TransferFunction, outputs: Any, inputs: Any, disturbances: Any, delays: Any, point: Any
) -> Network:
    who = f"The system {sys.name!r}"
    dt, rows, columns = as_time_base(sys.dt, who), sys.output_labels, sys.input_labels
    if len({*rows, *columns}) != sys.noutputs + sys.ninputs:
        raise ModelError(f"{who} uses a label twice. Give every output and input its own.")
    if outputs is None and isinstance(inputs, Mapping) and len(inputs) > 1:
        raise ModelError("A transfer function is split by its outputs. Give outputs= too.")
    if outputs is None:
        outputs = {next(iter(inputs)) if isinstance(inputs, Mapping) else sys.name: rows}
    own_outputs = read_partition(outputs, rows, "outputs", None, range(len(rows)))
    check_cover([own_outputs], rows, "output", "Add each to a subsystem in outputs=.")
    if empty := [name for name, own in own_outputs.items() if not own]:
        raise ModelError(f"outputs: subsystem {empty[0]!r} has none. Give it one, or leave it out.")
    acts = np.array([[np.any(numerator) for numerator in row] for row in sys.num_list])
    names, row_owner = list(own_outputs), owners_of(own_outputs, len(rows))
    own_inputs, own_disturbances = input_partitions(
        columns, acts, names, row_owner, inputs, disturbances, blocks=False
    )
    if not isinstance(point := (0, 0) if point is None else point, tuple | list) or len(point) != 2:
        raise ModelError("For a transfer function, operating_point is a pair (y, u).")
    y, u = (as_vector(v, "operating_point", s) for v, s in zip(point, (rows, columns), strict=True))
    by_input, by_element = _read_delays(delays, rows, columns, dt, who)
    parts = []
    for name, own in own_outputs.items():
        model = _realized(sys, own, by_element)
        picks = np.eye(len(columns))[[j for j, _ in model.channels]]
        B, D = model.B @ picks, model.D @ picks  # the sum over each input's channels
        driving = [columns[j] for j in own_inputs[name] + own_disturbances[name]]
        part = Subsystem(
            name,
            model.A,
            B[:, own_inputs[name]],
            E=B[:, own_disturbances[name]],
            input_couplings={j: B[:, at] for j, at in own_inputs.items() if j != name},
            disturbance_couplings={j: B[:, at] for j, at in own_disturbances.items() if j != name},
            C=model.C,
            D=D[:, own_inputs[name]],
            inputs=driving[: len(own_inputs[name])],
            disturbances=driving[len(own_inputs[name]) :],
            outputs=[rows[i] for i in own],
            delays={label: by_input[label] for label in driving if label in by_input},
            operating_point=(0, u[own_inputs[name]], u[own_disturbances[name]]),
            dt=dt,
        )
        reads = {
            label: frozen(D[:, j])
            for j, label in enumerate(columns)
            if D[:, j].any() and j not in own_inputs[name]
        }
        late = tuple(
            Path(columns[j], delay, frozen(model.B[:, k]), frozen(model.D[:, k]))
            for k, (j, delay) in enumerate(model.channels)
            if delay
        )
        parts.append(replaced(part, _wiring=Wiring(frozen(y[own]), reads, late, True)))
    states = [label for part in parts for label in part.state_labels]
    return replace(build(parts, order=[*states, *columns]), output_order=tuple(rows))


def _read_delays(
    given: Any, rows: list[str], columns: list[str], dt: float, who: str
) -> tuple[dict[str, float], Array]:
    """The dead times of whole inputs, and the matrix of those of single elements."""
    if is_frame(given) and has_labels(given.index) and has_labels(given.columns):
        given = {(row, column): given[column][row] for row in given.index for column in given}
    if not isinstance(given := by_label(given, columns), Mapping) and np.ndim(given):
        matrix = as_matrix(given, f"{who}: delays", len(rows), len(columns))
        given = {place: matrix[place] for place in np.ndindex(matrix.shape)}
    elements = np.zeros((len(rows), len(columns)))
    if not isinstance(given, Mapping):
        return read_delays(given, columns, dt, who), elements

    def places(key: Any, labels: list[str]) -> list[int]:
        found = [key] if is_index(key) and 0 <= key < len(labels) else matching(key, labels)
        return [labels.index(item) if isinstance(item, str) else item for item in found]

    for key in (key for key in given if isinstance(key, tuple)):
        found = [places(*pair) for pair in zip(key, (rows, columns), strict=False)]
        if len(key) != 2 or not all(found):
            raise ModelError(
                f"{who}: delays has the key {key!r}. Give (output, input), from {listed(rows)} "
                f"and {listed(columns)}."
            )
        elements[np.ix_(*found)] = as_dead_time(given[key], dt, f"{who}: the dead time of {key!r}")
    whole = {key: value for key, value in given.items() if not isinstance(key, tuple)}
    return read_delays(whole, columns, dt, who), elements


def _realized(sys: ct.TransferFunction, rows: Sequence[int], delays: Array) -> _Realization:
    """Element by element, with modes that several elements share kept once."""
    elements = [
        (row, (j, float(delays[i, j])), *_element(sys, i, j))
        for row, i in enumerate(rows)
        for j in range(sys.ninputs)
        if np.any(sys.num_list[i][j])
    ]
    channels = list(dict.fromkeys(element[1] for element in elements))
    A = linalg.block_diag(np.zeros((0, 0)), *(element[2] for element in elements))
    B, C = np.zeros((len(A), len(channels))), np.zeros((len(rows), len(A)))
    D, start = np.zeros((len(rows), len(channels))), 0
    for row, channel, _, b, c, d in elements:
        own, k = slice(start, start + len(b)), channels.index(channel)
        B[own, k], C[row, own], D[row, k], start = b, c, d, own.stop
    if len(A) > 1:
        A, B, C = _minimal(A, B, C)
    if not len(A):  # gains and dead times alone: a subsystem needs a state, so it gets an idle one
        A = np.full((1, 1), 0.0 if sys.dt else -1.0)
        B, C = np.zeros((1, len(channels))), np.zeros((len(rows), 1))
    return _Realization(A, B, C, D, channels)


def _element(sys: ct.TransferFunction, i: int, j: int) -> tuple[Array, Array, Array, float]:
    """The observer form, balanced, in which the first state is the element's part of the output."""
    numerator, denominator = (np.trim_zeros(p[i][j], "f") for p in (sys.num_list, sys.den_list))
    n = len(denominator) - 1
    if len(numerator) > n + 1:
        raise ModelError(
            f"The transfer function from {sys.input_labels[j]!r} to {sys.output_labels[i]!r} has "
            "more zeros than poles, so it cannot be run. Add a fast lag to it."
        )
    numerator = np.pad(numerator / denominator[0], (n + 1 - len(numerator), 0))
    poles = denominator[1:] / denominator[0]
    A, b = np.eye(n, k=1) - np.outer(poles, np.eye(1, n)), numerator[1:] - numerator[0] * poles
    scale = linalg.matrix_balance(A, permute=False, separate=True)[1][0] if n else np.ones(0)
    scale = scale / scale[:1]
    return A * scale / scale[:, None], b / scale, np.eye(1, n)[0], numerator[0]


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """The model itself if it is minimal."""
    least = ct.ss(A, B, C, 0).minreal(tol.ROUND_OFF)
    if least.nstates == len(A):
        return A, B, C
    # A mode that only looked idle, because its element's gain is tiny, must stay.
    for point in np.exp(1j) * (np.abs(np.linalg.eigvals(A)) + tol.OPTIMALITY):
        full, reduced = (
            c @ np.linalg.solve(point * np.eye(len(a)) - a, b)
            for a, b, c in ((A, B, C), (least.A, least.B, least.C))
        )
        if not np.allclose(reduced[full != 0], full[full != 0], rtol=tol.OPTIMALITY, atol=0):
            return A, B, C
    return least.A, least.B, least.C

"""A controller's numbers, laid out for the compiled step."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, Indices
from . import kernel
from .law import LocalLaw
from .prediction import roots
from .problem import weight_penalties
from .settings import Terminal


class Record(NamedTuple):
    numbers: Array
    layout: Indices  # start, rows and columns of each block


def _is_compilable(law: LocalLaw) -> bool:
    """The kernel knows neither hulls nor a terminal cost other than Riccati's."""
    own_terminal = isinstance(law.data.settings.terminal, Terminal)
    return not (own_terminal or len(law.invariance.columns.sums))


# Kept for as long as the law lives, so that a plug-in packs only those it redesigned.
_RECORDS: WeakKeyDictionary[LocalLaw, dict[bool, Record]] = WeakKeyDictionary()


def pack(law: LocalLaw, *, distributed: bool) -> Record:
    """The record, which is empty if the kernel cannot run this controller."""
    records = _RECORDS.setdefault(law, {})
    if distributed not in records:
        records[distributed] = _record(law, distributed)
    return records[distributed]


def _record(law: LocalLaw, distributed: bool) -> Record:
    blocks = {}
    if _is_compilable(law):
        blocks = _tube_blocks(law) | _problem_blocks(law) | _signal_blocks(law)
        if distributed:
            blocks |= _distributed_blocks(law)
    ordered = [blocks.get(index, np.zeros((0, 0))) for index in range(kernel.BLOCKS)]
    starts = np.cumsum([0, *(block.size for block in ordered[:-1])])
    layout = np.column_stack([starts, [block.shape for block in ordered]]).astype(np.intp)
    return Record(np.concatenate([block.ravel() for block in ordered], dtype=float), layout)


def _signal_blocks(law: LocalLaw) -> dict[Any, Array]:
    data, scale, tracked = law.data, law.model.state_scale, law.target.tracked
    x, d, received = data.states.operating, data.measured_operating, law.coupling[1]
    scales = np.concatenate([scale, np.ones(len(d)), scale[tracked], np.ones(len(received))])
    return {
        kernel.SIGNALS: np.array([np.concatenate([x, d, x[tracked], received]), 1 / scales]),
        kernel.INPUTS: np.array([data.inputs.operating, law.model.input_scale]),
        kernel.TARGET: law.target.gain,
        kernel.TRACKED: np.array(tracked, dtype=float)[:, None],
    }


def _tube_blocks(law: LocalLaw) -> dict[Any, Array]:
    columns, decomposition = law.invariance.columns, law.invariance.decentralized
    penalties = tol.TIE_BREAK * decomposition.penalty, weight_penalties(law.design, columns.G)
    return {
        kernel.WEIGHTS: np.array([columns.lower, *penalties]),
        kernel.SMOOTH: np.full((1, 1), law.data.settings.offset_free),
        kernel.VIEW: decomposition.view,
        kernel.VIEWED: decomposition.G,
        kernel.G: columns.G,
        kernel.U: columns.U,
    }


def _problem_blocks(law: LocalLaw) -> dict[Any, Array]:
    design, model, terminal = law.design, law.model, law.design.terminal_set
    first, correction = roots(design)
    # (x, v) in terms of the whitened state and correction.
    inputs = np.hstack([design.K @ first, correction])
    both = np.vstack([np.hstack([first, np.zeros(model.B.shape)]), inputs])
    advance = np.linalg.solve(first, np.hstack([model.A, model.B]) @ both)
    return {
        kernel.HORIZON: np.full((1, 1), law.data.settings.horizon),
        kernel.ROWS: model.rows,
        kernel.BOUNDS: design.bounds[None],
        kernel.FIRST: first,
        kernel.INPUT: inputs,
        kernel.SYSTEM: np.vstack([advance, model.rows @ both]),
        kernel.TERMINAL: terminal.rows @ first,
        kernel.TERMINAL_BOUNDS: np.column_stack([-terminal.steady, terminal.bounds]),
    }


def _distributed_blocks(law: LocalLaw) -> dict[Any, Array]:
    effect, _, limits = law.coupling
    return {
        kernel.DRIFT: np.hstack([law.model.A, effect]),
        kernel.BLIND: law.invariance.distributed.view,
        kernel.BLIND_VIEWED: law.invariance.distributed.G,
        kernel.STEER: law.invariance.steer,
        kernel.CANCEL: law.invariance.cancel,
        kernel.NEXT_COST: law.next_cost,
        kernel.RECEIVED_LIMITS: limits,
    }

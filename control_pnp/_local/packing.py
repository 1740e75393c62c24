"""A controller's numbers, laid out for the compiled step."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, Indices
from . import kernel
from .ingredients import LocalDesign
from .law import LocalLaw
from .prediction import roots
from .problem import trajectory_weight, weight_penalties
from .settings import Terminal


class Record(NamedTuple):
    numbers: Array
    layout: Indices  # start, rows and columns of each block


def _is_compilable(law: LocalLaw) -> bool:
    """The kernel knows neither hulls nor a terminal cost other than Riccati's."""
    own_terminal = isinstance(law.data.settings.terminal, Terminal)
    return not (own_terminal or len(law.columns.sums))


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
    columns = law.columns
    if law.design.tube.is_point:
        return {kernel.WEIGHTS: np.zeros((3, 0)), kernel.G: columns.G, kernel.U: columns.U}
    decomposition = law.invariance.decentralized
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
    free = law.target.free
    return {
        kernel.HORIZON: np.full((1, 1), law.data.settings.horizon),
        kernel.ROWS: law.model.rows,
        kernel.BOUNDS: law.design.bounds[None],
        **_trajectory_blocks(law.design, free[:, :0], kernel.FIXED),
        **(_trajectory_blocks(law.design, free, kernel.MOVABLE) if free.size else {}),
    }


def _trajectory_blocks(design: LocalDesign, free: Array, start: Any) -> dict[Any, Array]:
    """`problem.LocalProblem` stage by stage. A shift of the steady state is a constant state."""
    model, terminal = design.model, design.terminal_set
    (n, m), shifts = model.B.shape, free.shape[1]
    first, correction = (root / np.sqrt(trajectory_weight(free)) for root in roots(design))
    # (x, v) in terms of the whitened state, the shift and the correction.
    error = np.zeros((n + m, n + shifts + m))
    error[:n, :n], error[n:, :n], error[n:, n + shifts :] = first, design.K @ first, correction
    shift = np.eye(shifts, n + shifts + m, n)
    both = error + free @ shift
    advance = np.linalg.solve(first, np.hstack([model.A, model.B]) @ error)
    final = np.hstack([terminal.rows @ first, terminal.steady @ free])
    bounds = np.column_stack([-terminal.steady, terminal.bounds])
    if shifts:
        final = np.vstack([final, model.rows @ free @ shift[:, : n + shifts]])
        bounds = np.vstack(
            [bounds, np.column_stack([-model.rows, tol.STEADY_SHARE * design.bounds])]
        )
    return {
        start + kernel.FIRST: both[:n, : n + shifts],
        start + kernel.INPUT: both[n:],
        start + kernel.SYSTEM: np.vstack([advance, shift, model.rows @ both]),
        start + kernel.TERMINAL: final,
        start + kernel.TERMINAL_BOUNDS: bounds,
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

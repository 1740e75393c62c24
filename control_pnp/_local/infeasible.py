"""Outside the feasible region: saying why, and steering back."""

import numpy as np
from scipy import linalg, sparse

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import SolverError
from .._base.lp import LinearProgram
from .._base.qp import QuadraticProgram
from .._tube.invariant import Columns
from .ingredients import LocalDesign
from .prediction import predict
from .problem import Nominal
from .region import trajectories


def diagnose(design: LocalDesign, columns: Columns, x: Array, steady: Array) -> str:
    """The limit at fault, or that the horizon is too short."""
    model, horizon = design.model, design.model.data.settings.horizon
    usage = model.state_rows @ x
    if (usage > 1 + tol.VIOLATION).any():
        row = int(np.argmax(usage))
        group = model.data.states
        absolute = x * model.state_scale + group.operating
        values = [
            f"{group.labels[i]} is {absolute[i]:.6g}" for i in np.flatnonzero(model.state_rows[row])
        ]
        return f"{' and '.join(values)}, outside its limit {model.limit(row)[0]}."
    lengths = [min(horizon * 2**j, tol.MOST_HORIZON) for j in range(10)]
    for length in dict.fromkeys(lengths):
        try:
            excess, prices = _least_excess(design, columns, x, steady, length, terminal=False)
            if excess > tol.SOLVER:
                return _limit_at_fault(design, prices)
            if length > horizon:
                excess, _ = _least_excess(design, columns, x, steady, length, terminal=True)
                if excess <= tol.SOLVER:
                    return (
                        f"the horizon of {horizon} is too short to reach the terminal set within "
                        f"the limits. A horizon of {length} is long enough."
                    )
        except SolverError:
            break  # unstable modes have outgrown the solver's precision
    limits = [model.limit(row)[0] for row in range(len(model.state_rows), len(model.rows))]
    return (
        f"the horizon of {horizon} is too short, and one of {length} does not reach the terminal "
        f"set either. Widen the input limits ({', '.join(limits) or 'none'}), or start nearer."
    )


def _limit_at_fault(design: LocalDesign, prices: Array) -> str:
    model, count = design.model, len(design.model.state_rows)
    step, row = np.unravel_index(np.argmax(prices[:, :count]), prices[:, :count].shape)
    when = f"in {step} sample{'s' * int(step > 1)}" if step else "now"
    text = (
        f"the limit {model.limit(int(row))[0]}, less the {100 * (1 - design.bounds[row]):.2g} % "
        f"that the tube keeps free, cannot be met {when}"
    )
    inputs = prices[:, count:].sum(axis=0)
    if (inputs > tol.RESIDUAL).any():
        text += f" with {model.limit(count + int(np.argmax(inputs)))[0]}"
    return text + ". Start further inside, or widen the limits."


def _least_excess(
    design: LocalDesign, columns: Columns, x: Array, steady: Array, length: int, *, terminal: bool
) -> tuple[float, Array]:
    """How far the state limits must give at least, and what each limit's row costs at each step."""
    model, count = design.model, len(design.model.rows)
    paths = trajectories(design, columns, steady, length, terminal=terminal)
    gives = np.zeros((paths.A.shape[0], 1))
    gives[: length * count, 0] = np.tile(np.arange(count) < len(model.state_rows), length)
    error = x - steady[: len(x)]
    program = LinearProgram(
        sparse.block_array([[paths.A, sparse.coo_array(-gives)], [paths.start, None]]),
        np.append(paths.lower, error),
        np.append(paths.upper, error),
        np.append(paths.low, 0),
        np.append(paths.high, np.inf),
    )
    excess = -program.support(np.append(np.zeros(len(paths.low)), -1.0))
    return excess, program.prices()[: length * count].reshape(length, count)


class Recovery:
    """Plain MPC from the state itself, with hard input limits and a price on leaving the others."""

    def __init__(self, design: LocalDesign) -> None:
        self._design = design
        model, n = design.model, len(design.P)
        self._horizon = horizon = model.data.settings.horizon
        self._prediction = predict(design, horizon)
        self._of_state = np.arange(len(model.rows)) < len(model.state_rows)
        limits = self._prediction.limits(model.rows)
        self._start = limits[:, :n]
        # Each limit gives on its own, so that one which is broken excuses no other.
        slack = np.tile(-np.eye(len(model.rows))[:, self._of_state], (horizon, 1))
        H = linalg.block_diag(np.eye(limits.shape[1] - n), tol.PRIORITY * np.eye(slack.shape[1]))
        self._program = QuadraticProgram(H, np.hstack([limits[:, n:], slack]))
        self._free = np.full(len(H), np.inf)

    def solve(self, x: Array, steady: Array) -> Nominal:
        design, n = self._design, len(x)
        start = np.linalg.solve(self._prediction.states[0, :, :n], x - steady[:n])
        bounds = np.where(self._of_state, design.bounds, 1 - tol.INPUT_BACKOFF)
        room = np.tile(bounds - design.model.rows @ steady, self._horizon) - self._start @ start
        # The problem is homogeneous, and a distant state would otherwise swamp the tolerances.
        size = max(1.0, np.abs(start).max())
        try:
            solution = self._program.solve(
                np.append(-self._free, room - np.inf), np.append(self._free, room / size)
            )
        except SolverError:
            solution = None
        # A runaway prediction defeats any solver. The LQR input, cut to its limits, is left.
        corrections = np.zeros(len(self._free)) if solution is None else solution * size
        y = np.append(start, corrections[: self._horizon * design.model.B.shape[1]])
        inputs = self._prediction.inputs @ y + steady[n:]
        usage = (design.model.input_rows @ inputs[0]).max(initial=0.0)
        inputs[0] /= max(1.0, usage / (1 - tol.INPUT_BACKOFF))
        return Nominal(self._prediction.states @ y + steady[:n], inputs, np.zeros(len(steady) - n))

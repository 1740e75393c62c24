"""Terminal ingredients that meet the report's Assumption 4."""

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import Refusal
from .._base.lp import LinearProgram
from .._base.polytope import Polytope, is_symmetric, opposite, shifted, supports
from .._base.riccati import Regulator, spectral_radius
from .ingredients import TerminalSet
from .scaling import Scaled
from .settings import Terminal


def terminal_ingredients(
    model: Scaled, bounds: Array, Q: Array, R: Array, lqr: Regulator, level: float
) -> tuple[Array, Array, TerminalSet]:
    """The law, cost and set; `Q`, `R` and `lqr` are the user's costs divided by `level`."""
    choice, moves = model.data.settings.terminal, model.data.moves
    if choice == "zero":
        return lqr.K, lqr.P, origin(*model.B.shape)
    if not isinstance(choice, Terminal):
        return lqr.K, lqr.P, maximal_set(lqr.closed, lqr.K, model.rows, bounds, moves=moves)
    K = -choice.K * model.state_scale / model.input_scale[:, None]
    P = model.state_weight(choice.P) / level
    closed = model.A + model.B @ K
    _check_decrease(closed, Q + K.T @ R @ K, P)
    if choice.region is None:
        return K, P, maximal_set(closed, K, model.rows, bounds, moves=moves)
    return K, P, _checked_region(model, bounds, closed, K, choice.region)


def origin(n: int, m: int) -> TerminalSet:
    """The steady state alone."""
    return TerminalSet(
        np.vstack([np.eye(n), -np.eye(n)]), np.zeros((2 * n, n + m)), np.zeros(2 * n)
    )


def maximal_set(closed: Array, K: Array, rows: Array, bounds: Array, *, moves: bool) -> TerminalSet:
    """All errors from which the law keeps ``rows @ (x, u) <= bounds`` for ever.

    Limits are pushed through the closed loop until they add nothing (Gilbert and Tan's
    construction). If the steady state `moves`, that must hold for each admissible one.
    """
    n, width = len(closed), rows.shape[1]
    outputs = rows @ np.vstack([np.eye(n), K])
    facing = opposite(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    lonely = outputs[~facing.any(axis=1)]
    far = np.vstack([lonely, -lonely]) @ np.eye(n, n + width) / tol.FAR
    fresh = np.vstack([np.hstack([outputs, rows * moves]), far])
    limits = np.append(bounds, np.ones(len(far)))
    used = n + width * moves
    program = LinearProgram(np.zeros((0, used)), -np.inf, np.inf)
    if moves:
        program.add_rows(np.pad(rows, [(0, 0), (n, 0)]), -np.inf, tol.STEADY_SHARE * bounds)
    symmetric = is_symmetric(rows / bounds[:, None])
    found, found_limits = [], []
    for _ in range(tol.MOST_TERMINAL_STEPS):
        program.add_rows(fresh[:, :used], -np.inf, limits)
        found.append(fresh)
        found_limits.append(limits)
        fresh = np.hstack([fresh[:, :n] @ closed, fresh[:, n:]])
        # A row that adds nothing now, with a margin for the solver, will add nothing later.
        needed = _supports(program, fresh[:, :used], symmetric) > limits * (1 - tol.OMEGA)
        fresh, limits = fresh[needed], limits[needed]
        if not needed.any():
            every = np.vstack(found)
            return TerminalSet(every[:, :n], every[:, n:], np.concatenate(found_limits))
    raise Refusal(
        f"the terminal set is not complete after {tol.MOST_TERMINAL_STEPS} steps, which is the "
        "limit. Raise Q to speed up the terminal law, sample more slowly, or use terminal='zero'."
    )


def _supports(program: LinearProgram, rows: Array, symmetric: bool) -> Array:
    """The support along each row. In a symmetric set, one solve serves a row and its opposite."""
    known: dict[bytes, float] = {}
    values = []
    for row in rows + 0.0:
        value = known.get(row.tobytes())
        values.append(program.support(row) if value is None else value)
        if symmetric:
            known[(0.0 - row).tobytes()] = values[-1]
    return np.array(values)


def _check_decrease(closed: Array, stage: Array, P: Array) -> None:
    if (radius := spectral_radius(closed)) >= 1:
        raise Refusal(
            f"the terminal law u = -K x leaves a mode of size {radius:.4g}, against Assumption 4. "
            "Give a stabilizing K, with the sign that ct.dlqr uses."
        )
    slack = np.linalg.eigvalsh(P - closed.T @ P @ closed - stage)[0]
    if slack < -tol.CERTIFICATE * np.abs(P).max():
        raise Refusal(
            "the terminal cost falls by less than the stage cost, against Assumption 4 (iv). "
            "Take P from ct.dlyap((A - B K).T, Q + K.T R K), or a multiple above one of that."
        )


def _checked_region(
    model: Scaled, bounds: Array, closed: Array, K: Array, region: Polytope
) -> TerminalSet:
    if model.data.moves:
        raise Refusal(
            "a fixed terminal region cannot follow references or measured disturbances. Leave "
            "region out, and the largest one is computed around each steady state."
        )
    region = shifted(region, -model.data.states.operating)
    rows = region.A * model.state_scale / region.b[:, None]
    unit = Polytope(rows, np.ones(len(rows)))
    if (supports(unit, rows @ closed) > 1 + tol.RESIDUAL).any():
        raise Refusal(
            "the terminal region is not invariant under the terminal law, against Assumption 4 "
            "(ii). Leave region out to get the largest invariant one."
        )
    excess = supports(unit, model.rows @ np.vstack([np.eye(len(closed)), K])) / bounds
    if (excess > 1 + tol.RESIDUAL).any():
        raise Refusal(
            f"the terminal region reaches {excess.max():.3g} times as far as the tightened limit "
            f"{model.limit(int(np.argmax(excess)))[0]} allows, against Assumption 4 (ii) and "
            "(iii). Shrink it by that factor, or leave region out."
        )
    return TerminalSet(rows, np.zeros((len(rows), model.rows.shape[1])), unit.b)

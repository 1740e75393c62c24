"""A share of the limits that every tube needs, whatever its k."""

import numpy as np

from .._base.lp import LinearProgram, Unbounded
from .pieces import Pieces
from .problem import TubeProblem

_STARTS = 3
_ROUNDS = 3


def least_share(problem: TubeProblem, pieces: Pieces) -> float:
    """The larger of two shares: that of one sample's `w`, and that of holding a constant `w`.

    Under a constant `w`, the mean of state and input over time is a steady state within the tube.
    By duality, the least share of such a steady state is the greatest ``y @ w`` over all `y` with
    ``y @ [I - A, -B]`` a convex combination of the limits' rows. Any `y` and `w` give a valid
    bound, so the two are simply improved in turn.
    """
    A, B, rows = problem.A, problem.B, problem.rows
    n, count = len(A), len(rows)
    share = pieces.supports(pieces.points @ problem.state_rows.T).sum(axis=0).max(initial=0.0)
    balance = np.hstack([np.hstack([np.eye(n) - A, -B]).T, -rows.T])
    total = np.append(np.zeros(n), np.ones(count))
    program = LinearProgram(
        np.vstack([balance, total]),
        0.0,
        np.append(np.zeros(len(balance)), 1.0),
        low=np.append(np.full(n, -np.inf), np.zeros(count)),
    )
    hulls = [np.vstack([hull, np.zeros(n)]) for hull in pieces.hulls(pieces.points)]
    largest = pieces.points[np.argsort(-pieces.sizes)[:_STARTS]]
    for w in np.vstack([largest, -largest]):
        for _ in range(_ROUNDS):
            try:
                solution = program.minimize(np.append(-w / np.abs(w).max(), np.zeros(count)))
            except Unbounded:
                return share
            if solution is None or not solution[:n].any():
                break
            w = np.sum([hull[np.argmax(hull @ solution[:n])] for hull in hulls], axis=0)
            share = max(share, w @ solution[:n])
    return float(share)

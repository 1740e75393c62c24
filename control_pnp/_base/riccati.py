"""The discrete-time linear-quadratic regulator."""

from typing import Any, NamedTuple

import numpy as np
import slycot
from scipy import linalg

from . import tolerances as tol
from .arrays import Array
from .errors import Refusal


class Regulator(NamedTuple):
    """``u = K x + c`` costs ``x'Px`` plus ``c'Hc`` for each step's `c`."""

    K: Array
    P: Array
    H: Array
    closed: Array  # A + B K


def regulator(A: Array, B: Array, Q: Array, R: Array, guess: Array | None = None) -> Regulator:
    """The stabilizing solution, from a `guess`, SLICOT or SciPy: the first that checks out."""
    solvers: list[Any] = [_slicot, linalg.solve_discrete_are] if B.size else [_lyapunov]
    for solve in [lambda *_: guess] * (guess is not None) + solvers:
        try:
            P = solve(A, B, Q, R)
            P = (P + P.T) / 2
            H = R + B.T @ P @ B
            K = -np.linalg.solve(H, B.T @ P @ A)
            closed = A + B @ K
            root = np.diag(np.linalg.cholesky(P)).max()
        except (ArithmeticError, ValueError):
            continue
        residual = closed.T @ P @ closed + Q + K.T @ R @ K - P
        if np.abs(residual).max() <= tol.RESIDUAL * root**2 and spectral_radius(closed) < 1:
            return Regulator(K, P, H, closed)
    raise Refusal(
        "the Riccati equation has no accurate stabilizing solution. Check that the inputs reach "
        "every unstable mode, and bring Q and R closer together."
    )


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def powers(A: Array, count: int) -> Array:
    """``A^0`` to ``A^(count-1)``."""
    stack = np.eye(len(A))[None]
    while len(stack) < count:
        stack = np.concatenate([stack, stack @ (stack[-1] @ A)])
    return stack[:count]


def _slicot(A: Array, B: Array, Q: Array, R: Array) -> Array:
    n, m = B.shape
    copies = [np.array(M, order="F") for M in (A, B, Q, R)]  # slycot overwrites its arguments
    with np.errstate(all="ignore"):  # it divides by zero for the eigenvalues of a delay
        return slycot.sb02od(n, m, *copies, "D")[0]


def _lyapunov(A: Array, B: Array, Q: Array, R: Array) -> Array:
    return linalg.solve_discrete_lyapunov(A.T, Q)

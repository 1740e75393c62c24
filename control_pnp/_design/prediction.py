"""The nominal trajectory as a linear function of the decision variables."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .ingredients import LocalDesign


class Prediction(NamedTuple):
    """Errors from the steady state: ``states[t] @ y`` and ``inputs[t] @ y``.

    The input is the LQR law plus a correction, which keeps an unstable ``A`` well conditioned.
    `y` holds the first state and the corrections, whitened so that the cost is ``y @ y``.
    """

    states: Array
    inputs: Array

    def limits(self, rows: Array) -> Array:
        """``rows @ (x, v)`` at each step but the last."""
        stacked = np.concatenate([self.states[:-1], self.inputs], axis=1)
        return (rows @ stacked).reshape(len(rows) * len(self.inputs), stacked.shape[2])


def roots(design: LocalDesign) -> tuple[Array, Array]:
    """The maps from `y` to the first state and to a correction."""
    B = design.model.B
    first, correction = (
        np.linalg.inv(np.linalg.cholesky(M)).T for M in (design.P, design.R + B.T @ design.P @ B)
    )
    return first, correction


def predict(design: LocalDesign, horizon: int) -> Prediction:
    A, B = design.model.A, design.model.B
    n, m = B.shape
    first, correction = roots(design)
    states = np.zeros((horizon + 1, n, n + horizon * m))
    inputs = np.zeros((horizon, m, n + horizon * m))
    states[0, :, :n] = first
    for t in range(horizon):
        inputs[t] = design.K @ states[t]
        inputs[t, :, n + t * m : n + (t + 1) * m] = correction
        states[t + 1] = A @ states[t] + B @ inputs[t]
    return Prediction(states, inputs)

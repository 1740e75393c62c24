"""Controllability, from the orthogonal staircase form."""

from typing import NamedTuple

import numpy as np
import slycot

from .._base import tolerances as tol
from .._base.arrays import Array


class Staircase(NamedTuple):
    steps: int  # the controllability index of the controllable part
    fixed_modes: np.ndarray  # the eigenvalues that no input can move


def staircase(A: Array, B: Array) -> Staircase:
    """The staircase of a pair whose states and inputs are of comparable size."""
    n, m = B.shape
    if not B.any():
        return Staircase(0, np.linalg.eigvals(A))
    # ab01nd overwrites its arguments, and its default tolerance misjudges rotated pairs.
    reduced, _, order, index, *_ = slycot.ab01nd(
        n, m, np.array(A, order="F"), np.array(B, order="F"), tol=tol.RANK
    )
    return Staircase(int(index), np.linalg.eigvals(reduced[order:, order:]))


def equilibrated(A: Array, B: Array) -> tuple[Array, Array]:
    """A pair with the same controllability, rescaled so that units cannot hide a state."""
    n = len(A)
    shift = A - np.trace(A) / n * np.eye(n)  # fast sampling leaves A near the identity
    rate = max(np.abs(np.linalg.eigvals(np.abs(shift))).max(), tol.OPTIMALITY * np.abs(A.trace()))
    shift = shift / (rate or 1.0)
    reach = np.abs(B)
    for _ in range(n - 1):
        reach = np.maximum(reach, np.abs(shift) @ reach)
    if not reach.any():
        return A, B
    states, inputs = np.ones(n), np.ones(B.shape[1])
    for _ in range(4):
        states = (reach / inputs).max(axis=1)
        states[states == 0] = np.inf
        inputs = (reach / states[:, None]).max(axis=0)
        inputs[inputs == 0] = 1.0
    reached = np.isfinite(states)
    states[~reached] = 1.0
    # States that no input reaches have no natural scale, and no bearing on the others.
    shift = shift * reached * states / states[:, None]
    return shift, B / inputs / states[:, None]

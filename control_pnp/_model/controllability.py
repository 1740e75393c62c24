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
    """The staircase of a pair in any units, however fast it is sampled."""
    n = len(A)
    # Controllability ignores a shift and a factor, and fast sampling leaves A near the identity.
    centre = np.trace(A) / n
    rate = np.abs(np.linalg.eigvals(np.abs(A - centre * np.eye(n)))).max()
    rate = max(rate, tol.OPTIMALITY * abs(centre)) or 1.0
    motion = (A - centre * np.eye(n)) / rate
    reach = np.abs(B)
    for _ in range(n - 1):
        reach = np.maximum(reach, np.abs(motion) @ reach)
    reached, used = reach.any(axis=1), reach.any(axis=0)
    cut_off = _modes(A[~reached][:, ~reached])
    if not reached.any():
        return Staircase(0, cut_off)
    states, inputs = _scales(reach[reached][:, used])
    motion = motion[reached][:, reached] * states / states[:, None]
    push = B[reached][:, used] / inputs / states[:, None]
    # ab01nd overwrites its arguments, and its default tolerance misjudges rotated pairs.
    reduced, _, order, index, *_ = slycot.ab01nd(
        *push.shape, np.array(motion, order="F"), np.array(push, order="F"), tol=tol.RANK
    )
    hidden = centre + rate * _modes(reduced[order:, order:])
    return Staircase(int(index), np.append(cut_off, hidden))


def _modes(A: Array) -> np.ndarray:
    modes = np.linalg.eigvals(A) if A.size else np.zeros(0)
    return modes if modes.imag.any() else modes.real  # NumPy 2.5 always gives complex ones


def _scales(reach: Array) -> tuple[Array, Array]:
    """Sizes for states and inputs that bring the largest entry of each row and column to one."""
    inputs = np.ones(reach.shape[1])
    for _ in range(4):
        states = (reach / inputs).max(axis=1)
        inputs = (reach / states[:, None]).max(axis=0)
    return states, inputs

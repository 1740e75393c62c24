"""The local LQR problem, and the choice of scales that follows from it."""

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import Refusal
from .._base.polytope import intercepts
from .._base.riccati import powers, regulator
from .._model.controllability import Staircase, staircase
from .._model.sizes import cost_scale, input_weights, is_definite
from .._model.unseen import Reduction, reduction
from .data import LocalData
from .scaling import Scaled
from .settings import Terminal

_RESPONSE_STEPS = 64
_COSTLESS = 30 * np.sqrt(tol.WEIGHT_FLOOR)


def check_stabilizable(stairs: Staircase) -> None:
    for mode in stairs.fixed_modes:
        if abs(mode) >= 1 - tol.RANK:
            raise Refusal(
                f"it is not stabilizable: no input of its own moves the mode at {mode:.4g}. Give "
                "it an input that does, or merge it with a neighbour that has one."
            )


def definite(data: LocalData, Q: Array, what: str) -> Array:
    """`Q`, with a trace added if it is only semidefinite, as Assumption 4 (i) needs."""
    if is_definite(Q):
        return Q
    for mode in staircase(data.A.T, Q).fixed_modes:
        if abs(abs(mode) - 1) < tol.OPTIMALITY:
            unweighted = [
                data.states.labels[i] for i in np.flatnonzero(np.diag(Q)[: data.own] == 0)
            ]
            raise Refusal(
                f"{what} does not see the mode at {mode:.4g}, which would then never settle. Put "
                f"some weight on {', '.join(map(repr, unweighted)) or 'every state'}."
            )
    return Q + np.diag(tol.WEIGHT_FLOOR / state_sizes(data, Q) ** 2)


def unseen_part(data: LocalData, sensed: Array | None = None) -> Reduction | None:
    """Without the modes that would block a design, and that not even the `sensed` rows see."""
    settings = data.settings
    if is_definite(settings.Q) or isinstance(settings.terminal, Terminal):
        return None
    seen = settings.seen(data.states.limits.A)
    seen = seen if sensed is None else np.vstack([seen, sensed])
    # An unstable mode is stabilized all the same if that can be done, which takes knowing it.
    return reduction(data.A, None if data.sensors else data.B, seen, state_sizes(data, settings.Q))


def state_sizes(data: LocalData, Q: Array) -> Array:
    limited = intercepts(data.states.limits.A, data.states.limits.b)
    return cost_scale(data.A, data.B, Q, data.settings.R, limited)


def scaled(data: LocalData, Q: Array) -> tuple[Scaled, Array]:
    """Scale each state by how far it can go before the LQR response meets any limit.

    That covers states without limits of their own, and is not misled by a huge bound that
    stands for none. States that never meet a limit, or only through round-off in the model, get
    the same LQR cost as the others.
    The Riccati solution comes along, in the new scale.
    """
    R = data.settings.R
    weights = input_weights(data.A, data.B, data.settings.Q, R)
    rough = Scaled(data, state_sizes(data, data.settings.Q), 1 / np.sqrt(weights))
    lqr = regulator(rough.A, rough.B, rough.state_weight(Q), rough.input_weight(R))
    outputs = np.vstack([rough.state_rows, rough.input_rows @ lqr.K])
    usage = np.abs(outputs @ powers(lqr.closed, _RESPONSE_STEPS)).max(axis=(0, 1), initial=0.0)
    root = np.sqrt(np.diag(lqr.P))
    root[root < _COSTLESS] = 1.0  # it has only the floor under Q, which says nothing of its size
    level = (root[usage > 0] / usage[usage > 0]).min(initial=np.inf)
    if np.isinf(level):
        level = _coupling_level(rough, root)
    alike = root / level  # the usage at which a state would cost as much as the tightest one
    own = np.abs(rough.state_rows).max(axis=0, initial=0.0) > alike / tol.FARTHEST
    meets = usage > alike * tol.ROUND_OFF * tol.FAR
    states = 1 / np.maximum(usage, np.where(own, 0.0, alike / tol.FAR**meets))
    # An input is as large as its limit, or as moves some state by that state's scale.
    effect = np.abs(rough.B / states[:, None]).max(axis=0)
    inputs = np.maximum(np.abs(rough.input_rows).max(axis=0, initial=0.0), effect)
    inputs = 1 / np.where(inputs > 0, inputs, 1 / level)
    model = Scaled(data, rough.state_scale * states, rough.input_scale * inputs)
    return model, lqr.P * np.outer(states, states)


def _coupling_level(rough: Scaled, root: Array) -> float:
    """Without limits, the root of the cost of what one sample's coupling can add."""
    level = 0.0
    for source in rough.sources:
        extent = intercepts(source.limits.A, source.limits.b)
        pushes = np.abs(source.matrix) * np.where(np.isfinite(extent), extent, 0.0)
        level = max(level, (root[:, None] * pushes).max())
    return level or 1.0

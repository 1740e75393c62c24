"""The report's Algorithm 1: from one subsystem's local data to its controller."""

from dataclasses import replace

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, listed
from .._base.errors import Refusal
from .._base.riccati import Regulator, powers, regulator
from .._model.controllability import Staircase, staircase
from .._model.unseen import Reduction
from .._tube.design import design_tube
from .._tube.problem import TooLarge, TubeProblem
from .certificate import holds, margins
from .data import LocalData
from .estimation import as_controlled, reduced
from .ingredients import LocalDesign
from .integrator import offset_rate
from .lqr import check_stabilizable, definite, scaled, unseen_part
from .observer import advice, design_observer
from .scaling import Scaled
from .terminal import terminal_ingredients

_RESPONSE_STEPS = 256


def design(data: LocalData, notes: list[str]) -> LocalDesign:
    """A pure function of `data`; raises Refusal with the reason if there is no controller.

    `notes` gets a sentence for anything that differs from what was asked for.
    """
    reduction = unseen_part(data)
    if data.sensors:
        result = _with_observer(data, reduction, notes)
    else:
        result = _controller(reduced(data, reduction), notes)
    result = replace(result, reduction=reduction).with_data(data)
    if failed := [key for key, margin in margins(result, data).items() if not holds(key, margin)]:
        raise Refusal(
            f"round-off makes its design fail the certificate's check {listed(failed)}. Look for "
            "states that nearly repeat each other, and for weights or limits that are many orders "
            "of magnitude apart."
        )
    return result


def _with_observer(data: LocalData, reduction: Reduction | None, notes: list[str]) -> LocalDesign:
    exact = reduced(replace(data, sensors=None), reduction)
    _, model, _, _, lqr, _ = _regulated(exact)
    rows = model.rows if len(model.rows) else np.eye(model.rows.shape[1])
    outputs = rows @ np.vstack([np.eye(len(model.A)), lqr.K])
    responses = outputs @ powers(lqr.closed, _RESPONSE_STEPS) / model.state_scale
    responses = responses if reduction is None else responses @ reduction.T
    observer = design_observer(data, responses)
    try:
        result = _controller(as_controlled(data, observer, reduction), notes)
    except _Short as failure:
        _controller(exact, [])  # refuses for the true cause, if even exact states do not do
        assert data.sensors is not None
        first = ", or for its initial_error" * bool(data.sensors.initial_error.b.any())
        raise Refusal(
            f"it could be controlled from its exact states, but its sensors "
            f"({listed(data.sensors.labels)}) are too poor for that{first}: {failure.shortfall} "
            f"{advice(data, responses)}"
        ) from None
    return replace(result, observer=observer)


class _Short(Refusal):
    """A limit leaves too little room."""

    def __init__(self, shortfall: str, remedy: str) -> None:
        super().__init__(f"{shortfall} {remedy}")
        self.shortfall = shortfall


def _regulated(data: LocalData) -> tuple[Staircase, Scaled, Array, Array, Regulator, float]:
    stairs = staircase(data.A, data.B)
    check_stabilizable(stairs)
    weight = definite(data, data.settings.Q, "Q")
    model, P = scaled(data, weight)
    return stairs, model, *_normalized(model, weight, data.settings.R, P)


def tube_problem(data: LocalData) -> tuple[Scaled, TubeProblem]:
    """What the tube of a subsystem whose state is known is designed from."""
    stairs, model, Q, R, lqr, _ = _regulated(data)
    return model, _tube_problem(model, stairs, Q, R, lqr)


def _tube_problem(
    model: Scaled, stairs: Staircase, Q: Array, R: Array, lqr: Regulator
) -> TubeProblem:
    data, settings, left = model.data, model.data.settings, 1 - model.data.reserve
    if (left < 1 - tol.GREATEST_SHARE).any():
        limit, room = model.limit(row := int(np.argmin(left)))
        raise _Short(
            f"the limit {limit} leaves {room:.4g}, and what the controller cannot see of it may "
            f"be {room * data.reserve[row]:.4g}.",
            "Widen that limit, or narrow those of the signals that it reads directly.",
        )
    shaping = Q, R, lqr
    if settings.tube_Q is not settings.Q or settings.tube_R is not settings.R:
        shaping = _normalized(model, definite(data, settings.tube_Q, "tube_Q"), settings.tube_R)[:3]
    return TubeProblem(
        model.A,
        model.B,
        stairs,
        model.state_rows / left[:, None],
        model.input_rows,
        model.sources,
        *shaping,
        objective=settings.tube,
        steps=settings.tube_steps,
        omega=settings.omega,
        share=settings.tube_share,
    )


def _controller(data: LocalData, notes: list[str]) -> LocalDesign:
    """The tube, the tightened limits and the terminal ingredients, for a state that is known."""
    stairs, model, Q, R, lqr, level = _regulated(data)
    problem, left = _tube_problem(model, stairs, Q, R, lqr), 1 - data.reserve
    try:
        tube = design_tube(problem, notes)
    except TooLarge as failure:
        raise _too_large(model, failure) from None
    bounds = 1 - problem.shares(tube)
    bounds[len(model.state_rows) :] -= tol.INPUT_BACKOFF
    bounds[: len(left)] = bounds[: len(left)] * left - tol.STATE_BACKOFF * tube.is_point
    terminal = terminal_ingredients(model, bounds, Q, R, lqr, level)
    result = LocalDesign(model, Q, R, tube, bounds, lqr.K, lqr.P, *terminal)
    result = replace(result, offset_rate=offset_rate(result))
    _check_size(result)
    return result


def _normalized(
    model: Scaled, Q: Array, R: Array, P: Array | None = None
) -> tuple[Array, Array, Regulator, float]:
    """The weights and their regulator, divided by the level that makes the cost near one."""
    Q, R = model.state_weight(Q), model.input_weight(R)
    first = Q.diagonal().max()
    lqr = regulator(model.A, model.B, Q / first, R / first, None if P is None else P / first)
    second = lqr.P.diagonal().max()
    level = first * second
    return Q / level, R / level, lqr._replace(P=lqr.P / second, H=lqr.H / second), level


def _too_large(model: Scaled, failure: TooLarge) -> _Short:
    limit, room = model.limit(failure.binding)
    unseen = np.pad(model.data.reserve, (0, len(model.input_rows)))[failure.binding] * room
    beside = f" beside {unseen:.3g} for what the controller cannot see" * bool(unseen)
    room -= unseen
    needed = failure.share * room
    text = (
        f"the limit {limit} is short by {needed - failure.allowed * room:.3g}: it leaves "
        f"{room:.4g}{beside}, the smallest tube needs {needed:.4g} "
        f"({100 * failure.share:.0f} %), and may take {100 * failure.allowed:.4g} %."
    )
    if not failure.blame.any():
        return _Short(text, "That is the margin alone: lower omega, or widen the limit.")
    worst = int(np.argmax(failure.blame))
    source = model.sources[worst]
    factor = (1 - tol.STALL) * min(failure.allowed, 1.0) / failure.share
    digits = 2 - int(np.floor(np.log10(factor)))
    factor = np.floor(factor * 10**digits) / 10**digits
    part = 100 * failure.blame[worst]
    culprit = f"The {source.kind} of {source.owner!r} contribute most ({part:.0f} %)."
    what = {"disturbances": "disturbances", "sensors": "noise"}.get(source.kind, "couplings")
    remedy = f"Widen that limit, or shrink all the {what} into it by a factor of {factor:g}."
    if what != "couplings":
        return _Short(text, f"{culprit} {remedy}")
    refusal = _Short(text, culprit)
    refusal.local_remedy = remedy
    return refusal


def _check_size(result: LocalDesign) -> None:
    (n, m), horizon = result.model.B.shape, result.model.data.settings.horizon
    variables = n + m * horizon + result.tube.steps * len(result.tube.pieces.points)
    rows = horizon * len(result.bounds) + len(result.terminal_set.bounds)
    if variables * (rows + variables) > tol.MOST_PROBLEM_ENTRIES:
        raise Refusal(
            f"its problem would have {variables} variables and {rows} constraints, past the limit "
            f"of {tol.MOST_PROBLEM_ENTRIES:,} matrix entries. Shorten the horizon, or split it."
        )

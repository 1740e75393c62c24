"""The report's Algorithm 1: from one subsystem's local data to its controller."""

from dataclasses import replace

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, listed
from .._base.errors import Refusal
from .._base.riccati import Regulator, regulator
from .._model.controllability import staircase
from .._tube.design import design_tube
from .._tube.problem import TooLarge, TubeProblem
from .certificate import holds, margins
from .data import LocalData
from .ingredients import LocalDesign
from .integrator import offset_rate
from .lqr import check_stabilizable, definite, scaled
from .scaling import Scaled
from .terminal import terminal_ingredients


def design(data: LocalData, notes: list[str]) -> LocalDesign:
    """A pure function of `data`; raises Refusal with the reason if there is no controller.

    `notes` gets a sentence for anything that differs from what was asked for.
    """
    settings = data.settings
    stairs = staircase(data.A, data.B)
    check_stabilizable(stairs)
    weight = definite(data, settings.Q, "Q")
    model, P = scaled(data, weight)
    Q, R, lqr, level = _normalized(model, weight, settings.R, P)
    shaping = Q, R, lqr
    if settings.tube_Q is not settings.Q or settings.tube_R is not settings.R:
        shaping = _normalized(model, definite(data, settings.tube_Q, "tube_Q"), settings.tube_R)[:3]
    problem = TubeProblem(
        model.A,
        model.B,
        stairs,
        model.state_rows,
        model.input_rows,
        model.sources,
        *shaping,
        objective=settings.tube,
        steps=settings.tube_steps,
        omega=settings.omega,
        share=settings.tube_share,
    )
    try:
        tube = design_tube(problem, notes)
    except TooLarge as failure:
        raise Refusal(_explain(model, failure)) from None
    bounds = 1 - problem.shares(tube)
    bounds[len(model.state_rows) :] -= tol.INPUT_BACKOFF
    bounds[: len(model.state_rows)] -= tol.STATE_BACKOFF * tube.is_point
    terminal = terminal_ingredients(model, bounds, Q, R, lqr, level)
    result = LocalDesign(model, Q, R, tube, bounds, lqr.K, lqr.P, *terminal)
    result = replace(result, offset_rate=offset_rate(result))
    _check_size(result)
    if failed := [
        check for check, margin in margins(result, data).items() if not holds(check, margin)
    ]:
        raise Refusal(
            f"round-off makes its design fail the certificate's check {listed(failed)}. Look for "
            "states that nearly repeat each other, and for weights or limits that are many orders "
            "of magnitude apart."
        )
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


def _explain(model: Scaled, failure: TooLarge) -> str:
    limit, room = model.limit(failure.binding)
    needed = failure.share * room
    text = (
        f"the limit {limit} is short by {needed - failure.allowed * room:.3g}: it leaves "
        f"{room:.4g}, the smallest tube needs {needed:.4g} ({100 * failure.share:.0f} %), and may "
        f"take {100 * failure.allowed:.4g} %."
    )
    if not failure.blame.any():
        return f"{text} That is the margin alone: lower omega, or widen the limit."
    worst = int(np.argmax(failure.blame))
    source = model.sources[worst]
    factor = (1 - tol.STALL) * min(failure.allowed, 1.0) / failure.share
    digits = 2 - int(np.floor(np.log10(factor)))
    factor = np.floor(factor * 10**digits) / 10**digits
    what = "disturbances" if source.kind == "disturbances" else "couplings"
    return (
        f"{text} The {source.kind} of {source.owner!r} contribute most "
        f"({100 * failure.blame[worst]:.0f} %). Widen that limit, or shrink all the {what} into "
        f"it, or the limits of what drives them, by a factor of {factor:g}."
    )


def _check_size(result: LocalDesign) -> None:
    (n, m), horizon = result.model.B.shape, result.model.data.settings.horizon
    variables = n + m * horizon + result.tube.steps * len(result.tube.pieces.points)
    rows = horizon * len(result.bounds) + len(result.terminal_set.bounds)
    if variables * (rows + variables) > tol.MOST_PROBLEM_ENTRIES:
        raise Refusal(
            f"its problem would have {variables} variables and {rows} constraints, past the limit "
            f"of {tol.MOST_PROBLEM_ENTRIES:,} matrix entries. Shorten the horizon, or split it."
        )

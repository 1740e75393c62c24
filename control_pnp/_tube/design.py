"""Steps 1 to 3 of the report's Algorithm 1: choosing omega and k, and finding the tube."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import Refusal, SolverError
from .._base.polytope import is_symmetric
from .._base.riccati import spectral_radius
from .bound import least_share
from .invariant import InvariantSet, no_tube
from .pieces import Part, Pieces, coupling_parts, make_pieces
from .problem import TooLarge, TubeProblem
from .program import Settled, Solution, Steering, TubeProgram
from .steering import certified, cheapest, natural_steps

_PREFERRED_WEIGHTS = 1000  # points times steps, that cost alone may ask for
_PREFERRED_HULL_WEIGHTS = 300  # hulls run on the plain path, where each weight costs far more
_FEW_POINTS = 24  # with more, alpha > 0 makes the program much larger and gains little
_MANY_MARGINS = 8
_SMALL_ALPHA = 0.05
_HOPELESS = 2.0  # a share that would remain if each doubling of k gained as the last did
_WIDER_MARGINS = (0.01, 0.1, 1.0)  # omega, relative to W
_BLENDS = (0.98, 0.9, 0.75, 0.5, 0.25, 0.0)  # of the tube asked for, the rest being the smallest
_NO_STEERING = (
    f"no steering brings the coupling back within {{}} steps (at most {tol.MOST_STEPS}). Sample "
    "more slowly, or leave tube_steps and omega unset."
)


class _Attempt(NamedTuple):
    pieces: Pieces
    program: TubeProgram
    solution: Solution


def design_tube(problem: TubeProblem, notes: list[str]) -> InvariantSet:
    """A tube inside the limits; raises TooLarge or Refusal if none is found.

    If it is not the tube that was asked for, `notes` gets a sentence that says so.
    """
    if not (problem.sources or problem.omega or problem.steps):
        return no_tube(*problem.B.shape)
    wanted = problem.share or tol.SHARE
    allowed = problem.share or tol.GREATEST_SHARE
    best = None
    for form, parts in _coverings(problem):
        found = _search(problem, parts, form, wanted)
        if isinstance(found, InvariantSet):
            return found
        if found and (best is None or found.solution.share < best.solution.share):
            best, best_parts = found, parts
        if best and best.solution.share <= allowed:
            return _finished(problem, best, wanted, allowed, notes)
    if best is None:
        raise Refusal(_NO_STEERING.format(problem.steps or "the allowed"))
    raise _too_large(problem, best, best_parts, allowed)


def smallest_steering(problem: TubeProblem, enough: float) -> tuple[Pieces, Solution]:
    """The least share of the limits, even if that is more than all; or any share up to `enough`."""
    found = _search(problem, coupling_parts(problem.sources, exact=False), "lean", enough)
    if not isinstance(found, _Attempt):
        raise Refusal(_NO_STEERING.format("the allowed"))
    return found.pieces, found.solution


def _coverings(problem: TubeProblem) -> Iterator[tuple[str, list[Part]]]:
    """Ways to cover ``W``: the cheap one, and then, if it could matter, the exact one."""
    if problem.objective == "report":
        yield "list", coupling_parts(problem.sources, exact=True)
        return
    parts = coupling_parts(problem.sources, exact=False)
    yield "lean", parts
    exact = coupling_parts(problem.sources, exact=True)
    n = len(problem.A)
    lean, full = (make_pieces(p, n, tol.OMEGA, f) for p, f in ((parts, "lean"), (exact, "exact")))
    symmetric = np.allclose(lean.lower, -1) and len(full.points) == 2 * len(lean.points)
    symmetric = symmetric and all(map(is_symmetric, (problem.state_rows, problem.input_rows)))
    if not symmetric and len(full.points) * n <= _PREFERRED_WEIGHTS:
        yield "exact", exact


def _search(
    problem: TubeProblem, parts: Sequence[Part], form: str, wanted: float
) -> InvariantSet | _Attempt | None:
    """Double k until the tube takes at most `wanted` of the limits, or no longer can."""
    controllable = len(problem.stairs.fixed_modes) == 0
    registers = np.count_nonzero(problem.stairs.fixed_modes == 0)  # each takes a step to empty
    allowed = problem.share or tol.GREATEST_SHARE
    pieces = make_pieces(parts, len(problem.A), problem.omega or tol.OMEGA, form)
    ladder = _step_ladder(problem, pieces, max(problem.stairs.steps, 1) + int(registers))
    best, before = None, None
    for rung, steps in enumerate(ladder):
        narrower, tube = _without_limits(problem, parts, form, pieces, steps)
        # What no input moves is no obstacle if next to nothing is left of it after k steps.
        if controllable or (tube and tube.alpha <= _SMALL_ALPHA):
            pieces = narrower
            if problem.objective == "shaped" and _fits(problem, tube, wanted):
                return tube
        attempt = _smallest(problem, parts, form, pieces, tube, steps, controllable)
        if attempt is None:
            continue
        share = attempt.solution.share
        if share <= wanted or steps == ladder[-1] == ladder[0]:
            return attempt
        if rung == 0:
            if share > allowed and least_share(problem, attempt.pieces) > allowed:
                return attempt
            # Looking back is much cheaper than looking ahead.
            half = (steps + 1) // 2
            shorter = None
            if _margin(problem, tube):
                shorter = _without_limits(problem, parts, form, pieces, half)[1]
            same = shorter.pieces if shorter else pieces
            before = _smallest(problem, parts, form, same, shorter, half, controllable)
        gain = share / before.solution.share if before and steps > 1 else 0.0
        if best is None or share < best.solution.share:
            best = attempt
        hopeless = share * gain ** (len(ladder) - 1 - rung) > _HOPELESS
        # A stable subsystem can wait, so its need for input may yet fall faster than it has.
        binding = attempt.solution.binding or 0
        can_wait = binding >= len(problem.state_rows) and spectral_radius(problem.A) < 1
        if gain > 1 - tol.STALL or (hopeless and not can_wait):
            break
        before = attempt
    return best


def _step_ladder(problem: TubeProblem, pieces: Pieces, least: int) -> list[int]:
    count = len(pieces.points)
    most = min(tol.MOST_STEPS, tol.MOST_WEIGHTS // count)
    if (problem.steps or least) > most:
        raise Refusal(
            f"{problem.steps or least} steps of {count} points make a tube of more than "
            f"{tol.MOST_WEIGHTS} weights, which is the limit. Lower tube_steps, use box limits, "
            "or split the subsystem."
        )
    if problem.steps:
        return [problem.steps]
    budget = _PREFERRED_WEIGHTS if len(pieces.starts) == count else _PREFERRED_HULL_WEIGHTS
    preferred = min(most, max(2 * least, budget // count))
    ladder = [natural_steps(problem.B, problem.lqr, pieces.points, least, preferred)]
    while ladder[-1] < most:
        ladder.append(min(2 * ladder[-1], most))
    return ladder


def _without_limits(
    problem: TubeProblem, parts: Sequence[Part], form: str, pieces: Pieces, steps: int
) -> tuple[Pieces, InvariantSet | None]:
    """The cheapest steering, with omega lowered if the margin alone would take much room."""
    B, lqr, n = problem.B, problem.lqr, len(problem.A)
    paths = cheapest(B, lqr, steps)
    if problem.omega is None:
        taken = np.abs(problem.usage(paths)).sum(axis=(0, 1)).max(initial=1.0)
        omega = float(np.clip(tol.OMEGA_SHARE / taken, tol.LEAST_OMEGA, tol.OMEGA))
        if omega != pieces.omega:
            pieces = make_pieces(parts, n, omega, form)
    steering = Steering(pieces.points @ paths.points, pieces.points @ paths.inputs)
    return pieces, certified(B, lqr, pieces, steering)


def _smallest(
    problem: TubeProblem,
    parts: Sequence[Part],
    form: str,
    pieces: Pieces,
    unlimited: InvariantSet | None,
    steps: int,
    controllable: bool,
) -> _Attempt | None:
    """The linear program's smallest tube at one k.

    A flat ``W`` cannot contain what is left of it after k steps, so a subsystem that relies on
    its own decay is better off with a wider margin.
    """
    limits, settled = problem.rows, _margin(problem, unlimited)
    if unlimited and settled:
        pieces = unlimited.pieces

    def attempt(pieces: Pieces) -> _Attempt | None:
        contract = not controllable or form == "list" or len(pieces.points) <= _FEW_POINTS
        program = TubeProgram(
            problem.A,
            problem.B,
            limits,
            pieces,
            steps,
            contract=contract and not settled,
            settled=settled,
        )
        try:
            solution = program.smallest()
        except SolverError:
            return None
        return solution and _Attempt(pieces, program, solution)

    best = attempt(pieces)
    decays = not controllable or spectral_radius(problem.A) < 1
    if decays and not settled and problem.omega is None and (not best or best.solution.alpha > 0.1):
        size = np.abs(pieces.points).max()
        for omega in (size * factor for factor in _WIDER_MARGINS if size * factor > pieces.omega):
            wider = attempt(make_pieces(parts, len(problem.A), omega, form))
            if best and wider and wider.solution.share >= best.solution.share:
                break
            best = wider or best
    return best


def _margin(problem: TubeProblem, unlimited: InvariantSet | None) -> Settled | None:
    """The pieces of the margin with their `unlimited` steering, if they are many and take little.

    With a long dead time they are nearly all of the program, and hardly any of its result.
    """
    if unlimited is None or unlimited.alpha > _SMALL_ALPHA:
        return None
    pieces = unlimited.pieces
    small = pieces.sizes <= 2 * pieces.omega
    shares = unlimited.reach(problem.state_rows, problem.input_rows)[small[pieces.starts]].sum(
        axis=0
    )
    if small.all() or small.sum() < _MANY_MARGINS or (shares > 4 * tol.OMEGA_SHARE).any():
        return None
    return Settled(small, Steering(unlimited.points, unlimited.inputs), shares, unlimited.alpha)


def _fits(problem: TubeProblem, tube: InvariantSet | None, share: float) -> bool:
    return tube is not None and bool((problem.shares(tube) <= share).all())


def _finished(
    problem: TubeProblem, attempt: _Attempt, wanted: float, allowed: float, notes: list[str]
) -> InvariantSet:
    """Among the tubes that the linear program has shown to exist, the one asked for."""
    pieces, _, smallest = attempt
    cap = wanted if smallest.share < wanted else smallest.share + (allowed - smallest.share) / 4
    room = max(cap * (1 - tol.OMEGA), smallest.share)  # for what absorbing residuals adds

    def checked(steering: Steering) -> InvariantSet | None:
        tube = certified(problem.B, problem.lqr, pieces, steering)
        return tube if _fits(problem, tube, min(allowed, cap * (1 + tol.STALL))) else None

    steering = None
    for steering in _asked_for(problem, attempt, room):
        if tube := checked(steering):
            return tube
    # Tubes form a convex set, so each step toward the smallest one gains some room.
    for part in _BLENDS if steering else (0.0,):
        ends = zip(steering or smallest.steering, smallest.steering, strict=True)
        if tube := checked(Steering(*(part * a + (1 - part) * b for a, b in ends))):
            if problem.objective != "smallest" and part < _BLENDS[0]:
                notes.append(
                    f"the {problem.objective!r} tube could not be computed accurately, so its tube "
                    f"is {100 * (1 - part):.0f} % the smallest one. The guarantee holds, but "
                    "control near the target may be poor. Set tube_steps below "
                    f"{tube.steps}, or omega above {pieces.omega:.2g}."
                )
            return tube
    raise Refusal(
        "the tube that the solver found does not survive its own round-off. Set a larger omega, "
        "or sample at another rate."
    )


def _asked_for(problem: TubeProblem, attempt: _Attempt, room: float) -> Iterator[Steering]:
    """Solutions for the tube's objective, unless that is the smallest tube."""
    _, program, smallest = attempt
    if problem.objective == "report" and (solution := program.least_alpha(room)):
        yield solution.steering
    if problem.objective == "shaped":
        # What modes that no input moves leave behind is tiny, yet it sets alpha. A solver that has
        # to find that out from residuals stalls, so it is told.
        known = smallest.alpha + tol.OMEGA * (1 - smallest.alpha)
        alphas = (known,) if len(problem.stairs.fixed_modes) else (0.0, known)
        for alpha in alphas if program.contracts else (0.0,):
            yield from program.shaped(problem.Q, problem.R, problem.lqr.P, room, alpha)


def _too_large(
    problem: TubeProblem, attempt: _Attempt, parts: Sequence[Part], allowed: float
) -> TooLarge:
    pieces, _, (steering, share, _, binding) = attempt
    assert binding is not None
    # The binding row as a linear function of where a point starts, at each step.
    paths = problem.usage(steering)
    effect: Array = np.linalg.lstsq(pieces.points, paths[..., binding].T, rcond=None)[0]
    blame = np.zeros(len(problem.sources))
    for part in parts:
        blame[part.source] += (part.hull @ effect).max(axis=0, initial=0.0).sum()
    return TooLarge(share, binding, allowed, blame / (blame.sum() or 1.0))

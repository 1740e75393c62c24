"""The compiled step: what `law.LocalLaw.decide` computes, for tubes made of segments.

The invariance law and the MPC problem have one form,

    minimize (y'y + sum(penalty * b**2)) / 2
    subject to T y0 + G b = rhs,  lower <= b <= 1,  limits on the trajectory of y,

whose dual has one variable for each state and each active limit. Newton's method solves that
from a cold start, so the result depends on nothing but the arguments. The dual iterate meets
stationarity and the bounds by construction, and is accepted only when all other residuals are
within tolerance. Whatever is not accepted here is left to the plain path.

Everything is in one file because Numba's cache does not notice changes in another.
"""

import os
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numba import config, njit
from platformdirs import user_cache_dir

from .._base import tolerances as tol
from .._base.arrays import Array, Indices
from .._base.progress import notice_if_slow
from .._tube.law import AIM, SMOOTH_BELOW, SMOOTH_SLACK

SKIP, DECENTRALIZED, DISTRIBUTED, RESTRAINED = range(4)

_ACCEPT = 0.1 * tol.RESIDUAL
_TIE_BREAK, _BACKOFF, _REFERENCE = tol.TIE_BREAK, tol.INPUT_BACKOFF, tol.REFERENCE
_STEADY_SHARE, _VIOLATION, _FAR_REFERENCE = tol.STEADY_SHARE, tol.VIOLATION, tol.FAR_REFERENCE
_MOST_ACTIVE = 128
_DIVERGED = 1e9  # a multiplier of an infeasible problem
_TINY = 1e-290  # its inverse is still finite

# Numba compiles a function anew for each plain integer constant that is passed to it.
_ZERO: Any = np.intp(0)

# No "nnan" or "ninf": a NaN has to fail the residual checks.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "arcp"}}
_compiled = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
_inlined = njit(inline="always", **_OPTIONS)  # each level of calls is optimized all over again


@_compiled
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_compiled
def _add_product(out: Array, sign: float, M: Array, x: Array) -> None:
    """``out += sign * M @ x``, over as much of `x` as `M` is wide."""
    for i in range(M.shape[0]):
        total = 0.0
        for j in range(M.shape[1]):
            total += M[i, j] * x[j]
        out[i] += sign * total


@_compiled
def _times(M: Array, x: Array) -> Array:
    out = np.zeros(M.shape[0])
    _add_product(out, 1.0, M, x)
    return out


@_compiled
def _transposed_product(out: Array, M: Array, x: Array) -> None:
    """``out = M.T @ x``."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(M.shape[0]):
        factor = x[i]
        for j in range(M.shape[1]):
            out[j] += factor * M[i, j]


@_compiled
def _solve_in_place(M: Array, x: Array, size: int) -> None:
    """LDL' on the lower triangle. A singular direction gets a long step, for the line search."""
    for i in range(size):
        floor = 1e-13 * M[i, i] + 1e-11
        pivot = M[i, i]
        for j in range(i):
            total = M[i, j]
            for k in range(j):
                total -= M[i, k] * M[j, k]
            M[i, j] = total
        for j in range(i):
            entry = M[i, j] * M[j, j]  # the diagonal holds inverse pivots
            pivot -= entry * M[i, j]
            M[i, j] = entry
            x[i] -= entry * x[j]
        M[i, i] = 1.0 / max(pivot, floor)
    for i in range(size):
        x[i] *= M[i, i]
    for i in range(size - 1, 0, -1):
        for j in range(i):
            x[j] -= M[i, j] * x[i]


@_compiled
def _line_search(slope: float, curvature: float, high: float, kinks: Array, count: int) -> float:
    """Where the dual's derivative along the step is zero, or `high` if it stays positive.

    Each row of `kinks` says from where to where a weight is off its bounds, and the curvature
    that it adds meanwhile. The bracket shrinks until no kink is left inside it.
    """
    low, trial = 0.0, high
    while count > 0:
        value = slope - curvature * (trial - low)
        for i in range(count):
            value -= kinks[i, 2] * max(min(trial, kinks[i, 1]) - max(low, kinks[i, 0]), 0.0)
        if value >= 0:
            if trial == high:
                return high
            low, slope = trial, value
        else:
            high = trial
        kept = 0
        for i in range(count):
            start, end, added = kinks[i, 0], kinks[i, 1], kinks[i, 2]
            if start <= low and end >= high:
                curvature += added
            elif start < high and end > low:
                kinks[kept, 0], kinks[kept, 1], kinks[kept, 2] = start, end, added
                kept += 1
        count = kept
        if count > 0:
            middle = count // 2
            trial = kinks[middle, 0] if kinks[middle, 0] > low else kinks[middle, 1]
    return min(high, low + slope / curvature)


@_compiled
def _worst_limit(
    y: Array, horizon: int, system: Array, room: Array, terminal: Array, final: Array, work: Array
) -> tuple[int, int, float]:
    """The step, row and bound of the most violated limit along the trajectory; else step -1.

    `system` maps (state, correction) to the next state and then to the limits' rows.
    """
    n, width = terminal.shape[1], system.shape[1]
    m = width - n
    step, row, bound, worst = _ZERO - 1, _ZERO, 0.0, _ACCEPT
    for j in range(n):
        work[0, j] = y[j]
    for t in range(horizon):
        for j in range(m):
            work[0, n + j] = y[n + t * m + j]
        for i in range(system.shape[0]):
            total = 0.0
            for j in range(width):
                total += system[i, j] * work[0, j]
            if i < n:
                work[1, i] = total
            elif total - room[i - n] > worst:
                step, row, bound, worst = t, i - n, room[i - n], total - room[i - n]
        for j in range(n):
            work[0, j] = work[1, j]
    for i in range(len(final)):
        total = -final[i]
        for j in range(n):
            total += terminal[i, j] * work[0, j]
        if total > worst:
            step, row, bound, worst = horizon, i, final[i], total
    return step, row, bound


@_compiled
def _limit_normal(out: Array, step: int, row: Array, system: Array, n: int, work: Array) -> None:
    """The gradient in `y` of ``row @ (state, correction)`` at `step`, by running backward."""
    m = system.shape[1] - n
    for j in range(len(out)):
        out[j] = 0.0
    for j in range(len(row)):
        out[j if j < n else step * m + j] = row[j]
    for t in range(step - 1, -1, -1):
        for j in range(n + m):
            total = 0.0
            for i in range(n):
                total += system[i, j] * out[i]
            work[1, j] = total
        for j in range(n + m):
            out[j if j < n else t * m + j] = work[1, j]


@_compiled
def _curvature(M: Array, T: Array, normals: Array, gram: Array, active: int) -> None:
    """The lower triangle of the dual's Hessian, as far as `y` contributes."""
    n = len(T)
    for i in range(n + active):
        for j in range(i + 1):
            total = gram[i - n, j - n] if j >= n else 0.0
            if j < n:
                for k in range(T.shape[1]):
                    total += T[j, k] * (T[i, k] if i < n else -normals[i - n, k])
            M[i, j] = total


@_compiled
def _add_free_weights(M: Array, G: Array, penalty: Array, lower: Array, pull: Array) -> None:
    for c in range(len(pull)):
        if lower[c] * penalty[c] <= pull[c] <= penalty[c]:
            for i in range(len(G)):
                factor = G[i, c] / penalty[c]
                for j in range(i + 1):
                    M[i, j] += factor * G[j, c]


@_compiled
def _find_kinks(
    kinks: Array, penalty: Array, lower: Array, pull: Array, change: Array, high: float
) -> int:
    """Lists for `_line_search` the weights that are off their bounds somewhere along the step."""
    count = 0
    for c in range(len(pull)):
        below, above = lower[c] * penalty[c] - pull[c], penalty[c] - pull[c]
        reach = high * change[c]
        if min(reach, 0.0) < above and max(reach, 0.0) > below and reach != 0:
            inverse = 1.0 / change[c]
            kinks[count, 0] = min(below * inverse, above * inverse)
            kinks[count, 1] = max(below * inverse, above * inverse)
            kinks[count, 2] = change[c] * change[c] / penalty[c]
            count += 1
    return count


@_compiled
def _overwrite(normals: Array, held: Array, gram: Array, dropped: int, last: int) -> None:
    """The last active limit takes the place of a dropped one."""
    for j in range(normals.shape[1]):
        normals[dropped, j] = normals[last, j]
    for j in range(3):
        held[j, dropped] = held[j, last]
    for a in range(last):
        gram[a, dropped] = gram[dropped, a] = gram[last, last if a == dropped else a]


@_compiled
def _project(
    T: Array,
    G: Array,
    penalty: Array,
    lower: Array,
    rhs: Array,
    prices: Array,
    y: Array,
    weights: Array,
    horizon: int,
    system: Array,
    room: Array,
    terminal: Array,
    final: Array,
) -> bool:
    """Solve the problem at the top of this file into `y` and `weights`, from the dual `prices`."""
    n, q = G.shape
    first, size = T.shape[1], len(y)
    most = min(size + 2, _MOST_ACTIVE) if horizon > 0 else 0
    normals, held = np.empty((most, size)), np.empty((3, most))  # held: multiplier, bound, key
    gram, M = np.empty((most, most)), np.empty((n + most, n + most))
    gradient, step, move = np.empty(n + most), np.empty(n + most), np.empty(size)
    pull, change, kinks = np.empty(q), np.empty(q), np.empty((q, 3))
    work = np.empty((2, system.shape[1]))
    active, may_add = _ZERO, True
    for iteration in range(100 + 20 * n + 8 * most):
        # The primal point that these prices imply, and what it leaves unmet.
        _transposed_product(pull, G, prices)
        for c in range(q):
            weights[c] = min(max(pull[c] / penalty[c], lower[c]), 1.0)
        _transposed_product(y, T, prices)
        for a in range(active):
            for j in range(size):
                y[j] -= held[0, a] * normals[a, j]
        for i in range(n):
            gradient[i] = rhs[i]
        _add_product(gradient, -1.0, G, weights)
        _add_product(gradient, -1.0, T, y)
        met = may_add
        if horizon > 0 and may_add:
            at, row, bound = _worst_limit(y, horizon, system, room, terminal, final, work)
            key, new = at * 1e6 + row, at >= 0
            for a in range(active):
                new = new and held[2, a] != key
            met = at < 0
            if new:
                if active == most:
                    return False
                limit = terminal[row] if at == horizon else system[first + row]
                _limit_normal(normals[active], at, limit, system, first, work)
                held[0, active], held[1, active], held[2, active] = 0.0, bound, key
                for a in range(active + 1):
                    gram[a, active] = gram[active, a] = _dot(normals[a], normals[active])
                active += 1
        for a in range(active):
            gradient[n + a] = _dot(normals[a], y) - held[1, a]
        for i in range(n + active):
            met = met and abs(gradient[i]) <= _ACCEPT
            step[i] = gradient[i]
        if met and (q > 0 or iteration > 0):  # without a tube, the least error needs its input
            return True

        # Newton's step, with curvature from the weights that are off their bounds.
        _curvature(M, T, normals, gram, active)
        _add_free_weights(M, G, penalty, lower, pull)
        _solve_in_place(M, step, n + active)

        # As far along it as the dual rises and the multipliers stay positive.
        _transposed_product(move, T, step)
        slope, high, blocking = 0.0, 1.0, _ZERO - 1
        for i in range(n + active):
            slope += gradient[i] * step[i]
        for a in range(active):
            for j in range(size):
                move[j] -= step[n + a] * normals[a, j]
            if held[0, a] + high * step[n + a] < 0:
                high, blocking = -held[0, a] / step[n + a], a
        _transposed_product(change, G, step)
        count = _find_kinks(kinks, penalty, lower, pull, change, high)
        length = _line_search(slope, _dot(move, move), high, kinks, count) if slope > 0 else 0.0
        for i in range(n):
            prices[i] += length * step[i]
        for a in range(active):
            held[0, a] = max(held[0, a] + length * step[n + a], 0.0)
            if held[0, a] > _DIVERGED:
                return False
        may_add = high > 0  # a limit that was just added and dropped has to wait its turn
        if blocking >= 0 and length >= high:
            active -= 1
            _overwrite(normals, held, gram, blocking, active)
    return False


@_compiled
def _decompose(
    view: Array, G: Array, penalty: Array, lower: Array, z: Array, weights: Array, smooth: bool
) -> float:
    """`law.Decomposition`: the multiple, any number above one if it is, or NaN on failure."""
    z = _times(view, z)
    n, size = len(z), 0.0
    for i in range(n):
        size = max(size, abs(z[i]))
    if size == 0:
        for c in range(len(weights)):
            weights[c] = 0.0
        return 0.0
    for i in range(n):
        z[i] /= size
    _transposed_product(weights, G, z)
    support, square = 0.0, _dot(z, z)
    for c in range(len(weights)):
        support += max(weights[c], lower[c] * weights[c])
    bound = square / support
    if size * bound > 1:
        return size * bound
    T, rhs, prices, y = np.empty((n, 1)), np.empty(n), np.empty(n), np.empty(1)
    for i in range(n):
        T[i, 0] = z[i] / bound
        rhs[i], prices[i] = AIM * T[i, 0], z[i] / support
    solved = _project(T, G, penalty, lower, rhs, prices, y, weights, _ZERO, T, y, T, y)
    if not (solved and y[0] < AIM):
        return np.nan
    multiple = factor = size * bound / (AIM - y[0])
    if smooth and multiple < SMOOTH_BELOW:
        factor = min(1.0, SMOOTH_SLACK * multiple)
        for i in range(n):
            T[i, 0], rhs[i] = 0.0, z[i] * size / factor
            prices[i] = _TIE_BREAK * rhs[i]
        if not _project(T, G, penalty, lower, rhs, prices, y, weights, _ZERO, T, y, T, y):
            return np.nan
    for c in range(len(weights)):
        weights[c] *= factor
    return multiple


@_compiled
def _block(numbers: Array, layout: Indices, index: int) -> Array:
    start, rows, columns = layout[index, 0], layout[index, 1], layout[index, 2]
    return numbers[start : start + rows * columns].reshape((rows, columns))


# The blocks of a controller's record, in the order that `packing.pack` writes them.
(
    HORIZON,
    SMOOTH,
    SIGNALS,  # rows: operating value and inverse scale of (x, d, r, received)
    INPUTS,  # rows: operating value and scale
    TARGET,
    TRACKED,
    ROWS,
    BOUNDS,
    WEIGHTS,  # rows: lower bound, the law's penalty, the MPC's penalty
    VIEW,
    VIEWED,
    U,
    G,
    DRIFT,  # [A, A_ij ...]
    BLIND,
    BLIND_VIEWED,
    STEER,
    CANCEL,
    NEXT_COST,
    RECEIVED_LIMITS,
    FIXED,  # the MPC problem's blocks start here,
) = np.arange(21)
FIRST, SYSTEM, INPUT, TERMINAL, TERMINAL_BOUNDS = range(5)  # the last is over (x_s, u_s, 1)
MOVABLE = FIXED + 5  # and those of the one whose steady state may move, here
BLOCKS = MOVABLE + 5


@_inlined
def _plan(
    numbers: Array, layout: Indices, steady: Array, room: Array, z: Array, v: Array, weights: Array
) -> bool:
    """The MPC problem: takes the nominal error off `z` and adds the nominal input to `v`."""
    table, generators = _block(numbers, layout, WEIGHTS), _block(numbers, layout, G)
    horizon = int(numbers[layout[HORIZON, 0]])
    for problem in (FIXED, MOVABLE):
        T = _block(numbers, layout, problem + FIRST)
        if T.size == 0:
            break
        y, prices = np.empty(T.shape[1] + horizon * len(v)), np.zeros(len(z))
        system = _block(numbers, layout, problem + SYSTEM)
        terminal = _block(numbers, layout, problem + TERMINAL)
        final = _times(_block(numbers, layout, problem + TERMINAL_BOUNDS), steady)
        if _project(
            T,
            generators,
            table[2],
            table[0],
            z,
            prices,
            y,
            weights,
            horizon,
            system,
            room,
            terminal,
            final,
        ):
            _add_product(z, -1.0, T, y)
            _add_product(v, 1.0, _block(numbers, layout, problem + INPUT), y)
            return True
    return False


@_inlined
def _anticipate(
    numbers: Array, layout: Indices, mode: int, z: Array, received: Array, v: Array, safe: Array
) -> bool:
    """`law.LocalLaw._anticipated`, in place on `safe`."""
    n, m = len(z), len(v)
    heard = 0.0  # the greatest share of its limits that a predecessor is using
    for usage in _times(_block(numbers, layout, RECEIVED_LIMITS), received):
        if not usage <= 1 + _VIOLATION:
            return True
        heard = max(heard, usage)
    effect, table = _block(numbers, layout, DRIFT), _block(numbers, layout, WEIGHTS)
    drift, weights = np.zeros(n), np.empty(table.shape[1])
    for i in range(n):
        for j in range(effect.shape[1]):
            drift[i] += effect[i, j] * (z[j] if j < n else received[j - n])
    view, viewed = _block(numbers, layout, BLIND), _block(numbers, layout, BLIND_VIEWED)
    multiple = _decompose(
        view, viewed, table[1], table[0], drift, weights, numbers[layout[SMOOTH, 0]] > 0
    )
    if not multiple <= 1:
        return multiple > 1
    best = _times(_block(numbers, layout, STEER), weights)
    _add_product(best, -1.0, _block(numbers, layout, CANCEL), drift)
    cost, gain, curvature = _block(numbers, layout, NEXT_COST), 0.0, 0.0
    for i in range(m):
        for j in range(m + n):
            gain -= (best[i] - safe[i]) * cost[i, j] * (safe[j] if j < m else drift[j - m])
        for j in range(m):
            curvature += (best[i] - safe[i]) * cost[i, j] * (best[j] - safe[j])
    fraction = min(max(gain, 0.0), curvature) / curvature if curvature > _TINY else 0.0
    rows, level = _block(numbers, layout, ROWS), np.inf
    if mode == RESTRAINED:
        level = heard
        for i in range(len(rows)):
            level = max(level, _dot(safe, rows[i, n:]))
    for i in range(len(rows)):
        nominal, used, push = 0.0, 0.0, 0.0
        for j in range(m):
            nominal += rows[i, n + j] * v[j]
            used += rows[i, n + j] * safe[j]
            push += rows[i, n + j] * (best[j] - safe[j])
        if push > 0:
            fraction = min(fraction, max(min(1 - _BACKOFF - nominal, level) - used, 0.0) / push)
    for j in range(m):
        safe[j] += fraction * (best[j] - safe[j])
    return True


@_inlined
def _decide(
    numbers: Array, layout: Indices, mode: int, told: Array, target: Array, u: Array, z: Array
) -> bool:
    """One controller: its input into `u`, and ``x - nominal`` into `z`. Scales `told` in place."""
    n, m = len(z), len(u)
    units, rows = _block(numbers, layout, SIGNALS), _block(numbers, layout, ROWS)
    for j in range(len(told)):
        told[j] = (told[j] - units[0, j]) * units[1, j]
    gain, tracked = _block(numbers, layout, TARGET), _block(numbers, layout, TRACKED)
    steady, end = np.zeros(n + m + 1), n + gain.shape[1]
    for j in range(len(tracked) if len(rows) else 0):
        at, present = end - len(tracked) + j, told[int(tracked[j, 0])]
        told[at] = min(max(told[at], present - _FAR_REFERENCE), present + _FAR_REFERENCE)
    steady[n + m] = 1.0
    _add_product(steady, 1.0, gain, told[n:])
    for j in range(len(target)):
        steady[j] = target[j]
    for j in range(len(tracked)):
        if (
            len(target) == 0
            and not abs(steady[int(tracked[j, 0])] - told[end - len(tracked) + j]) <= _REFERENCE
        ):
            return False
    room = _times(rows, steady)
    for i in range(len(rows)):
        bound, usage = numbers[layout[BOUNDS, 0] + i], 0.0
        for j in range(n):
            usage += rows[i, j] * told[j]
        admissible = len(target) > 0 or room[i] <= _STEADY_SHARE * bound
        if not (admissible and usage <= 1 + _VIOLATION):
            return False
        room[i] = bound - room[i]
    for j in range(n):
        z[j] = told[j] - steady[j]
    for j in range(m):
        u[j] = steady[n + j]

    table = _block(numbers, layout, WEIGHTS)
    view, viewed = _block(numbers, layout, VIEW), _block(numbers, layout, VIEWED)
    weights = np.empty(table.shape[1])
    multiple = np.inf
    if len(weights):
        smooth = numbers[layout[SMOOTH, 0]] > 0
        multiple = _decompose(view, viewed, table[1], table[0], z, weights, smooth)
    if not (
        multiple <= 1 or (multiple > 1 and _plan(numbers, layout, steady, room, z, u, weights))
    ):
        return False
    correction = _times(_block(numbers, layout, U), weights)
    if mode != DECENTRALIZED and not _anticipate(
        numbers, layout, mode, z, told[end:], u, correction
    ):
        return False

    for j in range(m):
        u[j] += correction[j]
        if not abs(u[j]) < np.inf:
            return False
    for i in range(len(rows)):
        if not _dot(u, rows[i, n:]) <= 1:
            return False
    inputs = _block(numbers, layout, INPUTS)
    for j in range(m):
        u[j] = inputs[0, j] + inputs[1, j] * u[j]
    for j in range(n):
        z[j] /= units[1, j]
    return True


@njit(nogil=True, **_OPTIONS)
def decide_all(
    numbers: Array,
    layouts: Indices,
    starts: Indices,
    modes: Indices,
    told: Array,
    target: Array,
    u: Array,
    z: Array,
) -> Indices:
    """Every controller's step; returns the numbers of those that are left to the plain path.

    Row `i` of `starts` says where controller `i` begins in `told`, `u` and `z`. A `target`
    is for a call on one controller, whose ideal steady state is not admissible.
    """
    left, count = np.empty(len(modes), np.intp), 0
    for i in range(len(modes)):
        own = told[starts[i, 0] : starts[i + 1, 0]]
        own_u, own_z = u[starts[i, 1] : starts[i + 1, 1]], z[starts[i, 2] : starts[i + 1, 2]]
        if modes[i] == SKIP or not _decide(
            numbers, layouts[i], modes[i], own, target, own_u, own_z
        ):
            left[count] = i
            count += 1
    return left[:count]


@cache
def prepare() -> None:
    """Load `decide_all` from Numba's cache on disk, or compile it into that."""
    # By default the cache goes beside this file. There it outlives an uninstall, and the folder
    # that it leaves behind hides the next editable install.
    chosen = config.CACHE_DIR
    config.CACHE_DIR = chosen or user_cache_dir("control_pnp")
    try:
        with suppress(RuntimeError, OSError):  # with no folder, each process compiles for itself
            os.makedirs(config.CACHE_DIR, exist_ok=True)
            if os.access(config.CACHE_DIR, os.W_OK):
                decide_all.enable_caching()
    finally:
        config.CACHE_DIR = chosen
    floats, none = np.zeros(0), np.zeros((0, 0, 0), np.intp)
    with notice_if_slow("control_pnp is compiling its step, once for this installation."):
        decide_all(floats, none, none.reshape(0, 0), none.ravel(), floats, floats, floats, floats)

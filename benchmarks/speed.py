"""Speed and scale on the mass array, beside its peers, in one run on one thread (Linux).

python benchmarks/speed.py [section ...]
"""

import json
import os
import platform
import re
import subprocess
import sys
import time
from functools import cache, partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import control as ct
import control.optimal as opt
import joblib
import numpy as np
import peers

import control_pnp as pnp
from control_pnp._network.stepper import Stepper
from control_pnp.examples import mass_array

TS, TUNING, TIME = 0.2, {"Q": 10, "R": 1, "horizon": 20}, np.arange(50) * 0.2


def clock(work, *arguments, **options):
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def typical(work, repeats=5):
    return np.median([clock(work)[0] for _ in range(repeats)])


def shown(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 0)):
        if seconds >= size:
            return f"{float(f'{seconds / (size or 1e-6):.3g}'):g} {unit}"


def row(what, ours, peer="", ratio=None, target=""):
    cells = [shown(cell) if isinstance(cell, float) else cell for cell in (ours, peer)]
    times = "" if ratio is None else f"{ratio:,.{0 if ratio > 20 else 2}f}"
    print(f"| {what} | {cells[0]} | {cells[1]} | {times} | {target} |", flush=True)


def displaced(plant):
    positions = np.random.default_rng(0).uniform(-1.3, 1.3, 2 * len(plant))
    return np.column_stack([positions, 0 * positions]).ravel()


@cache
def array():
    """The 1,024 masses' controller, and 16 of them to time the peers on."""
    ctrl = mass_array(32, 32).sample(TS).design(**TUNING)
    return ctrl, np.random.default_rng(1).choice(ctrl.plant.names, 16, replace=False).tolist()


def local_samples(ctrl, name, response):
    """One controller's state and messages at each sample."""
    senders = sorted(ctrl.plant.predecessors(name)) * ctrl.is_distributed
    paths = {
        j: np.array(response.states[list(ctrl.plant[j].state_labels)]).T for j in [name, *senders]
    }
    for k in range(len(TIME)):
        yield paths[name][k], {j: paths[j][k] for j in senders} or None


def peer_times(ctrl, name, response, solvers):
    """Seconds that CVXPY takes at each sample. Chooses the solvers on the first call.

    It gets our shortcuts, and is told for free which applies. Inside the tube there is no plan to
    make. Outside, the plan's own weights give the decentralized input.
    """
    local, peer = ctrl[name], peers.Online(ctrl[name], ctrl.is_distributed)
    cases = []
    for x, told in local_samples(ctrl, name, response):
        plan = local.plan(x, predecessors=told)
        assert np.abs(plan.input - local(x, predecessors=told)).max() < 1e-7
        cases.append((x, np.ravel(list((told or {}).values())), plan))
    if not solvers:
        solvers.append(peers.fastest(lambda s: sum(peer.solve_qp(x, p, s) for x, _, p in cases)))
        solvers.append(peers.fastest(lambda s: sum(peer.solve_lp(*case, s) for case in cases)))

    def both(x, received, plan):
        plans = plan.states.any()
        seconds = peer.solve_qp(x, plan, solvers[0]) if plans else 0.0
        if ctrl.is_distributed or not plans:
            seconds += peer.solve_lp(x, received, plan, solvers[1])
        return seconds

    both(*cases[0])  # CVXPY compiles on the first solve of each problem
    both(*cases[-1])
    return [both(*case) for case in cases]


def steps():
    decentralized, chosen = array()
    for mode, ctrl in (
        ("decentralized", decentralized),
        ("distributed", decentralized.distributed()),
    ):
        setup, _ = clock(ctrl, 0)
        response = ctrl.simulate(TIME, displaced(ctrl.plant))
        assert not response.violations
        states, solvers, ours, theirs, alone = response.x.T.copy(), [], [], [], []
        for name in chosen:  # interleaved, so that a noisy machine slows both sides alike
            theirs.append(peer_times(ctrl, name, response, solvers))
            ours.append([clock(ctrl, x)[0] / len(ctrl) for x in states])
            local = ctrl[name]
            alone += [
                clock(local, x, predecessors=m)[0] for x, m in local_samples(ctrl, name, response)
            ]
        ours, peer = np.mean(ours, axis=0), np.mean(theirs, axis=0)
        by = f" ({' + '.join(solvers)})"
        row(
            f"network step per subsystem, {mode}",
            ours.mean(),
            shown(peer.mean()) + by,
            peer.mean() / ours.mean(),
            "60, aim 200",
        )
        row(
            "the same, first 5 samples",
            ours[:5].mean(),
            peer[:5].mean(),
            peer[:5].mean() / ours[:5].mean(),
            "20",
        )
        for what, q in (("median", 50), ("99th percentile", 99), ("worst", 100)):
            mine, other = np.percentile(alone, q), np.percentile(theirs, q)
            row(f"one controller alone, {what}", mine, other, other / mine, "20" * (q == 50))
        row("first call's set-up, whole array", setup)
        largest = np.abs(response.x[::2]).max(axis=0)
        settled = TIME[np.flatnonzero(largest > 0.05 * largest[0])[-1] + 1]
        row("settling time to 5 %, no limit exceeded", f"{settled:.1f} s", "5.37 s (the report)")


def plain():
    """What NumPy and the solvers reach without the compiled step."""
    ctrl = mass_array(6, 6).sample(TS).design(**TUNING)
    states, none = ctrl.simulate(TIME, displaced(ctrl.plant)).x.T.copy(), np.zeros(0)
    slow = partial(
        Stepper(ctrl._policy.ports, ctrl._policy._members, compiled=False).step,
        d=none,
        r=none,
        memory=none,
    )
    assert max(np.abs(slow(x).input - ctrl(x)).max() for x in states) < 1e-8
    ours, theirs = (
        typical(lambda f=f: [f(x) for x in states], 3) / len(states) / len(ctrl)
        for f in (ctrl, slow)
    )
    row("compiled step against our plain path on DAQP", ours, theirs, theirs / ours)


def design():
    ctrl, chosen = array()
    solver = peers.fastest(partial(peers.design_tube, ctrl[chosen[0]]))
    small = mass_array(6, 6).sample(TS)
    pairs = [
        (clock(small.design, **TUNING)[0] / len(small), peers.design_tube(ctrl[name], solver))
        for name in chosen
    ]
    ours, theirs = np.median(pairs, axis=0)
    row(
        "whole local design, against CVXPY's tube alone",
        ours,
        f"{shown(theirs)} ({solver})",
        theirs / ours,
        "3",
    )
    cold, parallel = clock(ctrl.plant.design, **TUNING, n_jobs=2)
    x = displaced(ctrl.plant)
    assert np.abs(parallel(x) - ctrl(x)).max() < 1e-10
    one, two = np.median(
        [[clock(ctrl.plant.design, **TUNING, n_jobs=n)[0] for n in (1, 2)] for _ in range(5)],
        axis=0,
    )
    row("design with `n_jobs=2`, against one job", two, one, one / two, "1.6")
    row("the same, with starting the workers", cold, one, one / cold)
    half = joblib.delayed(lambda: clock(mass_array(16, 32).sample(TS).design, **TUNING)[0])
    apart = np.median([max(joblib.Parallel(2)([half(), half()])) for _ in range(3)])
    row("this machine's limit: two halves at once, with nothing sent", apart, one, one / apart)


def whole_job(rows, cols):
    """Run in a process of its own: build, design and simulate; then plug one more mass in."""
    mass_array(1, 2).sample(TS).design(**TUNING)(0)  # loads the compiled step

    def peak():
        status = Path("/proc/self/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024**2

    before, start = peak(), time.perf_counter()
    ctrl = mass_array(rows, cols).sample(TS).design(**TUNING)
    assert not ctrl.simulate(TIME, displaced(ctrl.plant)).violations
    seconds, memory = time.perf_counter() - start, peak()
    A, B = np.kron(np.eye(2), [[0, 1], [0, 0]]), np.kron(np.eye(2), [[0], [1]])
    limits = {"state_limits": ([-1.5, -0.8] * 2, [1.5, 0.8] * 2), "input_limits": (-1, 1)}
    spring = pnp.Link("new", "m_0_0", (B[:, 0] / 7.5,) * 2, ([0.5, 0.5, 0, 0],) * 2)
    plug = typical(
        partial(ctrl.plug_in, pnp.Subsystem("new", A, B * 100 / 7.5, **limits), spring), 41
    )
    print(json.dumps([seconds, memory, memory - before, plug]))


def scale():
    def job(rows, cols):
        code = f"import speed; speed.whole_job({rows}, {cols})"
        return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=sys.path[0]))

    tiny, before, large, after = job(8, 8), job(32, 32), job(80, 128), job(32, 32)
    small = np.mean([before, after], axis=0)
    row(
        "build, design and run 10,240 masses, against 1,024",
        large[0],
        small[0],
        large[0] / small[0],
        "at most 12",
    )
    row(
        "peak memory of that process",
        f"{large[1]:.2f} GB",
        f"{small[1]:.2f} GB",
        large[1] / small[1],
        "at most 12, and 2 GB",
    )
    row(
        "the same, without the imports",
        f"{large[2]:.2f} GB",
        f"{small[2]:.2f} GB",
        large[2] / small[2],
    )
    row(
        "plugging a mass into 10,240, against 64",
        large[3],
        tiny[3],
        large[3] / tiny[3],
        "at most 3",
    )


def split():
    plant = mass_array(32, 32)
    seconds, parts = clock(pnp.PnPDecomposition, plant.to_statespace(), [4] * 1024, [2] * 1024)
    assert np.array_equal(parts["sub33"].A, plant["m_1_1"].A)
    row("splitting a dense 4,096-state `StateSpace`", seconds, target="seconds")


def centralized():
    for side in (2, 4, 8, 16, 32):
        plant = mass_array(side, side).sample(TS)
        controllers = (
            plant.design(**TUNING, terminal="zero"),
            pnp.CentralizedMPC(plant, **TUNING, terminal="zero"),
        )
        states = controllers[0].simulate(TIME[:3], displaced(plant)).x.T.copy()
        controllers[1](states[0])
        ours, theirs = (np.median([clock(c, x)[0] for x in states]) for c in controllers)
        note = ""
        if side <= 8:  # the two laws differ, so their costs are compared
            costs = [c.average_cost(c.simulate(TIME, displaced(plant))) for c in controllers]
            note = f" (our cost {100 * (costs[0] / costs[1] - 1):+.1f} %)"
        row(
            f"early step of {side**2:,} masses, against centralized MPC{note}",
            ours,
            theirs,
            theirs / ours,
        )


def trucks():
    plant = pnp.examples.two_trucks().sample(0.1)
    sys, horizon, x = plant.to_statespace(), 25, np.array([0.0, 0, 3, 0])
    reach = np.array([4.5, 2, 4.5, 2])
    rules = [
        opt.state_range_constraint(sys, -reach, reach),
        opt.input_range_constraint(sys, [-1.5] * 2, [1.5] * 2),
    ]
    cost = opt.quadratic_cost(sys, 10 * np.eye(4), np.eye(2))
    final = opt.quadratic_cost(sys, ct.dlqr(sys, 10 * np.eye(4), np.eye(2))[1], None)
    peer = opt.create_mpc_iosystem(
        sys, np.arange(horizon + 1) * 0.1, cost, rules, terminal_cost=final
    )
    theirs, u = clock(peer.output, 0, np.zeros(peer.nstates), x)
    assert np.abs(u - pnp.CentralizedMPC(plant, 10, 1, horizon)(x)).max() < 1e-2
    ours = typical(partial(plant.design(10, 1, horizon), x), 101)
    row("first step of the two trucks, against `create_mpc_iosystem`", ours, theirs, theirs / ours)


SECTIONS = {f.__name__: f for f in (steps, plain, design, scale, split, centralized, trucks)}

if __name__ == "__main__":
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| what | ours | peer | ratio | target |\n|---|---|---|---|---|")
    pnp.examples.two_trucks().sample(0.1).design(10, 1, 25)(0)  # loads the compiled step
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()

"""Design, scale and centralized MPC on the mass array, in one run on one thread (Linux).

python benchmarks/scale.py [section ...]
"""

from timing import TIME, TS, TUNING, clock, displaced, row, run, shown, typical  # isort: skip

import json
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import peers

import control_pnp as pnp
from control_pnp.examples import mass_array


def design():
    ctrl = mass_array(32, 32).sample(TS).design(**TUNING)
    chosen = np.random.default_rng(1).choice(ctrl.plant.names, 16, replace=False).tolist()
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
        [[clock(ctrl.plant.design, **TUNING, n_jobs=n)[0] for n in (1, 2)] for _ in range(3)],
        axis=0,
    )
    row("design with `n_jobs=2`, against one job", two, one, one / two, "1.6")
    row("the same, with starting the workers", cold, one, one / cold)


def whole_job(rows, cols):
    """Run in a process of its own: build, design and simulate; then plug one more mass in."""
    mass_array(1, 2).sample(TS).design(**TUNING)(0)  # so that imports are not counted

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


def growth():
    def job(rows, cols):
        code = f"import scale; scale.whole_job({rows}, {cols})"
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
    for side in (2, 8, 32):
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


if __name__ == "__main__":
    run(design, growth, split, centralized)

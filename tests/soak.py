"""A long seeded run of random networks under worst-case coupling, outside the test suite.

python tests/soak.py [networks] [first seed]
"""

import sys
import time
from collections import Counter

import joblib
import numpy as np
from networks import adversarial_run, edge_state, random_controller, usage

import control_pnp as pnp

STEPS = 135


def soak(seed):
    rng = np.random.default_rng([seed, 2])
    options = {
        "general": rng.random() < 0.5,
        "noise": rng.random() < 0.4,
        "shared": rng.random() < 0.3,
        "terminal": rng.choice(["lqr", "lqr", "zero"]),
        "tube": rng.choice(["shaped", "shaped", "shaped", "smallest"]),
        "track": [0] if rng.random() < 0.25 else None,
    }
    tally = Counter()
    try:
        ctrl = random_controller(seed, **options)
    except pnp.DesignError:
        return Counter({"networks refused at design": 1})
    tally["networks"] += 1
    try:
        tally["FAILED certificates"] += not ctrl.verify()
        for mode in (ctrl, ctrl.distributed()):
            for name in ctrl:
                part = ctrl.plant[name]
                for _, _, u, x in adversarial_run(mode, name, rng, STEPS):
                    tally["local steps"] += 1
                    worst = max(usage(part.state_limits, x), usage(part.input_limits, u))
                    tally["FAILED limits"] += int(worst > 1)
            start = {name: edge_state(ctrl, name, rng) for name in ctrl}
            tally["FAILED limits"] += len(mode.simulate(STEPS // 3 - 1, start).violations)
            tally["local steps"] += STEPS // 3 * len(ctrl)
    except pnp.InfeasibleError:
        tally["FAILED feasibility"] += 1
    except pnp.SolverError:
        tally["FAILED solves"] += 1
    if failures := [key for key in +tally if key.startswith("FAILED")]:
        print(f"seed {seed}: {failures}", flush=True)
    return tally


if __name__ == "__main__":
    count, first = [*map(int, sys.argv[1:]), *(1050, 0)[len(sys.argv) - 1 :]]
    began = time.perf_counter()
    total = Counter(
        {f"FAILED {kind}": 0 for kind in ("certificates", "feasibility", "limits", "solves")}
    )
    for tally in joblib.Parallel(-1)(map(joblib.delayed(soak), range(first, first + count))):
        total.update(tally)
    for key, number in sorted(total.items(), reverse=True):
        print(f"{key.replace('FAILED', 'failures of'):28}{number:>12,}")
    print(f"{'seconds':28}{time.perf_counter() - began:>12,.0f}")
    sys.exit(any(key.startswith("FAILED") for key in +total))

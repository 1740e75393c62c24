"""A cooperative sample against a centralized one on 1,024 masses, and its growth to 10,240."""

import time

import numpy as np
from scipy import sparse

import control_pnp as pnp

SAMPLES = 10
TUNING = {"Q": 10, "R": 1, "horizon": 20, "terminal": "zero"}  # centralized MPC allows no other


def advance(plant):
    """The sampled model, as a function of the state and the input."""
    number = {name: i for i, name in enumerate(plant)}
    A = sparse.lil_array((4 * len(plant),) * 2)
    parts = [plant[name] for name in plant]
    for i, part in enumerate(parts):
        for name, block in {part.name: part.A, **part.couplings}.items():
            A[4 * i : 4 * i + 4, 4 * number[name] : 4 * number[name] + 4] = block
    A, B = A.tocsr(), sparse.block_diag([part.B for part in parts], format="csr")
    return lambda x, u: A @ x + B @ u


def run(make, rows, cols):
    """Seconds to build, seconds for each sample, and the inputs."""
    plant = pnp.examples.mass_array(rows, cols).sample(0.2)
    x, model = np.zeros(4 * len(plant)), advance(plant)
    x[::2] = np.random.default_rng(0).uniform(-1.3, 1.3, 2 * len(plant))
    start = time.perf_counter()
    ctrl = make(plant, **TUNING)
    built = time.perf_counter() - start
    ctrl(0 * x)  # so that a solver's set-up is not counted
    ctrl.reset()
    seconds, inputs = [], []
    for _ in range(SAMPLES):
        start = time.perf_counter()
        inputs.append(ctrl(x))
        seconds.append(time.perf_counter() - start)
        x = model(x, inputs[-1])
    return built, np.array(seconds), np.array(inputs)


if __name__ == "__main__":
    built, ours, inputs = run(pnp.CooperativeMPC, 32, 32)
    _, theirs, best = run(pnp.CentralizedMPC, 32, 32)
    assert np.abs(inputs - best).max() < 0.01 * np.abs(best).max()
    print("| what | cooperative | against | ratio | target |\n|---|---|---|---|---|")
    for what, a, b in (("mean", ours.mean(), theirs.mean()), ("first", ours[0], theirs[0])):
        print(f"| {what} sample of 1,024 | {a:.3g} s | {b:.3g} s, centralized | {b / a:.1f} | 5 |")
    large_built, large, _ = run(pnp.CooperativeMPC, 80, 128)
    for what, a, b in (("mean sample", large.mean(), ours.mean()), ("design", large_built, built)):
        print(
            f"| {what}, 10,240 masses | {a:.3g} s | {b:.3g} s, for 1,024 | {a / b:.1f} | about 10 |"
        )

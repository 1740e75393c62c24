"""A cooperative sample against a centralized one on 1,024 masses, and its growth to 10,240."""

from timing import TIME, TS, TUNING, clock, displaced, row, run  # isort: skip

import resource

import numpy as np
from scipy import sparse

import control_pnp as pnp

EARLY = 10  # samples
OPTIONS = TUNING | {"terminal": "zero"}  # centralized MPC allows no other at this size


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


def closed_loop(ctrl, count):
    """Yields the seconds and the input of each sample."""
    x, model = displaced(ctrl.plant), advance(ctrl.plant)
    ctrl(0 * x)  # so that a solver's set-up is not counted
    ctrl.reset()
    for _ in range(count):
        seconds, u = clock(ctrl, x)
        yield seconds, u
        x = model(x, u)


def in_turn(count, *controllers):
    """Seconds and inputs by sample and controller. A noisy machine slows all alike."""
    samples = list(zip(*(closed_loop(ctrl, count) for ctrl in controllers), strict=True))
    return np.array([[t for t, _ in own] for own in samples]), [
        [u for _, u in own] for own in samples
    ]


def against_centralized():
    plant = pnp.examples.mass_array(32, 32).sample(TS)
    seconds, inputs = in_turn(
        len(TIME), pnp.CooperativeMPC(plant, **OPTIONS), pnp.CentralizedMPC(plant, **OPTIONS)
    )
    assert np.ptp(inputs, axis=1).max() < 0.01 * np.abs(inputs).max()
    for what, (ours, theirs), target in (
        ("mean sample of 1,024 masses, against centralized MPC", seconds.mean(axis=0), "5"),
        (f"the same, of the first {EARLY} samples", seconds[:EARLY].mean(axis=0), ""),
        ("the first sample alone", seconds[0], ""),
    ):
        row(what, ours, theirs, theirs / ours, target)


def growth():
    plants = (pnp.examples.mass_array(*size).sample(TS) for size in ((32, 32), (80, 128)))
    designs, controllers = zip(
        *(clock(pnp.CooperativeMPC, own, **OPTIONS) for own in plants), strict=True
    )
    for what, (small, large) in (
        ("early sample", in_turn(EARLY, *controllers)[0].mean(axis=0)),
        ("design", designs),
    ):
        row(f"{what} of 10,240 masses, against 1,024", large, small, large / small, "about 10")
    row(
        "peak memory, with both",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB",
    )


if __name__ == "__main__":
    run(against_centralized, growth)

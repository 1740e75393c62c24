"""What the benchmarks of speed share. Import it first: it keeps NumPy to one thread."""

import os
import platform
import sys
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import numpy as np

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


def row(what, ours, peer="", ratio="", target=""):
    cells = [shown(cell) if isinstance(cell, float) else cell for cell in (ours, peer)]
    times = ratio if isinstance(ratio, str) else f"{ratio:,.{0 if ratio > 20 else 2}f}"
    print(f"| {what} | {cells[0]} | {cells[1]} | {times} | {target} |", flush=True)


def displaced(plant):
    """A start of the mass array."""
    positions = np.random.default_rng(0).uniform(-1.3, 1.3, 2 * len(plant))
    return np.column_stack([positions, 0 * positions]).ravel()


def run(*sections):
    """Prints the table of the sections that the command line names, or else of all."""
    by_name = {section.__name__: section for section in sections}
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| what | ours | peer | ratio | target |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or by_name:
        by_name[name]()

"""A closed-loop run, through any number of switches between controllers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import InfeasibleError, ModelError, SolverError
from .._base.progress import progress_bar
from .._model.network import Network
from .._model.signals import Signals, union
from .._model.subsystem import DISTURBANCES, INPUTS, STATES, Subsystem
from .._network.policy import Policy
from .plants import true_plant
from .schedules import Grid, as_function, deaf, over_time, read_grid
from .violations import Violation, violations


class Loop(NamedTuple):
    """A controller on its network."""

    network: Network
    policy: Policy
    scale: Callable[[], Array]  # a typical size for each state


class Switch(NamedTuple):
    time: float
    loop: Loop
    joining: Any  # the states that newcomers start from


class Trace(NamedTuple):
    """Signals over time; NaN while their subsystem is not plugged in."""

    signals: Signals
    values: Array

    def at(self, step: int, labels: Sequence[str]) -> dict[str, float]:
        """The values of those of `labels` that are here."""
        position = self.signals.position
        return {label: self.values[position[label], step] for label in labels if label in position}


@dataclass
class Run:
    time: Array
    states: Trace
    inputs: Trace
    disturbances: Trace
    references: Trace
    parts: dict[str, Subsystem]  # as each last was
    switch_times: list[float] = field(default_factory=list)
    recovered: dict[str, list[float]] = field(default_factory=dict)
    unreachable: dict[str, list[float]] = field(default_factory=dict)
    violations: list[Violation] = field(default_factory=list)
    failure: InfeasibleError | SolverError | None = None


def carried(old: Signals, values: Array, new: Signals, default: Array) -> Array:
    """`default`, with the values of the signals that `old` and `new` have in common."""
    common = [label for label in new.labels if label in old.position]
    result = default.copy()
    result[new.find(common)] = values[old.find(common)]
    return result


def state_after_switch(old: Signals, x: Array, new: Signals, joining: Any) -> Array:
    if not isinstance(joining, Mapping | None):
        raise ModelError("The newcomers' states must be a dict of subsystem name to state.")
    for key in joining or ():
        if new.labels[new.places(key, "The newcomers' states")[0]] in old.position:
            raise ModelError(f"{key!r} is in the network already, so it keeps its state.")
    return carried(old, x, new, new.read(joining, "The newcomers' states"))


def simulate(
    first: Loop,
    timepts: Any,
    initial_state: Any,
    disturbances: Any,
    references: Any,
    *,
    plant: Any,
    switches: Sequence[Switch],
    missing: Any,
    progress: bool | None,
) -> Run:
    """The run, which ends early with a `failure` if a controller has no input to give."""
    grid = read_grid(timepts, first.network.dt)
    if switches and plant is not None:
        raise ModelError("plant= cannot follow switches, which change the plant. Give one of them.")
    phases = [Switch(grid.time[0], first, None), *sorted(switches, key=lambda switch: switch.time)]
    starts = [_sample_at(grid, phase, first.network.dt) for phase in phases]
    run = _blank(grid.time, [phase.loop for phase in phases], disturbances, references)
    ports = first.policy.ports
    x, offsets = ports.states.read(initial_state, "initial_state"), np.zeros(len(ports.references))
    with progress_bar(len(grid.time), "Simulating", " steps", progress) as bar:
        for phase, start, stop in zip(phases, starts, [*starts[1:], len(grid.time)], strict=True):
            new = phase.loop.policy.ports
            if phase is not phases[0]:
                x = state_after_switch(ports.states, x, new.states, phase.joining)
                offsets = carried(
                    ports.references, offsets, new.references, np.zeros(len(new.references))
                )
                run.switch_times.append(float(grid.time[start]))
            ports = new
            x, offsets = _run_phase(
                run,
                grid,
                range(start, stop),
                phase.loop,
                x,
                offsets,
                plant,
                as_function(missing),
                bar,
            )
            if run.failure:
                break
    return run


def _sample_at(grid: Grid, switch: Switch, dt: float) -> int:
    """The first sample at or after the switch."""
    if abs(switch.loop.network.dt - dt) > tol.TIME * dt:
        raise ModelError(f"A switch brings dt = {switch.loop.network.dt:g}. All need dt = {dt:g}.")
    index = int(np.ceil((switch.time - grid.time[0]) / dt - tol.TIME)) * grid.per_sample
    if not 0 <= index < len(grid.time):
        raise ModelError(f"The switch at t = {switch.time:g} is outside timepts. Move it inside.")
    return index


def _blank(time: Array, loops: Sequence[Loop], disturbances: Any, references: Any) -> Run:
    states, inputs, driving = (
        union([loop.network.signals[kind] for loop in loops])
        for kind in (STATES, INPUTS, DISTURBANCES)
    )
    tracked = union([loop.policy.ports.references for loop in loops])
    return Run(
        time,
        Trace(states, np.full((len(states), len(time)), np.nan)),
        Trace(inputs, np.full((len(inputs), len(time)), np.nan)),
        Trace(driving, over_time(driving, disturbances, time, "disturbances")),
        Trace(tracked, over_time(tracked, references, time, "references")),
        {name: part for loop in loops for name, part in loop.network.parts.items()},
    )


def _run_phase(
    run: Run,
    grid: Grid,
    steps: range,
    loop: Loop,
    x: Array,
    offsets: Array,
    plant: Any,
    missing: Callable[[float], Any],
    bar: Any,
) -> tuple[Array, Array]:
    network, ports = loop.network, loop.policy.ports
    advance = true_plant(network, plant, network.dt / grid.per_sample, loop.scale)
    traces = run.states, run.inputs, run.disturbances
    rows = [
        trace.signals.find(own.labels) for trace, own in zip(traces, network.signals, strict=True)
    ]
    measured = run.disturbances.signals.find(ports.measured.labels)
    tracked = run.references.signals.find(ports.references.labels)
    for k in steps:
        t, d = float(grid.time[k]), run.disturbances.values[:, k]
        run.states.values[rows[STATES], k] = x
        if k % grid.per_sample == 0:
            x = ports.states.read(x, f"At t = {t:g}, the state")
            try:
                r = run.references.values[tracked, k]
                outcome = loop.policy.step(
                    x, d[measured], r, offsets, deaf=deaf(network, missing(t))
                )
            except (InfeasibleError, SolverError) as error:
                _cut(run, k + 1, error)
                break
            offsets = outcome.offsets
            for marks, names in (
                (run.recovered, outcome.recovered),
                (run.unreachable, outcome.unreachable),
            ):
                for name in names:
                    marks.setdefault(name, []).append(t)
        run.inputs.values[rows[INPUTS], k] = outcome.input
        if k + 1 < len(grid.time):
            x = advance(t, x, np.append(outcome.input, d[rows[DISTURBANCES]]))
        bar.update()
    span = slice(steps.start, min(steps.stop, len(run.time)))
    for kind, trace in enumerate(traces):
        run.violations += violations(network, kind, run.time[span], trace.values[rows[kind], span])
    return x, offsets


def _cut(run: Run, length: int, error: InfeasibleError | SolverError) -> None:
    run.time, run.failure = run.time[:length], error
    for name in ("states", "inputs", "disturbances", "references"):
        trace = getattr(run, name)
        setattr(run, name, Trace(trace.signals, trace.values[:, :length]))

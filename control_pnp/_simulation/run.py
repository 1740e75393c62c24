"""A closed-loop run, through any number of switches between controllers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import InfeasibleError, ModelError, SolverError
from .._base.labelled import by_label
from .._base.progress import progress_bar
from .._model.identity import common_labels, is_generic, same_signals
from .._model.network import Network
from .._model.signals import Signals, carried, union
from .._model.subsystem import DISTURBANCES, INPUTS, STATES, Subsystem
from .._network.policy import Policy, Slot, carried_memory
from .causes import Sample, cause
from .plants import Advance, true_plant
from .schedules import Grid, deaf, over_time, read_grid
from .violations import Violation, violations


class Loop(NamedTuple):
    """A controller on its network."""

    network: Network
    policy: Policy
    scale: Callable[[], Array]  # a typical size for each state
    has_tube: bool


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
    networks: list[Network]  # one after another, under the labels of this run
    switch_times: list[float] = field(default_factory=list)
    recovered: dict[str, list[float]] = field(default_factory=dict)
    unreachable: dict[str, list[float]] = field(default_factory=dict)
    violations: list[Violation] = field(default_factory=list)
    failure: InfeasibleError | SolverError | None = None
    cause: str = ""  # of a failure, if it is known

    def labels_of(self, network: Network) -> dict[str, str]:
        """For each signal of `network` that took part, its label in this run."""
        labels: dict[str, str] = {}
        for own in self.networks:
            labels = same_signals(own, network) | labels
        return labels


class _Phase(NamedTuple):
    """A loop with the labels that it has in a run."""

    loop: Loop
    network: Network
    references: Signals
    slots: list[Slot]


def state_after_switch(
    old: Network, x: Array, new: Network, names: Mapping[str, str], joining: Any
) -> Array:
    """The state of `new`, whose labels become those of `old` through `names`."""
    states, what = new.signals[STATES], "The newcomers' states"
    here, there = old.signals[STATES], states.renamed(names)
    if not isinstance(joining := by_label(joining, states), Mapping | None):
        raise ModelError(f"{what} must be a dict of subsystem name to state.")
    result = carried(here, x, there, states.operating)
    unknown = np.array([label not in here.position for label in there.labels])
    given = states.read(joining, what)
    for key in joining or ():
        places = states.places(key, what)
        label = states.labels[places[0]]
        if not unknown[places[0]] and (is_generic(label) or label == there.labels[places[0]]):
            raise ModelError(f"{key!r} is in the network already, so it keeps its state.")
        result[places], unknown[places] = given[places], False
    for name, places in states.of.items():
        if name in old.parts and unknown[places].all() and is_generic(states.labels[places[0]]):
            raise ModelError(
                f"{name!r} has another number of states now, and python-control's default labels "
                "do not say which are which. Label them, or give its state as a newcomer's."
            )
    return result


def simulate(
    first: Loop,
    timepts: Any,
    initial_state: Any,
    disturbances: Any,
    references: Any,
    *,
    plant: Any,
    params: Any,
    switches: Sequence[Switch],
    missing: Any,
    progress: bool | None,
) -> Run:
    """The run, which ends early with a `failure` if a controller has no input to give."""
    grid = read_grid(timepts, first.network.dt)
    if switches and plant is not None:
        raise ModelError("plant= cannot follow switches, which change the plant. Give one of them.")
    events = [Switch(grid.time[0], first, None), *sorted(switches, key=lambda switch: switch.time)]
    starts = [_sample_at(grid, event, first.network.dt) for event in events]
    names = common_labels([event.loop.network for event in events])
    phases = [_phase(event.loop, own) for event, own in zip(events, names, strict=True)]
    run = _blank(grid.time, phases, disturbances, references)
    x = first.network.signals[STATES].read(initial_state, "initial_state")
    memory = np.zeros(len(first.policy.slots))
    with progress_bar(len(grid.time), "Simulating", " steps", progress) as bar:
        for i, (phase, steps) in enumerate(
            zip(phases, map(range, starts, [*starts[1:], len(grid.time)]), strict=True)
        ):
            loop = phase.loop
            if i:
                last = phases[i - 1]
                x = state_after_switch(last.network, x, loop.network, names[i], events[i].joining)
                memory = carried_memory(last.slots, memory, phase.slots)
                run.switch_times.append(float(grid.time[steps.start]))
            advance = true_plant(loop.network, plant, params, grid.step, loop.scale)
            x, memory = _run_phase(run, grid, steps, phase, x, memory, advance, missing, bar)
            if run.failure:
                break
    return run


def _phase(loop: Loop, names: Mapping[str, str]) -> _Phase:
    slots = [Slot(names.get(label, label), role) for label, role in loop.policy.slots]
    return _Phase(
        loop, loop.network.renamed(names), loop.policy.ports.references.renamed(names), slots
    )


def _sample_at(grid: Grid, switch: Switch, dt: float) -> int:
    """The first sample at or after the switch."""
    if abs(switch.loop.network.dt - dt) > tol.TIME * dt:
        raise ModelError(f"A switch brings dt = {switch.loop.network.dt:g}. All need dt = {dt:g}.")
    index = int(np.ceil((switch.time - grid.time[0]) / dt - tol.TIME)) * grid.per_sample
    if not 0 <= index < len(grid.time):
        raise ModelError(f"The switch at t = {switch.time:g} is outside timepts. Move it inside.")
    return index


def _blank(time: Array, phases: Sequence[_Phase], disturbances: Any, references: Any) -> Run:
    networks = [phase.network for phase in phases]
    states, inputs, driving = (
        union([network.signals[kind] for network in networks])
        for kind in (STATES, INPUTS, DISTURBANCES)
    )
    tracked = union([phase.references for phase in phases])
    return Run(
        time,
        Trace(states, np.full((len(states), len(time)), np.nan)),
        Trace(inputs, np.full((len(inputs), len(time)), np.nan)),
        Trace(driving, over_time(driving, disturbances, time, "disturbances")),
        Trace(tracked, over_time(tracked, references, time, "references")),
        {name: part for network in networks for name, part in network.parts.items()},
        networks,
    )


def _run_phase(
    run: Run,
    grid: Grid,
    steps: range,
    phase: _Phase,
    x: Array,
    memory: Array,
    advance: Advance,
    missing: Any,
    bar: Any,
) -> tuple[Array, Array]:
    network, policy = phase.network, phase.loop.policy
    traces = run.states, run.inputs, run.disturbances
    rows = [
        trace.signals.find(own.labels) for trace, own in zip(traces, network.signals, strict=True)
    ]
    measured = network.signals[DISTURBANCES].find(network.measured.labels)
    tracked = run.references.signals.find(phase.references.labels)
    before = None
    for k in steps:
        t, d = float(grid.time[k]), run.disturbances.values[rows[DISTURBANCES], k]
        run.states.values[rows[STATES], k] = x
        try:
            if k % grid.per_sample == 0:
                r = run.references.values[tracked, k]
                unheard = deaf(network, missing(t) if callable(missing) else missing)
                outcome = policy.step(x, d[measured], r, memory, deaf=unheard)
                memory, before = outcome.memory, Sample(x, outcome.input, d)
                for name in outcome.recovered:
                    run.recovered.setdefault(name, []).append(t)
                for name in outcome.unreachable:
                    run.unreachable.setdefault(name, []).append(t)
            run.inputs.values[rows[INPUTS], k] = outcome.input
            if k + 1 < len(grid.time):
                x = _finite(advance(t, x, np.append(outcome.input, d)), network, t)
        except (InfeasibleError, SolverError) as error:
            if isinstance(error, InfeasibleError) and before:
                old = before.d[measured]
                excused = set(error.subsystems) - set(
                    policy.step(x, old, r, memory, trial=True).recovered
                )
                changed = np.flatnonzero(old != d[measured]) if excused else []
                stepped = {network.measured.labels[i]: d[measured][i] for i in changed}
                loop = phase.loop
                run.cause = cause(
                    network, error.subsystems, before, x, loop.scale(), stepped, loop.has_tube
                )
            elif isinstance(error, InfeasibleError) and run.switch_times:
                run.cause = "The switch then was not safe; can_switch_to tells beforehand."
            _cut(run, k + 1, error)
            break
        bar.update()
    span = slice(steps.start, min(steps.stop, len(run.time)))
    for kind, trace in enumerate(traces):
        run.violations += violations(network, kind, run.time[span], trace.values[rows[kind], span])
    return x, memory


def _finite(x: Array, network: Network, t: float) -> Array:
    if not np.isfinite(x).all():
        states, bad = network.signals[STATES], int(np.argmin(np.isfinite(x)))
        label = states.labels[bad]
        raise SolverError(
            f"The simulated plant gave {x[bad]} for {label!r} of {states.owners[label]!r} in the "
            f"step from t = {t:g}. Its state ran away, or left the range in which its update "
            "function is defined, as under a square root. Guard that function, or limit the state."
        )
    return x


def _cut(run: Run, length: int, error: InfeasibleError | SolverError) -> None:
    run.time, run.failure = run.time[:length], error
    for name in ("states", "inputs", "disturbances", "references"):
        trace = getattr(run, name)
        setattr(run, name, Trace(trace.signals, trace.values[:, :length]))

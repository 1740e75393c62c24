"""The part of a run in which one controller acts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import InfeasibleError, SolverError
from .._model.expansion import starting
from .._model.network import Network
from .._model.signals import Signals
from .._model.subsystem import DISTURBANCES, INPUTS, STATES
from .._network.policy import Outcome, Policy
from .causes import Sample, cause
from .plants import TruePlant
from .records import Run, Trace
from .schedules import Grid, deaf
from .violations import other_violations, violations


class Loop(NamedTuple):
    """A controller on its network."""

    network: Network
    policy: Policy
    outputs: Sequence[str]  # those that it has a use for
    scale: Callable[[], Array]  # a typical size for each state
    # From the error of a first estimate, who is outside the bound that its guarantee needs. It is
    # None for a controller without a tube, which has no such guarantee.
    misestimated: Callable[[Array], list[str]] | None


class Phase:
    """A loop, with its signals under the labels that they have in the run."""

    def __init__(self, loop: Loop, names: Mapping[str, str]) -> None:
        self._loop, self._policy = loop, loop.policy
        self.network = network = loop.network.renamed(names)
        self.references = loop.policy.ports.references.renamed(names)
        self.slots = [s._replace(label=names.get(s.label, s.label)) for s in loop.policy.slots]
        self.outputs = network.outputs.chosen([names.get(label, label) for label in loop.outputs])
        self.sensors = network.readings.chosen(network.readings.labels * network.has_sensors)
        self.estimated = network.signals[STATES].chosen(
            network.signals[STATES].labels * network.has_sensors
        )
        self._pasts = [i for i, slot in enumerate(self.slots) if slot.role.startswith("past")]
        labels = [self.slots[i].name for i in self._pasts]
        self.added = Signals(
            labels, {"": (labels, np.array([self.slots[i].start for i in self._pasts]))}
        )
        self._driving = network.signals[INPUTS].labels + network.signals[DISTURBANCES].labels
        self._measured = network.signals[DISTURBANCES].find(network.measured.labels)

    def last_inputs(self, run: Run, step: int) -> dict[str, float]:
        """The inputs and disturbances just before a time point."""
        return dict(zip(self._driving, self._history(run, step, 1)[:, 0].tolist(), strict=True))

    def run(
        self,
        run: Run,
        grid: Grid,
        steps: range,
        plant: TruePlant,
        x: Array,
        memory: Array,
        noise: Trace,
        missing: Any,
        tick: Callable[[], Any],
    ) -> tuple[Array, Array]:
        """Fills in these `steps` of `run`, and gives the state and the memory after them."""
        network, m = self.network, len(self.network.signals[INPUTS])
        traces = run.states, run.inputs, run.disturbances
        states, inputs, disturbances = (
            trace.signals.find(own.labels)
            for trace, own in zip(traces, network.signals, strict=True)
        )
        outputs, sensors, estimates, pasts, tracked = (
            trace.signals.find(own.labels)
            for trace, own in (
                (run.outputs, self.outputs),
                (run.measurements, self.sensors),
                (run.estimates, self.estimated),
                (run.memory, self.added),
                (run.references, self.references),
            )
        )
        shown = {
            label: i for i, label in enumerate(network.signals[STATES].labels + self.outputs.labels)
        }
        read = [shown[label] for label in self.sensors.labels]
        history, before = self._history(run, steps.start, plant.depth), None
        first = history[:m, -1].copy()
        self._check_estimate(run, steps.start, x, memory)
        for k in steps:
            t, d = float(grid.time[k]), run.disturbances.values[disturbances, k]
            history[:, :-1] = history[:, 1:]
            history[m:, -1] = d  # the inputs are still the last ones, as the sensors see them
            run.states.values[states, k] = y = x
            try:
                if k % grid.per_sample == 0:
                    if network.has_sensors:
                        y = self._finite(np.append(x, plant.outputs(t, x, history)), list(shown), t)
                        run.measurements.values[sensors, k] = y = y[read] + noise.values[sensors, k]
                    r = run.references.values[tracked, k]
                    run.memory.values[pasts, k] = memory[self._pasts] + self.added.operating
                    unheard = deaf(network, missing(t) if callable(missing) else missing)
                    outcome = self._policy.step(y, d[self._measured], r, memory, deaf=unheard)
                    memory, before = outcome.memory, Sample(x, outcome.input, d)
                    history[:m, -1] = outcome.input
                    self._record(run, outcome, k, estimates)
                run.inputs.values[inputs, k] = history[:m, -1]
                if len(outputs):
                    run.outputs.values[outputs, k] = plant.outputs(t, x, history)
                if k + 1 < len(grid.time):
                    x = self._finite(
                        plant.advance(t, x, history), network.signals[STATES].labels, t
                    )
            except (InfeasibleError, SolverError) as error:
                if isinstance(error, InfeasibleError):
                    run.outputs.values[outputs, k] = plant.outputs(t, x, history)
                    run.cause = self._cause(
                        run, error, before, x, y, d, r, memory, noise.values[sensors, k]
                    )
                run.cut(k + 1, error)
                break
            tick()
        span = slice(steps.start, min(steps.stop, len(run.time)))
        for kind, (trace, rows) in enumerate(
            zip(traces, (states, inputs, disturbances), strict=True)
        ):
            run.violations += violations(network, kind, run.time[span], trace.values[rows, span])

        def over_span(label: str) -> Array:
            trace = next(
                (own for own in (*traces, run.outputs) if label in own.signals.position), None
            )
            return (
                np.zeros(span.stop - span.start) if trace is None else trace.rows([label])[0, span]
            )

        moves = np.diff(np.column_stack([first, run.inputs.values[inputs, span]])) / network.dt
        sensed = np.where(
            np.isnan(run.measurements.values), np.nan, noise.values[:, : len(run.time)]
        )
        run.violations += other_violations(
            network, run.time[span], over_span, moves, sensed[sensors, span]
        )
        return x, memory

    def _history(self, run: Run, step: int, depth: int) -> Array:
        """The inputs and disturbances over the `depth` time points before `step`."""
        network, known = self.network, min(step, depth)
        inputs = starting(network, INPUTS).moved(run.first_inputs)
        rest = np.append(inputs.operating, network.signals[DISTURBANCES].operating)
        history = np.repeat(rest[:, None], depth, axis=1)
        if known:
            traces = zip((run.inputs, run.disturbances), network.signals[INPUTS:], strict=True)
            past = np.vstack(
                [trace.rows(own.labels)[:, step - known : step] for trace, own in traces]
            )
            history[:, -known:] = np.where(np.isnan(past), rest[:, None], past)
        return history

    def _check_estimate(self, run: Run, step: int, x: Array, memory: Array) -> None:
        # Once a run is under way, only the design model itself keeps the error within its set.
        on_model = self.network.given_dt and not self.network.nonlinear
        if not (self._loop.misestimated and self.network.has_sensors and (on_model or not step)):
            return
        states = self.network.signals[STATES]
        pairs = zip(self.slots, memory, strict=True)
        estimates = {
            slot.label: value + slot.start for slot, value in pairs if slot.role == "estimate"
        }
        for name in self._loop.misestimated(x - list(map(estimates.get, states.labels, x))):
            run.misestimated.setdefault(name, []).append(float(run.time[step]))

    def _record(self, run: Run, outcome: Outcome, step: int, estimates: np.ndarray) -> None:
        for marks, names in (
            (run.recovered, outcome.recovered),
            (run.unreachable, outcome.unreachable),
        ):
            for name in names:
                marks.setdefault(name, []).append(float(run.time[step]))
        if outcome.estimate is not None:
            run.estimates.values[estimates, step] = outcome.estimate

    def _cause(
        self,
        run: Run,
        error: InfeasibleError,
        before: Sample | None,
        x: Array,
        y: Array,
        d: Array,
        r: Array,
        memory: Array,
        noise: Array,
    ) -> str:
        network, failed = self.network, error.subsystems
        if run.misestimated.keys() & failed:
            return "The first estimate was further off than allowed for. Raise initial_error in measure."
        if before is None:
            return "The switch then was not safe; can_switch_to tells beforehand." * bool(
                run.switch_times
            )
        bounds = {
            name: network[name].noise for name in failed if len(self.sensors.of.get(name, ()))
        }
        if any(
            own and not own.contains(noise[self.sensors.of[name]]) for name, own in bounds.items()
        ):
            return "The noise then was outside its bounds. Widen those in measure."
        old, new = before.d[self._measured], d[self._measured]
        excused = set(failed) - set(self._policy.step(y, old, r, memory, trial=True).recovered)
        stepped = {
            network.measured.labels[i]: new[i] for i in np.flatnonzero(old != new) if excused
        }
        return cause(
            network,
            failed,
            before,
            x,
            self._loop.scale(),
            stepped,
            self._loop.misestimated is not None,
        )

    def _finite(self, values: Array, labels: Sequence[str], t: float) -> Array:
        if not np.isfinite(values).all():
            bad = int(np.argmin(np.isfinite(values)))
            raise SolverError(
                f"The simulated plant gave {values[bad]} for {labels[bad]!r} of "
                f"{self.network.locate(labels[bad])[0].name!r} in the step from t = {t:g}. Its state "
                "ran away, or left the range in which its functions are defined, as under a square "
                "root. Guard those functions, or limit the state."
            )
        return values

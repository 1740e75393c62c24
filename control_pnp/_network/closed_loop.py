"""The loop that a group of controllers forms with its plant near the target, linear and as run."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import PnPError
from .._base.stability import is_stable
from .._design.data import LocalData
from .._model.assembly import assemble, matrices
from .._model.expanded import expanded_plant
from .._model.network import Network
from .._model.subsystem import INPUTS, STATES
from .._model.unseen import unreduced
from .._online.law import LocalLaw
from .._online.linear_loop import LinearLoop, linear_loop, loop_share
from .policy import Ports
from .tubes import TubePolicy, local_controller

Laws = Mapping[str, LocalLaw]

_START = tol.LEAST_OMEGA / 100  # of a run: well inside every tube, where the laws are homogeneous
_DECAY, _GROWTH = 1e-3, 30.0  # factors that end a run
_MOST_IDLE_WINDOWS = 6
_LEAST_SAMPLES = 300  # that a run may take; more while it stays within this many local steps:
_LOCAL_STEPS, _LOCAL_STEPS_WITH_HULLS = 40_000, 900


class LoopPlant:
    """The sampled network with its dead times, from which loops are cut."""

    def __init__(self, network: Network) -> None:
        self.network = network

    def cut(self, laws: Laws, ports: Ports) -> tuple[sparse.csr_array, ...]:
        """``A``, ``B`` and ``C`` between these ports, with all other subsystems at rest.

        The plant's own states come first, subsystem after subsystem.
        """
        full, A, B, C = self._model
        places = [np.split(full.signals[STATES].of[n], [laws[n].given.own]) for n in laws]
        x = np.concatenate([own for own, _ in places] + [added for _, added in places])
        u = full.signals[INPUTS].find(ports.inputs.labels)
        A, B, C = A[x][:, x], B[x][:, u], C[self.network.readings.find(ports.states.labels)][:, x]
        return A, B, C

    @cached_property
    def _model(self) -> tuple[Network, sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        full = self.network
        C = sparse.eye_array(len(full.signals[STATES]), format="csr")
        if full.has_delays or full.has_sensors:
            expanded = expanded_plant(full)
            full, C = expanded.network, expanded.readings()[0]
        A, B, _ = matrices(full)
        return full, A, B, C


def is_linear_stable(plant: LoopPlant, laws: Laws, factor: float) -> bool:
    """Whether the loop of the linear laws is stable, with all rates times `factor`."""
    loops = {name: linear_loop(law, factor * law.design.offset_rate) for name, law in laws.items()}
    if not any(law.design.observer for law in laws.values()) and all(
        loop_share(laws[name], loop) < tol.GREATEST_SHARE for name, loop in loops.items()
    ):
        return True
    ports = _about_zero(plant.network, laws, distributed=False).ports
    each = [_linear_controller(laws[n], loop, factor) for n, loop in loops.items()]
    to_input, to_memory, to_offset = (sparse.block_diag(own) for own in zip(*each, strict=True))
    # Each controller's columns are its readings, its filter's memory, and its offsets.
    sizes = [
        (len(law.filter.C), len(law.filter.memory_centre), len(law.target.tracked))
        for law in laws.values()
    ]
    kinds = np.repeat(np.tile([0, 1, 2], len(laws)), np.ravel(sizes))
    A, B, C = plant.cut(laws, ports)
    remembered, count = np.sum(sizes, axis=0)[1:]
    ordered = sparse.block_diag([C, sparse.eye_array(remembered + count)], format="csr")
    told = ordered[np.argsort(np.argsort(kinds, kind="stable"))]
    motion = sparse.hstack([A, sparse.csr_array((A.shape[0], remembered + count))])
    rows = [motion + B @ to_input @ told, to_memory @ told, to_offset @ told]
    loop = sparse.vstack(rows, format="csr")
    return is_stable(_without_unseen(loop, laws, remembered))


def _linear_controller(law: LocalLaw, loop: LinearLoop, factor: float) -> list[Array]:
    """Its inputs, next memory and next offsets, from its readings, memory and offsets."""
    own, model, tracked = law.filter, law.model, law.target.tracked
    sizes = np.cumsum([len(own.C), len(own.memory_centre), len(tracked)])
    y, memory, offsets = np.vsplit(np.eye(sizes[-1]), sizes[:2])
    predicted = np.eye(len(own.A))[:, own.remembered] @ memory
    state = predicted + own.L @ (y - own.C @ predicted)
    n, scale = len(model.A), np.append(model.state_scale, model.state_scale[tracked])[:, None]
    told = (np.vstack([own.to_law @ state, offsets]) / scale)[: len(loop.closed)]
    u = model.input_scale[:, None] * loop.input @ told
    after = factor * law.design.offset_rate * own.sensed_offset @ (y - own.C @ state)
    after[: len(told) - n] += scale[n : len(told)] * loop.closed[n:] @ told
    every = np.equal.outer(law.given.external.input_labels, law.given.inputs.labels)
    every = every.reshape(len(law.given.external.input_labels), len(u))
    return [every @ u, (own.A @ state + own.B @ u)[own.remembered], after]


def _without_unseen(loop: sparse.csr_array, laws: Laws, remembered: int) -> sparse.csr_array:
    """The loop without the modes that the controllers leave out.

    It is taken to the state that each controller sees, and the error that each observer sees.
    """
    if not any(law.design.reduction for law in laws.values()):
        return loop
    size, count = loop.shape[0], sum(len(law.data.settings.track) for law in laws.values())
    into, back, kept = [], [], np.ones(size, bool)
    plant, memory = 0, size - count - remembered  # where each one's states and memory begin
    for law in laws.values():
        data, observer = law.given, law.design.observer
        x, m = plant + np.arange(data.own), memory + np.arange(data.own * bool(observer))
        parts = [(x, law.design.reduction), *([(m, observer.reduction)] if observer else [])]
        for at, reduction in parts:
            T, own = reduction or unreduced(data.own)
            T, own = T[own < data.own, : data.own], own[own < data.own]
            kept[at] = np.isin(np.arange(data.own), own)
            into.append((at[own], at, T - np.eye(data.own)[own]))
            if at is m:
                into.append((m[own], x, -T))
                back.append((m, x, np.eye(data.own)))
        plant, memory = plant + data.own, memory + len(m) + len(data.added)
    to, away = (sparse.eye_array(size) + assemble(blocks, loop.shape) for blocks in (into, back))
    return sparse.csr_array(to @ loop @ away)[kept][:, kept]


def run_decays(plant: LoopPlant, laws: Laws, *, distributed: bool) -> bool | None:
    """Whether the loop itself, from a small random state, dies out; None if it is too slow."""
    policy = _about_zero(plant.network, laws, distributed=distributed)
    A, B, C = plant.cut(laws, policy.ports)
    scale = np.concatenate([_own_scale(law) for law in laws.values()])
    x, seen = np.zeros(A.shape[0]), np.flatnonzero(scale)
    x[: len(scale)] = _START * scale * np.random.default_rng(0).uniform(-1, 1, len(scale))
    d, r = np.zeros(len(policy.ports.measured)), np.zeros(len(policy.ports.references))
    memory = np.zeros(len(policy.slots))
    rates = [law.design.offset_rate for law in laws.values() if law.design.offset_rate]
    hulls = any(len(law.columns.sums) for law in laws.values())
    samples = (_LOCAL_STEPS_WITH_HULLS if hulls else _LOCAL_STEPS) // len(laws)
    window, peak = 15 + int(1 / min(rates, default=1.0)), 0.0
    peaks: list[float] = []  # the greatest size within each window, relative to the start
    for sample in range(1, max(samples, _LEAST_SAMPLES) + 1):
        try:
            outcome = policy.step(C @ x, d, r, memory)
        except PnPError:
            return False
        x, memory = A @ x + B @ outcome.input, outcome.memory
        peak = max(peak, np.abs(x[seen] / scale[seen]).max(initial=0.0) / _START)
        if peak > _GROWTH * min(peaks, default=np.inf):
            return False
        if sample % window == 0:
            peaks.append(peak)
            if peak <= _DECAY * min(peaks[0], 1.0):
                return True
            if len(peaks) - 1 - np.argmin(peaks) >= _MOST_IDLE_WINDOWS:
                return False
            peak = 0.0
    return None


def _own_scale(law: LocalLaw) -> Array:
    """The size of each of the plant's own states, or zero for one that need not settle."""
    reduction, scale = law.design.reduction, np.zeros(len(law.given.A))
    scale[slice(None) if reduction is None else reduction.kept] = law.model.state_scale
    if reduction is not None:
        scale[reduction.kept[np.count_nonzero(reduction.T, axis=1) > 1]] = 0.0
    return scale[: law.given.own]


def _about_zero(network: Network, laws: Laws, *, distributed: bool) -> TubePolicy:
    """The loop's controllers for deviations, so that an operating point costs no digits."""
    controllers = []
    for law in laws.values():
        moved = LocalLaw(law.design.with_data(_at_zero(law.given)))
        own = local_controller(network, moved, distributed)
        controllers.append(own._replace(senders=tuple(j for j in own.senders if j in laws)))
    return TubePolicy.of(controllers)


def _at_zero(data: LocalData) -> LocalData:
    interface = data.interface and replace(
        data.interface,
        added=tuple(slot._replace(start=0.0) for slot in data.added),
        state_start=0 * data.interface.state_start,
        input_values=0 * data.interface.input_values,
        drift=0 * data.interface.drift,
        measured_default=0 * data.measured_operating,
    )
    return replace(
        data,
        states=replace(data.states, operating=0 * data.states.operating),
        inputs=replace(data.inputs, operating=0 * data.inputs.operating),
        measured_operating=0 * data.measured_operating,
        source_operating=tuple(0 * operating for operating in data.source_operating),
        sensors=data.sensors and replace(data.sensors, operating=0 * data.sensors.operating),
        interface=interface,
    )

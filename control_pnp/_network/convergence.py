"""Whether a network with integral action converges, and slowing that action until it does.

Theorem 1 does not cover integral action, so each loop of subsystems that has some is checked. In
order of preference: by a condition on each subsystem alone; by the assembled loop near the target,
where that is linear; and else by running the loop itself. Where that run is too slow to tell, the
loop of the nearest linear laws decides.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from .._base import tolerances as tol
from .._base.arrays import Array, listed
from .._base.errors import DesignError, PnPError, warn
from .._base.stability import is_stable
from .._local.law import LocalLaw
from .._local.linear_loop import linear_loop, loop_share
from .._model.assembly import assemble, matrices
from .._model.network import Network
from .._model.signals import Signals
from .designs import Designs
from .policy import Ports
from .stepper import Stepper, member

Laws = Mapping[str, LocalLaw]

_GAIN_MARGIN = 1.25  # a rate this many times higher should be stable too, or the loop rings
_HALVINGS = 6
_START = tol.LEAST_OMEGA / 100  # of a run: well inside every tube, where the laws are homogeneous
_DECAY, _GROWTH = 1e-3, 30.0  # factors that end a run
_MOST_IDLE_WINDOWS = 6
_LEAST_SAMPLES = 300  # that a run may take; more while it stays within this many local steps:
_LOCAL_STEPS, _LOCAL_STEPS_WITH_HULLS = 40_000, 900


def diverging(network: Network, laws: Laws, distributed: bool) -> list[str]:
    """The subsystems in loops whose convergence cannot be shown."""
    loops = _loops(network, laws, laws)
    return [name for own in loops if not _converges(network, own, distributed) for name in own]


def converging(designs: Designs, distributed: bool, touched: Collection[str]) -> Designs:
    """`designs`, with integral action slowed where a loop through `touched` needs that."""
    if not designs.options.is_set("offset_free"):
        return designs
    network, slowed, reasons = designs.network, {}, {}
    for laws in _loops(network, designs.laws, touched):
        for factor, trial in _slower(laws, designs.redesigned):
            if _converges(network, trial, distributed, _GAIN_MARGIN):
                changed = {name: law for name, law in trial.items() if law is not laws[name]}
                if changed:
                    warn(
                        f"The integral action of {listed(changed)} is slowed to {factor:.2g} of "
                        "its usual rate, which is too fast for the coupling."
                    )
                slowed |= changed
                break
        else:
            if not _converges(network, laws, distributed):
                reasons |= _reasons(network, laws, distributed)
    if reasons:
        raise DesignError(reasons)
    redesigned = tuple(dict.fromkeys([*designs.redesigned, *slowed]))
    return replace(designs, laws=designs.laws | slowed, redesigned=redesigned)


def _loops(network: Network, laws: Laws, touched: Collection[str]) -> Iterator[Laws]:
    """The largest groups in which each acts on all others. A cascade of stable groups is stable.

    Without a tube, integral action sees only errors of the model, and needs no check.
    """
    number = {name: i for i, name in enumerate(laws)}
    edges = (
        (np.array([number[name]]), np.array([number[other]]), np.ones((1, 1)))
        for name, part in network.parts.items()
        for other in part.couplings | part.input_couplings
    )
    groups = csgraph.connected_components(assemble(edges, (len(laws),) * 2), connection="strong")[1]
    loops: dict[int, dict[str, LocalLaw]] = {groups[number[name]]: {} for name in touched}
    for name, group in zip(laws, groups, strict=True):
        if group in loops and not laws[name].design.tube.is_point:
            loops[group][name] = laws[name]
    return (own for own in loops.values() if any(w.data.settings.offset_free for w in own.values()))


def _slower(laws: Laws, redesigned: Sequence[str]) -> Iterator[tuple[float, Laws]]:
    """The laws as they are, and then ever slower: first those just designed, and then all."""
    yield 1.0, laws
    every = [name for name, law in laws.items() if law.design.offset_rate]
    fresh = [name for name in every if name in redesigned]
    for names in dict.fromkeys(tuple(group) for group in (fresh, every) if group):
        for factor in 0.5 ** np.arange(1, _HALVINGS + 1):
            rates = {name: factor * laws[name].design.offset_rate for name in names}
            if min(rates.values()) >= tol.LEAST_RATE:
                designs = {n: replace(laws[n].design, offset_rate=r) for n, r in rates.items()}
                yield factor, {**laws, **{name: LocalLaw(own) for name, own in designs.items()}}


def _converges(network: Network, laws: Laws, distributed: bool, margin: float = 1.0) -> bool:
    """A distributed loop must converge with its messages and without them."""
    stable = all(_is_linear_stable(network, laws, factor) for factor in sorted({1.0, margin}))
    if not all(law.invariance.is_linear for law in laws.values()):
        decays = _run_decays(network, laws, False)
        stable = stable if decays is None else decays
    listens = distributed and any(network[name].couplings for name in laws)
    return stable and (not listens or _run_decays(network, laws, True) is not False)


def _is_linear_stable(network: Network, laws: Laws, factor: float) -> bool:
    """The loop of the linear laws, with all rates times `factor`."""
    loops = {name: linear_loop(law, factor * law.design.offset_rate) for name, law in laws.items()}
    if all(loop_share(laws[name], loop) < tol.GREATEST_SHARE for name, loop in loops.items()):
        return True
    ends = np.cumsum([len(loop.closed) for loop in loops.values()])
    places = dict(zip(loops, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    blocks = []
    for name, loop in loops.items():
        part, rows = network[name], 1 / laws[name].model.state_scale[:, None]
        blocks.append((places[name], places[name], loop.closed))
        for j in part.couplings.keys() & laws.keys():
            effect = rows * part.couplings[j] * laws[j].model.state_scale
            blocks.append((places[name], places[j], effect))
        for j in part.input_couplings.keys() & laws.keys():
            effect = rows * part.input_couplings[j] * laws[j].model.input_scale
            blocks.append((places[name], places[j], effect @ loops[j].input))
    return is_stable(assemble(blocks, (ends[-1], ends[-1])))


def _run_decays(network: Network, laws: Laws, distributed: bool) -> bool | None:
    """Whether the loop itself, from a small random state, dies out; None if it is too slow."""
    stepper = _about_zero(network, laws, distributed)
    ports = stepper.ports
    states, inputs = ports.states, ports.inputs
    rows, columns = (
        network.signals[kind].find(s.labels) for kind, s in enumerate((states, inputs))
    )
    A, B, _ = matrices(network)
    A, B = A[rows][:, rows], B[rows][:, columns]
    scale = np.concatenate([law.model.state_scale for law in laws.values()])
    x = _START * scale * np.random.default_rng(0).uniform(-1, 1, len(scale))
    d, r = np.zeros(len(ports.measured)), np.zeros(len(ports.references))
    memory = np.zeros(len(stepper.slots))
    rates = [law.design.offset_rate for law in laws.values() if law.design.offset_rate]
    hulls = any(len(law.columns.sums) for law in laws.values())
    samples = (_LOCAL_STEPS_WITH_HULLS if hulls else _LOCAL_STEPS) // len(laws)
    window, peak = 15 + int(1 / min(rates, default=1.0)), 0.0
    peaks: list[float] = []  # the greatest size within each window, relative to the start
    for sample in range(1, max(samples, _LEAST_SAMPLES) + 1):
        try:
            outcome = stepper.step(x, d, r, memory)
        except PnPError:
            return False
        x, memory = A @ x + B @ outcome.input, outcome.memory
        peak = max(peak, np.abs(x / scale).max() / _START)
        if peak > _GROWTH * min(peaks, default=np.inf):
            return False
        if sample % window == 0:
            peaks.append(peak)
            if peak < _DECAY * min(peaks[0], 1.0):
                return True
            if len(peaks) - 1 - np.argmin(peaks) >= _MOST_IDLE_WINDOWS:
                return False
            peak = 0.0
    return None


def _about_zero(network: Network, laws: Laws, distributed: bool) -> Stepper:
    """The loop's controllers for deviations, so that an operating point costs no digits."""
    members = []
    groups: list[dict[str, tuple[Sequence[str], Array]]] = [{}, {}, {}, {}]
    for name, law in laws.items():
        data = law.data
        data = replace(
            data,
            states=replace(data.states, operating=0 * data.states.operating),
            inputs=replace(data.inputs, operating=0 * data.inputs.operating),
            measured_operating=0 * data.measured_operating,
            source_operating=tuple(0 * operating for operating in data.source_operating),
        )
        own = member(network, LocalLaw(law.design.with_data(data)), distributed)
        members.append(own._replace(hears=tuple(j for j in own.hears if j in laws)))
        tracked = [data.states.labels[i] for i in data.settings.track]
        labels = data.states.labels, data.measured_labels, tracked, data.inputs.labels
        for group, these in zip(groups, labels, strict=True):
            group[name] = these, np.zeros(len(these))
    x, d, r, u = map(Signals.in_sequence, groups)
    return Stepper(Ports(network.dt, x, d, r, u), members)


def _reasons(network: Network, laws: Laws, distributed: bool) -> dict[str, str]:
    remedy = (
        "Leave offset_free out for them, track other states, or merge the subsystems so that one "
        "controller sees the coupling."
    )
    if distributed and _converges(network, laws, False):
        remedy = "It does converge under decentralized control: use that, or leave offset_free out."
    reason = (
        f"with offset_free=True the loop of {listed(laws)} does not converge, even with slower "
        f"integral action. {remedy}"
    )
    return {name: reason for name, law in laws.items() if law.data.settings.offset_free}

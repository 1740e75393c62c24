"""The network for the yardsticks and the average cost: with added states, without unseen ones."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array
from .._base.polytope import Polytope, intercepts, shifted
from .._design.settings import Settings
from .._model.assembly import matrices
from .._model.expanded import Expanded
from .._model.expansion import Slot, needs_expansion
from .._model.network import Network, build
from .._model.sizes import cost_scale, is_definite
from .._model.start import start_value
from .._model.steady import drift
from .._model.subsystem import COUPLINGS, DISTURBANCES, INPUTS, STATES, Subsystem, replaced
from .._model.unseen import Reduction, projection, reduction, unreduced
from .central_observer import central_gain
from .filtered import Filter, Filtered
from .policy import Policy, network_ports


class Whole:
    """`network` and `settings` have limits, weights and references on states and inputs alone."""

    def __init__(self, given: Network, settings: Mapping[str, Settings]) -> None:
        self._given, self.ports = given, network_ports(given, settings)
        uses = {name: own.uses for name, own in settings.items()}
        self._expanded, full = None, given
        if (
            given.held
            or given.has_sensors
            or any(needs_expansion(given, given[n], uses[n]) for n in uses)
        ):
            self._expanded = Expanded(given, uses)
            full = self._expanded.network
            settings = {
                n: settings[n].expanded(given[n], own)
                for n, own in self._expanded.expansions.items()
            }
        self._full = full
        self._settings = {
            n: settings[n].well_posed(n, p.A, p.B, p.input_labels) for n, p in full.parts.items()
        }
        self._reductions = self._unseen(None)
        self.network = _reduced(full, self._reductions)
        self.settings = self._settings | {
            n: self._settings[n].reduced(r.kept) for n, r in self._reductions.items()
        }

    def policy(
        self, make: Callable[[Network, Mapping[str, Settings]], Policy], *, blind: bool
    ) -> Policy:
        """The law that `make` builds, behind a filter that ignores couplings if it is `blind`."""
        inner = make(self.network, self.settings)
        if self.network is self._given:
            return inner
        self._expanded = self._expanded or Expanded(self._given, {})
        full, states = self._full, self._full.signals[STATES]
        own = states.find(self._given.signals[STATES].labels)
        loads = full.signals[DISTURBANCES].find(self.ports.measured.labels)
        A, B, E = matrices(uncoupled(full) if blind else full)
        C, D = self._expanded.readings()
        slots, L = self._expanded.added, C.T
        if self._given.has_sensors:
            slots = [
                *(
                    Slot(s, "estimate", start_value(self._given, s))
                    for s in states.labels[: len(own)]
                ),
                *slots,
            ]
            L = self._observer(A, E, C)
        drifts = np.zeros(len(states))
        for name, at in self._given.signals[STATES].of.items() if self._given.held else ():
            drifts[own[at]] = drift(self._given, name)
        return Filtered(
            self.ports,
            Filter(
                A=A,
                B=B @ self._free_inputs,
                E=E[:, loads],
                C=C,
                D=D[:, loads],
                L=L,
                to_law=projection(self._full.signals[STATES], self._reductions)[0],
                centre=states.operating,
                own=own,
                slots=slots,
                drift=drifts,
            ),
            inner,
        )

    def trajectory(
        self, x: Array, u: Array, d: Array, past: Mapping[str, float]
    ) -> tuple[Array, Array]:
        """The states and inputs of `network` along a run of the plant, with time along the columns.

        A move or an output that a state holds for the next sample is counted at this one.
        """
        if self.network is self._given:
            return x, u
        added = self._expanded.added if self._expanded else []
        (states, inputs, disturbances), (A, B, E) = self._full.signals, matrices(self._full)
        u = self._free_inputs @ u
        pushes = B @ (u - inputs.operating[:, None]) + E @ (d - disturbances.operating[:, None])
        first = [
            past.get(s.label, s.start) if s.role.startswith("past") else s.start for s in added
        ]
        state = np.append(x[:, 0], first) - states.operating
        ahead = np.array([False] * len(x) + [slot.role in ("move", "last") for slot in added])
        path = np.empty(pushes.shape)
        for k in range(x.shape[1]):
            state[: len(x)] = x[:, k] - states.operating[: len(x)]
            after = A @ state + pushes[:, k]
            path[:, k], state = np.where(ahead, after, state), after
        return self.network.signals[STATES].operating[:, None] + projection(
            self._full.signals[STATES], self._reductions
        )[0] @ path, u

    @property
    def _free_inputs(self) -> sparse.csr_array:
        every = self._given.signals[INPUTS]
        return sparse.eye_array(len(every), format="csr")[
            every.find(self._full.signals[INPUTS].labels)
        ]

    def _sizes(self, name: str) -> Array:
        part, own = self._full[name], self._settings[name]
        limits = shifted(part.state_limits, -part.operating_point[STATES])
        return cost_scale(part.A, part.B, own.Q, own.R, intercepts(limits.A, limits.b))

    def _unseen(self, sensed: sparse.csr_array | None) -> dict[str, Reduction]:
        full, found = self._full, {}
        for name, part in full.parts.items():
            if is_definite(self._settings[name].Q):
                continue
            seen = [self._settings[name].seen(part.state_limits.A)]
            seen += [
                full[j].couplings[name]
                for j in full.successors.get(name, ())
                if name in full[j].couplings
            ]
            seen.append(np.eye(len(part.A))[[s in full.shared_labels for s in part.state_labels]])
            if sensed is not None:
                seen.append(sensed[:, full.signals[STATES].of[name]].toarray())
            B = None if self._given.has_sensors else part.B
            if own := reduction(part.A, B, np.vstack(seen), self._sizes(name)):
                found[name] = own
        return found

    def _observer(self, A: sparse.csr_array, E: sparse.csr_array, C: sparse.csr_array) -> Array:
        states = self._full.signals[STATES]
        scale = np.empty(len(states))
        for name, at in states.of.items():
            scale[at] = self._sizes(name)
        return central_gain(
            self._given,
            A,
            E,
            C,
            Reduction(*projection(self._full.signals[STATES], self._unseen(C))),
            scale,
        )


def uncoupled(network: Network) -> Network:
    """The network without any effect of one subsystem on another."""
    alone: dict[str, dict[str, Array]] = {kind: {} for kind in COUPLINGS}
    return replace(
        network, parts={name: replaced(part, **alone) for name, part in network.parts.items()}
    )


def _reduced(network: Network, reductions: Mapping[str, Reduction]) -> Network:
    if not reductions:
        return network

    def smaller(part: Subsystem) -> Subsystem:
        n = len(part.A)
        T, kept = reductions.get(part.name, unreduced(n))
        couplings: dict[str, Any] = {
            kind: {j: T @ M for j, M in getattr(part, kind).items()} for kind in COUPLINGS
        }
        for j in couplings["couplings"].keys() & reductions.keys():
            couplings["couplings"][j] = couplings["couplings"][j][:, reductions[j].kept]
        x, u, d = part.operating_point
        limits = shifted(part.state_limits, -x)
        return Subsystem(
            part.name,
            T @ part.A[:, kept],
            T @ part.B,
            E=T @ part.E,
            **couplings,
            states=[part.state_labels[i] for i in kept],
            inputs=part.input_labels,
            disturbances=part.disturbance_labels,
            state_limits=shifted(Polytope(limits.A[:, kept], limits.b), x[kept]),
            input_limits=part.input_limits,
            disturbance_limits=part.disturbance_limits,
            operating_point=(x[kept], u, d),
            dt=part.dt,
        )

    parts = [smaller(part) for part in network.parts.values()]
    left = {label for part in parts for label in part.state_labels} | set(network.plant_inputs)
    order = [label for label in network.owners if label in left]
    return replace(build(parts, order=order), shared=network.shared)

"""`PnPController`."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from .. import _storage
from .._base.arrays import Array, as_list, written
from .._base.errors import ModelError
from .._base.labelled import by_label, is_series
from .._base.progress import progress_bar
from .._base.tables import Table, Tabulated, cell, counted, table
from .._local.certificate import margins
from .._local.gather import local_data
from .._local.settings import Settings
from .._model import editing
from .._model.identity import common_labels, same_signals
from .._model.link import Link
from .._model.network import Network, is_faithful
from .._model.subsystem import STATES, Subsystem, predecessors
from .._network.convergence import converging, diverging
from .._network.designs import Designs, designed
from .._network.filtered import Filtered
from .._network.holding import held_values, is_held
from .._network.options import Options
from .._network.policy import carried_memory, first_memory, network_ports
from .._network.stepper import Stepper, member
from .._network.tubes import tube_policy
from .._plots.graph import plot_graph
from .._plots.shares import plot_shares
from .._simulation.run import Scenario, Switch
from .._simulation.schedules import deaf
from .._simulation.switching import state_after_switch
from .base import NetworkController, network_of
from .certificate import Certificate
from .local import TubeMPC
from .response import Response

if TYPE_CHECKING:
    from .plant import PnPDecomposition


class PnPController(Tabulated, NetworkController):
    """A tube MPC controller for each subsystem. It comes from `PnPDecomposition.design`.

    Call it as ``ctrl(x, disturbances=None, references=None, *, missing=None)`` to get the
    network's input for one sample. Each argument is a vector in the network's order, or a dict
    by subsystem name or label; `disturbances` are the measured ones, and `missing` is as for
    `simulate`. ``ctrl[name]`` is a local `TubeMPC`.

    After `PnPDecomposition.measure`, the first argument is the measurement, in the order of
    `sensor_labels`. Calls carry a memory along until `reset`: the estimate, the past inputs that
    dead times and rates need, and integral action. Without those, a call depends on its arguments
    alone.

    Examples
    --------
    >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
    >>> ctrl({"truck1": [0, 0], "truck2": [3, 0]}).round(3)
    array([ 0.   , -0.767])
    """

    def __init__(
        self, designs: Designs, plant: PnPDecomposition, distributed: bool = False
    ) -> None:
        super().__init__(plant)
        self._designs, self._distributed = designs, distributed

    def __call__(
        self, x: Any, disturbances: Any = None, references: Any = None, *, missing: Any = None
    ) -> Array:
        """The network's input for one sample."""
        signals = self._policy.ports.read(x, disturbances, references)
        return self._step(*signals, deaf(self._network, missing))

    def __getitem__(self, name: str) -> TubeMPC:
        law = self._designs.laws[self._network.known(name)]
        own = member(self._network, law, self._distributed)
        return law.faces.get(own[1:]) or law.faces.setdefault(own[1:], TubeMPC(own))

    def __len__(self) -> int:
        return len(self._designs.laws)

    def __iter__(self) -> Iterator[str]:
        return iter(self._designs.laws)

    @property
    def redesigned(self) -> list[str]:
        """Who was designed anew by the call that made this controller."""
        return list(self._designs.redesigned)

    @property
    def is_distributed(self) -> bool:
        """Whether predecessors' states are used on line."""
        return self._distributed

    def distributed(self) -> PnPController:
        """The same designs, using predecessors' states to act before their effect arrives.

        Raises
        ------
        DesignError
            If integral action does not converge in this mode, even when it is slowed.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> ctrl.distributed()([0, 0, 3, 0]).round(3)
        array([-0.012, -0.767])
        """
        designs = replace(self._designs, redesigned=())
        return self._succeeded_by(converging(designs, True, self._network.parts), distributed=True)

    def decentralized(self) -> PnPController:
        """The same designs, each using its own state alone.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> ctrl.distributed().decentralized().is_distributed
        False
        """
        return self._succeeded_by(replace(self._designs, redesigned=()), distributed=False)

    def reset(self, state: Any = None, inputs: Any = None) -> None:
        """Start the memory of calls anew, also that of each ``ctrl[name]``.

        Parameters
        ----------
        state : array_like or dict, optional
            The first estimate, in the forms that `initial_state` takes in `simulate`.
        inputs : array_like or dict, optional
            What the inputs have been so far, for dead times and rates. The operating point by
            default.

        Examples
        --------
        >>> plant = pnp.examples.two_trucks().sample(0.1)
        >>> ctrl = plant.design(10, 1, 25, track=[0], offset_free=True)
        >>> first = ctrl(0.01)
        >>> ctrl.reset()
        >>> np.array_equal(ctrl(0.01), first)
        True
        """
        values = self._restart(state, inputs)
        for name in self:
            local = self[name]
            local._memory = first_memory(local._policy.slots, values) if values else None

    def simulate(
        self,
        timepts: Any,
        initial_state: Any = None,
        disturbances: Any = None,
        references: Any = None,
        *,
        plant: Any = None,
        params: Mapping[str, Any] | None = None,
        switches: Sequence[tuple[Any, ...]] = (),
        missing: Any = None,
        noise: Any = None,
        initial_estimate: Any = None,
        initial_inputs: Any = None,
        progress: bool | None = None,
    ) -> Response:
        """Run the closed loop on the true plant, under zero-order hold.

        That is the nonlinear or continuous plant where there is one, and else the discrete model.

        Parameters
        ----------
        timepts : array_like or float
            Times spaced by the sampling time, or by a whole fraction or multiple of it; or a final
            time.
        initial_state : array_like or dict, optional
            The operating point by default, which is 0 unless one was given. A dict may give
            outputs too: the plant then starts at rest with those.
        disturbances, references : optional
            A constant for each signal, an array of signals by time, a function of time, or a dict
            of these by label or subsystem name. `disturbances` includes the unmeasured ones.
            What is not given stays at its operating value.
        plant : InputOutputSystem or PnPDecomposition, optional
            Another plant with the same states and inputs, to run on instead. A python-control
            system gets the model's dead times, and a `PnPDecomposition` has its own.
        params : dict, optional
            Parameters of the nonlinear plant, in place of those that it was linearized with.
        switches : list of tuple, optional
            ``(time, controller)`` or ``(time, controller, {newcomer: state})``. From the first
            sample at or after that time, the run goes on with that controller and its plant.
        missing : list or callable, optional
            Messages that a distributed controller does not get: names of subsystems that nobody
            hears, and ``(sender, receiver)`` pairs. Or a function of time that returns these.
        noise : optional
            What is added to the measurements, in the forms that `disturbances` takes.
        initial_estimate : array_like or dict, optional
            The observers' first estimate. It is `initial_state` by default.
        initial_inputs : array_like or dict, optional
            What the inputs were before the start. The operating point by default.
        progress : bool, optional
            Show a progress bar. By default, for long runs in terminals and notebooks.

        Raises
        ------
        InfeasibleError
            With the run so far in its ``response``.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> ctrl.simulate(np.arange(0, 5, 0.1), [0, 0, 3, 0]).states.shape
        (4, 50)
        """
        signals = timepts, initial_state, disturbances, references
        events = [_read_switch(switch) for switch in as_list(switches)]
        start = noise, initial_estimate, initial_inputs
        return self._simulate(Scenario(*signals, plant, params, *start, missing), progress, events)

    def is_feasible(self, x: Any, disturbances: Any = None) -> bool:
        """Whether every local problem is feasible at `x`, so that the guarantee holds from there.

        `x` is the state, or with sensors its estimate. Past inputs are those of the calls so far.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> ctrl.is_feasible([0, 0, 3, 0]), ctrl.is_feasible([0, 0, 4.5, 2])
        (True, False)
        """
        return not self._infeasible(x, disturbances, self._remembered(), explain=False)

    def why_infeasible(self, x: Any, disturbances: Any = None) -> dict[str, str]:
        """For each subsystem that is infeasible at `x`, the reason. Empty if none is.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> ctrl.why_infeasible([0, 3, 0, 0])
        {'truck1': 'v1 is 3, outside its limit v1 <= 2.'}
        """
        return self._infeasible(x, disturbances, self._remembered(), explain=True)

    def plug_in(
        self,
        subsystem: Subsystem | Link | Iterable[Subsystem] | None = None,
        links: Link | Iterable[Link] = (),
        *,
        successors: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> PnPController:
        """A controller for the plant with one more subsystem, more links, or both.

        Only the newcomer and those it acts on are designed. This controller stays as it is.

        Parameters
        ----------
        subsystem : Subsystem, optional
            The newcomer, with its limits and the couplings from its predecessors, in the time
            base that the plant was given in. Its signals go to the end of the network's vectors.
            One taken as ``plant[name]`` comes with the links and successors that it had there.
        links : Link or list of Link, optional
            New links, to the newcomer or between others.
        successors : dict, optional
            ``A_ji`` by name, for each subsystem that the newcomer acts on other than by a link.
        **options
            Arguments of `PnPDecomposition.design`. One value is for the newcomer; a dict is for
            those it names. Otherwise the newcomer gets what was given for all subsystems.

        Raises
        ------
        DesignError
            Naming who objects, and why.

        Examples
        --------
        >>> from control_pnp.examples import POWER_DESIGN, power_area, power_network, tie_line
        >>> ctrl = power_network(1).sample(1).design(**POWER_DESIGN)
        >>> ctrl.plug_in(power_area(5), [tie_line(2, 5), tie_line(4, 5)]).redesigned
        ['area5', 'area2', 'area4']
        """
        network, touched = editing.plugged(self._network, subsystem, links, successors)
        newcomers = [name for name in touched if name not in self._designs.laws]
        scope = newcomers or touched
        for key, value in options.items():
            if is_series(value):
                value = options[key] = by_label(value, network.parts)
            if not isinstance(value, Mapping) and key not in _HOW:
                options[key] = dict.fromkeys(scope, value)
        kept = self._designs.options
        chosen = kept.updated(network, {k: v for k, v in options.items() if k not in _HOW}, scope)
        touched = [*touched, *chosen.changed_from(kept)]
        how = {key: options[key] for key in _HOW if key in options}
        return self._redesign(network, dict.fromkeys(touched), how, kept=chosen)

    def unplug(self, name: str | Link | tuple[str, str], *, retune: bool = False) -> PnPController:
        """A controller for the plant without a subsystem, or without a link.

        Nothing is designed again unless a removed link was part of someone's own dynamics. A plant
        split from a python-control system has no links, so its ``A_ii`` stay as they are: as if
        the subsystem were frozen at its operating point. If a line or a spring should go with it,
        split the new system and call `reconfigure`.

        Parameters
        ----------
        name : str, Link or pair of str
            The subsystem; or the two subsystems whose links go.
        retune : bool
            Also redesign the successors, whose tubes are now larger than they need be.

        Examples
        --------
        >>> from control_pnp.examples import POWER_DESIGN, power_network
        >>> power_network(2).sample(1).design(**POWER_DESIGN).unplug("area4").redesigned
        ['area3', 'area5']
        """
        network, touched = editing.unplugged(self._network, name)
        return self._redesign(network, touched, {}, retune)

    def reconfigure(
        self, new_plant: PnPDecomposition, *, retune: bool = False, **options: Any
    ) -> PnPController:
        """A controller for another plant, keeping each design whose local data still holds.

        Parameters
        ----------
        new_plant : PnPDecomposition
            If in continuous time, it is sampled like the present one.
        retune : bool
            Also redesign those that have only lost predecessors.
        **options
            Arguments of `PnPDecomposition.design` to change.

        Examples
        --------
        >>> from control_pnp.examples import POWER_DESIGN, power_network
        >>> ctrl = power_network(1).sample(1).design(**POWER_DESIGN)
        >>> ctrl.reconfigure(power_network(2)).redesigned
        ['area2', 'area4', 'area5']
        """
        network = network_of(new_plant)
        network = network if network.dt else network.sampled(self._network.dt)
        kept = self._designs.options.relabelled(self._network, network)
        return self._redesign(network, network.parts, options, retune, kept)

    def can_switch_to(
        self,
        new: PnPController,
        x: Any,
        joining: Mapping[str, Any] | None = None,
        disturbances: Any = None,
    ) -> bool:
        """Whether it is safe to hand over to `new` now: all its local problems are feasible.

        Parameters
        ----------
        new : PnPController
            As from `plug_in`, `unplug` or `reconfigure`.
        x : array_like or dict
            The present state of this controller's plant.
        joining : dict, optional
            The newcomers' states by name. At their operating points by default.
        disturbances : array_like or dict, optional
            The measured disturbances of the new plant.

        Examples
        --------
        >>> from control_pnp.examples import POWER_DESIGN, power_network
        >>> old = power_network(1).sample(1).design(**POWER_DESIGN)
        >>> new = old.reconfigure(power_network(2))
        >>> old.can_switch_to(new, 0), old.can_switch_to(new, 0, {"area5": [0.09, 0.1, 0, 0]})
        (True, False)
        """
        if not isinstance(new, PnPController):
            raise ModelError(f"new must be a PnPController, not {type(new).__name__}.")
        x = self._network.signals[STATES].read(x, "The state", whole=True)
        names = common_labels([self._network, new._network])[1]
        x = state_after_switch(self._network, x, new._network, names, joining)
        return not new._infeasible(x, disturbances, self._handed_to(new), explain=False)

    def verify(self, *, progress: bool | None = None) -> Certificate:
        """Check each assumption of the guarantee again, from the stored numbers and this plant.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> print(ctrl.verify())
        Certificate: holds for 2 subsystems
        ...
        """
        found, network = {}, self._network
        with progress_bar(len(self), "Verifying", " subsystems", progress) as bar:
            for name in self:
                found[name] = self._margins(name)
                bar.update()
        if any(law.data.settings.offset_free for law in self._designs.laws.values()):
            # A loop can be judged only if its parts are sound.
            sound = bool(Certificate(found))
            failed = set(diverging(network, self._designs.laws, self._distributed) if sound else ())
            for name in found:
                found[name]["integral"] = -np.inf if name in failed else 0.0
        return Certificate(found)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the plant and the designs to a file that `load` reads.

        The file is replaced whole or not at all. A nonlinear plant is code, so only its
        linearization is stored; the memory of calls is not stored.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> ctrl.save("trucks.pnp")
        """
        _storage.write(path, _storage.SavedNetwork(self._designs, self._distributed))

    def plot_graph(
        self, *, positions: Mapping[str, Any] | None = None, ax: Any = None
    ) -> ct.ControlPlot:
        """Like `PnPDecomposition.plot_graph`, marking who was redesigned by a change.

        Examples
        --------
        >>> from control_pnp.examples import POWER_DESIGN, power_network
        >>> ctrl = power_network(2).sample(1).design(**POWER_DESIGN)
        >>> cplt = ctrl.unplug("area4").plot_graph()
        """
        changed = self.redesigned if len(self.redesigned) < len(self) else []
        return plot_graph(self._network, {"redesigned": changed}, positions, ax)

    def plot_shares(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw the share of each limit that each tube takes.

        Examples
        --------
        >>> cplt = pnp.examples.two_trucks().sample(0.1).design(10, 1, 25).plot_shares()
        """
        return plot_shares(self._designs.laws, ax)

    @cached_property
    def _policy(self) -> Stepper | Filtered:
        members = [
            member(self._network, law, self._distributed) for law in self._designs.laws.values()
        ]
        ports = network_ports(self._network, self._settings)
        return tube_policy(ports, self._network.signals[STATES], members)

    @cached_property
    def _settings(self) -> dict[str, Settings]:
        options, laws = self._designs.options, self._designs.laws
        return {
            name: options.settings(self._network, name)
            if law.given.interface
            else law.given.settings
            for name, law in laws.items()
        }

    @property
    def _misestimated(self) -> Callable[[Array], list[str]]:
        def outside(error: Array) -> list[str]:
            places = self._network.signals[STATES].of
            return [n for n, law in self._designs.laws.items() if not law.allows(error[places[n]])]

        return outside

    def _infeasible(
        self, x: Any, disturbances: Any, memory: Array, *, explain: bool
    ) -> dict[str, str]:
        if x is None:
            raise ModelError("The state is None. Give the measured state.")
        state = self._network.signals[STATES].read(x, "The state", whole=True)
        law, told = self._policy.from_state(state, memory)
        return law.infeasible(told, self._policy.ports.read_measured(disturbances), explain=explain)

    def _margins(self, name: str) -> dict[str, float]:
        law, network = self._designs.laws[name], self._network
        try:
            settings = replace(self._settings[name], horizon=law.data.settings.horizon)
            data, faithful = local_data(network, name, settings), is_faithful(network, name)
        except (LookupError, ValueError):  # the plant no longer fits the options
            return {"model": -np.inf}
        faithful = faithful and is_held(network, self._settings.__getitem__, name)
        return margins(law.design, data) | ({} if faithful else {"model": -np.inf})

    def _handed_to(self, new: PnPController) -> Array:
        """The memory that `new` would go on with, so that the handover is smooth."""
        if self._memory is None:
            return new._remembered()
        names = common_labels([self._network, new._network])[1]
        slots = [
            slot._replace(label=names.get(slot.label, slot.label)) for slot in new._policy.slots
        ]
        return carried_memory(self._policy.slots, self._memory, slots, new._remembered())

    @property
    def _listeners(self) -> dict[str, list[str]]:
        listeners: dict[str, list[str]] = {}
        for name, part in self._network.parts.items():
            for sender in part.couplings if self._distributed else ():
                listeners.setdefault(sender, []).append(name)
        return {name: listeners[name] for name in self if name in listeners}

    @property
    def _title(self) -> str:
        return f"{'distributed' if self._distributed else 'decentralized'} tube MPC"

    def _redesign(
        self,
        network: Network,
        suspects: Collection[str],
        options: dict[str, Any],
        retune: bool = False,
        kept: Options | None = None,
    ) -> PnPController:
        how = {key: options.pop(key, None) for key in _HOW}
        chosen = (kept or self._designs.options).updated(network, options)
        held = self._network.held
        if held:
            held = {
                now: held[s] for now, s in same_signals(self._network, network).items() if s in held
            }
        designs = designed(
            network, chosen, self._designs.laws, suspects, held=held, retune=retune, **how
        )
        designs = converging(designs, self._distributed, suspects)
        return self._succeeded_by(designs, self._distributed)

    def _succeeded_by(self, designs: Designs, distributed: bool) -> PnPController:
        plant = (
            self._plant if designs.network is self._network else self._plant._of(designs.network)
        )
        new = PnPController(designs, plant, distributed)
        if self._memory is not None:
            new._memory = self._handed_to(new)
        return new

    def _table(self) -> Table:
        def row(name: str) -> list[str]:
            local, terminal = self[name], self._designs.laws[name].data.settings.terminal
            limit, share = max(local.tube.shares.items(), key=lambda s: s[1], default=("", 0.0))
            return [
                name,
                str(local.horizon),
                terminal if isinstance(terminal, str) else "own",
                str(local.tube.steps),
                f"{local.tube.alpha:.3f}",
                f"{100 * share:.0f} % of {limit}" if limit else "-",
                cell(predecessors(self._network[name])),
            ]

        size = counted(len(self), "subsystem")
        title = f"PnPController: {self._title} of {size}, dt = {self._network.dt:g}"
        moved = self._network.parts if self._network.held else ()
        if held := {k: v for name in moved for k, v in held_values(self._network, name).items()}:
            title += f", around {written(held)}"
        header = [
            "subsystem",
            "horizon",
            "terminal",
            "k",
            "alpha",
            "tube takes up to",
            "predecessors",
        ]
        return table(title, header, list(self), row)


_HOW = ("n_jobs", "progress")  # arguments of `design` that do not change its result


def _read_switch(switch: Any) -> Switch:
    if isinstance(switch, tuple | list) and len(switch) in (2, 3):
        time, new, joining = (*switch, None)[:3]
        if (
            isinstance(time, numbers.Real)
            and np.isfinite(float(time))
            and isinstance(new, PnPController)
        ):
            return Switch(float(time), new._loop, joining)
    raise ModelError(
        "switches must be a list of (time, controller) or (time, controller, {newcomer: state})."
    )

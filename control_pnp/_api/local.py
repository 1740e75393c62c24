"""`TubeMPC`, and the `Plan` that it makes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import control as ct
import numpy as np

from .. import _storage
from .._base.arrays import Array, as_array, as_vector, in_order, listed
from .._base.errors import ModelError, warn
from .._base.labelled import by_label, is_frame, is_series
from .._base.polytope import Polytope, shifted
from .._base.tables import Table, Tabulated, table
from .._local.certificate import margins
from .._local.own_states import OwnStates
from .._model.signals import Signals
from .._network.filtered import Filtered
from .._network.policy import Lost
from .._network.stepper import Member, Stepper
from .._network.tubes import own_ports, tube_policy
from .._plots.phase import plot_phase
from .._simulation.iosystem import controller_system, warn_recovered
from .base import Caller
from .certificate import Certificate
from .response import Response
from .tube import Tube


@dataclass(frozen=True, eq=False)
class Plan:
    """What a local controller decides at one sample, in absolute units.

    Examples
    --------
    >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
    >>> plan = ctrl["truck2"].plan([3, 0])
    >>> plan.states.shape, plan.inputs.shape
    ((2, 26), (1, 25))
    """

    input: Array
    """The input to apply: the first nominal one plus the tube's."""
    states: Array
    """The predicted nominal states, by time. The true ones stay within the tube around them."""
    inputs: Array
    """The predicted nominal inputs, by time."""
    target_state: Array
    """The steady state aimed for."""
    target_input: Array
    """The input that holds it."""
    reachable: bool
    """False if that is only the nearest admissible steady state to the references."""
    recovered: bool
    """True if the state was infeasible, and the plan only steers it back."""


class TubeMPC(Tabulated, Caller):
    """One subsystem's controller. It runs alone, and comes from ``ctrl[name]`` or `load`.

    Call it as ``local(x, disturbances=None, references=None, *, predecessors=None)`` to get its
    input; see `plan` for the arguments. Vectors are in the order of the subsystem's own labels.

    Examples
    --------
    >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
    >>> ctrl["truck2"]([3, 0]).round(3)
    array([-0.767])
    >>> ctrl.distributed()["truck1"]([0, 0], predecessors={"truck2": [3, 0]}).round(3)
    array([-0.012])
    """

    def __init__(self, member: Member) -> None:
        self._member = member

    @cached_property
    def _policy(self) -> Stepper | Filtered:
        return tube_policy(*own_ports([self._member], alone=True), [self._member])

    @cached_property
    def _own(self) -> OwnStates:
        return OwnStates(self._member.law.design)

    @cached_property
    def _starting(self) -> tuple[Signals, Signals]:
        ports, states = own_ports([self._member])
        starts = {slot.label: slot.start for slot in self._policy.slots}
        return states.moved(starts), ports.inputs.moved(starts)

    def __call__(
        self,
        x: Any,
        disturbances: Any = None,
        references: Any = None,
        *,
        predecessors: Mapping[str, Any] | None = None,
    ) -> Array:
        """The input for one sample."""
        return self._step(*self._read(x, disturbances, references, predecessors))

    def plan(
        self,
        x: Any,
        disturbances: Any = None,
        references: Any = None,
        *,
        predecessors: Mapping[str, Any] | None = None,
    ) -> Plan:
        """The input, with the trajectory predicted and the target. The memory stays as it is.

        Parameters
        ----------
        x : array_like
            The subsystem's state, or its measurement if it has sensors.
        disturbances : array_like or dict, optional
            Those in `measured_labels`. At their operating values by default.
        references : array_like or dict, optional
            For the signals in `reference_labels`. Their operating values by default.
        predecessors : dict, optional
            For a distributed controller, their states at this very sample, by name; those with
            sensors send their measurements instead. If any is
            absent, None or NaN, this sample uses the decentralized law, and the guarantee holds
            all the same. So it does, with a warning, if one is outside its sender's limits. A late
            message must be left out: nothing here can tell that it is old.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(10, 1, 25, track=[0])
        >>> ctrl["truck1"].plan([0, 0], references=9).reachable
        False
        """
        x, d, r, lost = self._read(x, disturbances, references, predecessors)
        decision = self._policy.plan(x, d, r, self._remembered(), lost)
        if decision.recovered:
            warn_recovered([self.name])
        state, held = np.split(decision.target, [decision.states.shape[1]])
        own, applied = self._own.values, self._policy.applied
        return Plan(
            applied(decision.input),
            own(decision.states).T,
            applied(decision.inputs).T,
            own(state),
            applied(held),
            decision.reachable,
            decision.recovered,
        )

    def is_feasible(self, x: Any, disturbances: Any = None) -> bool:
        """Whether the state `x` is in the feasible region, after the inputs of the calls so far.

        Examples
        --------
        >>> local = pnp.examples.two_trucks().sample(0.1).design(10, 1, 25)["truck1"]
        >>> local.is_feasible([4, 0]), local.is_feasible([4.5, 2])
        (True, False)
        """
        law, told = self._from_state(x)
        return not law.infeasible(
            told, self._policy.ports.read_measured(disturbances), explain=False
        )

    def reset(self, state: Any = None, inputs: Any = None) -> None:
        """Start the memory of calls anew, like `PnPController.reset`.

        Examples
        --------
        >>> plant = pnp.examples.two_trucks().sample(0.1)
        >>> ctrl = plant.design(10, 1, 25, track=[0], offset_free=True)
        >>> ctrl["truck1"].reset()
        """
        self._restart(state, inputs)

    @property
    def name(self) -> str:
        """The subsystem's name."""
        return self._member.law.data.name

    @property
    def horizon(self) -> int:
        """The number of samples predicted."""
        return self._member.law.data.settings.horizon

    @property
    def measured_labels(self) -> list[str]:
        """The measured disturbances that act on this subsystem."""
        return list(self._member.law.data.measured_labels)

    @property
    def reference_labels(self) -> list[str]:
        """The tracked states and outputs."""
        return list(self._policy.ports.references.labels)

    @cached_property
    def tube(self) -> Tube:
        """The tube around the nominal trajectory."""
        return Tube(self._member.law)

    @property
    def tightened_states(self) -> Polytope:
        """The limits on the nominal state: those on the state, less the tube."""
        law = self._member.law
        limits = law.data.states.limits
        return self._own.section(limits.A, limits.b * law.design.bounds[: len(limits.b)])

    @property
    def tightened_inputs(self) -> Polytope:
        """The limits on the nominal input: those on the input, less what the tube needs."""
        law = self._member.law
        inputs, free = self._policy.ports.inputs, law.data.inputs
        rows = free.limits.A @ np.eye(len(inputs))[inputs.find(free.labels)]
        pinned = np.eye(len(inputs))[~np.isin(inputs.labels, free.labels)]
        room = free.limits.b * law.design.bounds[len(law.model.state_rows) :]
        limits = Polytope(np.vstack([rows, pinned, -pinned]), np.pad(room, (0, 2 * len(pinned))))
        return shifted(limits, inputs.operating)

    @property
    def terminal_set(self) -> Polytope:
        """Where the nominal trajectory must end, when the target is the operating point."""
        law, final = self._member.law, self._member.law.design.terminal_set
        return self._own.section(final.rows / law.model.state_scale, final.bounds)

    def iosystem(
        self, name: str | None = None, *, references: bool = False, missing: bool = False
    ) -> ct.NonlinearIOSystem:
        """This controller as a block, like `PnPController.iosystem`.

        A distributed controller's block also reads its predecessors' states, or their sensors.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> ctrl.distributed()["truck2"].iosystem().input_labels
        ['p2', 'v2', 'p1', 'v1']
        """
        name = name or f"{self.name}_controller"
        return controller_system(self._policy, name, references, self._member.hears * missing)

    def verify(self) -> Certificate:
        """Check this design again, like `PnPController.verify`.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> bool(ctrl["truck1"].verify())
        True
        """
        law = self._member.law
        return Certificate({self.name: margins(law.design, law.given)})

    def save(self, path: str | PathLike[str]) -> None:
        """Write this controller alone to a file that `load` reads.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> ctrl["truck1"].save("truck1.pnp")
        >>> pnp.load("truck1.pnp").name
        'truck1'
        """
        _storage.write(path, self._member)

    def plot_phase(
        self,
        path: Response | Any = None,
        *,
        states: Any = None,
        disturbances: Any = None,
        references: Any = None,
        ax: Any = None,
    ) -> ct.ControlPlot:
        """Draw the limits, the tightened and terminal sets, the tube and the feasible region.

        With more than two states, the sets are projected.

        Parameters
        ----------
        path : Response or array_like, optional
            A state, whose nominal path is drawn with the tube along it; or a response, for which
            the true path is drawn too.
        states : pair of str or int, optional
            The two states on the axes. The first two by default.
        disturbances, references : optional
            As for `plan`. By default, those at the start of the response.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Examples
        --------
        >>> ctrl = pnp.examples.two_trucks().sample(0.1).design(Q=10, R=1, horizon=25)
        >>> cplt = ctrl["truck2"].plot_phase(ctrl.simulate(5, [0, 0, 3, 0]))
        """
        law, ports, true = self._member.law, self._policy.ports, None
        if isinstance(path, Response):
            run = path._run
            if self.name not in run.parts:
                raise ModelError(f"The response has no subsystem {self.name!r}. Give one that has.")
            part = run.parts[self.name]
            true = run.states.rows(part.state_labels)
            present = np.flatnonzero(np.isfinite(true[0]))
            true, path = true[:, present], true[:, present[0]]
            if disturbances is None:
                disturbances = run.disturbances.at(present[0], ports.measured.labels) or None
            if references is None:
                every = run.references.signals
                labels = [every.labels[i] for i in every.of.get(self.name, ())]
                known = run.references.at(present[0], labels)
                pairs = zip(ports.references.labels, labels, strict=False)
                references = {own: known[label] for own, label in pairs if label in known} or None
        inner, told = self._from_state(self._own.operating if path is None else path, fresh=True)
        d, r = ports.read_measured(disturbances), ports.read_references(references)
        decision = inner.plan(told, d, r, np.zeros(len(inner.slots)), [Lost(None, self.name)])
        if true is not None:  # the added states are not drawn
            true = law.data.states.operating[:, None] + self._own.into @ (
                true - self._own.operating[:, None]
            )
        return plot_phase(law, decision, path is not None, true, states, ax)

    def _read_start(self, state: Any, inputs: Any) -> dict[str, float]:
        values: dict[str, float] = {}
        for signals, given, what in zip(
            self._starting, (state, inputs), ("state", "inputs"), strict=True
        ):
            values |= zip(
                signals.labels, signals.read(given, f"reset: {what}").tolist(), strict=True
            )
        return values

    def _from_state(self, x: Any, *, fresh: bool = False) -> tuple[Stepper, Array]:
        if x is None:
            raise ModelError("The state is None. Give the measured state.")
        state = self._starting[0].read(x, "The state", whole=True)
        return self._policy.from_state(state, self._remembered() * (not fresh))

    def _read(
        self, x: Any, disturbances: Any, references: Any, predecessors: Any
    ) -> tuple[Array, Array, Array, list[Lost]]:
        ports = self._policy.ports
        lost: list[Lost] = []
        if predecessors is not None or self._member.hears:
            x, lost = ports.without_gaps(self._with_messages(x, predecessors))
        signals = ports.read(x, disturbances, references)
        if self._member.hears and (senders := self._policy.impossible_senders(signals[0])):
            warn(
                f"{self.name!r} got a state of {listed(senders)} that is outside the sender's "
                "limits. It counts as lost, so this sample uses the decentralized law."
            )
        return (*signals, lost)

    def _with_messages(self, x: Any, predecessors: Any) -> Array:
        if not self._member.distributed:
            raise ModelError(
                f"{self.name!r} is decentralized and takes no predecessors. Use "
                f"ctrl.distributed()[{self.name!r}]."
            )
        if is_series(predecessors) or is_frame(predecessors):
            predecessors = by_label(predecessors, self._member.hears)
        if not isinstance(predecessors, Mapping | None):
            raise ModelError(
                f"predecessors must be a dict of {listed(self._member.hears)} to states."
            )
        states = self._policy.ports.states
        vector = np.full(len(states), np.nan)
        for key, value in {**(predecessors or {}), self.name: x}.items():
            if str(key) not in states.of:
                raise ModelError(
                    f"{key!r} is no predecessor of {self.name!r}. Use {listed(self._member.hears)}."
                )
            if value is not None:
                places, what = states.of[str(key)], f"The state of {key!r}"
                if isinstance(keyed := by_label(value, states), Mapping):
                    value = in_order(keyed, what, [states.labels[i] for i in places])
                array = as_array(value, what, finite=False)
                if array.shape != places.shape and not np.isnan(array).all():
                    array = as_vector(array, what, [states.labels[i] for i in places])
                vector[places] = array if array.shape == places.shape else np.nan
        return vector

    def _table(self) -> Table:
        mode = "distributed" if self._member.distributed else "decentralized"
        sizes = f"horizon {self.horizon}, {self.tube.steps} tube steps"
        title = f"TubeMPC of {self.name!r}: {mode}, {sizes}"
        shares = list(self.tube.shares.items())
        return table(
            title, ["limit", "tube's share"], shares, lambda s: [s[0], f"{100 * s[1]:.1f} %"]
        )

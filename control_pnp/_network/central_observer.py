"""One Kalman gain for a whole network, for the yardsticks."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from .._base import tolerances as tol
from .._base.arrays import Array, listed
from .._base.errors import DesignError, ModelError, Refusal
from .._base.polytope import Polytope, shifted
from .._design.estimation import spread
from .._design.observer import kalman_gain, undetected_modes
from .._model.network import Network
from .._model.signals import Signals
from .._model.subsystem import DISTURBANCES, STATES, Subsystem
from .._model.unseen import Reduction

_DOUBT = 0.01  # of a model that states its disturbances; see `kalman_gain`


def central_gain(
    network: Network,
    A: sparse.csr_array,
    E: sparse.csr_array,
    C: sparse.csr_array,
    seen: Reduction,
    scale: Array,
) -> Array:
    """The matrices are over the network's states and then the added ones, which get no gain."""
    states, disturbances = network.signals[STATES], network.signals[DISTURBANCES]
    own = len(states)
    if own > tol.MOST_OBSERVED_STATES:
        raise ModelError(
            f"One observer for {own} states is past the limit of {tol.MOST_OBSERVED_STATES}. Use "
            "design, whose observers are local."
        )
    kept = seen.kept[seen.kept < own]
    into = sparse.csr_array(seen.T)[seen.kept < own].toarray() / scale[kept, None]
    A_own, C_own = into @ A[:, kept] * scale[kept], C[:, kept].toarray() * scale[kept]
    pushes, added = E.toarray(), (np.arange(len(scale)) >= own)[:, None]
    for _ in range(len(scale) - own):  # a delayed disturbance arrives in the end
        pushes = pushes * ~added + A @ (pushes * added)

    def total(
        effect: Array, signals: Signals, bound: Callable[[Subsystem], Polytope | None]
    ) -> Array:
        return sum(
            (
                spread(effect[:, at], limits, name, [signals.labels[i] for i in at])
                for name, at in signals.of.items()
                if (limits := bound(network[name])) is not None
            ),
            np.zeros((len(effect),) * 2),
        )

    try:
        if modes := undetected_modes(A_own, C_own):
            hidden = linalg.svd(np.vstack([A_own - modes[0] * np.eye(len(kept)), C_own]))[2][-1]
            best = _sensor_for(network, states.labels[kept[np.argmax(np.abs(hidden))]])
            raise Refusal(
                f"the sensors ({listed(network.readings.labels)}) do not detect the mode at "
                f"{modes[0]:.4g}. A sensor for {best!r} would help most."
            )
        W = total(
            into @ pushes,
            disturbances,
            lambda p: shifted(p.disturbance_limits, -network.centre(p.disturbance_labels)),
        )
        V = total(np.eye(len(C_own)), network.readings, lambda part: part.noise)
        first = total(into[:, :own], states, lambda part: part.initial_error)
        gain = kalman_gain(A_own, C_own, W, V, first, _DOUBT if W.any() else 1.0)
    except Refusal as reason:
        raise DesignError(dict.fromkeys(network.parts, str(reason))) from None
    L = np.zeros(C.T.shape)
    L[kept] = gain * scale[kept, None]
    return L


def _sensor_for(network: Network, state: str) -> str:
    """The state itself, or the output that it shows in most if it is a transfer function's."""
    part, _, place = network.locate(state)
    if not part._wiring.is_realization:
        return state
    return part.output_labels[np.argmax(np.abs(part.C[:, place]))]

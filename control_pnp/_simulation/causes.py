"""Why a run that started feasible did not stay so."""

from typing import NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, listed
from .._model.assembly import matrices
from .._model.network import Network
from .._model.subsystem import DISTURBANCES, STATES
from .violations import violations


class Sample(NamedTuple):
    """The network's signals at one sample."""

    x: Array
    u: Array
    d: Array  # all disturbances


def cause(
    network: Network,
    failed: list[str],
    before: Sample,
    x: Array,
    scale: Array,
    stepped: dict[str, float],
    has_tube: bool,
) -> str:
    """What happened since `before` that the guarantee does not cover.

    `stepped` has the measured disturbances that changed, if the state would be feasible without.
    """
    states, inputs, disturbances = network.signals
    A, B, E = matrices(network)
    rows = np.concatenate([states.of[name] for name in failed])
    felt = {disturbances.labels[i] for i in E[rows].nonzero()[1]}
    go_on = ", or design with on_infeasible='recover' to go on" * has_tube
    if steps := [
        f"{label!r} went from {before.d[disturbances.position[label]]:g} to {value:g}"
        for label, value in stepped.items()
        if label in felt
    ]:
        return (
            f"The measured disturbance {' and '.join(steps)} then, which is more than the plan "
            f"can take up in one step. Ramp it, or widen the limits{go_on}."
        )
    for kind, values, matrix in ((DISTURBANCES, before.d, E), (STATES, before.x, A)):
        acting = np.isin(np.arange(len(values)), matrix[rows].nonzero()[1])
        values = np.where(acting, values, network.signals[kind].moved(network.held).operating)
        if outside := violations(network, kind, np.zeros(1), values[:, None]):
            limits = listed(f"{v.limit} of {v.subsystem}" for v in outside)
            return f"A sample earlier, the limit {limits} was exceeded. Widen it{go_on}."
    if (
        network.has_delays or np.isnan(x).any()
    ):  # one sample back does not tell what the model would have done
        return (
            "The start was feasible, so the plant differs from the sampled model, or a delayed "
            f"signal was outside its limits. Cover that with a bounded disturbance{go_on}."
        ) * has_tube
    predicted = A @ (before.x - states.operating) + B @ (before.u - inputs.operating)
    errors = (x - states.operating - predicted - E @ (before.d - disturbances.operating))[rows]
    worst = np.argmax(np.abs(errors) / scale[rows])
    if abs(errors[worst]) > tol.RESIDUAL * scale[rows[worst]]:
        text = (
            f"The plant differs from the sampled model: {states.labels[rows[worst]]!r} is "
            f"{abs(errors[worst]):.3g} from where that would have it."
        )
        return text + f" Cover the difference with a bounded disturbance{go_on}." * has_tube
    return "This controller has no tube, so what it does not predict can push it out." * (
        not has_tube
    )

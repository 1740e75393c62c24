"""The average stage cost of a response."""

from typing import Any

import control as ct
import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, listed
from .._base.errors import ModelError
from .._model.network import Network
from .._model.signals import Signals
from .._model.subsystem import DISTURBANCES
from .._network.stacked import Stacked
from .iosystem import signal_name
from .run import Run
from .schedules import over_time


def average_cost(
    network: Network,
    model: Stacked,
    response: Any,
    run: Run | None,
    disturbances: Any,
    references: Any,
) -> float:
    """Over the samples at which all of the network's states and inputs are present."""
    if not isinstance(response, ct.TimeResponseData) or response.ntraces > 1:
        raise ModelError("Give a response with one trace, from simulate or from python-control.")
    time, ports = response.time, model.ports
    rows = _labelled(response, run)
    if run:  # switches may have given the signals other labels
        rows = {
            signal_name(label) + suffix: rows[signal_name(there) + suffix]
            for label, there in run.labels_of(network).items()
            for suffix in ("", "_ref")
            if signal_name(there) + suffix in rows
        }
    wanted = ports.states.labels + ports.inputs.labels
    if absent := [label for label in wanted if signal_name(label) not in rows]:
        remedy = "Give a response of this plant."
        if not run:
            remedy = "In ct.interconnect, list them in outlist= and give their labels in outputs=."
        raise ModelError(f"The response has no signals labelled {listed(absent)}. {remedy}")

    def table(signals: Signals, given: Any, what: str, suffix: str = "") -> Array:
        values = over_time(signals, given, time, what)
        if given is None:
            for i, label in enumerate(signals.labels):
                values[i] = rows.get(signal_name(label) + suffix, values[i])
        return values

    x, u = table(ports.states, None, ""), table(ports.inputs, None, "")
    every = network.signals[DISTURBANCES]
    d = table(every, disturbances, "disturbances")[every.find(ports.measured.labels)]
    r = table(ports.references, references, "references", "_ref")
    samples = (time - time[0]) / network.dt
    counted = np.abs(samples - np.round(samples)) < 1e3 * tol.TIME
    counted &= np.isfinite(np.vstack([x, u])).all(axis=0)
    if not counted.any():
        raise ModelError("The response has no sample with all of this plant's signals.")
    return float(model.stage_costs(*(signal[:, counted] for signal in (x, u, d, r))).mean())


def _labelled(response: ct.TimeResponseData, run: Run | None) -> dict[str, Array]:
    groups = [
        (response.state_labels, response.x),
        (response.input_labels, response.u),
        (response.output_labels, response.y),
    ]
    if run:
        groups.append((run.disturbances.signals.labels, run.disturbances.values))
        groups.append(([f"{s}_ref" for s in run.references.signals.labels], run.references.values))
    return {
        signal_name(label): row.ravel()
        for labels, values in groups
        if labels
        for label, row in zip(labels, values, strict=True)
    }

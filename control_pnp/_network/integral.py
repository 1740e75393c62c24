"""The integral action of many controllers at once. `_local.integrator` has the method."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._local.integrator import lasting_offset
from .._local.law import LocalLaw
from .._model.assembly import assemble
from .._model.expansion import Slot
from .policy import Ports


class IntegralAction:
    """The memory is an offset for each reference.

    Each reference of a controller without a tube has two more numbers: the offset that the
    predicted state stands for, and whether a state has been predicted yet.
    """

    def __init__(self, ports: Ports, laws: Sequence[LocalLaw]) -> None:
        count, n, m = len(ports.references), len(ports.states), len(ports.inputs)
        self.rates = np.zeros(count)
        self._tracked = ports.states.find(ports.references.labels)
        self._operating = np.concatenate(
            [signals.operating for signals in (ports.states, ports.inputs, ports.measured)]
        )
        present, predicted, tubeless = [], [], []
        for law in laws:
            data, places = law.data, ports.references.of[law.data.name]
            self.rates[places] = law.design.offset_rate
            if law.design.offset_rate and law.design.tube.is_point:
                scale, states = law.model.state_scale, ports.states.of[data.name]
                offset = scale[list(data.settings.track), None] * lasting_offset(law.design) / scale
                inputs = n + ports.inputs.of[data.name]
                measured = n + m + ports.measured.find(data.measured_labels)
                model = np.hstack([data.A, data.B, data.E])
                present.append((places, states, offset))
                predicted.append(
                    (places, np.concatenate([states, inputs, measured]), offset @ model)
                )
                tubeless += places.tolist()
        self._tubeless = np.array(tubeless, np.intp)
        self._present, self._predicted = (
            assemble(blocks, (count, len(self._operating)))[self._tubeless]
            for blocks in (present, predicted)
        )
        labels = ports.references.labels if self.rates.any() else []
        self.slots = [Slot(label, "offset") for label in labels] + [
            Slot(labels[i], role) for role in ("predicted", "started") for i in tubeless
        ]

    def shifted(self, r: Array, memory: Array) -> Array:
        """The references that the plans aim for."""
        return r - memory[: len(r)] * (self.rates > 0) if self.slots else r

    def learnt(self, memory: Array, errors: Array, x: Array, u: Array, d: Array) -> Array:
        """The next memory, where `errors` is ``x - nominal``."""
        offsets, seen = memory[: len(self.rates)], errors[self._tracked]
        if not len(self._tubeless):
            return offsets + self.rates * (seen - offsets)
        predicted, started = memory[len(offsets) :].reshape(2, -1)
        deviations = np.concatenate([x, u, d]) - self._operating
        seen[self._tubeless] = started * (self._present @ deviations - predicted)
        offsets = offsets + self.rates * (seen - offsets)
        return np.concatenate([offsets, self._predicted @ deviations, np.ones(len(started))])

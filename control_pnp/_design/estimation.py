"""The error of an observer, and the subsystem as its controller sees it through that observer.

With `w` the coupling, `v` the noise and ``p`` the error of the prediction:

    estimate = prediction + L (y - C prediction)       its error is e = (I - L C) p - L v
    p+ = F p + w - A L v                               for F = A (I - L C)

So `p` stays in the sum over all k of ``F^k (W - A L V)``, plus what is left of its first value.
That set is never formed. The estimate follows the model, disturbed by `L` times the innovation
``C (A e + w) + v``. The tube is designed for the estimate, and `e` is set aside from the limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._base import tolerances as tol
from .._base.arrays import Array
from .._base.errors import Refusal
from .._base.hulls import membership
from .._base.lp import LinearProgram
from .._base.polytope import Polytope
from .._base.riccati import powers, spectral_radius
from .._model.unseen import Reduction, unreduced
from .._tube.pieces import Source, coupling_parts
from .data import Group, LocalData

_BLOCK = 64  # steps summed at once


@dataclass(frozen=True, eq=False)
class Observer:
    """An observer in filter form, with the bounds that its controller was designed for."""

    gain: Array  # L
    basis: Array  # the innovation, but for what messages tell of it, is basis @ c
    above: Array  # for -below <= c <= above
    below: Array
    reserve: Array  # the share of each state limit that the error can take
    reduction: Reduction | None  # the part of the state that the error is bounded in
    scale: Array  # a size for each state of that part


def as_controlled(
    data: LocalData, observer: Observer | None, reduction: Reduction | None
) -> LocalData:
    """The data that the tube and the plan are made for: of the estimate, without unseen modes."""
    if observer and data.sensors:
        heard = [i for i, source in enumerate(data.sources) if source.known]
        seen = observer.gain @ data.sensors.C
        sources = [data.sources[i]._replace(matrix=seen @ data.sources[i].matrix) for i in heard]
        centres = [data.source_operating[i] for i in heard]
        axes, ends = np.eye(len(observer.basis)), np.append(observer.above, observer.below)
        if ends.any():
            box = Polytope(np.vstack([axes, -axes]), ends)
            sources.append(
                Source(
                    data.name, "sensors", data.sensors.labels, observer.gain @ observer.basis, box
                )
            )
            centres.append(np.zeros(len(axes)))
        reserved = data.reserve + observer.reserve
        data = replace(
            data,
            sources=tuple(sources),
            source_operating=tuple(centres),
            reserved=reserved,
            sensors=None,
        )
    return reduced(data, reduction)


def reduced(data: LocalData, reduction: Reduction | None) -> LocalData:
    if reduction is None:
        return data
    (T, kept), states = reduction, data.states
    limits = Polytope(states.limits.A[:, kept], states.limits.b)
    return replace(
        data,
        A=T @ data.A[:, kept],
        B=T @ data.B,
        E=T @ data.E,
        states=Group(tuple(states.labels[i] for i in kept), states.operating[kept], limits),
        sources=tuple(source._replace(matrix=T @ source.matrix) for source in data.sources),
        settings=data.settings.reduced(kept),
        sensors=data.sensors and replace(data.sensors, C=data.sensors.C[:, kept]),
    )


class Hulls:
    """A Minkowski sum of hulls, each of which holds the origin."""

    def __init__(self, hulls: Sequence[Array], size: int) -> None:
        self.hulls, self.points = list(hulls), np.vstack([np.zeros((0, size)), *hulls])
        self._starts = np.cumsum([0, *map(len, hulls)])[:-1]

    @classmethod
    def of(cls, sources: Sequence[Source], size: int) -> "Hulls":
        return cls([part.hull for part in coupling_parts(sources, exact=True)], size)

    def supports(self, directions: Array) -> Array:
        """Along each direction in the last axis."""
        values = np.maximum(directions @ self.points.T, 0.0)
        return np.maximum.reduceat(values, self._starts, axis=-1).sum(axis=-1)

    @property
    def spread(self) -> Array:
        """What stands for a covariance: the sum of ``g g'`` over segments from ``-g`` to `g`."""
        size = self.points.shape[1]
        return sum((hull.T @ hull / len(hull) for hull in self.hulls), np.zeros((size, size)))


def spread(effect: Array, limits: Polytope, owner: str, labels: Sequence[str]) -> Array:
    """`Hulls.spread` of ``effect @ signals``, over those of the signals that `limits` bounds."""
    source = Source(owner, "disturbances", tuple(labels), effect * limits.A.any(axis=0), limits)
    return Hulls.of([source], len(effect)).spread


class Uncertainty:
    """What an observer of `data` is up against, in units of `scale` and without unseen modes."""

    def __init__(self, data: LocalData, reduction: Reduction | None, scale: Array) -> None:
        n, own = len(data.A), data.own
        T, self.kept = reduction or unreduced(n)
        self.into, self.scale, self.size = T / scale[:, None], scale, len(scale)
        sensors = data.sensors
        assert sensors is not None
        self.A, self.C = self.into @ data.A[:, self.kept] * scale, sensors.C[:, self.kept] * scale
        self.limits = data.states.limits.A[:, self.kept] * scale / data.states.limits.b[:, None]
        sources = [source._replace(matrix=self.into @ source.matrix) for source in data.sources]
        self.coupling = Hulls.of(sources, self.size)
        self.without_messages = Hulls.of(
            [source for source in sources if not source.known], self.size
        )
        self.noise = Hulls.of(sensors.sources, len(self.C))
        first = Source(
            data.name, "states", data.states.labels, self.into[:, :own], sensors.initial_error
        )
        self.first = Hulls.of([first], self.size)


class ErrorSet:
    """All errors that an observer with the gain `L`, in the plant's units, can have."""

    def __init__(self, uncertainty: Uncertainty, L: Array) -> None:
        self._given = given = uncertainty
        self.L = given.into @ L
        self._corrected = np.eye(given.size) - self.L @ given.C
        self.F = given.A @ self._corrected
        self.radius = spectral_radius(self.F)
        if self.radius > tol.SOLVER ** (1 / tol.MOST_OBSERVER_STEPS):
            raise Refusal(f"its estimation error has a mode of size {self.radius:.6g}")
        noise = [hull @ -(given.A @ self.L).T for hull in given.noise.hulls]
        self.drive = Hulls([*given.coupling.hulls, *noise], given.size)
        self._powers = powers(self.F, _BLOCK + 1)

    def supports(self, directions: Array) -> Array:
        """Of the estimate's error."""
        noise = self._given.noise.supports(-directions @ self.L)
        return self._prediction_supports(directions @ self._corrected) + noise

    def innovation_supports(self, directions: Array) -> Array:
        """Of the innovation, without the part that messages tell."""
        given = self._given
        seen = directions @ given.C
        return (
            self.supports(seen @ given.A)
            + given.without_messages.supports(seen)
            + given.noise.supports(directions)
        )

    def holds(self, error: Array) -> bool:
        """Whether a first estimate may have this error in the plant's own states."""
        given = self._given
        point = given.into[:, : len(error)] @ error
        if np.abs(point).max(initial=0.0) <= tol.VIOLATION:
            return True
        hulls, step = list(given.first.hulls), np.eye(given.size)
        while np.abs(step).max() > tol.OMEGA and len(hulls) < tol.MOST_WEIGHTS and self.drive.hulls:
            hulls, step = hulls + [hull @ step.T for hull in self.drive.hulls], self.F @ step
        if not hulls:
            return False
        size, points = np.abs(point).max(), np.vstack(hulls)
        A = sparse.vstack([sparse.csr_array(points.T / size), membership(list(map(len, hulls))).T])
        slack, ones = tol.OPTIMALITY, np.ones(len(hulls))
        bounds = np.append(point / size - slack, 0 * ones), np.append(point / size + slack, ones)
        return LinearProgram(A, *bounds, low=0.0).minimize(np.zeros(len(points))) is not None

    def _prediction_supports(self, directions: Array) -> Array:
        driven, first = np.zeros((2, len(directions)))
        left = np.eye(self._given.size)
        while np.abs(left).max() > tol.SOLVER:
            paths = directions @ left @ self._powers[:-1]
            driven += self.drive.supports(paths).sum(axis=0)
            first = np.maximum(first, self._given.first.supports(paths).max(axis=0))
            left = left @ self._powers[-1]
        return driven + first

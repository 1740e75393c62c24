"""Integral action that cannot cost feasibility."""

import numpy as np

from .._base.arrays import Array
from .._base.riccati import spectral_radius
from .ingredients import LocalDesign

_RATES = 0.7 ** np.arange(2, 30)
_CAUTION = 0.5  # the invariance law is not quite the LQR law, and neighbours integrate too


def offset_rate(design: LocalDesign, reference_gain: Array) -> float:
    """How fast to learn the offset: half of what would be best in the loop with the LQR law.

    The offset is the tracked part of ``x - nominal``, low-pass filtered, and it is taken off
    the reference. At rest the nominal state is at that shifted reference, so `x` is at the true
    one. The offset lies in the tube, so it cannot wind up.
    """
    model, tracked = design.model, list(design.model.data.settings.track)
    n, count = len(model.A), len(tracked)
    closed = model.A + model.B @ design.K
    # Only references that a steady state can meet take part in the loop.
    left, values, _ = np.linalg.svd(reference_gain[tracked])
    basis = left[:, values > 0.5]
    pull = (np.eye(n) - closed) @ reference_gain[:n] @ basis
    read = basis.T @ np.eye(n)[tracked]
    keep = np.eye(min(count, basis.shape[1]))
    radii = [spectral_radius(np.block([[closed, -pull], [rate * read, keep]])) for rate in _RATES]
    return _CAUTION * float(_RATES[np.argmin(np.round(radii, 9))])

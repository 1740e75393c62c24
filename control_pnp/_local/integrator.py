"""Integral action that cannot cost feasibility."""

import numpy as np

from .._base.arrays import Array
from .._base.riccati import spectral_radius
from .ingredients import LocalDesign

_RATES = 0.85 ** np.arange(3, 70)
_CAUTION = 0.65  # how much of the rate is given up when the tube fills a limit


def offset_rate(design: LocalDesign, reference_gain: Array) -> float:
    """How fast to learn the offset: what is best in the loop with the LQR law, or less.

    The offset is the tracked part of ``x - nominal``, low-pass filtered, and it is taken off
    the reference. At rest the nominal state is at that shifted reference, so `x` is at the true
    one. The offset lies in the tube, so it cannot wind up.

    Neighbours that integrate too raise the loop's gain, the more so the stronger the coupling.
    The tube's share of the limits is the local measure of that.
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
    share = 1 - design.bounds.min(initial=1.0)
    return float((1 - _CAUTION * share) * _RATES[np.argmin(np.round(radii, 9))])

"""Host code: least squares on one feature by SciPy, which has nothing to compile."""

from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from isojax._src.interface.solution import ROUNDING_UNITS, Solution
from isojax._src.tables.host_codings import Floats

# SciPy forms weighted sums, which are safe for values within this factor of 1.
_SAFE = 1e100


def solve(x: Floats, y: Floats, weights: Floats, increasing: bool, bounds: Any) -> Solution | None:
    """The certified fit for sorted `x` and positive weights; or None if SciPy's sums are unsafe."""
    if not (
        1 / _SAFE < np.abs(y).max() < _SAFE and 1 / _SAFE < weights.min() <= weights.max() < _SAFE
    ):
        return None
    starts = np.flatnonzero(np.r_[True, x[1:] != x[:-1]])
    if len(starts) < len(x):
        mass = np.add.reduceat(weights, starts)
        result = isotonic_regression(
            np.add.reduceat(weights * y, starts) / mass, weights=mass, increasing=increasing
        )
    else:
        result = isotonic_regression(y, weights=weights, increasing=increasing)
    first, mass = starts[result.blocks[:-1]], result.weights
    lengths = np.diff(first, append=len(y))

    def error_of(means: Floats) -> Floats:
        return np.add.reduceat(weights * (y - np.repeat(means, lengths)), first) / mass

    # A second pass removes the drift of long sums, and what is left of it enters the bound.
    means = result.x[result.blocks[:-1]]
    means = (np.maximum if increasing else np.minimum).accumulate(means + error_of(means))
    fit = np.repeat(np.clip(means, *bounds) if bounds != (None, None) else means, lengths)
    error, value = error_of(means), float(np.sum(weights * (fit - y) ** 2) / 2)
    eps = np.finfo(float).eps
    # Where the residuals are tiny beside the values, that drift can pool the wrong blocks.
    if 0 < value < eps * np.sum(lengths * mass * means**2):
        return None
    bound = max(value - np.sum(mass * error**2) / 2 - ROUNDING_UNITS * eps * value, 0)
    return Solution(fit, value, bound, True, 1)  # type: ignore[arg-type]

"""Host code: a confidence band for a monotone probability or quantile, by exact binomial tests.

For probabilities, the method is that of Dimitriadis, Dümbgen, Henzi, Puke and Ziegel, "Honest
calibration assessment for binary outcome predictions" (2022), on fewer runs of rows.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from isojax._src.core.interface import checks
from isojax._src.core.interface.notices import warn
from isojax._src.core.kernels.host_cut_graph import ranges
from isojax._src.core.tables import host_codings, host_columns
from isojax._src.core.tables.host_codings import Floats

_Indices = NDArray[np.intp]
# Runs of one length start this many times within that length. More runs would follow the function
# more closely, but each would get a smaller part of the allowed error.
_OVERLAP = 4


def _runs(count: int) -> Iterator[tuple[_Indices, _Indices]]:
    """The starts and stops of runs among `count` distinct values, one length after another."""
    for length in sorted({min(2**power, count) for power in range(count.bit_length() + 1)}):
        starts = np.r_[0 : count - length : max(length // _OVERLAP, 1), count - length]
        yield starts, starts + length


def _least_probability(
    totals: tuple[_Indices, _Indices], start: _Indices, size: _Indices, error: float
) -> Floats:
    """Clopper and Pearson's lower bound from each run of rows.

    `totals` has the successes before each row, and the trials.
    """
    from scipy import special

    ones, trials = (total[start + size] - total[start] for total in totals)
    kinds, kind = np.unique(ones + 1j * trials, return_inverse=True)
    ones, trials = kinds.real, kinds.imag
    return np.where(ones > 0, special.betaincinv(ones.clip(1), trials - ones + 1, error), 0)[kind]


def _least_quantile(
    ranked: tuple[Floats, _Indices], start: _Indices, size: _Indices, error: float, level: float
) -> Floats:
    """The greatest order statistic of each run that exceeds the quantile with so small a chance."""
    from scipy import stats

    (values, ranks), (sizes, kind) = ranked, np.unique(size, return_inverse=True)
    # With a chance under `error`, fewer than `below` of a run's values are at most the quantile.
    below = stats.binom.ppf(error, sizes, level).astype(int)[kind]
    if not below.any():
        return np.full(len(start), -np.inf)
    keys = np.sort(np.repeat(np.arange(len(start)) << 32, size) | ranks[ranges(start, size)])
    chosen = keys[np.cumsum(size) - size + below.clip(1) - 1] & (2**32 - 1)
    return np.where(below > 0, values[chosen], -np.inf)


def _lower(
    x: Floats, y: Floats, trials: Floats | None, at: Floats, error: float, level: float
) -> Floats:
    """A lower bound at each point `at`, for a function that rises with `x`.

    A run of rows bounds the function at its last value of `x`, and so at every later one. Runs hold
    whole ties, as the sequence of tied rows may depend on `y`.
    """
    sequence = np.argsort(x)
    (distinct, first), y = np.unique(x[sequence], return_index=True), y[sequence]
    if trials is None:
        least = functools.partial(_least_quantile, np.unique(y, return_inverse=True), level=level)
    else:
        totals = np.r_[0, np.cumsum(y)], np.r_[0, np.cumsum(trials[sequence])]
        least = functools.partial(_least_probability, totals)  # type: ignore[arg-type]
    first, lengths = np.r_[first, len(x)], [*_runs(len(distinct))]
    best = np.full(len(distinct) + 1, -np.inf if trials is None else 0.0)
    for starts, stops in lengths:
        # Each length has an equal part of the error, which is divided equally among its runs.
        run_error = error / len(lengths) / len(starts)
        found = least(first[starts], first[stops] - first[starts], run_error)
        best[stops] = np.maximum(best[stops], found)
    return np.maximum.accumulate(best)[np.searchsorted(distinct, at, side="right")]


def band_from_counts(
    x: Floats, y: Floats, trials: Floats | None, at: Floats, confidence: float, level: float
) -> Floats:
    """The two bounds on a rising probability, from `y` successes in so many `trials`.

    With no trials, they bound the quantile of `y` at this `level`.
    """
    error = (1 - checks.parameter("confidence", confidence, 1.0)) / 2
    # The bounds change only at the data, so those points show whether they cross anywhere.
    points, top = np.r_[at, x], 0 if trials is None else trials
    lower = _lower(x, y, trials, points, error, level)
    upper = (trials is not None) - _lower(-x, top - y, trials, -points, error, 1 - level)
    if (lower > upper)[len(at) :].any():
        warn("The bounds cross, so the data refute a monotone function in this direction.")
    return np.sort([lower[: len(at)], upper[: len(at)]], axis=0)


def _positions(x: ArrayLike, at: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """Both as floats, if `x` is a data frame, or holds times, labels or very large integers."""
    host_columns.refuse_masked("x", x)
    host_columns.refuse_masked("at", at)
    if not host_codings.is_needed(x):
        return x, at
    (column, *others), shape = host_columns.read(x), np.shape(at)
    if others:
        raise ValueError(f"x must be one feature, not {len(others) + 1}.")
    coding = host_codings.for_order(column)
    at = host_codings.encode(coding, host_columns.read(at if len(shape) == 1 else np.ravel(at))[0])
    if coding.kind == "labels" and (at == host_codings.UNSEEN).any():
        raise ValueError(f"at must hold labels of x, which are {coding.labels}.")
    return host_codings.encode(coding, column), at.reshape(shape)


def confidence_band(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    *,
    confidence: float = 0.95,
    increasing: bool = True,
    quantile: float | None = None,
) -> tuple[Floats, Floats]:
    """Bounds on a monotone function that hold at all points at once, for any number of rows.

    It assumes only that the rows are independent given `x`, and that the function is monotone. Each
    run of neighbouring rows gives an exact binomial bound, and monotonicity carries that bound to
    one side. It runs in NumPy and float64, in O(n log² n), and cannot be traced.

    Args:
      x: One feature, of shape (n,): numbers, times or an ordered category.
      y: The observations, of shape (n,), one for each trial.
      at: The values of the feature at which to give the band, of any shape.
      confidence: The least probability that the whole function lies within the band.
      increasing: The direction.
      quantile: If None, `y` is 0 or 1, and the band is for its probability. Otherwise the band is
        for this conditional quantile of `y`, and is infinite where the data say nothing.

    Returns:
      The lower and the upper bounds, in the shape of `at`.

    >>> lower, upper = confidence_band([1] * 50 + [2] * 50, [0] * 50 + [1] * 50, [0.5, 1, 2])
    >>> print(lower.round(2), upper.round(2))
    [0.  0.  0.9] [0.1 0.1 1. ]
    """
    if checks.is_traced(x, y, at, confidence, quantile):
        raise ValueError("confidence_band runs on the host. Call it outside jit, vmap and grad.")
    checks.flag("increasing", increasing)
    x, at = _positions(x, at)
    with jax.enable_x64(True):
        x, y = (np.asarray(checks.finite_array(k, v, float)) for k, v in (("x", x), ("y", y)))
        at = np.asarray(checks.real_array("at", at, float))
    checks.same_vectors(x, y)
    sign, trials, level = 1 if increasing else -1, None, 0.5
    if quantile is None:
        checks.require("y", y, lambda v: (v == 0) | (v == 1), "0 or 1, unless quantile is given")
        trials = np.ones(len(y))
    else:
        level = checks.parameter("quantile", quantile, 1.0)
    ends = band_from_counts(sign * x, y, trials, sign * at.ravel(), confidence, level)
    lower, upper = np.where(np.isnan(at), np.nan, ends.reshape(2, *at.shape))
    return lower, upper

"""Host code that chooses the estimator's automatic settings from the data."""

import numpy as np
from numpy.typing import NDArray
from scipy import spatial, stats

Floats = NDArray[np.float64]

# The lower quartile of the distance between two standard normal draws.
_QUARTILE = 2**0.5 * stats.norm.ppf(0.625)


def _centred_ranks(values: Floats, weights: Floats) -> Floats:
    """Mid-ranks, as if each value were repeated by its weight, less their mean."""
    _, index = np.unique(values, return_inverse=True)
    mass = np.bincount(index, weights)
    return (np.cumsum(mass) - mass / 2 - mass.sum() / 2)[index]


def rank_correlation(X: Floats, y: Floats, weights: Floats) -> Floats:
    """The weighted Spearman correlation of each column with `y`; zero if either is constant."""
    weights = weights / weights.max()
    ranks = np.apply_along_axis(_centred_ranks, 0, np.c_[X, y], weights)
    ranks *= np.sqrt(weights)[:, None]
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), np.finfo(float).tiny)
    correlation = ranks[:, -1] @ ranks[:, :-1]
    is_rounding = np.abs(correlation) <= 1e-12 * (np.abs(ranks[:, -1]) @ np.abs(ranks[:, :-1]))
    return np.where(is_rounding, 0, correlation)


def is_unsure(correlation: Floats, rows: int) -> NDArray[np.bool_]:
    """Whether the 95% interval of each correlation, by Fisher's transformation, holds zero."""
    return np.abs(correlation) < (np.tanh(1.96 / np.sqrt(rows - 3)) if rows > 3 else 0)


def _without_copies(X: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The sorted rows, with the counts of those at each point divided by their common factor.

    Repeating every row of a table then changes nothing. A value of `y` that recurs among others at
    one point is kept, as it does say something about the noise.
    """
    sequence = np.lexsort((y, *X.T))
    X, y = X[sequence], y[sequence]
    is_new = np.r_[True, (X[1:] != X[:-1]).any(axis=1)]
    starts = np.flatnonzero(is_new | np.r_[True, y[1:] != y[:-1]])
    counts, is_new = np.diff(starts, append=len(y)), is_new[starts]
    common = np.gcd.reduceat(counts, np.flatnonzero(is_new))[is_new.cumsum() - 1]
    rows = np.repeat(starts, counts // common)
    return X[rows], y[rows]


def _neighbours_gaps(X: Floats, y: Floats) -> Floats:
    """The distance in `y` from each row to the next, or with several features to the nearest."""
    if X.shape[1] == 1 and (X[1:] > X[:-1]).all():
        return np.abs(np.diff(y))
    # Ties in X are broken at random, but in a way that the sequence of the rows does not affect.
    X, y = _without_copies(X, y)
    ranks = stats.rankdata(X, axis=0) + np.random.default_rng(0).uniform(0, 0.01, X.shape)
    if X.shape[1] == 1 or len(y) == 1:
        return np.abs(np.diff(y[np.argsort(ranks[:, 0])]))
    return np.abs(y - y[spatial.KDTree(ranks).query(ranks, k=2)[1][:, 1]])


def noise_level(X: Floats, y: Floats) -> float:
    """A robust standard deviation, from the differences of `y` between nearest rows.

    It takes their lower quartile, as with half the data corrupted most pairs hold an outlier. Zero
    differences shrink the estimate in proportion, and if there are only those it is 1.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = _neighbours_gaps(X, y)
        if not gaps.any():
            return float(np.ptp(y)) / (len(gaps) + (X.shape[1] == 1) or 1) or 1.0
        return float(np.quantile(gaps[gaps > 0], 0.25) * (gaps > 0).mean() / _QUARTILE)

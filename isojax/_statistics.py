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


def is_increasing(X: Floats, y: Floats, weights: Floats) -> NDArray[np.bool_]:
    """For each column, whether its weighted Spearman correlation with `y` is not negative."""
    weights = weights / weights.max()
    terms = np.apply_along_axis(_centred_ranks, 0, X, weights).T * (
        weights * _centred_ranks(y, weights)
    )
    return terms.sum(axis=1) >= -1e-12 * np.abs(terms).sum(axis=1)


def noise_level(X: Floats, y: Floats) -> float:
    """A robust standard deviation, from the differences of `y` between nearest rows.

    It takes their lower quartile, as with half the data corrupted most pairs hold an outlier. Zero
    differences shrink the estimate in proportion, and if there are only those it is 1.
    """
    # Ties in X are broken at random, but in a way that the sequence of the rows does not affect.
    rows = np.lexsort((y, *X.T))
    y, ranks = y[rows], stats.rankdata(X[rows], axis=0)
    ranks += np.random.default_rng(0).uniform(0, 0.01, ranks.shape)
    if X.shape[1] == 1 or len(y) == 1:
        gaps = np.abs(np.diff(y[np.argsort(ranks[:, 0])]))
    else:
        gaps = np.abs(y - y[spatial.KDTree(ranks).query(ranks, k=2)[1][:, 1]])
    if not gaps.any():
        return float(np.ptp(y)) / len(y) or 1.0
    return float(np.quantile(gaps[gaps > 0], 0.25) * (gaps > 0).mean() / _QUARTILE)

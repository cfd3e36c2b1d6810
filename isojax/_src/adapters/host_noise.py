"""Host code that estimates the noise, overall or near each row, from neighbouring rows."""

import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial, stats

from isojax._src.tables.host_codings import Floats

# The lower quartile of the distance between two standard normal draws.
_QUARTILE = 2**0.5 * stats.norm.ppf(0.625)
# A neighbourhood has 2√n rows, within these limits.
_LEAST_ROWS, _MOST_ROWS = 40, 256
# Each row lies in about this many neighbourhoods, unless that would make too many of them.
_OVERLAP, _MOST_NEIGHBOURHOODS = 4, 512
# From n gaps, the logarithm of the noise has a standard error of 1.8 / √n. This is 2.5 times that.
_CHANCE = 4.5
_LARGEST = float(np.finfo(float).max)
_Indices = NDArray[np.intp]


def _interpolated(x: Floats, places: Floats, values: Floats) -> Floats:
    """`np.interp`, in units in which neither the widths nor the slopes overflow."""
    exponent = -np.frexp(np.abs(places).max())[1]
    with np.errstate(over="ignore"):
        return np.interp(np.ldexp(x, exponent), np.ldexp(places, exponent), values)


class Field(NamedTuple):
    """A positive function of the features, which is known at some anchors and smooth between them.

    Attributes:
      anchors: Some rows of features.
      logarithms: The function's logarithm at each anchor.
    """

    anchors: Floats
    logarithms: Floats

    def placed(self, X: Floats) -> Floats:
        """The rows in a space where each feature is spread evenly."""
        columns = []
        for column, known in zip(X.T, self.anchors.T, strict=True):
            values, counts = np.unique(known, return_counts=True)
            shares = (np.cumsum(counts) - counts / 2) / len(known)
            columns.append(_interpolated(column, values, shares))
        return np.column_stack(columns)

    def between(self, values: Floats, X: Floats) -> Floats:
        """Smooths values at the anchors, and interpolates them at these rows."""
        if len(values) == 1:
            return np.full(len(X), values[0])
        if X.shape[1] == 1:
            places, place = np.unique(self.anchors[:, 0], return_inverse=True)
            smooth = ndimage.convolve1d(values, np.full(3, 1 / 3), mode="nearest")
            return _interpolated(X[:, 0], places, np.bincount(place, smooth) / np.bincount(place))
        nearest = range(1, min(_OVERLAP, len(self.anchors)) + 1)
        _, near = spatial.KDTree(self.placed(self.anchors)).query(self.placed(X), k=nearest)
        return values[near].mean(axis=1)

    def at(self, X: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self.between(self.logarithms, X))


def constant(value: float, features: int) -> Field:
    return Field(np.zeros((1, features)), np.log([value]))


def neighbourhoods(X: Floats) -> tuple[Field, _Indices]:
    """Anchors that are spread over these sorted rows, and the numbers of the rows near each."""
    size = min(int(np.clip(2 * len(X) ** 0.5, _LEAST_ROWS, _MOST_ROWS)), len(X))
    count = min(_OVERLAP * (len(X) - size) // size + 1 + (len(X) > size), _MOST_NEIGHBOURHOODS)
    if X.shape[1] == 1 or size == len(X):
        members = np.linspace(0, len(X) - size, count).astype(int)[:, None] + np.arange(size)
        return Field(X[members[:, size // 2]], np.zeros(count)), members
    # The edges of a space in several features need further anchors.
    count = min(X.shape[1] * count, len(X))
    field = Field(X[np.linspace(0, len(X) - 1, count).astype(int)], np.zeros(count))
    # Ties are broken at random, or the rows near an anchor would be the first in the sort.
    placed = field.placed(X) + np.random.default_rng(0).uniform(0, 1e-9, X.shape)
    return field, spatial.KDTree(placed).query(field.placed(field.anchors), k=range(1, size + 1))[1]


def _is_new(X: Floats) -> NDArray[np.bool_]:
    """Whether each of these sorted rows differs from the one before it."""
    return np.r_[True, (X[1:] != X[:-1]).any(axis=1)]


def _with_ties_shuffled(X: Floats) -> _Indices:
    """The numbers of these sorted rows, with equal rows in a fixed random sequence."""
    return np.argsort(_is_new(X).cumsum() + np.random.default_rng(0).uniform(0, 0.01, len(X)))


def _without_copies(X: Floats, y: Floats) -> _Indices:
    """The numbers of sorted rows, with the counts at each point divided by their common factor.

    Repeating every row of a table then changes nothing. A value of `y` that recurs among others at
    one point is kept, as it does say something about the noise.
    """
    is_new = _is_new(X)
    starts = np.flatnonzero(is_new | np.r_[True, y[1:] != y[:-1]])
    counts, is_new = np.diff(starts, append=len(y)), is_new[starts]
    common = np.gcd.reduceat(counts, np.flatnonzero(is_new))[is_new.cumsum() - 1]
    return np.repeat(starts, counts // common)


class Gaps(NamedTuple):
    """The distance in `y` from each row to the next, or with several features to the nearest.

    The noise is estimated from the lower quartile of these gaps, as with half the data corrupted
    most pairs of rows hold an outlier. Gaps of zero shrink the estimate in proportion.

    Attributes:
      places: The features at each gap, sorted.
      sizes: The gaps.
      sequence: An index that sorts the rows by their features. It shuffles ties, in a way that the
        sequence in which the rows were given does not affect.
    """

    places: Floats
    sizes: Floats
    sequence: _Indices | slice


def gaps_of(X: Floats, y: Floats) -> Gaps:
    """The gaps among the rows of one group."""
    is_line = X.shape[1] == 1
    with np.errstate(over="ignore", invalid="ignore"):
        if len(y) == 1 or (is_line and (X[1:] > X[:-1]).all()):
            return Gaps(X[1:], np.abs(np.diff(y)), slice(None))
        rows = np.lexsort((y, *X.T))
        X, y = X[rows], y[rows]
        shuffled, kept = _with_ties_shuffled(X), _without_copies(X, y)
        sequence = rows[shuffled]
        if len(kept) < len(y):
            X, y, shuffled = X[kept], y[kept], _with_ties_shuffled(X[kept])
        if is_line or len(y) == 1:
            return Gaps(X[1:], np.abs(np.diff(y[shuffled])), sequence)
        ranks = stats.rankdata(X, axis=0) + np.random.default_rng(0).uniform(0, 0.01, X.shape)
        return Gaps(X, np.abs(y - y[spatial.KDTree(ranks).query(ranks, k=2)[1][:, 1]]), sequence)


def _deviation(sizes: Floats, method: Literal["linear", "lower"] = "linear") -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        quartile = np.quantile(sizes[sizes > 0], 0.25, method=method)
        return float(quartile * (sizes > 0).mean() / _QUARTILE)


def overall(groups: list[Gaps], y: Floats) -> float:
    """One robust standard deviation for all the groups. It is 1 if `y` is constant."""
    sizes = np.concatenate([gaps.sizes for gaps in groups])
    if sizes.any():
        return _deviation(sizes)
    rows = len(sizes) + (groups[0].places.shape[1] == 1)
    return 2 * float(y.max() / 2 - y.min() / 2) / max(rows, 1) or 1.0


def local(gaps: Gaps, usual: float) -> Field:
    """A robust standard deviation near each point of one group.

    A group that fills only one neighbourhood takes the `usual` noise of the whole table, unless its
    own differs from that by more than chance.
    """
    count, features = gaps.places.shape
    if count <= _LEAST_ROWS or not gaps.sizes.any():
        # Among very few gaps, an interpolated quartile would take in a part of an outlier's gap.
        own = _deviation(gaps.sizes, "lower") if gaps.sizes.any() else 0
        differs = own and abs(math.log(own) - math.log(usual)) > _CHANCE / count**0.5
        return constant(min(own if differs else usual, _LARGEST), features)
    field, members = neighbourhoods(gaps.places)
    sizes = np.sort(gaps.sizes[members], axis=1)
    positive = (sizes > 0).sum(axis=1)
    quartile = sizes[np.arange(len(sizes)), -1 - 3 * (positive - 1).clip(0) // 4]
    with np.errstate(over="ignore"):
        deviations = quartile * (positive / sizes.shape[1] / _QUARTILE)
    # Where all the gaps are zero, the noise is taken as the least that is seen elsewhere.
    least = deviations.min(where=deviations > 0, initial=min(usual, _LARGEST))
    return field._replace(logarithms=np.log(deviations.clip(least, _LARGEST)))

"""Host code that estimates the noise, overall or near each row, from neighbouring rows."""

import functools
from typing import Any, NamedTuple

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
_Flags = NDArray[np.bool_]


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
      is_group: Which features only group the rows.
    """

    anchors: Floats
    logarithms: Floats
    is_group: _Flags

    def placed(self, X: Floats) -> Floats:
        """The rows in a space where each feature is spread evenly, and groups lie far apart."""
        columns = []
        for column, known, is_group in zip(X.T, self.anchors.T, self.is_group, strict=True):
            values, counts = np.unique(known, return_counts=True)
            shares = (np.cumsum(counts) - counts / 2) / len(known)
            columns.append(
                column * X.shape[1] if is_group else _interpolated(column, values, shares)
            )
        return np.column_stack(columns)

    def between(self, values: Floats, X: Floats) -> Floats:
        """Smooths values at the anchors, and interpolates them at these rows."""
        if X.shape[1] == 1 and not self.is_group[0]:
            places, place = np.unique(self.anchors[:, 0], return_inverse=True)
            smooth = ndimage.convolve1d(values, np.full(3, 1 / 3), mode="nearest")
            return _interpolated(X[:, 0], places, np.bincount(place, smooth) / np.bincount(place))
        nearest = range(1, min(_OVERLAP, len(self.anchors)) + 1)
        _, near = spatial.KDTree(self.placed(self.anchors)).query(self.placed(X), k=nearest)
        return values[near].mean(axis=1)

    def at(self, X: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self.between(self.logarithms, X))


def neighbourhoods(X: Floats, is_group: _Flags) -> tuple[Field, NDArray[np.intp]]:
    """Anchors that are spread over these sorted rows, and the numbers of the rows near each."""
    size = min(int(np.clip(2 * len(X) ** 0.5, _LEAST_ROWS, _MOST_ROWS)), len(X))
    count = min(_OVERLAP * (len(X) - size) // size + 1 + (len(X) > size), _MOST_NEIGHBOURHOODS)
    if X.shape[1] == 1 and not is_group[0]:
        members = np.linspace(0, len(X) - size, count).astype(int)[:, None] + np.arange(size)
        return Field(X[members[:, size // 2]], np.zeros(count), is_group), members
    # The edges of a space in several features need further anchors.
    count = min(X.shape[1] * count, len(X))
    field = Field(X[np.linspace(0, len(X) - 1, count).astype(int)], np.zeros(count), is_group)
    # Ties are broken at random, or the rows near an anchor would be the first in the sort.
    placed = field.placed(X) + np.random.default_rng(0).uniform(0, 1e-9, X.shape)
    return field, spatial.KDTree(placed).query(field.placed(field.anchors), k=range(1, size + 1))[1]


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


class Gaps:
    """The distance in `y` from each row to the next, or with several features to the nearest.

    The noise is estimated from the lower quartile of these gaps, as with half the data corrupted
    most pairs of rows hold an outlier. Gaps of zero shrink the estimate in proportion.
    """

    def __init__(self, X: Floats, y: Floats, is_group: _Flags):
        self._is_group, self._range = is_group, y.max() / 2 - y.min() / 2
        with np.errstate(over="ignore", invalid="ignore"):
            self._places, self._gaps = self._find(X, y)

    def _find(self, X: Floats, y: Floats) -> tuple[Floats, Floats]:
        is_line = X.shape[1] == 1 and not self._is_group[0]
        if is_line and (X[1:] > X[:-1]).all():
            return X[1:], np.abs(np.diff(y))
        # Ties in X are broken at random, in a way that the sequence of the rows does not affect.
        X, y = _without_copies(X, y)
        ranks = stats.rankdata(X, axis=0) * np.where(self._is_group, len(y), 1)
        ranks += np.random.default_rng(0).uniform(0, 0.01, X.shape)
        if is_line or len(y) == 1:
            return X[1:], np.abs(np.diff(y[np.argsort(ranks[:, 0])]))
        return X, np.abs(y - y[spatial.KDTree(ranks).query(ranks, k=2)[1][:, 1]])

    @functools.cached_property
    def overall(self) -> float:
        """A robust standard deviation. It is 1 if `y` is constant."""
        gaps = self._gaps
        if not gaps.any():
            return 2 * float(self._range) / (len(gaps) + (len(self._is_group) == 1) or 1) or 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.quantile(gaps[gaps > 0], 0.25) * (gaps > 0).mean() / _QUARTILE)

    @functools.cached_property
    def local(self) -> Field:
        """A robust standard deviation near each point."""
        if not self._gaps.any():
            return constant(self.overall, self._is_group)
        field, members = neighbourhoods(self._places, self._is_group)
        gaps = np.sort(self._gaps[members], axis=1)
        positive = (gaps > 0).sum(axis=1)
        quartile = gaps[np.arange(len(gaps)), -1 - 3 * (positive - 1).clip(0) // 4]
        with np.errstate(over="ignore"):
            deviations = quartile * (positive / gaps.shape[1] / _QUARTILE)
        # Where all the gaps are zero, the noise is taken as the least that is seen elsewhere.
        least = deviations.min(where=deviations > 0, initial=self.overall)
        return field._replace(logarithms=np.log(deviations.clip(least, np.finfo(float).max)))


def constant(value: Any, is_group: _Flags) -> Field:
    return Field(np.zeros((1, len(is_group))), np.log([value]), is_group)

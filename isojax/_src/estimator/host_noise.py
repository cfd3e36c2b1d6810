"""Host code that estimates the noise from the gaps between neighbouring rows.

The rows have one feature. Several features are first reduced to one, their index.

The gaps alone can mislead in two ways. On flat data the only gaps are those of the typos, and on a
smooth series they are far smaller than its wiggles. So a monotone `curve` through the rows, such
as their isotonic median, is a second witness.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves import host_lines
from isojax._src.engine.curves.host_lines import Indices, Lines, starts_of
from isojax._src.estimator.host_rows import Rows

# An outlier lies this many standard deviations of the estimated noise away.
REACH = 4
# The lower quartile of the distance between two standard normal draws.
_QUARTILE = 2**0.5 * special.ndtri(0.625)
# A neighbourhood has 2√n rows, within these limits.
_LEAST_ROWS, _MOST_ROWS = 40, 256
# Each row lies in about this many neighbourhoods, unless that would make too many of them.
_OVERLAP, _MOST_NEIGHBOURHOODS = 4, 256
# A gap counts towards the noise if it is within so many of its own standard deviations. Outliers
# are judged by the whole noise. A loss's scale follows its core, which outliers inflate less.
WHOLE, CORE = 3.0, 1.6
_PASSES = 5
# From n gaps, the logarithm of the noise has a standard error of 1.2 / √n. Chance is taken to
# explain 2.5 such errors, which is this number over √n.
_CHANCE = 3
# The core of the noise is at most twice the residual that this fraction of the rows stay within,
# or else the curve's usual step. On normal noise that limit is seldom reached.
_CORE_QUANTILE = 0.6
# Rows that lie exactly on a flat curve have no noise, so they get this fraction of a typo's size.
_NEGLIGIBLE = 1e-6
_LARGEST = float(np.finfo(float).max)


@dataclasses.dataclass(frozen=True)
class Neighbourhoods:
    """Overlapping runs of sorted rows, each within one group. An empty group has an empty one."""

    group: Indices
    start: Indices
    size: Indices

    @functools.cached_property
    def _rows(self) -> Indices:
        offsets = np.arange(self.size.max(initial=1))
        return np.where(offsets < self.size[:, None], self.start[:, None] + offsets, -1)

    def gather(self, values: np.ndarray) -> Floats:
        """The values of each run, as a row that is filled up with NaN."""
        return np.where(self._rows < 0, np.nan, values.take(self._rows) if len(values) else np.nan)

    def spread(self, values: Floats) -> Floats:
        """For each row, the value of a run that is near it in its group."""
        starts = self.start + self.size // 2
        first = starts_of(self.group)
        starts[first] = self.start[first]
        return np.repeat(values, np.diff(starts, append=self.start[-1] + self.size[-1]))

    def smoothed(self, values: Floats) -> Floats:
        """The median of each run's value and those of the runs that touch it. A trend stays."""
        first, stop = (np.searchsorted(self.group, self.group, side) for side in ("left", "right"))
        around = np.arange(len(values))[:, None] + np.arange(-_OVERLAP, _OVERLAP + 1)
        return np.median(values[around.clip(first[:, None], stop[:, None] - 1)], axis=1)

    def lines(self, x: Floats, values: Floats) -> Lines:
        """The lines through a value for each run, which stands at the middle of its rows' `x`."""
        middles = (self.start + (self.size - side) // 2 for side in (1, 0))
        low, high = (np.take(x, row, mode="clip") if len(x) else 0.0 * row for row in middles)
        return host_lines.averaged(self.group, low / 2 + high / 2, values)


def neighbourhoods(group: Indices, groups: int) -> Neighbourhoods:
    first = np.searchsorted(group, np.arange(groups + 1))
    rows = np.diff(first)
    size = np.minimum(np.clip(2 * rows**0.5, _LEAST_ROWS, _MOST_ROWS).astype(int), rows)
    # The outermost runs overhang the ends by half their length, so that they stand nearer to them.
    counts = np.where(rows > size, _OVERLAP * rows // size.clip(1) + 1, 1)
    counts = counts.clip(max=_MOST_NEIGHBOURHOODS)
    own = np.repeat(np.arange(groups), counts)
    fraction = (np.arange(len(own)) - (counts.cumsum() - counts)[own]) / (counts - 1).clip(1)[own]
    middle = np.where(counts[own] > 1, fraction, 0.5) * rows[own]
    ends = (np.rint(middle + side * size[own] / 2) for side in (-1, 1))
    start, stop = (end.clip(0, rows[own]).astype(int) for end in ends)
    return Neighbourhoods(own, first[own] + start, stop - start)


def shuffled(rows: Rows, without_copies: bool = False) -> Indices | slice:
    """An index that puts tied rows in a random sequence, which their given one does not affect.

    Without copies, the counts of the rows at each point are divided by their common factor, so that
    repeating every row changes nothing. A value of `y` that recurs among others at one point is
    kept, as it says something of the noise.
    """
    starts = starts_of(rows.group, rows.x)
    if len(starts) == len(rows.y):
        return slice(None)
    point = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows.y)))
    sequence = np.lexsort((rows.y, point))
    if without_copies:
        distinct = starts_of(point, rows.y[sequence])
        counts, own = np.diff(distinct, append=len(point)), point[distinct]
        factor = np.gcd.reduceat(counts, starts_of(own))[own]
        sequence = sequence[np.repeat(distinct, counts // factor)]
    draws = np.random.default_rng(0).uniform(0, 0.01, len(sequence))
    return sequence[np.argsort(point[sequence] + draws)]


class Gaps(NamedTuple):
    """The pairs of neighbouring rows within each group.

    Attributes:
      group: The group of each pair.
      x: The middle of the pair.
      sizes: The distance in `y` between the two rows.
      steps: The distance between the curve's values at the two rows; less, if they have replicates.
      residuals: The first row's residual from the curve.
      copies: The number of equal rows for which the first row stands.
    """

    group: Indices
    x: Floats
    sizes: Floats
    steps: Floats
    residuals: Floats
    copies: Floats


def _without_ends(group: Indices, curve: Floats) -> Floats:
    """The curve, made flat over the two rows at each end of a group, where it may follow typos."""
    first, counts = starts_of(group), np.bincount(group)
    inner, curve = np.minimum((counts - 1) // 2, 2), curve.copy()
    for end, inwards in ((first, 1), (first + counts - 1, -1)):
        for depth in range(2):
            curve[end + inwards * np.minimum(depth, inner)] = curve[end + inwards * inner]
    return curve


def _rows_at_points(group: Indices, x: Floats) -> Indices:
    return np.diff(starts_of(group, x), append=len(x))


@np.errstate(over="ignore", invalid="ignore")
def gaps_of(rows: Rows, curve: Floats) -> Gaps:
    sequence = shuffled(rows, without_copies=True)
    group, X, y, _ = rows.take(sequence)
    curve = curve[sequence]
    sizes, steps = (np.abs(np.diff(v)).clip(max=_LARGEST) for v in (y, _without_ends(group, curve)))
    copies = np.ones(len(y))
    if not isinstance(sequence, slice):
        given, left = _rows_at_points(rows.group, rows.x), _rows_at_points(group, X[:, 0])
        copies = np.repeat(given / left, left)
        # A curve can hide the noise of single rows in its steps, but less so that of replicates.
        replicates = np.repeat(given / np.gcd.reduce(given), left)
        steps /= np.sqrt((replicates[1:] + replicates[:-1]) / 2)
    middles = X[1:, 0] / 2 + X[:-1, 0] / 2
    gaps = Gaps(group[1:], middles, sizes, steps, (y - curve)[:-1], copies[:-1])
    return Gaps(*(part[group[1:] == group[:-1]] for part in gaps)) if group[-1] else gaps


@np.errstate(over="ignore")
def _from_quartile(sizes: Floats) -> Floats:
    """A standard deviation from the lower quartile of each row of sorted gaps, or zero.

    With half the data corrupted, most pairs of rows hold an outlier, so a median would not do. Gaps
    of zero shrink the estimate in proportion.
    """
    zeros, positive = (sizes == 0).sum(axis=1), (sizes > 0).sum(axis=1)
    position, rows = np.where(positive > 0, zeros + (positive - 1) / 4, 0), np.arange(len(sizes))
    low = sizes[rows, np.floor(position).astype(int)]
    high = sizes[rows, np.ceil(position).astype(int)]
    quartile = np.nan_to_num(low + position % 1 * (high - low))
    return (quartile * (positive / (zeros + positive).clip(1)) / _QUARTILE).clip(max=_LARGEST)


@np.errstate(all="ignore")
def _refined(sizes: Floats, trim: float) -> Floats:
    """The root mean square of the gaps that the quartile shows to be no outliers, or zero.

    The quartile alone is noisy, and twice too large if half the data are corrupted.
    """
    unit = _from_quartile(sizes)
    squares, variance = (sizes / unit[:, None]) ** 2 / 2, np.ones(len(sizes))
    # Trimming lowers the variance of a standard normal to the value that is computed here.
    of_normal = special.gammainc(1.5, trim**2 / 2) / special.gammainc(0.5, trim**2 / 2)
    for _ in range(_PASSES):
        is_kept = squares < trim**2 * variance[:, None]
        mean = squares.sum(axis=1, where=is_kept) / is_kept.sum(axis=1)
        # Among values that are mostly equal, the gaps that are kept may all be zero.
        variance = np.fmax(mean / of_normal, 1 / 4)
    return (unit * variance**0.5).clip(max=_LARGEST)


@np.errstate(over="ignore")
def _ceiling(gaps: Gaps, near: Neighbourhoods, trim: float) -> Floats:
    """In each neighbourhood, the most noise that the curve bears out. It may be zero."""
    each = np.arange(len(near.size))
    residuals, copies = np.abs(near.gather(gaps.residuals)), near.gather(gaps.copies)
    sequence = np.argsort(residuals, axis=1)
    # The NaN that fills up a row is sorted last, and never passes the test.
    passed = copies[each[:, None], sequence].cumsum(axis=1)
    rank = np.argmax(passed >= _CORE_QUANTILE * np.nansum(copies, axis=1, keepdims=True), axis=1)
    residual = residuals[each, sequence[each, rank]]

    steps = np.sort(near.gather(gaps.steps), axis=1)
    middle = ((steps == 0).sum(axis=1) + near.size - 1) // 2
    return trim / CORE * np.nan_to_num(np.fmax(2 * residual, steps[each, middle]), posinf=_LARGEST)


@np.errstate(all="ignore")
def _wiggles(gaps: Gaps, near: Neighbourhoods, noise: Floats) -> Floats:
    """In each neighbourhood, the variance that neighbours share, over that of this `noise`.

    That part of the residuals cancels in a gap. It counts only in a stretch of rows that is joined
    to the curve by ordinary gaps, which a run of typos is not.
    """
    at_gaps = near.spread(noise)
    is_joined = gaps.sizes < REACH * 2**0.5 * at_gaps
    is_joined[starts_of(gaps.group)[1:] - 1] = False
    starts = np.flatnonzero(np.r_[True, ~is_joined[:-1]])
    meets_curve = np.logical_or.reduceat(np.abs(gaps.residuals) < at_gaps, starts)
    is_joined &= np.repeat(meets_curve, np.diff(starts, append=len(is_joined)))
    residuals = near.gather(gaps.residuals) / noise[:, None]
    products = residuals[:, :-1] * residuals[:, 1:]
    counts = (near.gather(is_joined)[:, :-1] == 1) & np.isfinite(products)
    shared = products.sum(axis=1, where=counts) / counts.sum(axis=1)
    # Outliers that bias the curve make neighbours share a little too, so only the excess counts.
    return np.fmax(shared - 1, 0)


@np.errstate(over="ignore")
def _negligible(gaps: Gaps) -> float:
    """The noise of rows that show none. It is 1 if `y` is constant."""
    sizes = gaps.sizes[gaps.sizes > 0]
    return float(max(_NEGLIGIBLE * sizes.min(), np.finfo(float).tiny)) if len(sizes) else 1.0


def overall_noise(rows: Rows, curve: Floats) -> float:
    """One standard deviation for all the rows, from the quartile of all their gaps."""
    gaps = gaps_of(rows, curve)
    if not gaps.sizes.any():
        return _negligible(gaps)
    noise = _from_quartile(np.sort(gaps.sizes)[None])
    whole = Neighbourhoods(np.zeros(1, int), np.zeros(1, int), np.array([len(gaps.sizes)]))
    return min(noise, _ceiling(gaps, whole, WHOLE)).item() or _negligible(gaps)


def local_noise(rows: Rows, curve: Floats, trim: float = WHOLE) -> Lines:
    """The logarithm of a standard deviation, along each group's feature."""
    gaps = gaps_of(rows, curve)
    near = neighbourhoods(gaps.group, rows.group[-1] + 1)
    own = _refined(np.sort(near.gather(gaps.sizes), axis=1), trim)
    own = np.minimum(own, _ceiling(gaps, near, trim))
    if not own.any():
        return near.lines(gaps.x, np.full(len(own), np.log(overall_noise(rows, curve))))
    # Where all the gaps are zero, the noise is taken as the least that is seen elsewhere.
    logarithms = np.log(own.clip(own[own > 0].min()))
    # Each estimate is drawn to the table's usual noise, as far as chance explains the difference.
    usual = np.median(np.repeat(logarithms[own > 0], near.size[own > 0]))
    excess = np.where((own > 0) | (near.size >= _LEAST_ROWS // 2), logarithms - usual, 0)
    significance = np.maximum(excess**2 * near.size / _CHANCE**2, 1)
    logarithms = near.smoothed(usual + excess * (1 - 1 / significance))
    return near.lines(gaps.x, logarithms + np.log1p(_wiggles(gaps, near, np.exp(logarithms))) / 2)


def at_rows(rows: Rows, curve: Floats, trim: float = WHOLE) -> Floats:
    """The local standard deviation at each row."""
    return np.exp(local_noise(rows, curve, trim).at(rows.group, rows.x)).clip(max=_LARGEST)

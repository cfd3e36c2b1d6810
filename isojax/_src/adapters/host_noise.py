"""Host code that estimates the noise from the gaps between neighbouring rows, to find outliers.

The rows have one feature. Several features are first reduced to one, their index.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from isojax._src.adapters.host_rows import Rows
from isojax._src.curves import host_lines
from isojax._src.curves.host_lines import Indices, Lines, starts_of
from isojax._src.losses.base import Loss
from isojax._src.losses.convex import Poisson
from isojax._src.tables.host_codings import Floats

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
# From n gaps, the logarithm of the noise has a standard error of 1.2 / √n. This is 2.5 times that.
_CHANCE = 3
_LARGEST = float(np.finfo(float).max)


class Neighbourhoods(NamedTuple):
    """Overlapping runs of sorted rows, each within one group. An empty group has an empty one."""

    group: Indices
    start: Indices
    size: Indices

    def gather(self, values: Floats) -> Floats:
        """The sorted values of each run, as a row that is filled up with NaN."""
        offsets = np.arange(self.size.max(initial=1))
        places = np.where(offsets < self.size[:, None], self.start[:, None] + offsets, -1)
        found = np.where(places < 0, np.nan, values[places] if len(values) else np.nan)
        return np.sort(found, axis=1)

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
    share = (np.arange(len(own)) - (counts.cumsum() - counts)[own]) / (counts - 1).clip(1)[own]
    middle = np.where(counts[own] > 1, share, 0.5) * rows[own]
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
    """The distance in `y` from each row to the next in its group, and where that lies."""

    group: Indices
    x: Floats
    sizes: Floats


@np.errstate(over="ignore")
def gaps_of(rows: Rows) -> Gaps:
    group, X, y, _ = rows.take(shuffled(rows, without_copies=True))
    gaps = Gaps(group[1:], X[1:, 0] / 2 + X[:-1, 0] / 2, np.abs(np.diff(y)).clip(max=_LARGEST))
    return Gaps(*(part[group[1:] == group[:-1]] for part in gaps)) if group[-1] else gaps


@np.errstate(over="ignore")
def _from_quartile(sizes: Floats) -> Floats:
    """A standard deviation from the lower quartile of each row of sorted gaps, or zero.

    With half the data corrupted, most pairs of rows hold an outlier, so a median would not do. Gaps
    of zero shrink the estimate in proportion.
    """
    zeros, positive = (sizes == 0).sum(axis=1), (sizes > 0).sum(axis=1)
    place, rows = np.where(positive > 0, zeros + (positive - 1) / 4, 0), np.arange(len(sizes))
    low, high = sizes[rows, np.floor(place).astype(int)], sizes[rows, np.ceil(place).astype(int)]
    quartile = np.nan_to_num(low + place % 1 * (high - low))
    return (quartile * (positive / (zeros + positive).clip(1)) / _QUARTILE).clip(max=_LARGEST)


@np.errstate(all="ignore")
def _refined(sizes: Floats, trim: float) -> Floats:
    """The root mean square of the gaps that the quartile shows to be no outliers, or zero.

    The quartile alone is noisy, and twice too large if half the data are corrupted.
    """
    unit = _from_quartile(sizes)
    squares, variance = (sizes / unit[:, None]) ** 2 / 2, np.ones(len(sizes))
    # This is the variance that the trimming leaves of a standard normal.
    of_normal = special.gammainc(1.5, trim**2 / 2) / special.gammainc(0.5, trim**2 / 2)
    for _ in range(_PASSES):
        is_kept = squares < trim**2 * variance[:, None]
        mean = squares.sum(axis=1, where=is_kept) / is_kept.sum(axis=1)
        # Among values that are mostly equal, the gaps that are kept may all be zero.
        variance = np.fmax(mean / of_normal, 1 / 4)
    return (unit * variance**0.5).clip(max=_LARGEST)


def overall_noise(rows: Rows) -> float:
    """One standard deviation for all the rows, from the quartile of all their gaps."""
    gaps = gaps_of(rows)
    if gaps.sizes.any():
        return _from_quartile(np.sort(gaps.sizes)[None]).item()
    # No two neighbours differ, so the range stands in for the noise; or 1, if `y` is constant.
    return 2 * float(rows.y.max() / 2 - rows.y.min() / 2) / (len(gaps.sizes) + 1) or 1.0


def local_noise(rows: Rows, trim: float = WHOLE) -> Lines:
    """The logarithm of a standard deviation, along each group's feature."""
    gaps = gaps_of(rows)
    near = neighbourhoods(gaps.group, rows.group[-1] + 1)
    own = _refined(near.gather(gaps.sizes), trim)
    if not own.any():
        return near.lines(gaps.x, np.full(len(own), np.log(overall_noise(rows))))
    # Where all the gaps are zero, the noise is taken as the least that is seen elsewhere.
    logarithms = np.log(own.clip(own[own > 0].min()))
    # Each estimate is drawn to the table's usual noise, as far as chance explains the difference.
    usual = np.median(np.repeat(logarithms[own > 0], near.size[own > 0]))
    excess = np.where((own > 0) | (near.size >= _LEAST_ROWS // 2), logarithms - usual, 0)
    significance = np.maximum(excess**2 * near.size / _CHANCE**2, 1)
    return near.lines(gaps.x, near.smoothed(usual + excess * (1 - 1 / significance)))


def at_rows(rows: Rows, trim: float = WHOLE) -> Floats:
    """The local standard deviation at each row."""
    return np.exp(local_noise(rows, trim).at(rows.group, rows.x)).clip(max=_LARGEST)


# Where the variance is known, an outlier lies this many standard deviations away. An estimated
# noise gets more of them, as the estimate is itself noisy, and real noise has longer tails.
_KNOWN_DEVIATIONS = 3


class Judge(NamedTuple):
    """Says which rows are outliers. Its lines run along the one feature, or else along the index.

    Attributes:
      kind: "residual"; "poisson" or "bernoulli", which have a variance of their own; or "none".
      reach: The logarithm of the greatest residual of a row that is no outlier.
      shift: The median residual of a convex loss. Outliers pull such a fit away from the other
        rows, which must not be marked for that.
    """

    kind: str
    reach: Lines | None = None
    shift: Lines | None = None

    @np.errstate(over="ignore", invalid="ignore")
    def marks(self, rows: Rows, fit: Floats) -> NDArray[np.bool_]:
        """`fit` has a column for each level. With several, the distance from their band counts."""
        is_outlier, residuals = np.zeros(len(fit), bool), _residuals(rows.y, fit)
        if self.reach is None:
            return is_outlier
        if self.kind == "residual":
            # Most rows are within the least reach, and need no closer look.
            farthest = 0 if self.shift is None else np.abs(self.shift.values).max()
            some = np.flatnonzero(np.abs(residuals) > np.exp(self.reach.values.min()) - farthest)
            places = rows.group[some], rows.x[some]
            shift = 0 if self.shift is None else self.shift.at(*places)
            is_outlier[some] = np.abs(residuals[some] - shift) > np.exp(self.reach.at(*places))
            return is_outlier
        shift = 0 if self.shift is None else self.shift.at(rows.group, rows.x)
        means = np.stack([fit[:, 0], fit[:, 0] + shift])
        deviance = special.kl_div(rows.y, means)
        if self.kind == "bernoulli":
            deviance += special.kl_div(1 - rows.y, 1 - means)
        # The weight of a rate or a share is its number of trials. That of a count is not.
        trials = 1 if self.kind == "poisson" and is_whole(rows.y) else rows.weights
        return 2 * trials * deviance.min(axis=0) > _KNOWN_DEVIATIONS**2


def is_whole(y: Floats) -> bool:
    return not (y[:64] % 1 > 0).any() and not (y % 1 > 0).any()


def is_binary(y: Floats) -> bool:
    return bool(((y == 0) | (y == 1)).all())


def _residuals(y: Floats, fit: Floats) -> Floats:
    return y - (fit[:, 0] if fit.shape[1] == 1 else np.clip(y, fit.min(axis=1), fit.max(axis=1)))


@np.errstate(all="ignore")
def judge_for(loss: Loss, rows: Rows, fit: Floats, least_reach: float) -> Judge:
    """The judge of a fit to rows with one feature."""
    if is_binary(rows.y):
        return Judge("none")
    noise, shift = local_noise(rows), None
    # Whole numbers may be off by one, however seldom that happens nearby.
    least = np.log(max(least_reach, 1.5 * is_whole(rows.y)))
    reach = noise._replace(values=np.maximum(noise.values + np.log(REACH), least))
    if loss.convex and fit.shape[1] == 1:
        near = neighbourhoods(rows.group, rows.group[-1] + 1)
        residuals = near.gather((rows.y - fit[:, 0])[shuffled(rows)])
        each = np.arange(len(residuals))
        low, high = (residuals[each, (near.size - side) // 2] for side in (1, 0))
        shift = near.lines(rows.x, np.nan_to_num(low / 2 + high / 2))
    return Judge(loss.recipe()[0] if isinstance(loss, Poisson) else "residual", reach, shift)

"""Fits a loss with a scale, after it has set aside the typos that the order cannot reject.

In one feature, those are the spikes at the ends of the curve. In several, most rows have no other
row above or below them. So the rows are put in line along an index, and judged as in one feature.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import spatial, stats

from isojax._src.adapters import cross_validation, host_index, host_noise
from isojax._src.adapters.host_rows import Certified, Rows, shares
from isojax._src.adapters.optimum import Optimizer, Settings, Signs
from isojax._src.curves.host_lines import starts_of
from isojax._src.levels.host_cut_graph import ranges
from isojax._src.losses.base import Loss
from isojax._src.losses.residual import Scaled
from isojax._src.losses.robust import Tukey
from isojax._src.tables.host_codings import Floats

# This many rows that agree are no typos, net of the rows that disagree with them.
SUPPORT = 5
# The rise of a curve is measured from where this share of its rows is passed, as the first rows
# may hold a spike of their own.
_START = 0.1


def counts_of(weights: Floats) -> Floats:
    """The number of rows for which each weight stands. A typical row stands for at least one."""
    return weights / min(float(np.median(weights)), 1)


@np.errstate(all="ignore")
def _at_top(rows: Rows, fit: Floats, noise: Floats) -> NDArray[np.bool_]:
    group, x, y, counts = rows.group, rows.x, rows.y, counts_of(rows.weights)
    passed, stops = shares(group, counts), np.searchsorted(group, group, side="right")
    base = np.searchsorted(group + passed, group + _START).clip(max=stops - 1)

    # Each jump is named by the first row above it.
    jump = starts_of(group, fit)
    before, base = (jump - 1).clip(base[jump]), base[jump]
    reach = host_noise.REACH * noise[before]
    rise = fit[before] - fit[base] + reach
    # A curve may go on as it has come: in proportion to a wide step in the feature, or growing by
    # the factor that its last two jumps have shown.
    factors = np.where(jump > base, rise / np.roll(rise, 1), 1)
    growth = 2 * (np.minimum(factors, np.roll(factors, 1)) - 1)
    width = np.nan_to_num((x[jump] - x[before]) / (x[before] - x[base]), posinf=0)
    allowed = rise * np.fmax(np.fmax(growth, width), 1)
    height = fit[jump] - fit[before]
    is_tested = (passed[jump] > 0.5) & (height > reach)
    jump, floor, reach, allowed, height = (
        each[is_tested] for each in (jump, fit[before], reach, allowed, height)
    )

    # The rows beyond a jump vote on it. Their fits rise, so only the nearest need to be asked.
    is_huge = height > allowed
    lengths = np.where(is_huge, stops[jump] - jump, (stops[jump] - jump).clip(max=2 * SUPPORT))
    voter, own = ranges(jump, lengths), np.repeat(np.arange(len(jump)), lengths)
    is_high = y[voter] > (floor + height / 2)[own]
    is_rival = ~is_high & (y[voter] > (floor - reach)[own])
    high, low, rivals = (
        np.bincount(own, counts[voter] * side, len(jump)) for side in (is_high, ~is_high, is_rival)
    )
    needed = np.clip(np.bincount(group, counts) / 4, 1.5, SUPPORT)[group[jump]]
    is_spike = (is_huge & (high - low < needed))[own] & (y[voter] > (floor + allowed)[own])
    is_tie = ((high <= rivals) & (jump + lengths == stops[jump]))[own] & is_high
    return np.bincount(voter, is_spike | is_tie, len(y)) > 0


def _spikes(rows: Rows, fit: Floats, noise: Floats) -> NDArray[np.bool_]:
    """Marks the rows that hold up a spike at either end of a rising fit.

    A spike is a jump in the outer half of a group's curve that is larger than the whole rise before
    it, and that fewer than five rows support, net of those that do not. In a group of under twenty
    rows, a quarter of them will do. Any jump beyond the noise is a spike too if as many of the last
    rows go on from below it, as the loss cannot choose between the two.
    """
    below = _at_top(rows._replace(y=-rows.y).turned(), -fit[::-1], noise[::-1])
    return _at_top(rows, fit, noise) | below[::-1]


Mask = NDArray[np.bool_]
_RISING = np.ones(1, int)
# One spike may hide another, but seldom more than two do.
_MOST_FITS = 6
# The index is fitted this many times, each time without the outliers of the last.
_INDICES = 2
# Finding outliers needs far less than the final fit's accuracy.
_SCREENING = Settings(tol=1e-4)


class Scaling(NamedTuple):
    """How the rows get their scales.

    Attributes:
      loss: The loss. If the scale is chosen, its own is ignored.
      choice: "auto" or "cv", or None for the loss's own scale.
      is_local: Whether each row's scale and weight follow the noise near it.
    """

    loss: Any
    choice: str | None
    is_local: bool

    def for_rows(self, line: Rows) -> tuple[Floats, Floats, Floats]:
        """The noise at each row, its scale, and its weight; for rows with one feature."""
        loss = self.loss
        if not self.is_local:
            noise = np.full(len(line.y), host_noise.overall_noise(line))
            scale = loss.automatic_scale * noise if self.choice else 0 * noise + loss.scale
            return noise, scale, line.weights
        noise = host_noise.at_rows(line, host_noise.CORE)
        relative = noise / np.exp(np.log(noise).mean())
        # A local estimate rests on few rows, and is not inflated by outliers. So a non-convex loss
        # needs twice its scale, or it would reject good rows.
        chosen = (1 if loss.convex else 2) * loss.automatic_scale * noise
        return noise, chosen if self.choice else loss.scale * relative, line.weights / relative**2

    def with_scale(self, scale: Floats) -> Scaled:
        return dataclasses.replace(self.loss, scale=scale if self.is_local else float(scale[0]))


class Guarded(NamedTuple):
    """A fit, which is certified for the rows that are not set aside.

    Attributes:
      solution: The fit. Its value at a row that is set aside means nothing.
      scale: Each row's scale.
      is_set_aside: The rows that the objective leaves out.
      is_ignored: Those rows, and the ones that a bounded loss rejects.
    """

    solution: Certified
    scale: Floats
    is_set_aside: Mask
    is_ignored: Mask


def _without_spikes(solve: Optimizer, loss: Loss, weights: Floats) -> tuple[Certified, Floats]:
    """The fit to rising rows, and the weights, of which those of the spikes have become zero."""
    rows, solution = solve.rows, solve(loss, weights)
    noise = host_noise.at_rows(rows)
    for _ in range(_MOST_FITS - 1):
        kept = np.flatnonzero(weights)
        spikes = kept[_spikes(rows.take(kept), solution.x[kept], noise[kept])]
        if not len(spikes):
            break
        weights = weights.copy()
        weights[spikes] = 0
        solution = solve(loss, weights)
    return solution, weights


def _are_confirmed(rows: Rows, sides: Floats) -> Mask:
    """Whether most of the rows nearest to each outlier lie off the baseline on its side.

    The baseline is then wrong there, as it is in a corner where two features act together.
    """
    is_confirmed, some = np.zeros(len(sides), bool), np.flatnonzero(sides)
    count = 2 * SUPPORT - 1
    if len(some) and len(sides) > count:
        ranks = stats.rankdata(rows.X, axis=0) / len(sides)
        places = np.column_stack([rows.group * rows.X.shape[1], ranks])
        near = spatial.KDTree(places).query(places[some], count)[1]
        agrees = (sides[near] == sides[some, None]) & (rows.group[near] == rows.group[some, None])
        is_confirmed[some] = agrees.sum(axis=1) >= SUPPORT
    return is_confirmed


def _screened(rows: Rows, signs: Signs, least_reach: float) -> tuple[Mask, Floats]:
    """The rows that are no outliers from a robust curve along the index, and that index."""
    is_kept, scaling = np.ones(len(rows.y), bool), Scaling(Tukey(1.0), "auto", True)
    for _ in range(_INDICES):
        index = host_index.along(rows, signs, is_kept)[1]
        line, sequence = rows.along(index)
        (_, scale, weights), noise = scaling.for_rows(line), host_noise.at_rows(line)
        solve = Optimizer(line, _RISING, _SCREENING)
        residuals = line.y - _without_spikes(solve, scaling.with_scale(scale), weights)[0].x
        sides, reach = np.zeros(len(index)), np.maximum(host_noise.REACH * noise, least_reach)
        sides[sequence] = np.sign(residuals) * (np.abs(residuals) > reach)
        was_kept, is_kept = is_kept, (sides == 0) | _are_confirmed(rows, sides)
        if (is_kept == was_kept).all():
            break
    return is_kept, index


def _fit_rising(rows: Rows, signs: Signs, scaling: Scaling, settings: Settings) -> Guarded:
    is_line, is_kept, index = signs.tolist() == [1], np.ones(len(rows.y), bool), rows.x
    if not is_line:
        is_kept, index = _screened(rows, signs, 0 if scaling.choice else scaling.loss.scale)
    line, sequence = rows.along(index)
    noise, scale, weights = (each[np.argsort(sequence)] for each in scaling.for_rows(line))
    solve, weights = Optimizer(rows.take(is_kept), signs, settings), weights[is_kept]
    if scaling.choice == "cv":
        loss = scaling.with_scale(scale[is_kept])
        scale = scale * cross_validation.best_multiple(solve, loss, weights, noise[is_kept])
    loss = scaling.with_scale(scale[is_kept])
    if is_line:
        solution, weights = _without_spikes(solve, loss, weights)
    else:
        solution = solve(loss, weights)

    values, is_set_aside = np.full(len(is_kept), np.nan), ~is_kept
    values[is_kept], is_set_aside[is_kept] = solution.x, weights == 0
    radius = scaling.with_scale(scale).rejection_radius(np.float64)
    # A penalty gives a value even to a row that the loss rejects.
    radius = np.inf if radius is None or settings.smoothness else radius
    is_rejected = np.abs(values - rows.y) >= radius
    return Guarded(solution._replace(x=values), scale, is_set_aside, is_set_aside | is_rejected)


def fit(rows: Rows, signs: Signs, scaling: Scaling, settings: Settings) -> Guarded:
    """The guarded fit. Mirrored rows give the mirrored fit, whichever optima tie.

    For that, the rows are first turned so that the fit rises, and `y` has its longer tail above.
    """
    halves = np.sort(rows.y / 2)
    side = 1 if np.sum(halves / len(halves)) >= np.median(halves) else -1
    rows, step = rows._replace(y=side * rows.y), 1
    if (side * signs).tolist() == [-1]:
        rows, step = rows.turned(), -1
    else:
        rows = rows._replace(X=rows.X * np.where(signs == 0, 1, side * signs))
    found = _fit_rising(rows, np.abs(signs), scaling, settings if side > 0 else settings.mirrored())
    solution = found.solution._replace(x=side * found.solution.x[::step])
    by_row: Any = (each[::step] for each in found[1:])
    return Guarded(solution, *by_row)


def breaking_ties(solve: Optimizer, loss: Loss) -> Certified:
    """The optimum for a loss with no scale. In one feature, it has no spike that it could avoid.

    The rows of a spike are given a little less weight. The fit for those weights is taken if it is
    optimal for the true ones too.
    """
    rows, signs, settings = solve.rows, solve.signs, solve.settings
    solution = solve(loss, rows.weights)
    if (loss.convex and not settings.smoothness) or signs.tolist() not in ([1], [-1]):
        return solution
    sign = signs[0]
    is_spike = _spikes(rows._replace(y=sign * rows.y), sign * solution.x, host_noise.at_rows(rows))
    if not is_spike.any():
        return solution
    x = solve(loss, rows.weights * np.where(is_spike, 0.9, 1)).x
    value = solve.objective(loss, x)
    is_tied = value - solution.lower_bound <= (settings.tol or 1e-6) * abs(value)
    is_tied |= value <= solution.value
    return solution._replace(x=x, value=value) if is_tied else solution

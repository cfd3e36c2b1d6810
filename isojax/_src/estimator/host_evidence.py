"""Host code that decides whether typos explain some rows better than the curve does.

There is one rule, `are_typos`. It is asked about the rows that hold up a jump near an end of a
curve, and in several features about each row that lies far from the curve along the index.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial, special, stats

from isojax._src.core.kernels.host_cut_graph import ranges
from isojax._src.core.tables.host_codings import Floats
from isojax._src.engine.curves.host_lines import Indices, paired, starts_of
from isojax._src.estimator.host_noise import REACH
from isojax._src.estimator.host_rows import Mask, Rows, medians, mid_quantiles, sorter

# A table that shows no typo may still have this fraction of them.
_LEAST_RATE = 0.005
# The chance that a true departure is s times what is allowed is taken as 1 / (10 s²). It stops
# falling at s = 10, as a switch, or a dose that takes effect, can make a jump of any size.
_RARITY = 10
# A row that the order contradicts shows a typo if it is this surprising.
GROSS = 1.5
# A curve may be off by this fraction of the distance that it has come from its middle.
_LEEWAY = 0.25
# The course of a curve starts where this fraction of its rows is passed, as the first rows may hold
# a spike of their own. The recent course is measured over the given number of rows.
_START, _RECENT = 0.1, 10
# A jump is tested only within so many rows of an end. The loss itself can judge one farther in.
_LONGEST_RUN = 64
# In several features, a row may be vouched for by so many of the nearest rows.
_NEIGHBOURS = 4


def typo_rate(is_typo: Mask) -> float:
    """How common typos are, given the rows that the order shows to be such."""
    return float(np.clip(is_typo.mean(), _LEAST_RATE, 0.5))


@np.errstate(all="ignore")
def are_typos(rate: float, agreeing: np.ndarray, opposing: np.ndarray, surprise: Floats) -> Mask:
    """Whether it is likelier that some rows are all typos than that the curve goes their way.

    If the curve does go their way, then the opposing rows are typos, which by chance have fallen
    just where the curve would else have been.

    Args:
      rate: The chance that a row is a typo.
      agreeing: The number of rows that agree on a departure from the curve's course.
      opposing: The number of rows that keep to the course instead.
      surprise: The size of the departure, over what the course and the noise allow. Up to 1, it
        needs no explanation.
    """
    surprise = np.minimum(surprise, _RARITY)
    if_typos = agreeing * np.log(rate)
    if_true = opposing * np.log(rate / surprise) - np.log(_RARITY * surprise**2)
    return (surprise > 1) & (if_typos > if_true)


def _sparing_groups(group: Indices, is_typo: Mask) -> Mask:
    """The marks, but none in a group that would else have no row left."""
    return is_typo & (np.bincount(group, ~is_typo) > 0)[group]


def _votes(weights: Floats) -> Floats:
    """The number of rows for which each weight stands. A row of the median weight counts once."""
    weights = weights / weights.max()
    return weights / np.median(weights)


@np.errstate(all="ignore")
def surprises(rows: Rows, fit: Floats, noise: Floats) -> Floats:
    """The size of each row's residual, over what is allowed there.

    That is the reach of the noise, and more where the curve has come far from its middle, as both
    the noise and the curve are less well known there.
    """
    middle = medians(rows.group, fit, rows.weights)[rows.group]
    return np.nan_to_num(np.abs(rows.y - fit) / (REACH * noise + _LEEWAY * np.abs(fit - middle)))


@np.errstate(all="ignore")
def _course(line: Rows, fit: Floats, jump: Indices, reach: Floats) -> Floats:
    """How far a rising curve may jump at these rows, if it goes on as it has come.

    That is its rise over the last few rows, or its greatest jump so far. It is more in proportion
    if the step in the feature is wider than those rows, or if that rise has been multiplying.
    """
    group, x, foot = line.group, line.x, jump - 1
    passed = group + mid_quantiles(group, line.weights)
    base = np.searchsorted(passed, group[jump] + _START).clip(max=foot)
    steps = np.diff(fit, prepend=0) * (np.r_[0, passed[:-1]] >= group + _START)
    greatest = np.maximum.accumulate(paired(group, np.nan_to_num(steps))).imag[foot]
    start = np.maximum(base, foot - _RECENT)
    rises = [fit[np.maximum(foot - back, start)] - fit[start] for back in range(3)]
    growth = np.nan_to_num(np.minimum(rises[0] / rises[1], rises[1] / rises[2]), posinf=0)
    width = np.nan_to_num((x[jump] - x[foot]) / (x[foot] - x[start]), posinf=0)
    return (np.maximum(rises[0], greatest) + reach) * np.maximum(np.maximum(growth, width), 1)


@np.errstate(all="ignore")
def _at_top(line: Rows, fit: Floats, noise: Floats, rate: float) -> Mask:
    group, y = line.group, line.y
    # Each jump is named by the first row above it.
    jump = starts_of(group, fit)
    height, reach = fit[jump] - fit[jump - 1], REACH * noise[jump - 1]
    voters = np.searchsorted(group, group[jump], side="right") - jump
    is_upper = (mid_quantiles(group, line.weights)[jump] > 0.5) & (group[jump - 1] == group[jump])
    is_tested = is_upper & (height > reach) & (voters <= _LONGEST_RUN) & (jump > 0)
    jump, height, reach, voters = (each[is_tested] for each in (jump, height, reach, voters))
    surprise = height / _course(line, fit, jump, reach)

    # The rows beyond a jump hold it up, or oppose it if they go on from its foot.
    voter, own = ranges(jump, voters), np.repeat(np.arange(len(jump)), voters)
    climbed = (y[voter] - fit[jump - 1][own]) / height[own]
    is_high, votes = climbed > 0.5, _votes(line.weights)[voter]
    agreeing = np.bincount(own, votes * is_high, len(jump))
    opposing = np.bincount(own, votes * (np.abs(climbed) <= 0.5), len(jump))
    is_spike = are_typos(rate, agreeing, opposing, surprise)
    return np.bincount(voter, is_spike[own] & is_high, len(y)) > 0


def spikes(line: Rows, fit: Floats, noise: Floats, rate: float) -> Mask:
    """Marks the typos that hold up a jump near either end of a rising fit."""
    below = _at_top(line._replace(y=-line.y).turned(), -fit[::-1], noise[::-1], rate)
    return _sparing_groups(line.group, _at_top(line, fit, noise, rate) | below[::-1])


class Surroundings(NamedTuple):
    """What lies around each row in several features.

    Attributes:
      nearest: The nearest other rows, in the ranks of the features; or -1, past those of its group.
      floor: The greatest `y` of the other rows that are tied with the row or next below it in the
        order, or `-inf` if there is none.
      ceiling: The least `y` of those that are tied with it or next above it, or `inf`.
    """

    nearest: Indices
    floor: Floats
    ceiling: Floats


def _ceilings(y: Floats, node: Indices, upper: Indices, lower: Indices) -> Floats:
    sequence = sorter(node, y)
    first = starts_of(node[sequence])
    least, of_nodes_above = y[sequence[first]], np.full(len(first), np.inf)
    np.minimum.at(of_nodes_above, lower, least[upper])
    # A node's least row is bounded by its second least, and its other rows by the least.
    of_tied_rows, is_tied = least[node], np.bincount(node) > 1
    of_tied_rows[sequence[first]] = np.where(is_tied, np.roll(y[sequence], -1)[first], np.inf)
    return np.minimum(of_nodes_above[node], of_tied_rows)


def surroundings(rows: Rows, edges: Indices) -> Surroundings:
    """The surroundings of rows that rise with their features, given the edges of their order."""
    node = rows.nodes()
    upper, lower = node[edges.T]
    floor, ceiling = -_ceilings(-rows.y, node, lower, upper), _ceilings(rows.y, node, upper, lower)
    return Surroundings(_nearest_rows(rows), floor, ceiling)


def _nearest_rows(rows: Rows) -> Indices:
    ranks = stats.rankdata(rows.X, axis=0) / len(rows.y)
    points = np.column_stack([rows.group * rows.X.shape[1], ranks])
    near = spatial.KDTree(points).query(points, _NEIGHBOURS + 1)[1]
    own = np.arange(len(points))[:, None]
    near = np.take_along_axis(near, np.argsort(near == own, axis=1, kind="stable"), axis=1)[:, :-1]
    return np.where(np.append(rows.group, -1)[near] == rows.group[own], near, -1)


def strays(
    rows: Rows, baseline: Floats, surprise: Floats, around: Surroundings, rate: float
) -> Mask:
    """Marks the typos among the rows that lie far from a baseline in several features.

    A row is vouched for by each of its nearest rows that goes at least halfway with it, and by the
    order, if that bounds the row on the side to which it departs and has no objection.
    """
    votes, near = _votes(rows.weights), around.nearest
    bound, is_contradicted = _bound(rows, baseline, around)
    with np.errstate(all="ignore"):
        climbed = (rows.y[near] - baseline[:, None]) / (rows.y - baseline)[:, None]
    agrees = (near >= 0) & (climbed > 0.5)
    # The typos could be any subset of the nearest rows, so a few that agree count for less.
    discount = np.log(special.comb(_NEIGHBOURS, agrees.sum(axis=1))) / -np.log(rate)
    vouching = np.maximum(np.sum(votes[near], axis=1, where=agrees) - discount, 0)
    agreeing = votes + vouching + (np.isfinite(bound) & ~is_contradicted)
    is_stray = are_typos(rate, agreeing, np.zeros(len(votes)), surprise)
    return _sparing_groups(rows.group, is_stray)


def contradicted(rows: Rows, baseline: Floats, around: Surroundings) -> Mask:
    """Whether the order lets a row go less than halfway from the baseline to its own value."""
    return _bound(rows, baseline, around)[1]


def _bound(rows: Rows, baseline: Floats, around: Surroundings) -> tuple[Floats, Mask]:
    is_high = rows.y > baseline
    bound, halfway = np.where(is_high, around.ceiling, around.floor), rows.y / 2 + baseline / 2
    return bound, np.where(is_high, bound < halfway, bound > halfway)

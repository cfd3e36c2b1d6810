"""Host code: the graphs whose minimum cuts choose ordered levels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.levels.host_max_flow import Floats, Indices, least_cut

MAX_ARCS = 30_000_000
# Below these numbers of slopes, in all and for each node, coarser cuts cost more than they save.
_LEAST_NARROWED = 2**13
_LEAST_COARSE_CELLS = 7


class _Cells(NamedTuple):
    """One binary variable for each node and each level above its first: is the node that high?"""

    first: Indices
    length: Indices
    start: Indices


def _ranges(start: Indices, count: Indices) -> Indices:
    """The concatenation of `arange(start, start + count)`."""
    return np.arange(count.sum()) + np.repeat(start - (np.cumsum(count) - count), count)


def _order_arcs(cells: _Cells, upper: Indices, lower: Indices) -> tuple[Indices, Indices]:
    """The arcs that no cut may cross: down each node's levels, and up each edge at each level."""
    first, count, start = cells
    within = _ranges(start, np.maximum(count - 1, 0))
    begin = np.maximum(first[upper], first[lower])
    shared = np.maximum(np.minimum((first + count)[upper], (first + count)[lower]) - begin, 0)
    tails = _ranges(start[lower] + begin - first[lower], shared)
    heads = _ranges(start[upper] + begin - first[upper], shared)
    return np.concatenate([within + 1, tails]), np.concatenate([within, heads])


def _smoothness_terms(
    cells: _Cells, upper: Indices, lower: Indices, table: Floats
) -> tuple[Floats, Indices, Indices, Floats]:
    """The cell costs and arcs whose cut is `sum (x[upper] - x[lower])² / 2`, plus a constant.

    With `a` from `a0` up and `b` from `b1` down, `(a - b)² / 2` is a function of `a`, plus one of
    `b`, plus `(a - a0)(b1 - b)`. That product is a sum over pairs of cells.
    """
    first, count, start = cells
    left = _ranges(first, count)
    width = table[left + 1] - table[left]
    middle = table[left] + width / 2
    cost = np.zeros(len(left))
    for own, other in ((upper, table[(first + count)[lower]]), (lower, table[first[upper]])):
        cell = _ranges(start[own], count[own])
        rise = width[cell] * (middle[cell] - np.repeat(other, count[own]))
        cost += np.bincount(cell, rise, len(cost))
    fan = np.repeat(count[lower], count[upper])
    tails = np.repeat(_ranges(start[upper], count[upper]), fan)
    heads = _ranges(np.repeat(start[lower], count[upper]), fan)
    return cost, tails, heads, width[tails] * width[heads]


def _minimizer(
    slopes: Floats, rows: tuple[Indices, ...], edges: tuple[Indices, Indices], *penalty: Floats
) -> Indices:
    """The least minimizer, by one cut. `rows` has each node's first and last level and offset."""
    first, count = rows[0], (rows[1] - rows[0]).astype(np.int64)
    cells = _Cells(first, count, np.cumsum(count) - count)
    tails, heads = _order_arcs(cells, *edges)
    capacity, pull = np.full(len(tails), np.inf), np.zeros(count.sum())
    if penalty:
        table, smoothness = penalty
        pull, *arcs, area = _smoothness_terms(cells, *edges, table.astype(float))
        tails, heads = np.concatenate([tails, arcs[0]]), np.concatenate([heads, arcs[1]])
        capacity, pull = np.concatenate([capacity, smoothness * area]), smoothness * pull
    climbed = least_cut(slopes[_ranges(rows[2] + first, count)] + pull, tails, heads, capacity)
    return first + np.bincount(np.repeat(np.arange(len(first)), count)[climbed], None, len(first))


def _windows(slopes: Floats, edges: tuple[Indices, Indices]) -> tuple[Indices, Indices]:
    """Levels between which the least minimizer lies, from cuts on coarser grids.

    Steeper slopes can only lower it. So giving each coarse cell the greatest slope within it bounds
    the minimizer from below, and the least slope bounds it from above.
    """
    size, steps = slopes.shape
    first, last = np.zeros(size, int), np.full(size, steps)
    stride = 4 ** ((max(steps // _LEAST_COARSE_CELLS, 1).bit_length() - 1) // 2)
    while stride > 1 and slopes.size > _LEAST_NARROWED:
        walls = np.append(np.arange(0, steps, stride), steps)
        up, down = (
            (extreme.reduceat(slopes, walls[:-1], axis=1) * np.diff(walls)).ravel()
            for extreme in (np.maximum, np.minimum)
        )
        low, high = np.searchsorted(walls, [first, last])
        offset = np.arange(size) * (len(walls) - 1)
        low = _minimizer(up, (low, high, offset), edges)
        first, last = walls[low], walls[_minimizer(down, (low, high, offset), edges)]
        stride //= 4
    return first, last


def choose_by_slopes(
    slopes: Floats,
    first: Indices,
    last: Indices,
    offset: Indices,
    upper: Indices,
    lower: Indices,
    *penalty: Floats,
) -> Indices:
    """The least minimizer within each node's range of levels, or -1s if the graph is too large."""
    count = (last - first).astype(np.int64)
    overlap = np.minimum(last[upper], last[lower]) - np.maximum(first[upper], first[lower])
    pairs = count[upper] @ count[lower] if penalty else 0
    if 2 * count.sum() + np.maximum(overlap, 0).sum() + pairs > MAX_ARCS:
        return np.full(len(first), -1)
    return _minimizer(slopes, (first, last, offset), (upper, lower), *penalty)


def choose_by_costs(
    costs: Floats, upper: Indices, lower: Indices, *penalty: Floats, narrow: bool
) -> Indices:
    """The least minimizer for costs of shape (nodes, levels), which may be `+inf`."""
    size, levels = costs.shape
    edges, whole = (upper, lower), (np.zeros(size, int), np.full(size, levels - 1))

    def edge_cost(one: Indices | int, other: Indices | int) -> float:
        return (
            penalty[1] / 2 * np.square(penalty[0][one] - penalty[0][other]).sum() if penalty else 0
        )

    finite = np.isfinite(costs)
    least = np.min(costs, axis=1, where=finite, initial=np.inf, keepdims=True)
    costs = np.where(finite, costs.astype(float) - least, 0)
    # Sums of slopes must not overflow.
    if costs.max() > 1e290 and not penalty:
        costs *= 2.0**-64
    # No choice of finite costs reaches this ceiling, so it stands in for an infinite one.
    costs[~finite] = 2 * (costs.max(axis=1).sum() + len(upper) * edge_cost(0, -1)) or 1.0
    while True:
        slopes = np.diff(costs)
        rows = *(_windows(slopes, edges) if narrow else whole), np.arange(size) * (levels - 1)
        chosen = _minimizer(slopes.ravel(), rows, edges, *penalty)
        value = costs[np.arange(size), chosen].sum() + edge_cost(chosen[upper], chosen[lower])
        # Differences of huge costs lose the digits of the small ones. No optimum pays more than
        # `value` for anything, so the huge ones can be capped and the problem solved again.
        if not 0 < 1e3 * value < costs.max():
            return chosen
        costs = np.minimum(costs, 2 * value)


def choose_upper_set(
    cost: Floats, joined: NDArray[np.bool_], upper: Indices, lower: Indices
) -> NDArray:
    """The least set of least cost that is closed upwards along the `joined` edges."""
    return least_cut(
        cost.astype(float), lower[joined], upper[joined], np.full(joined.sum(), np.inf)
    )

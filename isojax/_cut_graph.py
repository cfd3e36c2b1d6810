"""Host code: the graphs whose minimum cuts choose ordered levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._maxflow import Floats, Indices, least_cut

MAX_ARCS = 30_000_000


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
    first: Indices, count: Indices, edges: tuple[Indices, Indices], penalty: tuple[Floats, ...]
) -> Callable[[Floats], Indices]:
    """A function from the cells' slopes to the number of cells that each node climbs."""
    cells = _Cells(first, count, np.cumsum(count) - count)
    tails, heads = _order_arcs(cells, *edges)
    capacity, pull = np.full(len(tails), np.inf), np.zeros(count.sum())
    if penalty:
        table, smoothness = penalty
        pull, *arcs, area = _smoothness_terms(cells, *edges, table.astype(float))
        tails, heads = np.concatenate([tails, arcs[0]]), np.concatenate([heads, arcs[1]])
        capacity, pull = np.concatenate([capacity, smoothness * area]), smoothness * pull
    node = np.repeat(np.arange(len(first)), count)

    def climb(slopes: Floats) -> Indices:
        return np.bincount(
            node[least_cut(slopes + pull, tails, heads, capacity)], minlength=len(first)
        )

    return climb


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
    return first + _minimizer(first, count, (upper, lower), penalty)(
        slopes[_ranges(offset + first, count)]
    )


def choose_by_costs(costs: Floats, upper: Indices, lower: Indices, *penalty: Floats) -> Indices:
    """The least minimizer for costs of shape (nodes, levels), which may be `+inf`."""
    size, levels = costs.shape
    climb = _minimizer(np.zeros(size, int), np.full(size, levels - 1), (upper, lower), penalty)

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
        chosen = climb(np.diff(costs).ravel())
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

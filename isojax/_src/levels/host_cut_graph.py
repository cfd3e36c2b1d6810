"""Host code: the graphs whose minimum cuts choose ordered levels."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.levels.host_max_flow import Floats, Indices, least_cut
from isojax._src.levels.ragged_table import Penalty

# A cut holds about 70 bytes for each arc, and 60 for each node, which counts as two arcs.
MAX_ARCS = 30_000_000
# A search counts its work in cells. This many steps of a cut take about as long as building one.
_STEPS_PER_CELL = 64
# Below these numbers of slopes, in all and for each node, coarser cuts cost more than they save.
_LEAST_NARROWED = 2**13
_LEAST_COARSE_CELLS = 7


_Edges = tuple[Indices, Indices]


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
    within, last = _ranges(start, np.maximum(count - 1, 0)), first + count
    begin = np.maximum(first.take(upper), first.take(lower))
    shared = np.minimum(last.take(upper), last.take(lower)) - begin
    # Padding adds edges from a node to itself.
    binding = np.flatnonzero((shared > 0) & (upper != lower))
    upper, lower, begin, shared = (part[binding] for part in (upper, lower, begin, shared))
    tails = _ranges(start[lower] + begin - first[lower], shared)
    heads = tails + np.repeat((start - first)[upper] - (start - first)[lower], shared)
    return np.concatenate([within + 1, tails]), np.concatenate([within, heads])


def _penalty_terms(cells: _Cells, edges: _Edges, penalty: Penalty) -> tuple[Any, ...]:
    """The cell costs and the arcs whose cut is the penalty, plus a constant.

    An edge's cost is a function of its upper end with the lower one at its last level, plus one of
    its lower end with the upper one at its first, plus a mixed difference for each pair of cells
    of which the upper end has climbed one and the lower end has not climbed the other.
    """
    (first, count, start), (upper, lower) = cells, edges
    level, edge = _ranges(first, count), np.arange(len(upper))

    def cost(edge: Indices, high: Indices, low: Indices) -> Floats:
        return penalty.of_edges((upper[edge], lower[edge]), high, low, np)

    top, at = _ranges(start[upper], count[upper]), np.repeat(edge, count[upper])
    last = (first + count)[lower[at]]
    pull = np.bincount(top, cost(at, level[top] + 1, last) - cost(at, level[top], last), len(level))
    bottom, under = _ranges(start[lower], count[lower]), np.repeat(edge, count[lower])
    least = first[upper[under]]
    rise = cost(under, least, level[bottom] + 1) - cost(under, least, level[bottom])
    pull = pull + np.bincount(bottom, rise, len(level))

    # Only a cell of the lower end that is not above the other's can count.
    fan = np.clip(level[top] + 1 - first[lower[at]], 0, count[lower[at]])
    tails, heads, at = np.repeat(top, fan), _ranges(start[lower[at]], fan), np.repeat(at, fan)
    p, q = level[tails], level[heads]
    mixed = (cost(at, p + 1, q) - cost(at, p, q)) - (cost(at, p + 1, q + 1) - cost(at, p, q + 1))
    return pull, tails, heads, np.maximum(mixed, 0)


def _minimizer(
    slopes: Floats,
    rows: tuple[Any, ...],
    edges: _Edges,
    penalty: Penalty | None = None,
    max_steps: float = math.inf,
) -> tuple[Indices, int]:
    """The least minimizer by one cut, or -1s if that takes too many steps; and the steps taken.

    `rows` has each node's first and last level, and its offset among the slopes.
    """
    first, last, offset = rows
    count = (last - first).astype(np.int64)
    cells = _Cells(first, count, np.cumsum(count) - count)
    tails, heads = _order_arcs(cells, *edges)
    capacity, cost = (
        np.full(len(tails), np.inf),
        slopes[_ranges(offset + first, count)].astype(float),
    )
    if penalty is not None:
        wide = penalty._replace(table=penalty.table[: last.max() + 1].astype(float))
        pull, *arcs = _penalty_terms(cells, edges, wide)
        tails, heads, capacity = map(
            np.concatenate, zip((tails, heads, capacity), arcs, strict=True)
        )
        cost += pull
    is_climbed, steps = least_cut(cost, tails, heads, capacity, max_steps)
    if is_climbed is None:
        return np.full(len(first), -1), steps
    climbed = np.r_[0, np.cumsum(is_climbed)]
    return first + climbed[cells.start + count] - climbed[cells.start], steps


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
        low, _ = _minimizer(up, (low, high, offset), edges)
        first, last = walls[low], walls[_minimizer(down, (low, high, offset), edges)[0]]
        stride //= 4
    return first, last


def choose_by_slopes(
    slopes: Floats, rows: Any, edges: _Edges, penalty: Penalty | None, max_work: Floats
) -> Indices:
    """The least minimizer within each node's range of levels, followed by the work done, in cells.

    The levels are all -1 if the graph is too large, or if its cut takes more than `max_work`.
    """
    (first, last, _), (upper, lower) = rows, edges
    count = (last - first).astype(np.int64)
    overlap = np.minimum(last[upper], last[lower]) - np.maximum(first[upper], first[lower])
    pairs = count[upper] @ count[lower] if penalty else 0
    if 2 * count.sum() + np.maximum(overlap, 0).sum() + pairs > MAX_ARCS:
        return np.r_[np.full(len(first), -1), 0]
    levels, steps = _minimizer(slopes, rows, edges, penalty, _STEPS_PER_CELL * float(max_work))
    return np.r_[levels, min(steps // _STEPS_PER_CELL, 2**31 - 1)]


def choose_by_costs(costs: Floats, edges: _Edges, penalty: Penalty | None, narrow: bool) -> Indices:
    """The least minimizer for costs of shape (nodes, levels), which may be `+inf`."""
    (size, levels), (upper, lower) = costs.shape, edges
    whole = np.zeros(size, int), np.full(size, levels - 1)

    def edge_cost(high: Indices, low: Indices) -> float:
        return (
            0
            if penalty is None
            else penalty.of_edges(edges, high[upper], low[lower], np).sum(dtype=float)
        )

    finite = np.isfinite(costs)
    least = np.min(costs, axis=1, where=finite, initial=np.inf, keepdims=True)
    costs = np.where(finite, costs.astype(float) - least, 0)
    # Sums of slopes must not overflow.
    if costs.max() > 1e290 and not penalty:
        costs *= 2.0**-64
    # No choice of finite costs reaches this ceiling, so it stands in for an infinite one.
    costs[~finite] = 2 * (costs.max(axis=1).sum() + edge_cost(*whole[::-1])) or 1.0
    while True:
        slopes = np.diff(costs)
        rows = *(_windows(slopes, edges) if narrow else whole), np.arange(size) * (levels - 1)
        chosen, _ = _minimizer(slopes.ravel(), rows, edges, penalty)
        value = costs[np.arange(size), chosen].sum() + edge_cost(chosen, chosen)
        # Differences of huge costs lose the digits of the small ones. No optimum pays more than
        # `value` for anything, so the huge ones can be capped and the problem solved again.
        if not 0 < 1e3 * value < costs.max():
            return chosen
        costs = np.minimum(costs, 2 * value)


def choose_upper_set(
    cost: Floats, joined: NDArray[np.bool_], upper: Indices, lower: Indices
) -> NDArray | None:
    """The least set of least cost that is closed upwards along the `joined` edges."""
    return least_cut(
        cost.astype(float), lower[joined], upper[joined], np.full(joined.sum(), np.inf)
    ).is_chosen

"""Host code that chooses levels by minimum cuts, with the algorithm in `host_pseudoflow`.

The graph has a node for each cell of each variable, which is in the cut's set if the variable has
climbed that cell. An arc costs its capacity if its tail is in the set and its head is not.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.levels.edge_costs import (
    IN_FLOAT64,
    Edge,
    EdgeCosts,
    Kink,
    Kinked,
    Tabled,
    total_cost,
    value_of,
)
from isojax._src.orders.order import Graph

Floats = NDArray[np.float64]
Indices = NDArray[np.integer]

# Python sees Ctrl-C only between calls of compiled code. This many steps take about 0.1 s.
_STEPS_PER_CALL = 2**23


class Cut(NamedTuple):
    """Whether each node is in the set, or None if the cut was given up; and the steps taken."""

    is_chosen: NDArray[np.bool_] | None
    steps: int


def least_cut(
    cost: Floats,
    tails: Indices,
    heads: Indices,
    capacity: Floats,
    reverse: Floats | None = None,
    max_steps: float = math.inf,
) -> Cut:
    """The least set of nodes that minimizes its cost plus the capacity of the arcs that leave it.

    A capacity may be infinite. `reverse` has the capacities from the heads to the tails, if any. A
    step looks at one arc or node, and takes some nanoseconds.
    """
    # Numba takes about a second to load, which a process that makes no cut should not pay.
    from isojax._src.levels import host_pseudoflow as flow

    nodes, arcs = np.zeros(len(cost) + 1, flow.NODE), np.empty(2 * len(tails), flow.ARC)
    labels = np.empty(len(cost) + 2, flow.LABEL)
    nodes["excess"][:-1] = -cost
    # The compiled functions take no other type or layout, and no array that is read-only.
    tails, heads = (np.require(ends, np.int32, ["C", "W"]) for ends in (tails, heads))
    rooms = capacity, np.zeros(len(tails)) if reverse is None else reverse
    flow.build(nodes, arcs, tails, heads, *(np.require(r, np.float64, ["C", "W"]) for r in rooms))
    highest, steps = flow.start(nodes, arcs, labels), len(nodes) + len(arcs)
    while highest > 0:
        if steps >= max_steps:
            return Cut(None, steps)
        highest, work = flow.advance(nodes, arcs, labels, highest, _STEPS_PER_CALL)
        steps += work
    return Cut(flow.reached(nodes, arcs), steps)


class _CellNodes(NamedTuple):
    """Each variable's first level, its number of cells, and the number of the first of those."""

    first: Indices
    length: Indices
    start: Indices

    def between(self, nodes: Indices, begin: Indices, end: Indices) -> Indices:
        """The numbers of the cells from level `begin` to level `end`, for each node in turn."""
        return ranges((self.start - self.first)[nodes] + begin, end - begin)


class Arcs(NamedTuple):
    """Arcs, with a capacity forwards and a capacity backwards."""

    tails: Indices
    heads: Indices
    forward: Floats
    backward: Floats


def ranges(start: Indices, count: Indices) -> Indices:
    """The concatenation of `arange(start, start + count)`."""
    return np.arange(count.sum()) + np.repeat(start - (np.cumsum(count) - count), count)


def _uncuttable(tails: Indices, heads: Indices) -> Arcs:
    return Arcs(tails, heads, np.full(len(tails), np.inf), np.zeros(len(tails)))


def _shared_levels(cells: _CellNodes, graph: Graph, is_used: Any = True) -> tuple[Indices, ...]:
    """The edges whose ends have cells in common, and the levels at which those begin and end."""
    (upper, lower), first, last = graph.edges(), cells.first, cells.first + cells.length
    begin = np.maximum(first.take(upper), first.take(lower))
    end = np.minimum(last.take(upper), last.take(lower))
    # Padding adds edges from a node to itself.
    edge = np.flatnonzero((begin < end) & (upper != lower) & is_used)
    return edge, begin[edge], end[edge]


def _upwards(
    cells: _CellNodes, graph: Graph, shared: tuple[Indices, ...]
) -> tuple[Indices, Indices]:
    """Each shared cell of an edge's lower end, and the same cell of its upper end."""
    edge, begin, end = shared
    upper, lower, origin = graph.upper[edge], graph.lower[edge], cells.start - cells.first
    tails = cells.between(lower, begin, end)
    return tails, tails + np.repeat(origin[upper] - origin[lower], end - begin)


def _kink_terms(cells: _CellNodes, graph: Graph, costs: Kinked) -> tuple[Floats, Arcs]:
    """A kink's arcs are those of the order, with its weights times the cell's width as capacities.

    A part of a cell that lies wholly above or below the values of the edge's other end needs no
    arc. There the kink is linear, and adds to the cost of the cell.
    """
    first, last = cells.first, cells.first + cells.length
    rise, fall = (np.asarray(weight, float) for weight in costs.kink)

    def value(node: Indices, level: Indices) -> Floats:
        return value_of(costs.table, node, level, IN_FLOAT64)

    nodes = np.arange(graph.size)
    owner, level = np.repeat(nodes, cells.length), ranges(first, cells.length)
    bottom, top = value(owner, level), value(owner, level + 1)
    least, greatest = value(nodes, first), value(nodes, last)

    edge, begin, end = shared = _shared_levels(cells, graph, graph.binds | (rise + fall > 0))
    tails, heads = _upwards(cells, graph, shared)
    width = top[tails] - bottom[tails]
    if costs.table.ndim > 1:
        width = np.minimum(top[tails], top[heads]) - np.maximum(bottom[tails], bottom[heads])
    forward, backward = (np.repeat(w[edge], end - begin) * width.clip(0) for w in (fall, rise))
    arcs = Arcs(tails, heads, np.full(len(tails), np.inf) if graph.binds else forward, backward)

    def pull_on(own: Indices, other: Indices, above: Floats, below: Floats) -> Any:
        # Unless bounds clip them, the cells that both ends share have no such part.
        start, stop = first[own], first[own]
        if costs.table.ndim == 1:
            start[edge], stop[edge] = begin, end
        ends = np.r_[own, own], np.r_[first[own], stop], np.r_[start, last[own]]
        cell = cells.between(*ends)
        at = np.repeat(np.tile(np.arange(len(own)), 2), ends[2] - ends[1])
        low, high, a, b = least[other][at], greatest[other][at], bottom[cell], top[cell]
        over = np.maximum(b, high) - np.maximum(a, high)
        under = np.minimum(b, low) - np.minimum(a, low)
        return np.bincount(cell, above[at] * over - below[at] * under, len(level))

    upper, lower = graph.edges()
    return pull_on(upper, lower, rise, fall) + pull_on(lower, upper, fall, rise), arcs


def _path(costs: EdgeCosts) -> tuple[Any, Any]:
    """A monotone path through the pairs of levels, on the diagonal wherever that has a finite cost.

    The results map an edge and a cell of one end to the level of the other end at which the path
    climbs that cell. The first is for the cells of the upper end.
    """
    if not isinstance(costs, Tabled):
        return (lambda _, cell: cell + 1), (lambda _, cell: cell)
    is_finite, (count, levels, _) = np.isfinite(costs.tables), costs.tables.shape
    least, greatest = is_finite.argmax(axis=2), levels - 1 - is_finite[:, :, ::-1].argmax(axis=2)
    of_upper = np.maximum(np.minimum(np.arange(1, levels), greatest[:, :-1]), least[:, 1:])
    of_lower = (of_upper[:, :, None] <= np.arange(levels - 1)).sum(axis=1)
    return (
        lambda edge, cell: of_upper[np.minimum(edge, count - 1), cell],
        lambda edge, cell: of_lower[np.minimum(edge, count - 1), cell],
    )


def _pair_terms(cells: _CellNodes, graph: Graph, costs: EdgeCosts) -> tuple[Floats, Arcs]:
    """Any submodular cost has an arc for each pair of a cell of one end and a cell of the other.

    Along a monotone path through the pairs of levels, the cost is a sum of costs of single cells.
    Away from the path it is greater by the mixed difference of each pair of cells in between, and
    so that difference is the capacity of the pair's arc. An infinite arc guards each border of
    the band of finite costs.
    """
    first, length, start = cells
    (upper, lower), last, level = graph.edges(), first + length, ranges(first, length)
    path_of_upper, path_of_lower = _path(costs)

    def cells_of(ends: Indices) -> tuple[Indices, Indices]:
        count = length[ends] * (upper != lower)
        return ranges(start[ends], count), np.repeat(np.arange(len(ends)), count)

    def cost_of(edge: Indices) -> Any:
        return costs.of(Edge(edge, upper[edge], lower[edge]), IN_FLOAT64)

    def step(after: Floats, before: Floats) -> Floats:
        # Where the band is one level wide, the path passes an infinite cost, which cancels.
        return np.where(after < np.inf, after, 0) - np.where(before < np.inf, before, 0)

    (top, at), (bottom, under) = cells_of(upper), cells_of(lower)
    p, q = level[top], np.clip(path_of_upper(at, level[top]), first[lower[at]], last[lower[at]])
    pull: Any = np.bincount(top, step(cost_of(at)(p + 1, q), cost_of(at)(p, q)), len(level))
    crossing, q = q, level[bottom]
    p = np.clip(path_of_lower(under, q), first[upper[under]], last[upper[under]])
    rise = step(cost_of(under)(p, q + 1), cost_of(under)(p, q))
    pull = pull + np.bincount(bottom, rise, len(level))

    # Under the order, no arc is ever cut whose lower end has the higher cell.
    fan = length[lower[at]]
    if graph.binds:
        fan = np.clip(level[top] + 1 - first[lower[at]], 0, fan)
    tails, heads = np.repeat(top, fan), ranges(start[lower[at]], fan)
    cost, p, q = cost_of(np.repeat(at, fan)), level[tails], level[heads]
    neither, only_upper = cost(p, q), cost(p + 1, q)
    only_lower, both = cost(p, q + 1), cost(p + 1, q + 1)
    mixed = (only_upper - neither) - (both - only_lower)
    if isinstance(costs, Tabled):
        # A difference that is only the rounding of a user's function would be a needless arc.
        noise = 2 * np.finfo(costs.tables.dtype).eps * (only_upper + only_lower)
        mixed = np.where(mixed > noise, mixed, 0)
    mixed, is_forward = np.maximum(mixed, 0), q < np.repeat(crossing, fan)
    forward = np.where((only_upper == np.inf) & (both < np.inf), np.inf, mixed * is_forward)
    backward = np.where((only_lower == np.inf) & (neither < np.inf), np.inf, mixed * ~is_forward)
    is_used = forward + backward > 0
    return pull, Arcs(tails[is_used], heads[is_used], forward[is_used], backward[is_used])


def _edge_terms(
    cells: _CellNodes, graph: Graph, costs: EdgeCosts | None
) -> tuple[Floats | float, Arcs]:
    """What to add to the cost of each cell, and all the arcs."""
    # A variable that has climbed a cell has climbed the one below it.
    below = ranges(cells.start, np.maximum(cells.length - 1, 0))
    arcs: list[Arcs] = [_uncuttable(below + 1, below)]
    pull: Floats | float = 0.0
    if graph.binds and not isinstance(costs, Kinked):
        arcs.append(_uncuttable(*_upwards(cells, graph, _shared_levels(cells, graph))))
    if costs is not None:
        terms_of: Any = _kink_terms if isinstance(costs, Kinked) else _pair_terms
        pull, more = terms_of(cells, graph, costs)
        arcs.append(more)
    return pull, Arcs(*map(np.concatenate, zip(*arcs, strict=True)))


# A cut holds about 70 bytes for each arc, and 60 for each node, which counts as two arcs.
MAX_ARCS = 30_000_000
# A search counts its work in cells. This many steps of a cut take about as long as building one.
_STEPS_PER_CELL = 64
# Below these numbers of slopes, in all and for each node, coarser cuts cost more than they save.
_LEAST_NARROWED = 2**13
_LEAST_COARSE_CELLS = 7


def check_size(graph: Graph, levels: int, joins_all_levels: bool = False) -> None:
    """Refuses a cut graph with more arcs than the host can be expected to hold.

    A penalty that is no kink joins all the levels of an edge's two ends, and not only equal ones.
    """
    steps = levels - 1
    arcs = steps * (2 * graph.size + graph.num_edges * (1 + steps * joins_all_levels))
    if arcs > MAX_ARCS:
        raise ValueError(
            f"The minimum cut for {graph.size:,} nodes, {graph.num_edges:,} edges and {levels:,} "
            f"levels has {arcs:,} arcs, and the limit is {MAX_ARCS:,}. Reduce "
            "num_levels, the number of points or the number of edges."
        )


def _minimizer(
    slopes: Floats,
    rows: tuple[Any, ...],
    graph: Graph,
    edge_costs: EdgeCosts | None,
    max_steps: float = math.inf,
) -> tuple[Indices, int]:
    """The least minimizer by one cut, or -1s if that takes too many steps; and the steps taken.

    `rows` has each node's first and last level, and its offset among the slopes.
    """
    first, last, offset = rows
    count = (last - first).astype(np.int64)
    cells = _CellNodes(first, count, np.cumsum(count) - count)
    pull, arcs = _edge_terms(cells, graph, edge_costs)
    cost = slopes[ranges(offset + first, count)].astype(float) + pull
    is_climbed, steps = least_cut(cost, *arcs, max_steps)
    if is_climbed is None:
        return np.full(len(first), -1), steps
    climbed = np.r_[0, np.cumsum(is_climbed)]
    return first + climbed[cells.start + count] - climbed[cells.start], steps


def _windows(slopes: Floats, graph: Graph, kinked: Kinked | None) -> tuple[Indices, Indices]:
    """Levels between which the least minimizer lies, from cuts on coarser grids.

    Steeper slopes can only lower it. So giving each coarse cell the greatest slope within it bounds
    the minimizer from below, and the least slope bounds it from above.
    """
    size, steps = slopes.shape
    first, last = np.zeros(size, int), np.full(size, steps)
    table = np.arange(steps + 1.0) if kinked is None else kinked.table.astype(float)
    if kinked is not None:
        slopes = slopes / np.where(np.diff(table) > 0, np.diff(table), np.inf)
    stride = 4 ** ((max(steps // _LEAST_COARSE_CELLS, 1).bit_length() - 1) // 2)
    while stride > 1 and slopes.size > _LEAST_NARROWED:
        walls = np.append(np.arange(0, steps, stride), steps)
        up, down = (
            (extreme.reduceat(slopes, walls[:-1], axis=1) * np.diff(table[walls])).ravel()
            for extreme in (np.maximum, np.minimum)
        )
        coarse = kinked and dataclasses.replace(kinked, table=table[walls])
        low, high = np.searchsorted(walls, [first, last])
        offset = np.arange(size) * (len(walls) - 1)
        low, _ = _minimizer(up, (low, high, offset), graph, coarse)
        high, _ = _minimizer(down, (low, high, offset), graph, coarse)
        first, last, stride = walls[low], walls[high], stride // 4
    return first, last


def choose_by_slopes(
    slopes: Floats, rows: Any, graph: Graph, edge_costs: EdgeCosts | None, max_work: Floats
) -> Indices:
    """The least minimizer within each node's range of levels, followed by the work done, in cells.

    The levels are all -1 if the graph is too large, or if its cut takes more than `max_work`.
    """
    (first, last, _), (upper, lower) = rows, graph.edges()
    count = (last - first).astype(np.int64)
    overlap = np.minimum(last[upper], last[lower]) - np.maximum(first[upper], first[lower])
    # Padding adds edges from a node to itself.
    overlap, fan = overlap * (upper != lower), count[upper] * (upper != lower)
    pairs = 0 if isinstance(edge_costs, Kinked | None) else fan @ count[lower]
    if 2 * count.sum() + np.maximum(overlap, 0).sum() + pairs > MAX_ARCS:
        return np.r_[np.full(len(first), -1), 0]
    levels, steps = _minimizer(slopes, rows, graph, edge_costs, _STEPS_PER_CELL * float(max_work))
    return np.r_[levels, min(steps // _STEPS_PER_CELL, 2**31 - 1)]


def _greatest_penalty(graph: Graph, edge_costs: EdgeCosts | None, top: int) -> float:
    """A total that no finite cost of the edges exceeds."""
    if isinstance(edge_costs, Tabled):
        tables = edge_costs.tables
        return graph.num_edges * float(tables.max(where=tables < np.inf, initial=0))
    return sum(total_cost(graph, edge_costs, ends, IN_FLOAT64) for ends in ((top, 0), (0, top)))


def choose_by_costs(
    costs: Floats, graph: Graph, edge_costs: EdgeCosts | None, narrow: bool
) -> Indices:
    """The least minimizer for costs of shape (nodes, levels), which may be `+inf`.

    With `narrow`, cuts on coarser grids first rule out most levels, where the edges allow that.
    """
    size, levels = costs.shape
    finite = np.isfinite(costs)
    least = np.min(costs, axis=1, where=finite, initial=np.inf, keepdims=True)
    costs = np.where(finite, costs.astype(float) - least, 0)
    # Sums of slopes must not overflow.
    if costs.max() > 1e290 and edge_costs is None:
        costs *= 2.0**-64
    if not finite.all():
        # No choice of finite costs reaches this ceiling, so it stands in for an infinite one.
        greatest = costs.max(axis=1).sum() + _greatest_penalty(graph, edge_costs, levels - 1)
        costs[~finite] = 2 * greatest or 1.0
    while True:
        slopes, windows = np.diff(costs), (np.zeros(size, int), np.full(size, levels - 1))
        # Coarser cuts need an edge's cost to be the same at every threshold.
        is_even = isinstance(edge_costs, Kinked) and edge_costs.table.ndim == 1
        if narrow and (edge_costs is None or is_even):
            windows = _windows(slopes, graph, edge_costs)  # type: ignore[arg-type]
        rows = *windows, np.arange(size) * (levels - 1)
        chosen, _ = _minimizer(slopes.ravel(), rows, graph, edge_costs)
        value = costs[np.arange(size), chosen].sum()
        ends = chosen[graph.upper], chosen[graph.lower]
        value += total_cost(graph, edge_costs, ends, IN_FLOAT64)
        # Differences of huge costs lose the digits of the small ones. No optimum pays more than
        # `value` for anything, so the huge ones can be capped and the problem solved again.
        if not 0 < 1e3 * value < costs.max():
            return chosen
        costs = np.minimum(costs, 2 * value)


def choose_upper_set(
    cost: Floats, joined: NDArray[np.bool_], graph: Graph, kink: Kink | None
) -> NDArray | None:
    """The least set of least cost, with the order or else the kink along the `joined` edges."""
    ends = graph.lower[joined], graph.upper[joined]
    if kink is None:
        return least_cut(cost.astype(float), *ends, np.full(joined.sum(), np.inf)).is_chosen
    rise, fall = (np.asarray(weight[joined], float) for weight in kink)
    return least_cut(cost.astype(float), *ends, fall, rise).is_chosen

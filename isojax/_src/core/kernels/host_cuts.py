"""Host code that chooses levels by minimum cuts, with the algorithm in `host_pseudoflow`."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.core.kernels.edge_costs import (
    IN_FLOAT64,
    EdgeCosts,
    Kink,
    Kinked,
    Tabled,
    total_cost,
)
from isojax._src.core.kernels.host_cut_graph import CellNodes, Floats, Indices, edge_terms, ranges
from isojax._src.core.orders.order import Graph

# Python sees Ctrl-C only between calls of compiled code. This many steps are a short wait.
_STEPS_PER_CALL = 2**23
# A cut holds about 70 bytes for each arc, and 60 for each node, which counts as two arcs.
MAX_ARCS = 30_000_000
# A search counts its work in cells. Building a cell costs about as much as so many steps of a cut.
_STEPS_PER_CELL = 64
# Below these numbers of slopes, in all and for each node, coarser cuts cost more than they save.
_LEAST_NARROWED = 2**13
_LEAST_COARSE_CELLS = 7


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
    from isojax._src.core.kernels import host_pseudoflow as flow

    nodes, arcs = np.zeros(len(cost) + 1, flow.NODE), np.empty(2 * len(tails), flow.ARC)
    labels = np.empty(len(cost) + 2, flow.LABEL)
    nodes["excess"][:-1] = -cost
    # The compiled functions take no other type or layout, and no array that is read-only.
    tails, heads = (np.require(ends, np.int32, ["C", "W"]) for ends in (tails, heads))
    reverse = np.zeros(len(tails)) if reverse is None else reverse
    capacity, reverse = (np.require(each, np.float64, ["C", "W"]) for each in (capacity, reverse))
    flow.build(nodes, arcs, tails, heads, capacity, reverse)
    highest, steps = flow.start(nodes, arcs, labels), len(nodes) + len(arcs)
    while highest > 0:
        if steps >= max_steps:
            return Cut(None, steps)
        highest, work = flow.advance(nodes, arcs, labels, highest, _STEPS_PER_CALL)
        steps += work
    return Cut(flow.reached(nodes, arcs), steps)


def num_arcs(graph: Graph, levels: int, joins_all_levels: bool = False) -> int:
    """The size of a cut graph, in which a node counts as two arcs.

    A penalty that is no kink joins all the levels of an edge's two ends, and not only equal ones.
    """
    steps = levels - 1
    return steps * (2 * graph.size + graph.num_edges * (1 + steps * joins_all_levels))


def check_size(graph: Graph, levels: int, joins_all_levels: bool = False) -> None:
    """Refuses a cut graph with more arcs than the host can be expected to hold."""
    arcs = num_arcs(graph, levels, joins_all_levels)
    if arcs > MAX_ARCS:
        raise ValueError(
            f"The minimum cut for {graph.size:,} nodes, {graph.num_edges:,} edges and {levels:,} "
            f"levels has {arcs:,} arcs, and the limit is {MAX_ARCS:,}. Reduce "
            "num_levels, the number of points or the number of edges."
        )


def _minimizer(
    slopes: Floats,
    rows: tuple[Indices, ...],
    graph: Graph,
    edge_costs: EdgeCosts | None,
    max_steps: float = math.inf,
) -> tuple[Indices, int]:
    """The least minimizer by one cut, or -1s if that takes too many steps; and the steps taken.

    `rows` has each node's first and last level, and its offset among the slopes.
    """
    first, last, offset = rows
    count = (last - first).astype(np.int64)
    cells = CellNodes(first, count, np.cumsum(count) - count)
    pull, arcs = edge_terms(cells, graph, edge_costs)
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
    slopes: Floats,
    rows: tuple[Indices, ...],
    graph: Graph,
    edge_costs: EdgeCosts | None,
    max_work: Floats,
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
    best, least_value = np.zeros(size, int), np.inf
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
        # Beside a steep edge, rounding can hide a capped cost, and so make a later cut worse.
        if value > least_value:
            return best
        best, least_value = chosen, value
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

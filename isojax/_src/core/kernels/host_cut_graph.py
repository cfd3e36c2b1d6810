"""Host code that builds the graph whose minimum cut chooses levels, as in section 4.4.

The graph has a node for each cell of each variable, which is in the cut's set if the variable has
climbed that cell. An arc costs its capacity if its tail is in the set and its head is not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from isojax._src.core.kernels.edge_costs import (
    IN_FLOAT64,
    Edge,
    EdgeCosts,
    Kinked,
    PairCost,
    Tabled,
    value_of,
)
from isojax._src.core.orders.order import Graph

Floats = NDArray[np.float64]
Indices = NDArray[np.integer]
_Crossing = Callable[[Indices, Indices], Indices]


class CellNodes(NamedTuple):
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


def _shared_levels(
    cells: CellNodes, graph: Graph, is_used: NDArray[np.bool_] | bool = True
) -> tuple[Indices, ...]:
    """The edges whose ends have cells in common, and the levels at which those begin and end."""
    (upper, lower), first, last = graph.edges(), cells.first, cells.first + cells.length
    begin = np.maximum(first.take(upper), first.take(lower))
    end = np.minimum(last.take(upper), last.take(lower))
    # Padding adds edges from a node to itself.
    edge = np.flatnonzero((begin < end) & (upper != lower) & is_used)
    return edge, begin[edge], end[edge]


def _upwards(
    cells: CellNodes, graph: Graph, shared: tuple[Indices, ...]
) -> tuple[Indices, Indices]:
    """Each shared cell of an edge's lower end, and the same cell of its upper end."""
    edge, begin, end = shared
    upper, lower, origin = graph.upper[edge], graph.lower[edge], cells.start - cells.first
    tails = cells.between(lower, begin, end)
    return tails, tails + np.repeat(origin[upper] - origin[lower], end - begin)


def _kink_terms(cells: CellNodes, graph: Graph, costs: Kinked) -> tuple[Floats, Arcs]:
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

    def pull_on(own: Indices, other: Indices, above: Floats, below: Floats) -> np.ndarray:
        # Unless bounds clip it, a cell of both ends has no part beyond the other end's values.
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


def _path(costs: EdgeCosts) -> tuple[_Crossing, _Crossing]:
    """A monotone path through the pairs of levels: a table's own, or else the diagonal.

    The results map an edge and a cell of one end to the level of the other end at which the path
    climbs that cell. The first is for the cells of the upper end.
    """
    if not isinstance(costs, Tabled):
        return (lambda _, cell: cell + 1), (lambda _, cell: cell)
    of_upper, (count, cells) = np.asarray(costs.path), costs.path.shape
    # The path climbs a cell of the lower end after all the upper cells that it climbs below it.
    flat = (of_upper + (cells + 1) * np.arange(count)[:, None]).ravel()
    of_lower = np.bincount(flat, minlength=count * (cells + 1)).reshape(count, -1).cumsum(axis=1)
    return (
        lambda edge, cell: of_upper[np.minimum(edge, count - 1), cell],
        lambda edge, cell: of_lower[np.minimum(edge, count - 1), cell],
    )


def _pairs_of_cells(cells: CellNodes, graph: Graph, costs: EdgeCosts) -> tuple[Indices, ...]:
    """The edge, the upper cell's level and the lower cell's, for each pair that may need an arc."""
    (upper, lower), first, length = graph.edges(), cells.first, cells.length
    if isinstance(costs, Tabled):
        # A table is always solved on all its levels.
        couples = np.broadcast_to(costs.couples, (len(upper), *costs.couples.shape[1:]))
        edges, rows, columns = np.unravel_index(np.flatnonzero(couples), couples.shape)
        # Padding adds edges from a node to itself.
        is_proper = upper[edges] != lower[edges]
        return edges[is_proper], rows[is_proper], columns[is_proper]
    count = length[upper] * (upper != lower)
    edge, p = np.repeat(np.arange(len(upper)), count), ranges(first[upper], count)
    fan = length[lower[edge]]
    if graph.binds:
        # Under the order, no arc is ever cut whose lower end has the higher cell.
        fan = np.clip(p + 1 - first[lower[edge]], 0, fan)
    return np.repeat(edge, fan), np.repeat(p, fan), ranges(first[lower[edge]], fan)


def _pair_terms(cells: CellNodes, graph: Graph, costs: EdgeCosts) -> tuple[Floats, Arcs]:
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

    def cost_of(edge: Indices) -> PairCost:
        return costs.of(Edge(edge, upper[edge], lower[edge]), IN_FLOAT64)

    def step(after: Floats, before: Floats) -> Floats:
        # Where the band is one level wide, the path passes an infinite cost, which cancels.
        return np.where(after < np.inf, after, 0) - np.where(before < np.inf, before, 0)

    (top, at), (bottom, under) = cells_of(upper), cells_of(lower)
    p, q = level[top], np.clip(path_of_upper(at, level[top]), first[lower[at]], last[lower[at]])
    pull: np.ndarray = np.bincount(top, step(cost_of(at)(p + 1, q), cost_of(at)(p, q)), len(level))
    q = level[bottom]
    p = np.clip(path_of_lower(under, q), first[upper[under]], last[upper[under]])
    rise = step(cost_of(under)(p, q + 1), cost_of(under)(p, q))
    pull = pull + np.bincount(bottom, rise, len(level))

    edge, p, q = _pairs_of_cells(cells, graph, costs)
    origin, cost = start - first, cost_of(edge)
    tails, heads = origin[upper[edge]] + p, origin[lower[edge]] + q
    neither, only_upper = cost(p, q), cost(p + 1, q)
    only_lower, both = cost(p, q + 1), cost(p + 1, q + 1)
    mixed = (only_upper - neither) - (both - only_lower)
    mixed, is_forward = np.where(mixed < np.inf, np.fmax(mixed, 0), 0), q < path_of_upper(edge, p)
    forward = np.where((only_upper == np.inf) & (both < np.inf), np.inf, mixed * is_forward)
    backward = np.where((only_lower == np.inf) & (neither < np.inf), np.inf, mixed * ~is_forward)
    is_used = forward + backward > 0
    return pull, Arcs(tails[is_used], heads[is_used], forward[is_used], backward[is_used])


def edge_terms(
    cells: CellNodes, graph: Graph, costs: EdgeCosts | None
) -> tuple[Floats | float, Arcs]:
    """What to add to the cost of each cell, and all the arcs."""
    # A variable that has climbed a cell has climbed the one below it.
    below = ranges(cells.start, np.maximum(cells.length - 1, 0))
    arcs: list[Arcs] = [_uncuttable(below + 1, below)]
    pull: Floats | float = 0.0
    if graph.binds and not isinstance(costs, Kinked):
        arcs.append(_uncuttable(*_upwards(cells, graph, _shared_levels(cells, graph))))
    if costs is not None:
        if isinstance(costs, Kinked):
            pull, more = _kink_terms(cells, graph, costs)
        else:
            pull, more = _pair_terms(cells, graph, costs)
        arcs.append(more)
    return pull, Arcs(*map(np.concatenate, zip(*arcs, strict=True)))

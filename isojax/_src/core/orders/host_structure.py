"""Host code that finds an order's edges, sorts its nodes, and recognizes chains and forests."""

import graphlib

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve_triangular

from isojax._src.core.orders.order import Graph, Order

Indices = NDArray[np.integer]
_SHARED_HEIGHT_SIZE = 2**12


def adjacency_of(size: int, tails: Indices, heads: Indices) -> sparse.csr_array:
    ends = tails.astype(np.int32), heads.astype(np.int32)
    return sparse.csr_array((np.ones(len(tails), bool), ends), shape=(size, size))


def _find_cycle(size: int, upper: Indices, lower: Indices) -> list[int]:
    """A shortest cycle through the first of these edges, each of which lies on some cycle."""
    _, previous = csgraph.breadth_first_order(adjacency_of(size, lower, upper), upper[0])
    cycle = [int(upper[0]), int(lower[0])]
    while cycle[-1] != cycle[0]:
        cycle.append(int(previous[cycle[-1]]))
    return cycle


def _topological_rank(size: int, upper: Indices, lower: Indices) -> Indices:
    if (upper > lower).all():
        return np.arange(size)
    adjacency = adjacency_of(size, upper, lower)
    _, rank = csgraph.connected_components(adjacency, connection="strong")
    cyclic = rank[upper] == rank[lower]
    if cyclic.any():
        steps = [f"x[{node}]" for node in _find_cycle(size, upper[cyclic], lower[cyclic])]
        shown = steps if len(steps) <= 50 else [*steps[:25], "...", *steps[-25:]]
        raise ValueError(
            f"edges contain the cycle {' >= '.join(shown)}. Remove one of its edges, or use "
            "orders.graph for edges that only carry a penalty."
        )
    if (rank[upper] > rank[lower]).all():
        return rank
    # SciPy numbers strong components in topological order, but does not promise to.
    below = dict(enumerate(adjacency.tolil().rows))
    return np.argsort(list(graphlib.TopologicalSorter(below).static_order()))


def _implied_by_nearest(size: int, upper: Indices, lower: Indices) -> NDArray[np.bool_]:
    """Marks the edges that follow from the path that always steps to the nearest node above."""
    nearest = np.full(size + 1, size)
    np.minimum.at(nearest, lower, upper)
    jumps = [nearest]
    while (jumps[-1] < size).any():
        jumps.append(jumps[-1][jumps[-1]])
    reached = lower
    for jump in reversed(jumps):
        reached = np.where(jump[reached] <= upper, jump[reached], reached)
    return (reached == upper) & (nearest[lower] != upper)


def _largest_child_first(found: Indices, parent: Indices) -> tuple[Indices, Indices]:
    """`Graph.visit` and `Graph.light_depth`.

    `found` and `parent` come from a breadth-first search that began at an extra node above the
    roots.
    """
    count, position = len(found), np.argsort(found)
    children, above = np.arange(1, count), position[parent[found[1:]]]
    # Sums over subtrees, and along paths from the top, each solve a triangular system.
    descent = sparse.eye_array(count, format="csr") - adjacency_of(count, children, above)
    sizes = spsolve_triangular(descent.T.tocsr(), np.ones(count), lower=False)
    ranked = np.lexsort((-sizes[1:], above))
    children, above = children[ranked], above[ranked]
    is_largest = np.r_[True, above[1:] != above[:-1]]
    before = sizes[children].cumsum() - sizes[children]
    steps = np.zeros((count, 2))
    steps[children, 0] = before - np.maximum.accumulate(before * is_largest)
    steps[children, 1] = ~is_largest & (above > 0)
    start, light_depth = spsolve_triangular(descent, steps)[position[:-1]].T
    return np.argsort(start + sizes[position[:-1]]).astype(np.int32), light_depth.astype(np.int32)


def shared_height(size: int, height: int) -> int:
    """The `Graph.height` of a forest. Small ones take the greatest possible, to compile once."""
    return size.bit_length() if size <= _SHARED_HEIGHT_SIZE else height


def is_forest(size: int, upper: Indices, lower: Indices) -> bool:
    """Whether the edges make no cycle, even when their directions are ignored."""
    count, _ = csgraph.connected_components(adjacency_of(size, upper, lower), directed=False)
    return len(upper) == size - count


def classify(size: int, upper: Indices, lower: Indices) -> Graph:
    """The graph with these sorted edges, as a chain or a forest if it is one."""
    if len(upper) == max(size - 1, 0) and (upper == lower + 1).all():
        return Graph("chain", size)
    upper, lower = upper.astype(np.int32), lower.astype(np.int32)
    if len(upper) >= size:
        return Graph("dag", size, upper, lower)
    count, component = csgraph.connected_components(
        adjacency_of(size, upper, lower), directed=False
    )
    if len(upper) > size - count:
        return Graph("dag", size, upper, lower)
    # One search from an extra node, joined to a root in each tree, orders all the trees.
    roots = np.unique(component, return_index=True)[1]
    joined = adjacency_of(size + 1, np.r_[upper, np.full(count, size)], np.r_[lower, roots])
    found, parent = csgraph.breadth_first_order(joined, size, directed=False)
    visit, light_depth = _largest_child_first(found, parent)
    parent[roots] = roots
    height = shared_height(size, int(light_depth.max()) + 1)
    return Graph("forest", size, upper, lower, parent[:size], visit, light_depth, height)


def make_order(graph: Graph, node: Indices, given: Graph | None = None) -> Order:
    """The order in which entry `i` takes the value of `node[i]`."""
    if graph.size == len(node) and (node == np.arange(len(node))).all():
        return Order((len(node),), graph, given)
    sorter = np.argsort(node, kind="stable").astype(np.int32)
    is_tied = graph.size != len(node)
    return Order((len(node),), graph, given, (), node.astype(np.int32), sorter, is_tied)


def analyse(size: int, upper: Indices, lower: Indices, node: Indices) -> Order:
    """The order with these edges among `size` nodes, in the simplest form that it has."""
    rank = _topological_rank(size, upper, lower).astype(np.int64)
    upper, lower = np.divmod(np.unique(rank[upper] * size + rank[lower]), max(size, 1))
    given = classify(size, upper, lower)
    if given.is_forest:
        return make_order(given, rank[node])
    needed = ~_implied_by_nearest(size, upper, lower)
    needed &= ~_implied_by_nearest(size, size - 1 - lower, size - 1 - upper)
    if needed.all():
        return make_order(given, rank[node])
    return make_order(classify(size, upper[needed], lower[needed]), rank[node], given)


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, NDArray[np.intp]]:
    """The distinct rows in lexicographic order, and the number of each given row among them.

    `np.unique` gives the same, but compares whole rows, which takes several times as long.
    """
    number = np.zeros(len(table), np.int64)
    for column in table.T:
        values, rank = np.unique(column, return_inverse=True)
        distinct, number = np.unique(number * len(values) + rank, return_inverse=True)
        if len(distinct) == len(table):
            break
    rows = np.empty_like(table[: len(distinct)])
    rows[number] = table
    return rows, number


# The sets of points above each point take up to n²/8 bytes: 0.3 GB at this size.
MAX_POINTS = 50_000
# A cut with this many edges can still have a few levels within the limit on arcs.
MAX_EDGES = 5_000_000


def immediate_neighbours(ranks: NDArray[np.integer]) -> tuple[Indices, Indices]:
    """The pairs (upper, lower) with no point between them, sorted by their upper ends.

    Args:
      ranks: Shape (n, d). Distinct rows in lexicographic order, with each feature given by rank.
    """
    size = len(ranks)
    if size > MAX_POINTS:
        raise ValueError(
            f"X has {size:,} distinct rows in several features, and the limit is {MAX_POINTS:,}. "
            "Round the features, so that more rows are equal, or use fewer rows."
        )
    # Numba takes about a second to load, which a process with no such points should not pay.
    from isojax._src.core.orders import host_dominance

    pairs = host_dominance.neighbours(ranks, MAX_EDGES)
    if pairs is None:
        raise ValueError(
            f"X has over {MAX_EDGES:,} pairs of immediate neighbours, which is the limit. "
            "Use fewer features or rows."
        )
    # A sparse matrix sorts its entries by row in linear time.
    return adjacency_of(size, *pairs.T).tocoo().coords

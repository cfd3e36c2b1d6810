"""Other libraries' solutions of the benchmark's problems."""

from typing import Any

import clarabel
import maxflow
import numba
import numpy as np
import TVDCondat2013
from scipy import sparse


def cauchy(residual: np.ndarray, scale: float) -> np.ndarray:
    return scale**2 / 2 * np.log1p((residual / scale) ** 2)


def boykov_kolmogorov(
    y: np.ndarray, edges: np.ndarray, scale: float, num_levels: int, variation: float | None = None
) -> float:
    """The paper's method, one cut in PyMaxflow: the optimal Cauchy loss on a grid over [0, 1].

    With the weight of a total `variation`, the edges carry that penalty in place of the order.
    """
    costs = cauchy(np.linspace(0, 1, num_levels) - y[:, None], scale)
    slopes = np.diff(costs)
    graph = maxflow.Graph[float](slopes.size, slopes.size + len(edges) * (num_levels - 1))
    cell = graph.add_grid_nodes(slopes.shape)
    graph.add_grid_tedges(cell, np.maximum(-slopes, 0), np.maximum(slopes, 0))

    def join(tails: np.ndarray, heads: np.ndarray, *capacities: float) -> None:
        graph.add_edges(tails.ravel(), heads.ravel(), *(np.full(tails.size, c) for c in capacities))

    uncuttable, step = (np.abs(slopes).sum(), 0.0), (variation or 0) / (num_levels - 1)
    join(cell[:, 1:], cell[:, :-1], *uncuttable)
    join(cell[edges[:, 1]], cell[edges[:, 0]], *((step, step) if variation else uncuttable))
    graph.maxflow()
    levels = (~graph.get_grid_segments(cell)).sum(axis=1)
    jumps = np.abs(levels[edges[:, 0]] - levels[edges[:, 1]]).sum() if variation else 0
    return float(costs[np.arange(len(y)), levels].sum() + step * jumps)


def _clarabel(quadratic: Any, linear: np.ndarray, rows: Any, limits: np.ndarray) -> np.ndarray:
    """Minimizes a quadratic subject to `rows @ x <= limits`, at the default accuracy."""
    settings, cones = clarabel.DefaultSettings(), [clarabel.NonnegativeConeT(len(limits))]
    settings.verbose = False
    solver = clarabel.DefaultSolver(
        quadratic.tocsc(), linear, rows.tocsc(), limits, cones, settings
    )
    return np.array(solver.solve().x)


def quadratic_program(y: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The projection, from Clarabel."""
    identity = sparse.eye(len(y), format="csr")
    constraints = identity[edges[:, 1]] - identity[edges[:, 0]]
    return _clarabel(identity, -y, constraints, np.zeros(len(edges)))


def total_variation(y: np.ndarray, weight: float) -> np.ndarray:
    """Least squares with total variation on a chain, by the faster of Condat's two, in C."""
    return TVDCondat2013.tvd_2013(y, weight)


@numba.njit
def viterbi(costs: np.ndarray, table: np.ndarray) -> float:
    """The least total on a chain, of each node's cost at its level and one table for every edge."""
    best, message = costs[0].copy(), np.empty(len(table))
    for own in costs[1:]:
        message[:] = np.inf
        for before in range(len(table)):
            for level in range(len(table)):
                message[level] = min(message[level], best[before] + table[before, level])
        best[:] = message + own
    return best.min()


@numba.njit
def median_by_heap(y: np.ndarray) -> np.ndarray:
    """The rising median fit, with the knots of the best cost's slope in a binary heap."""
    heap, roots = np.empty(len(y)), np.empty(len(y))
    for size, value in enumerate(y):
        hole = size
        while hole and heap[(hole - 1) // 2] < value:
            heap[hole], hole = heap[(hole - 1) // 2], (hole - 1) // 2
        heap[hole], hole = value, 0
        # A second copy of the value takes the place of the greatest knot.
        while 2 * hole + 1 <= size:
            child = 2 * hole + 1
            child += int(heap[min(child + 1, size)] > heap[child])
            if heap[child] <= value:
                break
            heap[hole], hole = heap[child], child
        heap[hole] = value
        roots[size] = heap[0]
    for entry in range(len(y) - 2, -1, -1):
        roots[entry] = min(roots[entry], roots[entry + 1])
    return roots


@numba.njit
def _levels_on_tree(costs: np.ndarray, parent: np.ndarray, step: float) -> np.ndarray:
    """The best levels. Each between a node and its parent costs `step`; with 0, the order holds."""
    (size, count), levels = costs.shape, np.zeros(len(costs), np.int64)
    for node in range(size - 1, 0, -1):
        message = costs[node].copy()
        for level in range(count - 2, -1, -1):
            message[level] = min(message[level], message[level + 1] + step)
        for level in range(1, count if step else 0):
            message[level] = min(message[level], message[level - 1] + step)
        costs[parent[node]] += message
    levels[0] = costs[0].argmin()
    for node in range(1, size):
        below, best = levels[parent[node]], np.inf
        for level in range(0 if step else below, count):
            cost = costs[node, level] + step * abs(level - below)
            if cost < best:
                levels[node], best = level, cost
    return levels


def dynamic_program(
    y: np.ndarray, parent: np.ndarray, scale: float, num_levels: int, variation: float = 0.0
) -> float:
    """`boykov_kolmogorov` on a tree whose nodes come after their parents, and lie above them."""
    grid = np.linspace(0, 1, num_levels)
    x = grid[_levels_on_tree(cauchy(grid - y[:, None], scale), parent, variation * grid[1])]
    return float(cauchy(x - y, scale).sum() + variation * np.abs(x - x[parent])[1:].sum())


def planar_neighbours(points: np.ndarray) -> np.ndarray:
    """The edges between immediate neighbours, for distinct points."""
    above = np.asarray((points[:, None] > points).all(axis=2), np.float32)
    return np.argwhere((above > 0) & (above @ above == 0))

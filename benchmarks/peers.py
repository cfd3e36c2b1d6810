"""Other libraries' solutions of the benchmark's problems."""

from typing import Any

import clarabel
import maxflow
import numpy as np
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
    """Least squares with total variation on a chain, from Clarabel, by its smaller dual problem."""
    identity, box = sparse.eye(len(y), format="csr"), sparse.eye(len(y) - 1)
    steps = identity[1:] - identity[:-1]
    limits = np.full(2 * len(y) - 2, weight)
    forces = _clarabel(sparse.triu(steps @ steps.T), -steps @ y, sparse.vstack([box, -box]), limits)
    return y - steps.T @ forces


def planar_neighbours(points: np.ndarray) -> np.ndarray:
    """The edges between immediate neighbours, for distinct points."""
    above = np.asarray((points[:, None] > points).all(axis=2), np.float32)
    return np.argwhere((above > 0) & (above @ above == 0))

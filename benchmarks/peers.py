"""Other libraries' solutions of the benchmark's problems."""

import clarabel
import maxflow
import numpy as np
from scipy import sparse


def cauchy(residual: np.ndarray, scale: float) -> np.ndarray:
    return scale**2 / 2 * np.log1p((residual / scale) ** 2)


def boykov_kolmogorov(y: np.ndarray, edges: np.ndarray, scale: float, num_levels: int) -> float:
    """The paper's method, one cut in PyMaxflow: the optimal Cauchy loss on a grid over [0, 1]."""
    costs = cauchy(np.linspace(0, 1, num_levels) - y[:, None], scale)
    slopes = np.diff(costs)
    graph = maxflow.Graph[float](slopes.size, slopes.size + len(edges) * (num_levels - 1))
    cell = graph.add_grid_nodes(slopes.shape)
    graph.add_grid_tedges(cell, np.maximum(-slopes, 0), np.maximum(slopes, 0))
    tails = np.r_[cell[:, 1:].ravel(), cell[edges[:, 1]].ravel()]
    heads = np.r_[cell[:, :-1].ravel(), cell[edges[:, 0]].ravel()]
    graph.add_edges(tails, heads, np.full(len(tails), np.abs(slopes).sum()), np.zeros(len(tails)))
    graph.maxflow()
    return float(costs[np.arange(len(y)), (~graph.get_grid_segments(cell)).sum(axis=1)].sum())


def quadratic_program(y: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The projection, from Clarabel at its default accuracy."""
    identity = sparse.eye(len(y), format="csr")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    constraints = (identity[edges[:, 1]] - identity[edges[:, 0]]).tocsc()
    cones = [clarabel.NonnegativeConeT(len(edges))]
    solver = clarabel.DefaultSolver(
        identity.tocsc(), -y, constraints, np.zeros(len(edges)), cones, settings
    )
    return np.array(solver.solve().x)


def planar_neighbours(points: np.ndarray) -> np.ndarray:
    """The edges between immediate neighbours, for distinct points."""
    above = np.asarray((points[:, None] > points).all(axis=2), np.float32)
    return np.argwhere((above > 0) & (above @ above == 0))

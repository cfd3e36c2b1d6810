"""Host code: the semidefinite relaxation of the paper's section 5.2, in Clarabel.

The paper's unknowns are y, which stands for `x`, and Y, which stands for the products `x[i] x[j]`.
Only the products that some term or constraint mentions are kept here. The paper's constraint (a) is
one semidefinite block for each pair, and `_inequalities` has (b) to (d). `relax`, at the end, is
the way in. It runs in NumPy, as do all files whose names begin with `host`.
"""

import heapq
from typing import Generic, NamedTuple, TypeVar

import clarabel
import numpy as np
from scipy import sparse

from isojax._src.core.kernels.host_cut_graph import Floats, Indices

# Clarabel's work on a block grows with the square of its number of entries.
MAX_WORK = 15_000_000
# The same limit in blocks of one variable. A block of two takes four times their work.
MAX_SIZE = MAX_WORK // 9


_Array = TypeVar("_Array")


class Quadratic(NamedTuple, Generic[_Array]):
    """The problem of section 5.2: minimize xᵀAx / 2 + cᵀx over the ordered points of [0, 1]ⁿ.

    Attributes:
      rows: The row of each listed entry of A.
      columns: The column of each listed entry.
      entries: The value of each listed entry. The others are zero.
      linear: The vector c.
      upper: The i of each edge (i, j), which demands xᵢ ≥ xⱼ.
      lower: The j of each edge.
    """

    rows: _Array
    columns: _Array
    entries: _Array
    linear: _Array
    upper: _Array
    lower: _Array


def _work(size: int) -> int:
    """Clarabel's work on the semidefinite block of this many variables."""
    return ((size + 1) * (size + 2) // 2) ** 2


def _pairs(problem: Quadratic[np.ndarray]) -> Indices:
    """The distinct pairs of variables that a term or a constraint joins."""
    used = problem.entries != 0
    ends = np.r_[problem.rows[used], problem.upper], np.r_[problem.columns[used], problem.lower]
    pairs = np.unique(np.sort(np.stack(ends, axis=1), axis=1), axis=0).astype(np.int64)
    return pairs[pairs[:, 0] != pairs[:, 1]]


def _cliques(size: int, pairs: Indices) -> list[Indices] | None:
    """The cliques of a chordal graph over these pairs, in arrays by size; None if too large.

    A matrix that is semidefinite on every clique has a semidefinite completion, so these blocks
    relax exactly as the one full block does.
    """
    joined = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(size, size))
    neighbours = {node: set(row) for node, row in enumerate((joined + joined.T).tolil().rows)}
    queue = sorted((len(others), node) for node, others in neighbours.items())
    found: dict[int, list[list[int]]] = {}
    covered, work = set(), 0
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        others = neighbours.pop(node)
        if frozenset(others | {node}) not in covered:
            found.setdefault(degree, []).append(sorted(others | {node}))
            work += _work(degree + 1)
        if work > MAX_WORK:
            return None
        covered.add(frozenset(others))
        for other in others:
            neighbours[other] = (neighbours[other] | others) - {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return [np.array(cliques) for cliques in found.values()]


def blocks_of(problem: Quadratic[np.ndarray], full: bool) -> list[Indices] | None:
    """The variables of each semidefinite block, in arrays by size; None past the size limit."""
    size, pairs = len(problem.linear), _pairs(problem)
    if 4 * len(pairs) + size > MAX_SIZE:
        return None
    if full:
        return _cliques(size, pairs)
    alone = np.setdiff1d(np.arange(size), pairs)[:, None]
    return [block for block in (pairs, alone) if len(block)]


class _Unknowns:
    """Numbers the unknowns y and Y. Index `size` is the constant 1, whose square comes last."""

    def __init__(self, size: int, blocks: list[Indices]):
        self.size = size
        self.corners = [self._corners(block) for block in blocks]
        self.keys = np.unique(np.concatenate([self._key(i, j).ravel() for i, j in self.corners]))

    def _corners(self, block: Indices) -> tuple[Indices, Indices]:
        # Clarabel takes the upper triangle by columns, which is the lower one by rows.
        bordered = np.c_[block, np.full(len(block), self.size)]
        rows, columns = np.tril_indices(bordered.shape[1])
        return bordered[:, rows], bordered[:, columns]

    def _key(self, i: Indices, j: Indices | int) -> Indices:
        return np.maximum(i, j).astype(np.int64) * (self.size + 1) + np.minimum(i, j)

    def product(self, i: Indices, j: Indices | None = None) -> sparse.csr_array:
        """One row for each pair, which picks `x[i] x[j]`, or `x[i]` alone."""
        where = np.searchsorted(self.keys, self._key(i, self.size if j is None else j).ravel())
        layout = np.ones(len(where)), where, np.arange(len(where) + 1)
        return sparse.csr_array(layout, shape=(len(where), len(self.keys)))


def _inequalities(problem: Quadratic[np.ndarray], unknowns: _Unknowns) -> sparse.csr_array:
    """The paper's constraints (b) to (d), as rows that must be non-negative."""
    product, nodes = unknowns.product, np.arange(unknowns.size)
    # (b) Yᵢⱼ ≤ yᵢ and Yᵢⱼ ≤ yⱼ, for each pair.
    i, j = _pairs(problem).T
    below_factors = [product(i) - product(i, j), product(j) - product(i, j)]
    # (c) Yᵢᵢ ≤ yᵢ.
    squares = product(nodes) - product(nodes, nodes)
    # (d) For each edge, xᵢ - xⱼ ≥ 0 is multiplied by xᵢ, xⱼ, 1 - xᵢ and 1 - xⱼ. The paper's other
    # two constraints are sums of these. Both its upper bounds on Yᵢⱼ hold, though it prints a
    # maximum.
    i, j = problem.upper, problem.lower
    difference = product(i) - product(j)
    times_upper = product(i, i) - product(i, j)
    times_lower = product(i, j) - product(j, j)
    of_edges = [times_upper, times_lower, difference - times_upper, difference - times_lower]
    return sparse.vstack([*below_factors, squares, *of_edges])


def _into_cones(dual: Floats, count: int, blocks: list[Indices]) -> Floats:
    """The nearest multipliers that are truly non-negative, then semidefinite."""
    parts, start = [np.maximum(dual[:count], 0)], count
    for block in blocks:
        rows, columns = np.tril_indices(block.shape[1] + 1)
        scale = np.where(rows == columns, 1, 2**0.5)
        matrices = np.zeros((len(block), block.shape[1] + 1, block.shape[1] + 1))
        own = dual[start : start + len(block) * len(rows)]
        matrices[:, rows, columns] = own.reshape(len(block), -1) / scale
        values, vectors = np.linalg.eigh(matrices)
        matrices = (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
        parts.append((matrices[:, rows, columns] * scale).ravel())
        start += len(block) * len(rows)
    return np.concatenate(parts)


def _solve(
    cost: Floats, slack: sparse.csc_array, count: int, blocks: list[Indices], regularization: float
) -> tuple[float, int, Floats]:
    """A proven bound or `-inf`, the steps, and the unknowns. `count` rows of `slack` are linear."""
    matrix, constant = -slack[:, :-1], slack[:, [-1]].toarray().ravel()
    cones = [clarabel.NonnegativeConeT(count)]
    for block in blocks:
        cones += [clarabel.PSDTriangleConeT(block.shape[1] + 1)] * len(block)
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    settings.static_regularization_constant = regularization
    settings.dynamic_regularization_enable = False
    no_curvature, by_column = sparse.csc_matrix((len(cost), len(cost))), sparse.csc_matrix(matrix)
    solver = clarabel.DefaultSolver(no_curvature, cost, by_column, constant, cones, settings)
    result = solver.solve()
    primal, dual = np.append(result.x, 1), np.array(result.z)
    if not (np.isfinite(primal).all() and np.isfinite(dual).all()):
        return -np.inf, 0, np.zeros_like(primal)

    # Weak duality holds for any multipliers in the cones. What they leave of the cost is bounded
    # apart, as every product lies in [0, 1]. So the bound does not rest on the solver's accuracy.
    dual = _into_cones(dual, count, blocks)
    bound = np.minimum(cost + matrix.T @ dual, 0).sum() - constant @ dual
    bound -= 32 * np.finfo(float).eps * (np.abs(dual).sum() + np.abs(cost).sum())
    return bound, result.iterations, primal


def relax(problem: Quadratic[np.ndarray], full: bool) -> Floats:
    """A proven lower bound, the solver's steps, then the relaxed `x` and its squares.

    Past the size limit or if the solver fails, the bound is `-inf` and the point is the centre.
    """
    size, nodes = len(problem.linear), np.arange(len(problem.linear))
    failure = np.r_[-np.inf, 0, np.full(size, 0.5), np.full(size, 0.25)]
    blocks = blocks_of(problem, full)
    if blocks is None:
        return failure
    unknowns, used = _Unknowns(size, blocks), problem.entries != 0
    products = unknowns.product(problem.rows[used], problem.columns[used])
    cost = products.T @ (problem.entries[used] / 2)
    cost = (cost + unknowns.product(nodes).T @ problem.linear)[:-1].astype(float)
    unit = np.abs(cost).max() or 1.0
    if not np.isfinite(unit):
        return failure

    linear = _inequalities(problem, unknowns)
    rows = [
        unknowns.product(i, j) * np.where(i == j, 1, 2**0.5).reshape(-1, 1)
        for i, j in unknowns.corners
    ]
    slack = sparse.vstack([linear, *rows], format="csc")
    best = failure
    # Strong regularization keeps Clarabel from stalling on degenerate optima, which are the rule
    # here. An ill-conditioned cost needs a weak one.
    for regularization in (1e-4, 1e-7):
        bound, steps, primal = _solve(cost / unit, slack, linear.shape[0], blocks, regularization)
        if unit * bound > best[0]:
            relaxed = unknowns.product(nodes) @ primal, unknowns.product(nodes, nodes) @ primal
            best = np.r_[unit * bound, steps, *relaxed]
        value = cost / unit @ primal[:-1]
        if abs(value - bound) <= 1e-8 * max(1, abs(value)):
            break
    return best

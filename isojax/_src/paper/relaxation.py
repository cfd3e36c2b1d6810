"""Submodular quadratics on the ordered unit box, as in the paper's section 5.2 and appendix C.

The relaxation is solved on the host. It is rounded in the three ways of appendix C.1.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import sparse

from isojax._src.core.interface import checks
from isojax._src.core.interface.solution import (
    Solution,
    checked_solution,
    default_tolerance,
    empty_solution,
    is_within,
    rounding,
)
from isojax._src.core.numerics.callbacks import interruptible, on_host
from isojax._src.core.numerics.loops import indices
from isojax._src.core.numerics.transforms import sequential, varying_like, without_derivative
from isojax._src.core.orders import builders
from isojax._src.core.orders.order import Graph, Order, constraints_of, graph_of, spread
from isojax._src.paper import host_sdp, unit_box
from isojax._src.paper.host_sdp import Quadratic


def value_at(problem: Quadratic, x: Array) -> Array:
    return (problem.entries * x[problem.rows] * x[problem.columns]).sum() / 2 + problem.linear @ x


def relax_and_round(
    problem: Quadratic, graph: Graph, group: Array, full: bool
) -> tuple[Array, Array, Array]:
    """A feasible point, a lower bound and the solver's steps. The order binds within groups."""

    def relax(*arrays: Array) -> host_sdp.Floats:
        *terms, upper, lower, joined = arrays
        return host_sdp.relax(Quadratic(*terms, upper[joined], lower[joined]), full)  # type: ignore[call-arg]

    like = jnp.zeros(2 * graph.size + 2, problem.linear.dtype)
    result = on_host(relax, like, *problem, group[problem.upper] == group[problem.lower])
    mean, square = result[2:].reshape(2, -1)
    # Each is optimal in one of the paper's tight cases: convex, c <= 0, and diagonal <= 0.
    starts = jnp.stack([mean, jnp.sqrt(jnp.maximum(square, 0)), (mean > 0.4999).astype(mean.dtype)])
    # Under `shard_map`, the gradient at a point that all devices share would be summed over them.
    starts = varying_like(starts, value_at(problem, mean))
    model = jax.value_and_grad(lambda x: value_at(problem, x))
    project = functools.partial(unit_box.project, graph, group=group)
    points = jax.vmap(lambda x: unit_box.descend(model, project, project(x), 200))(starts)
    return points[jnp.argmin(jax.vmap(model)(points)[0])], result[0], result[1]


def _terms(A: Any, size: int, dtype: Any) -> tuple[Any, Any, Any]:
    """The rows, columns and values of the symmetric part of A.

    If A is concrete, only its non-zero entries are given.
    """
    matrix = A if sparse.issparse(A) else checks.finite_array("A", A, dtype)
    if matrix.shape != (size, size):
        raise ValueError(f"A must have shape {(size, size)}, to match c, not {matrix.shape}.")
    if checks.is_traced(matrix):
        rows, columns = np.indices((size, size), np.int32).reshape(2, -1)
        return rows, columns, (matrix / 2 + matrix.T / 2).ravel()
    matrix = sparse.coo_array(matrix if sparse.issparse(A) else np.asarray(matrix))
    matrix.data = checks.finite_array("the entries of A", matrix.data, dtype)
    matrix = sparse.coo_array(matrix / 2 + matrix.T / 2)
    positive = np.flatnonzero((matrix.data > 0) & (matrix.row != matrix.col))
    if len(positive):
        i, j = matrix.row[positive[0]], matrix.col[positive[0]]
        raise ValueError(
            f"A must have no positive off-diagonal entry, or the problem is not submodular, but "
            f"A[{i}, {j}] and A[{j}, {i}] average {matrix.data[positive[0]]}."
        )
    return matrix.row.astype(np.int32), matrix.col.astype(np.int32), matrix.data.astype(dtype)


def _by_node(order: Order, rows: Any, columns: Any, entries: Any, c: Any) -> Quadratic:
    """The quadratic in one variable for each node, so that tied entries become one."""
    graph = constraints_of(order)
    node = spread(order, indices(graph.size)).ravel()
    linear = jax.ops.segment_sum(c.ravel(), node, graph.size)
    return Quadratic(node[rows], node[columns], entries, linear, *graph.edges())


@functools.partial(jax.jit, static_argnames="full")
def _solve(terms: tuple[Array, Array, Array], c: Array, order: Order, full: bool) -> Solution:
    rows, columns, entries = terms
    is_submodular = (entries <= 0) | (rows == columns)
    valid = jnp.isfinite(c).all() & (jnp.isfinite(entries) & is_submodular).all()
    problem = _by_node(order, rows, columns, jnp.where(valid, entries, 0), jnp.where(valid, c, 0))
    graph = graph_of(order)
    relax = sequential(lambda p: relax_and_round(p, graph, jnp.zeros(graph.size, jnp.int32), full))
    x, bound, steps = without_derivative(relax, "minimize_quadratic has no derivative.")(problem)
    value = value_at(problem, x)
    size = jnp.maximum(jnp.abs(entries).max(initial=0), jnp.abs(c).max())
    bound = jnp.minimum(bound, value) - rounding(jnp.abs(value) + size)
    tol = default_tolerance(c.dtype)
    x, converged = spread(order, x).reshape(c.shape), is_within(value, bound, tol, tol * size)
    return checked_solution(x, value, bound, converged, steps, valid)


@interruptible
def minimize_quadratic(
    A: Any, c: ArrayLike, order: Order | None = None, *, relaxation: str = "pairwise"
) -> Solution:
    """Bounds `xᵀAx / 2 + cᵀx` over ordered `x` in [0, 1]ⁿ, and rounds to a feasible point.

    The relaxation is tight if A is positive semidefinite, if `c <= 0`, or if A's diagonal is not
    positive, and often otherwise. `converged` says that the gap is within the default tolerance
    of the larger of `|value|` and the largest coefficient. Clarabel runs on the host, through a
    callback, so it works under `jit` and `vmap`.

    Args:
      A: Shape (n, n), dense or a SciPy sparse array, with no positive off-diagonal entry. Only its
        symmetric part matters, and only its non-zero entries cost time.
      c: Shape (n,), or the order's.
      order: By default, none.
      relaxation: `"pairwise"`, the paper's 3 × 3 blocks; or `"full"`, one semidefinite block of
        size n + 1, which is tighter and dearer.

    >>> result = minimize_quadratic([[2.0, -1.0], [-1.0, -1.0]], [0.0, -1.0])
    >>> print(result.x.round(3), result.converged)
    [0.5 1. ] True
    """
    checks.choice("relaxation", relaxation, ("pairwise", "full"))
    linear = checks.finite_array("c", c)
    dtype = checks.working_dtype(linear)
    if getattr(A, "dtype", None) == np.float64:
        dtype = jax.dtypes.canonicalize_dtype(np.float64)
    linear = linear.astype(dtype)
    order = builders.unordered(linear.size) if order is None else checks.order_type(order)
    if linear.shape not in (order.shape, (math.prod(order.shape),)):
        raise ValueError(f"c has shape {linear.shape}, but must have shape {order.shape}.")
    terms = _terms(A, linear.size, dtype)
    if not linear.size:
        return empty_solution(linear.shape, dtype)
    if not checks.is_traced(terms, order):
        with jax.ensure_compile_time_eval():
            pattern = jax.tree.map(np.asarray, _by_node(order, *terms, np.zeros(linear.shape)))
        if host_sdp.blocks_of(pattern, relaxation == "full") is None:
            raise ValueError(
                f"The {relaxation} relaxation of A is past the size limit: the variables plus four "
                f"times the coupled pairs may number {host_sdp.MAX_SIZE:,}, and a dense block may "
                "have 86 variables for 'full'. Use a sparser A, or isojax.minimize."
            )
    return _solve(terms, linear, order, relaxation == "full")

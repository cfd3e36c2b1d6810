"""Submodular quadratics on the ordered unit box, as in the paper's section 5.2 and appendix C.

H(x) = xᵀAx / 2 + cᵀx is submodular if no entry of A off its diagonal is positive. (The paper prints
the opposite sign.) H is linear in y = x and Y = xxᵀ. `host_relaxation` minimizes it over a
convex set that holds all such pairs, which gives a lower bound. This file rounds that solution to a
point, in the three ways of appendix C.1.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from scipy import sparse

from isojax._src.core.interface import checks
from isojax._src.core.interface.bounds import finite_bounds
from isojax._src.core.interface.checks import Bounds
from isojax._src.core.interface.envelope_theorem import (
    at_moving_minimizer,
    with_derivative_of_value,
)
from isojax._src.core.interface.solution import (
    Solution,
    checked_solution,
    default_tolerance,
    empty_solution,
    is_within,
    rounding,
)
from isojax._src.core.kernels.descent import descend
from isojax._src.core.numerics.callbacks import interruptible, on_host
from isojax._src.core.numerics.loops import indices
from isojax._src.core.numerics.platforms import sequential
from isojax._src.core.numerics.transforms import varying_like
from isojax._src.core.orders import builders
from isojax._src.core.orders.order import Graph, Order, constraints_of, graph_of, spread
from isojax._src.paper import host_relaxation, unit_box
from isojax._src.paper.divide_and_conquer import Labels, Vector
from isojax._src.paper.host_relaxation import Quadratic

# The rows, the columns and the values of the listed entries of A.
_Terms = tuple[Int[Array, " terms"], Int[Array, " terms"], Float[Array, " terms"]]
_LOCAL_STEPS = 200


class Relaxed(NamedTuple):
    """A feasible point, the relaxation's lower bound, and the number of its solver's steps."""

    point: Vector
    lower_bound: Float[Array, ""]
    num_steps: Float[Array, ""]


def value_at(problem: Quadratic[Array], x: Vector) -> Float[Array, ""]:
    """H(x) = xᵀAx / 2 + cᵀx."""
    products = problem.entries * x[problem.rows] * x[problem.columns]
    return products.sum() / 2 + problem.linear @ x


def _roundings(mean: Vector, square: Vector) -> Float[Array, "3 n"]:
    """Three points from y and the diagonal of Y. Each is optimal in one case of appendix C.1."""
    if_convex = mean
    if_linear_term_is_negative = jnp.sqrt(jnp.maximum(square, 0))
    if_diagonal_is_negative = (mean > 0.4999).astype(mean.dtype)
    return jnp.stack([if_convex, if_linear_term_is_negative, if_diagonal_is_negative])


def relax_and_round(problem: Quadratic[Array], graph: Graph, group: Labels, full: bool) -> Relaxed:
    """Solves the relaxation, and gives the best of its roundings after a local descent from each.

    The order binds only within each group, as in `unit_box`. The `full` relaxation has one
    semidefinite block for all the variables, where the paper has one for each pair.
    """

    def relax(terms: Quadratic[np.ndarray], binds: np.ndarray) -> np.ndarray:
        binding = terms._replace(upper=terms.upper[binds], lower=terms.lower[binds])
        return host_relaxation.relax(binding, full)

    binds = group[problem.upper] == group[problem.lower]
    result = on_host(relax, jnp.zeros(2 * graph.size + 2, problem.linear.dtype), problem, binds)
    lower_bound, num_steps = result[:2]
    mean, square = result[2:].reshape(2, -1)

    # Under `shard_map`, the gradient at a point that all devices share would be summed over them.
    starts = varying_like(_roundings(mean, square), value_at(problem, mean))
    model = jax.value_and_grad(functools.partial(value_at, problem))
    project = functools.partial(unit_box.project, graph, group=group)
    points = jax.vmap(lambda start: descend(model, project, project(start), _LOCAL_STEPS))(starts)
    values, _gradients = jax.vmap(model)(points)
    return Relaxed(points[jnp.argmin(values)], lower_bound, num_steps)


def _terms(A: Any, size: int, dtype: np.dtype) -> _Terms:
    """The rows, columns and values of the symmetric part of A.

    If A is concrete, only its non-zero entries are given.
    """
    matrix = A if sparse.issparse(A) else checks.finite_array("A", A, dtype)
    if matrix.shape != (size, size):
        raise ValueError(f"A must have shape {(size, size)}, to match c, not {matrix.shape}.")
    if checks.is_traced(matrix):
        rows, columns = np.indices((size, size), np.int32).reshape(2, -1)
        return jnp.asarray(rows), jnp.asarray(columns), (matrix / 2 + matrix.T / 2).ravel()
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


def _by_node(order: Order, terms: _Terms, c: Float[Array, "*shape"]) -> Quadratic[Array]:
    """The quadratic in one variable for each node, so that tied entries become one."""
    (rows, columns, entries), graph = terms, constraints_of(order)
    node = spread(order, indices(graph.size)).ravel()
    linear = jax.ops.segment_sum(c.ravel(), node, graph.size)
    return Quadratic(node[rows], node[columns], entries, linear, *graph.edges())


def _on_unit_box(problem: Quadratic[Array], low: Array, high: Array) -> Quadratic[Array]:
    """The problem in u, where x = low + (high - low) u. It is H less the constant H(low)."""
    width = high - low
    row_sums = jax.ops.segment_sum(problem.entries, problem.rows, len(problem.linear))
    gradient_at_low = problem.linear + low * row_sums
    return problem._replace(entries=width * width * problem.entries, linear=width * gradient_at_low)


def _minimize(problem: Quadratic[Array], graph: Graph, bounds: Bounds, full: bool) -> Solution:
    """The solution with one value for each node, for valid arguments."""
    low, high = bounds
    unit = _on_unit_box(problem, low, high)
    found = relax_and_round(unit, graph, jnp.zeros(graph.size, jnp.int32), full)
    x = jnp.where(found.point == 1, high, jnp.clip(low + (high - low) * found.point, low, high))
    value = value_at(problem, x)

    lowest = jnp.full_like(x, low)
    bound = jnp.minimum(found.lower_bound + value_at(problem, lowest), value)
    size = jnp.maximum(jnp.abs(unit.entries).max(initial=0), jnp.abs(unit.linear).max())
    # Moving to the unit box rounds in proportion to the magnitudes of the terms, which may cancel.
    magnitudes = problem._replace(entries=jnp.abs(problem.entries), linear=jnp.abs(problem.linear))
    reach = jnp.full_like(x, jnp.maximum(jnp.abs(low), jnp.abs(high)))
    moving = jnp.where(low == 0, 0, value_at(magnitudes, reach))
    bound -= rounding(jnp.abs(value) + size + moving)
    tol = default_tolerance(x.dtype)
    return Solution(x, value, bound, is_within(value, bound, tol, tol * size), found.num_steps)


@functools.partial(jax.jit, static_argnames="full")
def _solve(
    terms: _Terms, c: Float[Array, "*shape"], order: Order, bounds: Bounds, full: bool
) -> Solution:
    (rows, columns, entries), (low, high) = terms, bounds
    is_submodular = (entries <= 0) | (rows == columns)
    is_valid = jnp.isfinite(c).all() & (jnp.isfinite(entries) & is_submodular).all()
    is_valid &= jnp.isfinite(low) & jnp.isfinite(high) & (low <= high)
    entries, c, low, high = (jnp.where(is_valid, each, 0) for each in (entries, c, low, high))
    problem = _by_node(order, (rows, columns, entries), c)

    solve = sequential(lambda problem, box: _minimize(problem, graph_of(order), box, full))
    found = solve(problem, (low, high))
    value = at_moving_minimizer(jax.tree_util.Partial(value_at, problem), found.x)
    x = spread(order, found.x).reshape(c.shape)
    solution = checked_solution(
        x, found.value, found.lower_bound, found.converged, found.num_steps, is_valid
    )
    return with_derivative_of_value(solution, value, [low, high], "minimize_quadratic")


@interruptible
def minimize_quadratic(
    A: Float[ArrayLike, "n n"] | sparse.sparray,
    c: Float[ArrayLike, "*shape"],
    order: Order | None = None,
    *,
    relaxation: str = "pairwise",
    bounds: tuple[Float[ArrayLike, ""], Float[ArrayLike, ""]] = (0.0, 1.0),
) -> Solution:
    """Bounds `xᵀAx / 2 + cᵀx` over the ordered `x` in a box, and rounds to a feasible point.

    The relaxation is tight if A is positive semidefinite, if the gradient at the lowest point has
    no positive entry, as for `c <= 0` on the unit box, or if A's diagonal is not
    positive, and often otherwise. `converged` says that the gap is within the default tolerance
    of the larger of `|value|` and the largest coefficient, once the box is scaled to [0, 1]ⁿ.
    Clarabel runs on the host, through a callback, so it works under `jit` and `vmap`. `value` has a
    first derivative in `A` and `c`.

    Args:
      A: Shape (n, n), dense or a SciPy sparse array, with no positive off-diagonal entry. Only its
        symmetric part matters, and only its non-zero entries cost time.
      c: Shape (n,), or the order's.
      order: By default, none.
      relaxation: `"pairwise"`, the paper's 3 × 3 blocks; or `"full"`, one semidefinite block of
        size n + 1, which is tighter and dearer.
      bounds: Two finite scalars, which bound every entry.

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
    low, high = (
        checks.scalar("each of bounds", end).astype(dtype)
        for end in finite_bounds(bounds, order, (linear,))
    )
    terms = _terms(A, linear.size, dtype)
    if not linear.size:
        return empty_solution(linear.shape, dtype)
    if not checks.is_traced(terms, order):
        with jax.ensure_compile_time_eval():
            pattern = jax.tree.map(np.asarray, _by_node(order, terms, jnp.zeros(linear.shape)))
        if host_relaxation.blocks_of(pattern, relaxation == "full") is None:
            raise ValueError(
                f"The {relaxation} relaxation of A is past the size limit: the variables plus four "
                f"times the coupled pairs may number {host_relaxation.MAX_SIZE:,}, and a dense "
                "block may have 86 variables for 'full'. Use a sparser A, or isojax.minimize."
            )
    return _solve(terms, linear, order, (low, high), relaxation == "full")

"""Discretizations: a function on a box becomes a function of integer levels.

The plain grids are those of the paper's section 4.2. The Taylor oracles of section 5.1 approximate
the least value in each cell, which is equation (6), and is submodular by Proposition 2.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.bounds import (
    by_node,
    by_part,
    checked_levels,
    finite_bounds,
    tightened,
)
from isojax._src.core.interface.callables import scalar_result
from isojax._src.core.interface.checks import Bounds
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import indices
from isojax._src.core.numerics.transforms import differentiation_for, varying_like
from isojax._src.core.orders.order import Graph, Order, collect, graph_of, spread, structure_of
from isojax._src.paper import relaxation, unit_box
from isojax._src.paper.host_sdp import Quadratic

# Spectral steps reach rounding in about twenty, on the paper's problems.
_LOCAL_STEPS = 30
# A greedy pass costs this many values of the function, each of which reads every variable.
MAX_PASS_VALUES = 2**21
# The default bounds. They are known by identity, so that `levels` can take their place.
UNIT_BOX = (0.0, 1.0)
DEFAULT_LEVELS = 32
_Function = Callable[[Array], Array]


class Oracle(NamedTuple):
    """A function of levels, which are integers from 0 to `num_levels - 1` in the order's shape.

    Attributes:
      value: The function at levels that respect the order.
      point: The point of the box for which those levels stand.
      order: The order.
      num_levels: The number of levels.
    """

    value: _Function
    point: _Function
    order: Order
    num_levels: int


def _expansion(fun: _Function, centre: Array, degree: int) -> _Function:
    """The Taylor polynomial about `centre`, less its constant term.

    It differentiates along the line to each point, so it never forms a tensor of derivatives.
    """

    def polynomial(point: Array) -> Array:
        def terms(t: Array, order: int) -> list[Array]:
            """The function along the line, and its derivatives up to this order."""
            if not order:
                return [fun(centre + t * (point - centre))]
            values, slopes = jax.jvp(lambda t: terms(t, order - 1), (t,), (jnp.ones_like(t),))
            return [*values, slopes[-1]]

        found = terms(jnp.zeros((), centre.dtype), degree)
        return jnp.stack([found[r] / math.factorial(r) for r in range(1, degree + 1)]).sum()

    return polynomial


def _cell_minimum(
    fun: _Function, graph: Graph, group: Array, centre: Array, degree: int, cell_solver: str
) -> tuple[Array, Array]:
    """The minimum and minimizer on the unit box of the expansion of `fun` about its centre."""
    # Under `shard_map`, the gradient at a point that all devices share would be summed over them.
    centre = varying_like(centre, fun(centre))
    derivative = differentiation_for(fun, centre) or jax.grad
    if degree == 1:
        slopes = derivative(fun)(centre)
        point = unit_box.best_corner(graph, jnp.nan_to_num(slopes), group)
        return fun(centre) + slopes @ (point - centre), point

    if degree == 2:
        slopes, bend = jax.linearize(derivative(fun), centre)

        def model(point: Array) -> tuple[Array, Array]:
            change = bend(point - centre)
            return (slopes + change / 2) @ (point - centre), slopes + change
    else:
        polynomial = _expansion(fun, centre, degree)

        def model(point: Array) -> tuple[Array, Array]:
            return polynomial(point), derivative(polynomial)(point)

    if cell_solver == "sdp":
        hessian = jax.jacfwd(derivative(fun))(centre)
        rows, columns = np.indices(hessian.shape, np.int32).reshape(2, -1)
        terms = jnp.asarray(rows), jnp.asarray(columns), hessian.ravel(), slopes - hessian @ centre
        problem = Quadratic(*terms, *graph.edges())
        point, _, _ = relaxation.relax_and_round(problem, graph, group, full=False)
    else:
        project = functools.partial(unit_box.project, graph, group=group)
        point = unit_box.descend(model, project, centre, _LOCAL_STEPS)
    return fun(centre) + model(point)[0], point


def checked_grid(
    order: Order, bounds: Any, num_levels: Any, levels: Any, others: Any = ()
) -> tuple[Bounds, int, Any]:
    """Finite bounds, the number of levels, and the user's own levels or None."""
    count = checks.integer("num_levels", num_levels, 2)
    if levels is None:
        return finite_bounds(bounds, order, others), count, None
    levels, bounds = checked_levels(levels, None if bounds is UNIT_BOX else bounds, order, others)
    if count not in (DEFAULT_LEVELS, len(levels)):
        raise ValueError("levels takes the place of num_levels, so give only one of them.")
    return bounds, len(levels), levels


def discretize(
    fun: Callable[[Array], Array],
    order: Order,
    *,
    bounds: tuple[ArrayLike, ArrayLike] = UNIT_BOX,
    num_levels: int = DEFAULT_LEVELS,
    levels: ArrayLike | None = None,
    taylor_degree: int | None = None,
    cell_solver: str = "local",
) -> Oracle:
    """The oracle of `fun` on k levels for each variable.

    With a Taylor degree, the box is cut into k cells along each axis, and the oracle is the least
    value, over the ordered points of a cell, of the expansion of `fun` about the cell's centre.
    Its error is O(1 / k^(degree + 1)). Degrees 0 and 1 find that least value exactly; higher
    degrees find a local minimum. From degree 1 on, the oracle is only nearly submodular.

    Args:
      fun: A scalar function of an array in the order's shape.
      order: The order.
      bounds: Finite `(low, high)`, each a scalar or in the order's shape. Each connected part of
        the order has levels from its least low to its greatest high. One outside an entry's own
        bounds stands for the nearer bound.
      num_levels: k, at least 2.
      levels: Your own strictly rising values, in place of `num_levels` and of the default bounds.
        Bounds that are given leave each entry the levels within them. It excludes a Taylor degree.
      taylor_degree: None for the grid `linspace(low, high, k)`, or the expansion's degree.
      cell_solver: `"local"`, projected gradient steps in JAX; or for degree 2, `"sdp"`, the paper's
        pairwise relaxation, rounded, at one semidefinite program for each value.

    >>> from isojax import orders
    >>> oracle = discretize(jnp.sum, orders.chain(2), num_levels=4, taylor_degree=1)
    >>> print(oracle.point(jnp.array([1, 3])), oracle.value(jnp.array([1, 3])))
    [0.25 0.75] 1.0
    """
    bounds, count, levels = checked_grid(checks.order_type(order), bounds, num_levels, levels)
    size = checks.integer("the size of order", structure_of(order).size, 1)
    if size * count > MAX_PASS_VALUES:
        raise ValueError(
            f"{size:,} variables times {count:,} levels is past the limit of {MAX_PASS_VALUES:,}. "
            "Reduce num_levels or the number of variables."
        )
    graph, (low, high) = graph_of(order), map(jnp.asarray, bounds)
    limits = low, high
    if low.ndim:
        own = tightened(graph, by_node(order, limits))
        limits, (low, high) = (spread(order, own[0]), spread(order, own[1])), by_part(graph, own)
    scalar_result("fun", fun, jax.ShapeDtypeStruct(order.shape, low.dtype))
    checks.choice("cell_solver", cell_solver, ("local", "sdp"))
    degree = None if taylor_degree is None else checks.integer("taylor_degree", taylor_degree, 0)
    if cell_solver == "sdp" and degree != 2:
        raise ValueError(f"cell_solver='sdp' needs taylor_degree=2, not {degree}.")

    if degree is not None and levels is not None:
        raise ValueError("levels cannot be used with a taylor_degree, whose points lie in cells.")

    def within(x: Array) -> Array:
        return floats.clip(x, *limits) if low.ndim else x

    def value_at(x: Array) -> Array:
        return jnp.asarray(fun(within(x))).astype(low.dtype)

    if not degree:
        if levels is not None:
            table = floats.clip(jnp.asarray(levels), low.min(), high.max())
        elif degree is None:
            table = floats.linspace(low, high, count)
        else:
            table = floats.linspace(low, high, 2 * count + 1)[..., 1::2]

        def point(chosen: Array) -> Array:
            return table[chosen] if table.ndim == 1 else table[spread(order, indices(size)), chosen]

        return Oracle(lambda z: value_at(point(z)), lambda z: within(point(z)), order, count)

    walls = jnp.broadcast_to(floats.linspace(low, high, count + 1), (size, count + 1))

    def minimum(levels: Array) -> tuple[Array, Array]:
        level = collect(order, levels) // collect(order, jnp.ones_like(levels))
        left, right = walls[indices(size), level], walls[indices(size), level + 1]

        def place(point: Array) -> Array:
            return left + point * (right - left)

        def in_cell(point: Array) -> Array:
            return value_at(spread(order, place(point)))

        group, centre = unit_box.groups_of(level), jnp.full_like(left, 0.5)
        value, point = _cell_minimum(in_cell, graph, group, centre, degree, cell_solver)
        return value, within(spread(order, jnp.clip(place(point), left, right)))

    return Oracle(lambda z: minimum(z)[0], lambda z: minimum(z)[1], order, count)

"""Discretizations: a function on a box becomes a function of integer levels.

The plain grids are those of the paper's section 4.2. The Taylor oracles of section 5.1 approximate
the least value in each cell, which is equation (6), and is submodular by Proposition 2.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks
from isojax._src.interface.bounds import finite_bounds, split_bounds, tightened
from isojax._src.interface.callables import scalar_result
from isojax._src.numerics import floats
from isojax._src.numerics.transforms import varying_like
from isojax._src.orders.order import (
    Graph,
    Order,
    collect,
    graph_of,
    spread,
    structure_of,
)
from isojax._src.projection import unit_box
from isojax._src.quadratic import relaxation
from isojax._src.quadratic.host_sdp import Quadratic

# Spectral steps reach rounding in about twenty, on the paper's problems.
_LOCAL_STEPS = 30
# A greedy pass costs this many values of the function, each of which reads every variable.
MAX_LATTICE = 2**21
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


def _derivative_for(fun: _Function, x: Array) -> Callable[[_Function], _Function]:
    """Reverse mode, or forward mode for a function that has only that, such as a `while_loop`."""
    try:
        jax.eval_shape(jax.grad(fun), x)
    except ValueError:
        return jax.jacfwd
    return jax.grad


def _expansion(fun: _Function, centre: Array, degree: int) -> _Function:
    """The Taylor polynomial about `centre`, less its constant term.

    It differentiates along the line to each point, so it never forms a tensor of derivatives.
    """

    def polynomial(point: Array) -> Array:
        def differentiate(along: Callable[[Array], list[Array]]) -> Callable[[Array], list[Array]]:
            def longer(t: Array) -> list[Array]:
                values, slopes = jax.jvp(along, (t,), (jnp.ones_like(t),))
                return [*values, slopes[-1]]

            return longer

        def along(t: Array) -> list[Array]:
            return [fun(centre + t * (point - centre))]

        derivatives: Any = along
        for _ in range(degree):
            derivatives = differentiate(derivatives)
        terms = derivatives(jnp.zeros((), centre.dtype))
        return jnp.stack([terms[r] / math.factorial(r) for r in range(1, degree + 1)]).sum()

    return polynomial


def _cell_minimum(
    fun: _Function, graph: Graph, group: Array, centre: Array, degree: int, cell_solver: str
) -> tuple[Array, Array]:
    """The minimum and minimizer on the unit box of the expansion of `fun` about its centre."""
    # Under `shard_map`, the gradient at a point that all devices share would be summed over them.
    centre = varying_like(centre, fun(centre))
    derivative = _derivative_for(fun, centre)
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
        point = relaxation.solve(Quadratic(*terms, *graph.edges()), graph, group, full=False)[0]
    else:
        point = unit_box.descend(model, graph, group, centre, _LOCAL_STEPS)
    return fun(centre) + model(point)[0], point


def discretize(
    fun: Callable[[Array], Array],
    order: Order,
    *,
    bounds: tuple[ArrayLike, ArrayLike] = (0.0, 1.0),
    num_levels: int = 32,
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
      bounds: Finite `(low, high)`, each a scalar or in the order's shape. The levels span the least
        low to the greatest high, and one outside an entry's own bounds stands for the nearer bound.
      num_levels: k, at least 2.
      taylor_degree: None for the grid `linspace(low, high, k)`, or the expansion's degree.
      cell_solver: `"local"`, projected gradient steps in JAX; or for degree 2, `"sdp"`, the paper's
        pairwise relaxation, rounded, at one semidefinite program for each value.

    >>> from isojax import orders
    >>> oracle = discretize(jnp.sum, orders.chain(2), num_levels=4, taylor_degree=1)
    >>> print(oracle.point(jnp.array([1, 3])), oracle.value(jnp.array([1, 3])))
    [0.25 0.75] 1.0
    """
    order, count = checks.order_type(order), checks.integer("num_levels", num_levels, 2)
    size = checks.integer("the size of order", structure_of(order).size, 1)
    if size * count > MAX_LATTICE:
        raise ValueError(
            f"{size:,} variables times {count:,} levels is past the limit of {MAX_LATTICE:,}. "
            "Reduce num_levels or the number of variables."
        )
    (low, high), own = split_bounds(order, jax.tree.map(jnp.asarray, finite_bounds(bounds, order)))
    limits = (
        None if own is None else [spread(order, end) for end in tightened(graph_of(order), own)]
    )
    scalar_result("fun", fun, jax.ShapeDtypeStruct(order.shape, low.dtype))
    checks.choice("cell_solver", cell_solver, ("local", "sdp"))
    degree = None if taylor_degree is None else checks.integer("taylor_degree", taylor_degree, 0)
    if cell_solver == "sdp" and degree != 2:
        raise ValueError(f"cell_solver='sdp' needs taylor_degree=2, not {degree}.")

    def within(x: Array) -> Array:
        return x if limits is None else floats.clip(x, *limits)

    def value_at(x: Array) -> Array:
        return jnp.asarray(fun(within(x))).astype(low.dtype)

    walls = floats.linspace(low, high, count + (degree is not None))
    if not degree:
        table = walls if degree is None else walls[:-1] / 2 + walls[1:] / 2
        return Oracle(
            lambda levels: value_at(table[levels]),
            lambda levels: within(table[levels]),
            order,
            count,
        )

    def minimum(levels: Array) -> tuple[Array, Array]:
        level = collect(order, levels) // collect(order, jnp.ones_like(levels))
        left, right = walls[level], walls[level + 1]

        def place(point: Array) -> Array:
            return left + point * (right - left)

        centre = jnp.full_like(left, 0.5)
        value, point = _cell_minimum(
            lambda u: value_at(spread(order, place(u))),
            graph_of(order),
            unit_box.groups_of(level),
            centre,
            degree,
            cell_solver,
        )
        return value, within(spread(order, jnp.clip(place(point), left, right)))

    return Oracle(
        lambda levels: minimum(levels)[0], lambda levels: minimum(levels)[1], order, count
    )

"""From the function H on a box to a function F of integer levels: the paper's section 4.2.

The naive scheme evaluates H at the k points i / (k - 1) of each axis, or at the midpoints
(2 i + 1) / 2k of k intervals. The scheme of section 5 instead takes the least value in each cell,
which `taylor` approximates. The paper's box is [0, 1]ⁿ, and here it may be any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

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
from isojax._src.core.numerics.platforms import accurately
from isojax._src.core.numerics.transforms import full_precision
from isojax._src.core.orders.order import Order, collect, graph_of, spread, structure_of
from isojax._src.paper import taylor

# A greedy pass costs n k values of the function, each of which reads every variable.
MAX_PASS_VALUES = 2**21
# The default bounds. They are known by identity, so that `levels` can replace them.
UNIT_BOX = (0.0, 1.0)
DEFAULT_LEVELS = 32

Point = Float[Array, "*shape"]
Levels = Int[Array, "*shape"]
Objective = Callable[[Point], Float[Array, ""]]


class Oracle(NamedTuple):
    """A function of levels, which are integers from 0 to `num_levels - 1` in the order's shape.

    Attributes:
      value: The function at levels that respect the order.
      point: The point of the box for which those levels stand.
      order: The order.
      num_levels: The number of levels.
    """

    value: Callable[[Levels], Float[Array, ""]]
    point: Callable[[Levels], Point]
    order: Order
    num_levels: int


def value_dtype(oracle: Oracle) -> np.dtype:
    """The precision of the oracle's values, in which the solvers compute."""
    return jax.eval_shape(oracle.value, jnp.zeros(oracle.order.shape, jnp.int32)).dtype


class Box(NamedTuple):
    """The range over which each variable's levels are spread, and the bounds that confine it.

    Attributes:
      low: The value of the lowest level: a scalar, or one for each node.
      high: The value of the highest level.
      limits: Bounds for each entry, with all that the order implies; or None. Variables that the
        order connects must share their levels, so a level may lie outside such bounds.
    """

    low: Float[Array, "*n"]
    high: Float[Array, "*n"]
    limits: tuple[Point, Point] | None

    def confine(self, x: Point) -> Point:
        """The point for which some levels' values stand."""
        return x if self.limits is None else floats.clip(x, *self.limits)


def _box(order: Order, bounds: Bounds) -> Box:
    low, high = map(jnp.asarray, bounds)
    if not low.ndim:
        return Box(low, high, None)
    graph = graph_of(order)
    own_low, own_high = tightened(graph, by_node(order, (low, high)))
    low, high = by_part(graph, (own_low, own_high))
    return Box(low, high, (spread(order, own_low), spread(order, own_high)))


def _at_points(fun: Objective, order: Order, box: Box, values: Float[Array, "*n k"]) -> Oracle:
    """The naive scheme of section 4.2, in which each level stands for one of these `values`."""

    def point(levels: Levels) -> Point:
        if values.ndim == 1:
            return box.confine(values[levels])
        nodes = spread(order, indices(len(values)))
        return box.confine(values[nodes, levels])

    @accurately
    @full_precision()
    def value(levels: Levels) -> Float[Array, ""]:
        return fun(point(levels))

    return Oracle(value, point, order, values.shape[-1])


def _in_cells(
    fun: Objective, order: Order, box: Box, count: int, degree: int, cell_solver: str
) -> Oracle:
    """The scheme of section 5, in which each level stands for one of `count` intervals."""
    graph = graph_of(order)
    walls = floats.linspace(box.low, box.high, count + 1)
    walls = jnp.broadcast_to(walls, (graph.size, count + 1))

    def as_point(by_nodes: Float[Array, " n"]) -> Point:
        return box.confine(spread(order, by_nodes))

    def minimum(levels: Levels) -> taylor.Minimum:
        of_nodes = collect(order, levels) // collect(order, jnp.ones_like(levels))
        return taylor.least_in_cell(
            lambda x: fun(as_point(x)), graph, walls, of_nodes, degree, cell_solver
        )

    return Oracle(lambda z: minimum(z).value, lambda z: as_point(minimum(z).point), order, count)


def checked_grid(
    order: Order, bounds: object, num_levels: object, levels: object, others: object = ()
) -> tuple[Bounds, int, Float[Array, " k"] | None]:
    """Checks the arguments that describe a grid. The arrays in `others` may widen its precision.

    It gives finite bounds, the number of levels, and the user's own levels or None.
    """
    count = checks.integer("num_levels", num_levels, 2)
    if levels is None:
        return finite_bounds(bounds, order, others), count, None
    own, limits = checked_levels(levels, None if bounds is UNIT_BOX else bounds, order, others)
    if count not in (DEFAULT_LEVELS, len(own)):
        raise ValueError("levels takes the place of num_levels, so give only one of them.")
    return limits, len(own), own


def _checked_degree(taylor_degree: object, cell_solver: str, has_levels: bool) -> int | None:
    checks.choice("cell_solver", cell_solver, ("local", "sdp"))
    degree = None if taylor_degree is None else checks.integer("taylor_degree", taylor_degree, 0)
    if cell_solver == "sdp" and degree != 2:
        raise ValueError(f"cell_solver='sdp' needs taylor_degree=2, not {degree}.")
    if degree is not None and has_levels:
        raise ValueError("levels cannot be used with a taylor_degree, whose points lie in cells.")
    return degree


def discretize(
    fun: Objective,
    order: Order,
    *,
    bounds: tuple[ArrayLike, ArrayLike] = UNIT_BOX,
    num_levels: int = DEFAULT_LEVELS,
    levels: Float[ArrayLike, " k"] | None = None,
    taylor_degree: int | None = None,
    cell_solver: str = "local",
) -> Oracle:
    """The oracle of `fun` on k levels for each variable.

    With a Taylor degree, the box is cut into k cells along each axis, and the oracle is the least
    value, over the ordered points of a cell, of the expansion of `fun` about the cell's centre.
    Degree 0 takes the midpoint, and degree 1 the best ordered corner. Higher degrees find a local
    minimum, by up to 30 projected gradient steps. That is slow on orders that need the host, as
    each step makes several cuts.

    The oracle's error is O(1 / k^(degree + 1)), where the cell's minimum is found and no entry's
    own bound cuts the cell. From degree 1 on, the oracle is only nearly submodular, so it gives no
    lower bound.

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
        pairwise relaxation, rounded, at one semidefinite program for each value. That is exact if
        the relaxation is tight.

    >>> from isojax import orders
    >>> oracle = discretize(jnp.sum, orders.chain(2), num_levels=4, taylor_degree=1)
    >>> print(oracle.point(jnp.array([1, 3])), oracle.value(jnp.array([1, 3])))
    [0.25 0.75] 1.0
    """
    limits, count, own_levels = checked_grid(checks.order_type(order), bounds, num_levels, levels)
    size = checks.integer("the size of order", structure_of(order).size, 1)
    if size * count > MAX_PASS_VALUES:
        raise ValueError(
            f"{size:,} variables times {count:,} levels is past the limit of {MAX_PASS_VALUES:,}. "
            "Reduce num_levels or the number of variables."
        )
    box = _box(order, limits)
    scalar_result("fun", fun, jax.ShapeDtypeStruct(order.shape, box.low.dtype))
    degree = _checked_degree(taylor_degree, cell_solver, own_levels is not None)

    def objective(x: Point) -> Float[Array, ""]:
        return jnp.asarray(fun(x)).astype(box.low.dtype)

    if degree:
        return _in_cells(objective, order, box, count, degree, cell_solver)
    if own_levels is not None:
        values = floats.clip(jnp.asarray(own_levels), box.low.min(), box.high.max())
    elif degree is None:
        values = floats.linspace(box.low, box.high, count)
    else:
        # An expansion of degree 0 is the value at the midpoint of each interval.
        values = floats.linspace(box.low, box.high, 2 * count + 1)[..., 1::2]
    return _at_points(objective, order, box, values)

"""A user's own penalty, which is evaluated at all the pairs of a grid's levels."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from isojax._src.core.interface.callables import as_pytree, elementwise
from isojax._src.core.kernels.edge_costs import Tabled
from isojax._src.core.numerics.loops import indices
from isojax._src.core.numerics.transforms import pytree
from isojax._src.core.orders.order import Graph, Order
from isojax._src.engine.kernels import pair_tables
from isojax._src.engine.kernels.pair_tables import PairGrid
from isojax._src.engine.penalties.base import Penalty

# The most pairs of levels, which keeps the test of submodularity within about a gigabyte.
_MAX_PAIRS = 2**24


def check_pairs(levels: int, tables: int) -> None:
    """Refuses a grid with too many pairs of levels. Each edge's own bounds need a table of them."""
    if tables * levels**2 > _MAX_PAIRS:
        raise ValueError(
            f"A custom penalty is evaluated at all {tables * levels**2:,} pairs of levels, and the "
            f"limit is {_MAX_PAIRS:,}. Reduce num_levels."
        )


@pytree
class CustomPenalty(Penalty):
    """The cost `factor * function(x[i] / length, x[j] / length)`."""

    function: Callable[..., Array]
    length: Array | float = 1.0
    factor: Array | float = 1.0

    def _unscaled(self, upper: Array, lower: Array) -> Array:
        return self.function(upper / self.length, lower / self.length).astype(upper.dtype)

    def costs(self, upper: Array, lower: Array) -> Array:
        return self.factor * self._unscaled(upper, lower)

    def _grids(self, graph: Graph, table: Array) -> PairGrid:
        """One grid for all the edges; or one for each, if the nodes have bounds of their own."""
        upper, lower = graph.at_edges(table) if table.ndim > 1 else (table[None], table[None])
        costs, level = self._unscaled(upper[:, :, None], lower[:, None]), indices(table.shape[-1])
        if graph.binds:
            costs = jnp.where((level[:, None] >= level[None])[None], costs, jnp.inf)
        return PairGrid(upper, lower, costs)

    def on_levels(self, graph: Graph, table: Array) -> tuple[Tabled, Array]:
        given = self._grids(graph, table)
        grids, upper_allows, lower_allows = jax.vmap(pair_tables.without_gaps)(given)
        is_valid = (given.costs > -jnp.inf).all() & upper_allows.any(axis=1).all()
        is_valid &= ~jax.vmap(pair_tables.violations)(grids).any()
        costs = jnp.where(is_valid, grids.costs, 0)
        return pair_tables.tabled(costs, upper_allows, lower_allows, self.factor), is_valid

    def fault(self, graph: Graph, table: Array) -> str | None:
        given = self._grids(graph, table)
        if (is_undefined := ~np.asarray(given.costs > -jnp.inf)).any():
            edge, p, q = np.argwhere(is_undefined)[0]
            cost, at = given.costs[edge, p, q], (given.upper[edge, p], given.lower[edge, q])
            return f"The penalty is {cost} at ({at[0]:.6g}, {at[1]:.6g}), and not a number or +inf."
        grids = jax.vmap(pair_tables.without_gaps)(given)[0]
        if (violations := np.asarray(jax.vmap(pair_tables.violations)(grids))).any():
            edge, p, q = np.argwhere(violations)[0]
            (a, b), (c, d) = grids.upper[edge, p : p + 2], grids.lower[edge, q : q + 2]
            return (
                "The penalty is not submodular on the grid: f(a, c) + f(b, d) must be at most "
                "f(a, d) + f(b, c) wherever a < b and c < d. That fails near "
                f"a = {a:.6g}, b = {b:.6g}, c = {c:.6g}, d = {d:.6g}. "
                "Any convex function of the difference would do."
            )
        return None

    def checked(self, order: Order, dtype: DTypeLike) -> Self:
        demand = "A custom penalty must map (x[i], x[j]) to one real number for each edge"
        return dataclasses.replace(self, function=elementwise(self.function, [dtype] * 2, demand))

    def sanitized(self, dtype: DTypeLike) -> tuple[bool, Self]:
        length, factor = (jnp.asarray(unit, dtype) for unit in (self.length, self.factor))
        return True, dataclasses.replace(self, length=length, factor=factor)

    def rescaled(self, length: Array, factor: Array, degree: int) -> Self:
        factor = jnp.minimum(self.factor * factor * length**degree, jnp.finfo(length.dtype).max)
        return dataclasses.replace(self, length=self.length * length, factor=factor)


def custom(function: Callable[[Array, Array], Array]) -> Penalty:
    """Any submodular `function(x[i], x[j])` of an edge's two ends. It needs `num_levels`.

    Submodular means `f(a, c) + f(b, d) <= f(a, d) + f(b, c)` wherever `a < b` and `c < d`, as it is
    for any convex function of the difference. That is checked at every pair of levels. The function
    is elementwise, and may be `+inf` to forbid a pair of values.

    Outside a trace, a function that is not submodular, or that leaves nothing feasible, raises
    `ValueError`. Under a trace, the fit is then NaN.

    >>> import jax.numpy as jnp
    >>> from isojax import isotonic_regression
    >>> gentle = custom(lambda upper, lower: jnp.where(upper - lower <= 1, 0, jnp.inf))
    >>> print(isotonic_regression([0.0, 0.0, 6.0], penalty=gentle, num_levels=7).x)
    [1. 2. 3.]
    """
    return CustomPenalty(as_pytree("function", function))

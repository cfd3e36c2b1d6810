"""The primitive under most solvers: choose ordered levels of least total cost."""

import chex
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import min_cut as _cut
from isojax._src.levels import smooth_dp as _forest
from isojax._src.levels import streamed_dp as _chain
from isojax._src.levels.ragged_table import Penalty, Rows
from isojax._src.numerics.xla_hints import sequential
from isojax._src.orders.order import Graph

MAX_CELLS = 2**27


def check_size(graph: Graph, levels: int, smooth: bool = False, rows: int = 0) -> None:
    """Refuses a full table of costs, for the nodes or for more `rows`, that is too large."""
    if not graph.is_forest:
        _cut.check_size(graph, levels, smooth)
    rows = max(rows, graph.size)
    if rows * levels > MAX_CELLS:
        raise ValueError(
            f"{rows:,} points at {levels:,} levels make {rows * levels:,} costs, and the limit is "
            f"{MAX_CELLS:,}. Reduce num_levels or the number of points."
        )


@sequential
def choose(graph: Graph, costs: Array, penalty: Penalty | None) -> Array:
    """The least choice of levels that respects the order and minimizes the total cost.

    Args:
      graph: The order.
      costs: Shape (nodes, levels). A cost may be `+inf`.
      penalty: A further cost on every edge.
    """
    chex.assert_shape(costs, (graph.size, None))
    size, count = costs.shape
    if not graph.is_forest:
        return _cut.choose_by_costs(graph, costs, penalty, narrow=penalty is None)
    if graph.kind == "chain" and penalty is None:
        return _chain.choose_levels(lambda rows, levels: rows[:, levels], costs, None, count)[0]
    nodes = jnp.arange(size, dtype=jnp.int32)
    rows = Rows(jnp.zeros_like(nodes), jnp.full_like(nodes, count - 1), nodes * count)
    return _forest.choose_levels(graph, rows, _chain.above_least(costs).ravel(), count, penalty)[0]

"""Chooses ordered levels of least total cost, by the method that suits the order."""

from collections.abc import Callable

import chex
import jax.numpy as jnp
from jax import Array

from isojax._src.core.kernels import edge_dp, grid_dp, host_cuts, vector_dp
from isojax._src.core.kernels.edge_costs import EdgeCosts
from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.callbacks import on_host
from isojax._src.core.numerics.loops import indices
from isojax._src.core.numerics.platforms import in_vector_code, vectorized
from isojax._src.core.orders.order import Graph, node_sum

# A whole table of this many costs takes a gigabyte.
MAX_TABLE_COSTS = 2**27


def check_size(
    graph: Graph, rows: int, count: int, has_penalty: bool = False, is_kink: bool = False
) -> None:
    """Refuses a problem with too many rows and levels for `least_levels`."""
    if not graph.is_forest:
        host_cuts.check_size(graph, count, has_penalty and not is_kink)
    if count > MAX_TABLE_COSTS:
        raise ValueError(
            f"There are {count:,} levels, and the limit is {MAX_TABLE_COSTS:,}. Reduce num_levels."
        )
    is_streamed = graph.is_forest and not has_penalty
    limit = grid_dp.MAX_STREAMED_COSTS if is_streamed else MAX_TABLE_COSTS
    if rows * count > limit:
        raise ValueError(
            f"{rows:,} points at {count:,} levels make {rows * count:,} costs, and the limit is "
            f"{limit:,}. Reduce num_levels or the number of points."
        )


def has_vector_code(graph: Graph, rows: int, count: int, has_penalty: bool = False) -> bool:
    """Whether an accelerator can run `least_levels`. It then holds the whole table of costs."""
    most_levels = vector_dp.MAX_PAIRED_LEVELS if has_penalty else MAX_TABLE_COSTS
    return graph.has_vector_code and count <= most_levels and rows * count <= MAX_TABLE_COSTS


def above_least(costs: Array) -> Array:
    """The costs less each row's least, whose size would swamp the digits of the other rows."""
    least = costs.min(axis=-1, keepdims=True)
    return costs - jnp.where(jnp.isfinite(least), least, 0)


def by_cut(graph: Graph, costs: Array, edge_costs: EdgeCosts | None, *, narrow: bool) -> Array:
    """The least levels of least total cost, by a minimum cut on the host."""
    arguments = costs, graph.listed(), edge_costs, narrow
    return on_host(host_cuts.choose_by_costs, jnp.zeros(graph.size, jnp.int32), *arguments)


def least_levels(
    graph: Graph,
    costs_of: Callable[[PyTree, Array], Array],
    rows: PyTree,
    owner: Array | None,
    count: int,
    edge_costs: EdgeCosts | None = None,
) -> tuple[Array, Array]:
    """The least ordered levels of least total cost, on any order, with or without a penalty.

    The other arguments and the results are those of `grid_dp.least_levels`.
    """
    if graph.is_forest and edge_costs is None and not in_vector_code():
        return grid_dp.least_levels(graph, costs_of, rows, owner, count)
    costs = costs_of(rows, indices(count))
    defined = (costs > -jnp.inf).all()
    costs = node_sum(above_least(jnp.where(defined, costs, 0)), owner, graph.size)
    if edge_costs is not None:
        costs = edge_costs.restricted(graph, costs)
    if in_vector_code():
        return vector_dp.least_levels(graph, above_least(costs), edge_costs), defined
    if not graph.is_forest:
        return by_cut(graph, costs, edge_costs, narrow=True), defined
    assert edge_costs is not None
    nodes = indices(graph.size)
    whole = Ranges(jnp.zeros_like(nodes), jnp.full_like(nodes, count - 1), nodes * count)
    levels, _ = edge_dp.least_levels(graph, whole, above_least(costs).ravel(), count, edge_costs)
    return levels, defined


def _in_table(graph: Graph, costs: Array) -> Array:
    return least_levels(graph, lambda rows, levels: rows[:, levels], costs, None, costs.shape[1])[0]


def in_table(graph: Graph, costs: Array) -> Array:
    """The least ordered levels of least total cost, for costs of shape (nodes, levels)."""
    chex.assert_shape(costs, (graph.size, None))
    solve = vectorized(_in_table, when=has_vector_code(graph, graph.size, costs.shape[1]))
    return solve(graph, costs)

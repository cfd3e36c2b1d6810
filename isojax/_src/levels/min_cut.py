"""Minimum cuts as JAX functions, through a callback to the host."""

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import host_cut_graph
from isojax._src.levels.edge_costs import EdgeCosts, Kink
from isojax._src.levels.ragged_table import Ranges
from isojax._src.numerics.callbacks import on_host
from isojax._src.orders.order import Graph


def check_size(graph: Graph, levels: int, joins_all_levels: bool = False) -> None:
    """Refuses a cut graph with more arcs than the host can be expected to hold.

    A penalty that is no kink joins all the levels of an edge's two ends, and not only equal ones.
    """
    steps = levels - 1
    arcs = steps * (2 * graph.size + graph.num_edges * (1 + steps * joins_all_levels))
    if arcs > host_cut_graph.MAX_ARCS:
        raise ValueError(
            f"The minimum cut for {graph.size:,} nodes, {graph.num_edges:,} edges and {levels:,} "
            f"levels has {arcs:,} arcs, and the limit is {host_cut_graph.MAX_ARCS:,}. Reduce "
            "num_levels, the number of points or the number of edges."
        )


def _for_host(graph: Graph) -> Graph:
    """The graph as a plain list of edges."""
    return Graph("dag", graph.size, *graph.edges(), binds=graph.binds)


def choose_by_costs(
    graph: Graph, costs: Array, edge_costs: EdgeCosts | None, *, narrow: bool
) -> Array:
    """The least levels of least total cost, for costs of shape (nodes, levels).

    With `narrow`, cuts on coarser grids first rule out most levels, where the edges allow that.
    """
    arguments = costs, _for_host(graph), edge_costs, narrow
    return on_host(host_cut_graph.choose_by_costs, jnp.zeros(graph.size, jnp.int32), *arguments)


def choose_by_slopes(
    graph: Graph, rows: Ranges, slopes: Array, edge_costs: EdgeCosts | None, max_work: Array
) -> tuple[Array, Array]:
    """The least levels of least total cost in each node's range, and the work done.

    The levels are all -1 if the cut is too large, or takes more than `max_work`, counted in cells.
    """
    like = jnp.zeros(graph.size + 1, jnp.int32)
    arguments = slopes, rows, _for_host(graph), edge_costs, max_work
    answer = on_host(host_cut_graph.choose_by_slopes, like, *arguments)
    return answer[:-1], answer[-1].astype(jnp.float32)


def choose_upper_set(graph: Graph, cost: Array, group: Array, kink: Kink | None) -> Array:
    """`two_levels.upper_set` on any graph."""
    upper, lower = graph.edges()
    joined = (group[upper] == group[lower]) & (upper != lower)
    if kink is not None:
        cost, kink = cost + kink.pull(graph, group), kink.with_order(graph)
    return on_host(host_cut_graph.choose_upper_set, cost < 0, cost, joined, _for_host(graph), kink)

"""The dynamic program on a chain or forest whose edges have any table of costs.

It tries every pair of levels, in O(k²) for each edge. So unlike `edge_dp` it needs no
submodularity.
"""

import chex
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.kernels.choose import above_least
from isojax._src.core.numerics.loops import as_int, for_loop, get, indices, put
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import link


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False)


def least_levels(graph: Graph, costs: Array, tables: Array) -> Array:
    """The levels of least total cost. The graph constrains nothing, but any cost may be `+inf`.

    Args:
      graph: A chain or forest, with at least one edge.
      costs: The cost of each node at each level.
      tables: The cost of each edge, by the level of its upper end and then that of its lower end.
    """
    chex.assert_shape(tables, (graph.num_edges, costs.shape[1], costs.shape[1]))
    via = graph.at_children(indices(graph.num_edges))

    def to_parent(node: Array, parent: Array) -> Array:
        """The costs of a node's edge, by the parent's level and then its own. A root has none."""
        table = _row(tables, get(via, node))
        table = table if graph.kind == "chain" else jnp.where(parent > node, table, table.T)
        return jnp.where(parent == node, 0, table)

    def gather(step: Array, subtrees: Array) -> Array:
        node, parent = link(graph, step)
        # Taking off the least cost keeps the sums small, so that they keep the digits that decide.
        own = above_least(_row(subtrees, node))
        message = (to_parent(node, parent) + own[None]).min(axis=1)
        return lax.dynamic_update_index_in_dim(
            subtrees, _row(subtrees, parent) + message, parent, 0
        )

    subtrees = for_loop(0, graph.size, gather, above_least(costs))

    def decide(back: Array, levels: Array) -> Array:
        node, parent = link(graph, graph.size - 1 - back)
        of_edge = _row(to_parent(node, parent), get(levels, parent))
        return put(levels, node, as_int(jnp.argmin(of_edge + above_least(_row(subtrees, node)))))

    return for_loop(0, graph.size, decide, jnp.zeros(graph.size, jnp.int32))

"""Solves a batch of small problems on one graph as a single problem on many copies of the graph."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.orders.order import Graph

_Solver = Callable[[Graph, Array, Array], Array]


def batched_as_one(solve: _Solver) -> Callable[..., Array]:
    """Makes `vmap` of `solve(graph, values, group)` one call, with other groups in each copy.

    The batch then shares each loop and each minimum cut, whose fixed costs dwarf a small problem.
    """
    call = jax.custom_batching.custom_vmap(solve)

    @call.def_vmap
    def rule(
        count: int, batched: list, graph: Graph, values: Array, group: Array
    ) -> tuple[Array, bool]:
        shape = count, graph.size
        values, group = jnp.broadcast_to(values, shape), jnp.broadcast_to(group, shape)
        if any(jax.tree.leaves(batched[0])):
            graphs = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, a.shape[-1])), graph)
            return jax.lax.map(lambda one: call(*one), (graphs, values, group)), True
        group += graph.size * jnp.arange(count, dtype=jnp.int32)[:, None]
        return call(graph.copies(count), values.ravel(), group.ravel()).reshape(shape), True

    return lambda graph, values, group: call(*jax.lax.stop_gradient((graph, values, group)))

"""The dynamic program on a chain as vector code: one step for each node, over all its levels."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from isojax._src.core.kernels.edge_costs import IN_JAX, Edge, EdgeCosts
from isojax._src.core.numerics.loops import as_int, indices, scan
from isojax._src.core.orders.order import Graph

# With a penalty, a step compares all pairs of levels. Beyond this many levels, that is far more
# work than the scalar program does.
MAX_PAIRED_LEVELS = 2**10


def _below_each_level(totals: Array) -> tuple[Array, Array]:
    """The least total up to each level, and the first level that has it."""
    least = lax.cummin(totals)
    improves = jnp.pad(totals[1:] < least[:-1], (1, 0))
    return least, lax.cummax(jnp.where(improves, indices(len(totals)), 0))


def least_levels(graph: Graph, costs: Array, edge_costs: EdgeCosts | None) -> Array:
    """The least levels of least total cost, on a chain or a graph with no edges.

    `costs` has a row of levels for each node.
    """
    if not graph.num_edges:
        return as_int(costs.argmin(axis=1))
    levels = indices(costs.shape[1])

    def across(number: Array, totals: Array) -> tuple[Array, Array]:
        """For each level of an edge's upper end, the least total below it and that end's level."""
        if edge_costs is None:
            return _below_each_level(totals)
        upper, lower = jnp.meshgrid(levels, levels, indexing="ij")
        pairs = totals[None] + edge_costs.of(Edge(number, number + 1, number), IN_JAX)(upper, lower)
        if graph.binds:
            pairs = jnp.where(lower <= upper, pairs, jnp.inf)
        return pairs.min(axis=1), pairs.argmin(axis=1)

    def advance(totals: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        number, own = step
        message, choices = across(number, totals)
        # Taking off the least cost keeps the sums small, so that they keep the digits that decide.
        least = message.min()
        message -= jnp.where(least < jnp.inf, least, 0)
        return own + message, choices.astype(np.min_scalar_type(len(levels) - 1))

    def trace_back(level: Array, choices: Array) -> tuple[Array, Array]:
        return as_int(choices[level]), level

    totals, choices = scan(advance, costs[0], (indices(graph.num_edges), costs[1:]))
    first, others = scan(trace_back, as_int(totals.argmin()), choices, reverse=True)
    return jnp.concatenate([first[None], others])

"""The paper's cone S ∩ T, for a matrix whose rows begin at different levels.

The adaptive search keeps only a window of levels for each variable, and so only that part of its
row of ρ. Entries of two rows are compared if they stand for the same level.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from isojax._src.core.numerics.loops import as_int, indices
from isojax._src.core.orders.order import Graph
from isojax._src.paper import cone


def _order_on_entries(graph: Graph, width: int, lead: Array) -> Graph:
    """`cone.order_on_entries`, where each edge's upper row begins `lead` levels after the other.

    An entry that lies before that beginning has nothing to be compared with, and gets an edge to
    itself.
    """
    upper, lower = graph.edges()
    entry = indices(graph.size * width).reshape(-1, width)
    column = indices(width)[None] + lead[:, None]
    above = jnp.where(column < width, width * upper[:, None] + column, entry[lower])
    # With no edges, a lead of a whole row keeps the rows apart.
    slant = jnp.pad(lead, (1, 0)) if graph.kind == "chain" else 0 * entry[:, 0] + width
    plain = cone.order_on_entries(graph, width)
    shifted = jnp.concatenate([above.ravel(), entry[:, 1:].ravel()])
    return dataclasses.replace(
        plain, upper=shifted, slant=slant if plain.kind == "lattice" else None
    )


def onto_shifted_cone(
    graph: Graph, first: Array, weights: Array, matrix: Array
) -> tuple[Array, Array]:
    """`cone.onto_cone`, where row i begins at the level `first[i]`, and each entry has a weight."""
    width = matrix.shape[1]
    lead = as_int(jnp.minimum(jnp.subtract(*graph.at_edges(first)), width))
    return cone.onto_order(_order_on_entries(graph, width, lead), matrix, weights)

"""The cone S ∩ T of the paper's sections 4.1 and 4.2, for matrices with one row for each node.

A matrix is in S if its rows do not increase, and in T if each of its columns respects the order.
Together these are an order on the entries of the matrix, so the projection is itself an isotonic
regression, as section 4.4 says.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import min_cut
from isojax._src.numerics.loops import as_int, indices, running
from isojax._src.orders.order import Graph
from isojax._src.projection.blocks import project_entries


def _product(graph: Graph, width: int) -> Graph:
    """The order on a matrix's entries, in row-major order with the columns reversed."""
    if width == 1:
        return graph
    if graph.size == 1:
        return Graph("chain", width)
    entry = jnp.arange(graph.size * width, dtype=jnp.int32).reshape(graph.size, width)
    upper, lower = graph.edges()
    upper = jnp.concatenate([entry[upper].ravel(), entry[:, 1:].ravel()])
    lower = jnp.concatenate([entry[lower].ravel(), entry[:, :-1].ravel()])
    return Graph(
        "lattice" if graph.kind == "chain" else "dag", entry.size, upper, lower, columns=width
    )


def check_cone_size(graph: Graph, width: int) -> None:
    if graph.kind != "chain" and graph.num_edges:
        min_cut.check_size(graph, width + 1)


def project_rows(matrix: Array) -> tuple[Array, Array]:
    """The projection onto S, by pooling adjacent violators; and each row's labels of blocks."""
    chain = Graph("chain", matrix.shape[1])
    negated, labels = jax.vmap(lambda row: project_entries(chain, None, -row, None))(matrix)
    return -negated, labels


def onto_cone(graph: Graph, matrix: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The projection onto S ∩ T, with one weight for each row; and the labels of its blocks."""
    size, width = matrix.shape
    if not graph.num_edges:
        x, labels = project_rows(matrix)
        return x, labels + width * jnp.arange(size, dtype=jnp.int32)[:, None]
    weights = None if weights is None else jnp.repeat(weights, width)
    x, labels = project_entries(_product(graph, width), None, matrix[:, ::-1].ravel(), weights)
    return x.reshape(size, width)[:, ::-1], labels.reshape(size, width)[:, ::-1]


def falling(matrix: Array) -> Array:
    """The greatest matrix below this one whose rows do not increase. Ordered columns stay so."""
    return running(jnp.minimum, matrix.T).T


def onto_shifted_cone(
    graph: Graph, first: Array, weights: Array, matrix: Array
) -> tuple[Array, Array]:
    """`onto_cone` for a matrix whose row i begins at the level `first[i]`.

    Entries of two rows are compared if they stand for the same level. Each entry has its own
    weight.
    """
    (size, width), (upper, lower) = matrix.shape, graph.edges()
    entry = indices(matrix.size).reshape(size, width)
    # The columns are reversed, so that the order rises along a row. An entry that lies below the
    # first level of the upper row has nothing to be compared with, and gets an edge to itself.
    lead = as_int(jnp.minimum(first[upper] - first[lower], width))
    column = indices(width)[None] + lead[:, None]
    above = jnp.where(column < width, width * upper[:, None] + column, entry[lower])
    high, low = (
        jnp.concatenate([a.ravel(), b.ravel()])
        for a, b in ((above, entry[:, 1:]), (entry[lower], entry[:, :-1]))
    )
    product = Graph("dag", entry.size, high, low)
    if graph.kind == "chain" or not graph.num_edges:
        slant = jnp.pad(lead, (1, 0)) if graph.kind == "chain" else jnp.full(size, width, jnp.int32)
        product = dataclasses.replace(product, kind="lattice", columns=width, slant=slant)
    results = project_entries(product, None, matrix[:, ::-1].ravel(), weights[:, ::-1].ravel())
    return jax.tree.map(lambda flat: flat.reshape(size, width)[:, ::-1], results)

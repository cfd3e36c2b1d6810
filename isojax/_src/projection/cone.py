"""Matrices with one row for each node, whose rows do not increase and whose columns are ordered."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import min_cut as _cut
from isojax._src.numerics.loops import get, put, running, scan
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph
from isojax._src.projection.project import project_entries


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


def check_size(graph: Graph, width: int) -> None:
    if graph.kind != "chain" and graph.num_edges:
        _cut.check_size(graph, width + 1)


def project_rows(matrix: Array) -> tuple[Array, Array]:
    """The nearest matrix with non-increasing rows, and labels of its blocks within each row."""
    chain = Graph("chain", matrix.shape[1])
    negated, labels = jax.vmap(lambda row: project_entries(chain, None, -row, None))(matrix)
    return -negated, labels


def project(graph: Graph, matrix: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The exact projection, with one weight for each row; and the label of each entry's block."""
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


def envelope(graph: Graph, values: Array, *, above: bool = False) -> Array:
    """The nearest values below these, or above them, whose leading axis respects the order."""
    if graph.kind == "chain":
        return running(jnp.maximum if above else jnp.minimum, values, reverse=not above)
    if not graph.num_edges:
        return values
    return (_raise_along if above else _lower_along)(values, *graph.edges())


@fused
def _raise_along(values: Array, upper: Array, lower: Array) -> Array:
    """One pass will do, as the edges are sorted by their upper ends, or are a grid's by axis."""

    def visit(values: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
        return put(values, edge[0], jnp.maximum(get(values, edge[0]), get(values, edge[1]))), None

    return scan(visit, values, (upper, lower))[0]


def _lower_along(values: Array, upper: Array, lower: Array) -> Array:
    return -_raise_along(-values, lower[::-1], upper[::-1])

"""The projection onto the cone S ∩ T: the paper's section 4.4, "Orthogonal projections".

A matrix ρ is in S if its rows do not increase (section 4.1), and in T if each of its columns
respects the order E (section 4.2). Together those constraints are an order on the entries of ρ, so
the projection is itself a least-squares isotonic regression, which `divide_and_conquer` solves.

`project` checks its arguments and calls `onto_cone`, which is the algorithm. A **block** of a
projection is a set of entries that it pools to one value, and is named by an integer label.
"""

import functools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from isojax._src.core.interface import checks
from isojax._src.core.kernels import host_cuts
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.numerics.loops import indices, running
from isojax._src.core.orders.order import (
    Graph,
    Order,
    collect,
    graph_of,
    owner_of,
    spread,
    structure_of,
)
from isojax._src.core.orders.traversal import envelope
from isojax._src.paper.divide_and_conquer import project_entries

Matrix = Float[Array, "n k-1"]
Labels = Int[Array, "n k-1"]


def project_rows(matrix: Matrix) -> tuple[Matrix, Labels]:
    """The projection onto S, which treats each row apart; and the labels within each row."""
    rising = Graph("chain", matrix.shape[1])
    negated, labels = jax.vmap(lambda row: project_entries(rising, None, -row, None))(matrix)
    return -negated, labels


def project_columns(graph: Graph, matrix: Matrix, weights: Float[Array, " n"] | None) -> Matrix:
    """The projection onto T, which treats each column apart. Each row may have a weight."""

    def project_column(column: Float[Array, " n"]) -> Float[Array, " n"]:
        return project_entries(graph, None, column, weights)[0]

    return jax.vmap(project_column, in_axes=1, out_axes=1)(matrix)


def order_on_entries(graph: Graph, width: int) -> Graph:
    """The order of S ∩ T on the entries of a matrix with this many columns.

    The entries are numbered row by row, with each row reversed so that it rises. If E is a chain,
    the result is a two-dimensional grid, for whose cuts there is a dynamic program.
    """
    entry = indices(graph.size * width).reshape(-1, width)
    upper, lower = graph.edges()
    # The edges of T join two rows in each column, and those of S join neighbours within a row.
    upper_ends = jnp.concatenate([entry[upper].ravel(), entry[:, 1:].ravel()])
    lower_ends = jnp.concatenate([entry[lower].ravel(), entry[:, :-1].ravel()])
    if graph.kind != "chain" and graph.num_edges:
        return Graph("dag", entry.size, upper_ends, lower_ends)
    return Graph("lattice", entry.size, upper_ends, lower_ends, columns=width)


def onto_order(on_entries: Graph, matrix: Matrix, weights: Matrix | None) -> tuple[Matrix, Labels]:
    """The isotonic regression of a matrix, for entries numbered as in `order_on_entries`."""

    def as_vector(rows: Array) -> Array:
        return rows[:, ::-1].ravel()

    def as_matrix(vector: Array) -> Array:
        return vector.reshape(matrix.shape)[:, ::-1]

    flat_weights = None if weights is None else as_vector(weights)
    projection, labels = project_entries(on_entries, None, as_vector(matrix), flat_weights)
    return as_matrix(projection), as_matrix(labels)


def onto_cone(
    graph: Graph, matrix: Matrix, weights: Float[Array, " n"] | None = None
) -> tuple[Matrix, Labels]:
    """The projection onto S ∩ T, and the labels of its blocks. Each row may have a weight."""
    size, width = matrix.shape
    if not graph.num_edges:
        # With no order, T constrains nothing, as in section 4.1.
        projection, labels = project_rows(matrix)
        return projection, labels + width * indices(size)[:, None]
    on_entries = graph if width == 1 else order_on_entries(graph, width)
    by_entry = None if weights is None else jnp.broadcast_to(weights[:, None], matrix.shape)
    return onto_order(on_entries, matrix, by_entry)


def falling(matrix: Matrix) -> Matrix:
    """The greatest matrix in S that lies below this one. A matrix that is in T stays in T."""
    # This is the cumulative minimum along each row.
    return running(jnp.minimum, matrix.T).T


def lowered_into_cone(graph: Graph, matrix: Matrix) -> Matrix:
    """The greatest matrix in S ∩ T that lies below this one: a cheap way to mend rounding."""
    # The envelope gives each row the minimum over itself and all the rows above it in the order.
    return envelope(graph, falling(matrix))


def widest_cone(graph: Graph) -> int:
    """The most columns that the limit on cuts allows. A chain takes no cut on the host."""
    takes_cuts = graph.kind != "chain" and graph.num_edges
    return host_cuts.MAX_ARCS // (2 * graph.size + graph.num_edges) if takes_cuts else sys.maxsize


def check_cone_size(graph: Graph, width: int) -> None:
    """Refuses a projection whose minimum cuts would be too large."""
    if width > widest_cone(graph):
        host_cuts.check_size(graph, width + 1)


class RowsByNode(NamedTuple):
    """A user's matrix, in which tied entries have become one variable.

    Attributes:
      rows: The mean of each node's rows; or zeros, if the matrix is not finite.
      counts: The number of each node's rows, which is its weight; or None if no entries are tied.
      validity: A factor for the result: 1, or NaN if the matrix is not finite.
    """

    rows: Matrix
    counts: Float[Array, " n"] | None
    validity: Float[Array, ""]


def rows_by_node(order: Order, matrix: Float[Array, "*shape k-1"]) -> RowsByNode:
    """Prepares a user's matrix for a projection, which could not end on values that are NaN."""
    is_valid = jnp.isfinite(matrix).all()
    harmless = jnp.where(is_valid, matrix, 0).astype(checks.working_dtype(matrix))
    sums = collect(order, harmless)
    validity = jnp.where(is_valid, 1, jnp.nan).astype(sums.dtype)
    if owner_of(order) is None:
        return RowsByNode(sums, None, validity)
    counts = collect(order, jnp.ones(order.shape, sums.dtype))
    return RowsByNode(sums / counts[:, None], counts, validity)


def rows_by_entry(order: Order, projection: Matrix, box: bool) -> Float[Array, "*shape k-1"]:
    """Returns a projection to the user's shape, and confines it to the `box` [0, 1] if asked."""
    if box:
        # The projection onto an order within a box is the projection onto the order, clipped.
        projection = floats.clip(projection, jnp.array(0.0), jnp.array(1.0))
    return spread(order, projection)


@functools.partial(jax.jit, static_argnames="box")
def _project(
    matrix: Float[Array, "*shape k-1"], order: Order, box: bool
) -> Float[Array, "*shape k-1"]:
    target = rows_by_node(order, matrix)
    projection, _labels = onto_cone(graph_of(order), target.rows, target.counts)
    return rows_by_entry(order, projection * target.validity, box)


@interruptible
def project(
    matrix: Float[ArrayLike, "*shape k-1"], order: Order | None = None, *, box: bool = False
) -> Float[Array, "*shape k-1"]:
    """The exact projection onto S ∩ T, by divide-and-conquer minimum cuts.

    It is pure JAX for a chain or `orders.unordered`, and has the derivatives of `isojax.project`.

    Args:
      matrix: The order's shape, then one more axis.
      order: By default, the increasing chain.
      box: Whether to also confine the entries to [0, 1]. Static.

    >>> print(project([[1.0, 5.0], [4.0, 0.0]]).round())
    [[2. 2.]
     [4. 2.]]
    """
    values, order = checks.rows_for("matrix", checks.finite_array("matrix", matrix), order)
    check_cone_size(structure_of(order), values.shape[-1])
    return _project(values, order, bool(box)) if values.size else jnp.asarray(values)

"""The cone S ∩ T of the paper's sections 4.1 and 4.2, for matrices with one row for each node.

A matrix is in S if its rows do not increase, and in T if each of its columns respects the order.
Together these are an order on the entries of the matrix, so the projection is itself an isotonic
regression, as section 4.4 says. For a chain that order is a two-dimensional grid, on which `blocks`
finds each cut by a dynamic program in JAX.

`project` is the exact projection, and `dykstra` approaches it by alternating projections.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import callables, checks
from isojax._src.core.kernels import host_cuts
from isojax._src.core.numerics import closures, floats
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.numerics.loops import as_int, indices, running, scan
from isojax._src.core.orders.order import (
    Graph,
    Order,
    collect,
    graph_of,
    owner_of,
    spread,
    structure_of,
)
from isojax._src.paper.divide_and_conquer import project_entries


def _product(graph: Graph, width: int, lead: Array | None = None) -> Graph:
    """The order on a matrix's entries, row by row. The columns are reversed so that rows rise.

    Along each edge, the upper row begins `lead` levels after the lower one. An entry that lies
    before that beginning has nothing to be compared with, and gets an edge to itself.
    """
    entry, (upper, lower) = indices(graph.size * width).reshape(-1, width), graph.edges()
    above, slant = entry[upper], None
    if lead is not None:
        column = indices(width)[None] + lead[:, None]
        above = jnp.where(column < width, width * upper[:, None] + column, entry[lower])
        # With no edges, a lead of a whole row keeps the rows apart.
        slant = jnp.pad(lead, (1, 0)) if graph.kind == "chain" else 0 * entry[:, 0] + width
    high = jnp.concatenate([above.ravel(), entry[:, 1:].ravel()])
    low = jnp.concatenate([entry[lower].ravel(), entry[:, :-1].ravel()])
    if graph.kind != "chain" and graph.num_edges:
        return Graph("dag", entry.size, high, low)
    return Graph("lattice", entry.size, high, low, columns=width, slant=slant)


def _on_entries(product: Graph, matrix: Array, weights: Array | None) -> tuple[Array, Array]:
    y, weights = jax.tree.map(lambda each: each[:, ::-1].ravel(), (matrix, weights))
    results = project_entries(product, None, y, weights)
    return jax.tree.map(lambda flat: flat.reshape(matrix.shape)[:, ::-1], results)


def widest_cone(graph: Graph) -> int:
    """The most columns that the limit on cuts allows. A chain takes no cut on the host."""
    takes_cuts = graph.kind != "chain" and graph.num_edges
    return host_cuts.MAX_ARCS // (2 * graph.size + graph.num_edges) if takes_cuts else sys.maxsize


def check_cone_size(graph: Graph, width: int) -> None:
    if width > widest_cone(graph):
        host_cuts.check_size(graph, width + 1)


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
        return x, labels + width * indices(size)[:, None]
    weights = None if weights is None else jnp.broadcast_to(weights[:, None], matrix.shape)
    return _on_entries(graph if width == 1 else _product(graph, width), matrix, weights)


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
    width = matrix.shape[1]
    lead = as_int(jnp.minimum(jnp.subtract(*graph.at_edges(first)), width))
    return _on_entries(_product(graph, width, lead), matrix, weights)


def _rows_by_node(order: Order, matrix: Array) -> tuple[Array, Array | None, Array]:
    """The mean row of each node, its number of rows, and 1, or NaN if the matrix is not finite."""
    valid = jnp.isfinite(matrix).all()
    matrix = collect(order, jnp.where(valid, matrix, 0).astype(checks.working_dtype(matrix)))
    validity = jnp.where(valid, 1, jnp.nan).astype(matrix.dtype)
    if owner_of(order) is None:
        return matrix, None, validity
    counts = collect(order, jnp.ones(order.shape, matrix.dtype))
    return matrix / counts[:, None], counts, validity


def _rows_by_entry(order: Order, matrix: Array, box: bool) -> Array:
    # Clipping commutes with the projection onto any order.
    return spread(order, floats.clip(matrix, jnp.array(0.0), jnp.array(1.0)) if box else matrix)


@functools.partial(jax.jit, static_argnames="box")
def _project(matrix: Array, order: Order, box: bool) -> Array:
    target, counts, validity = _rows_by_node(order, matrix)
    return _rows_by_entry(order, onto_cone(graph_of(order), target, counts)[0] * validity, box)


@interruptible
def project(matrix: ArrayLike, order: Order | None = None, *, box: bool = False) -> Array:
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


class DykstraState(NamedTuple):
    """The dual variable of the column constraints, its last value, and the momentum's age."""

    dual: Array
    previous: Array
    age: Array


class DykstraResult(NamedTuple):
    """A matrix that is exactly in the cone, the state for a warm start, and the trace or None."""

    matrix: Array
    state: DykstraState
    trace: Any


@functools.partial(jax.jit, static_argnames=("num_steps", "accelerated", "box"))
def _dykstra(
    matrix: Array,
    order: Order,
    state: Any,
    observe: Any,
    num_steps: int,
    accelerated: bool,
    box: bool,
) -> DykstraResult:
    graph, (target, counts, validity) = graph_of(order), _rows_by_node(order, matrix)

    def feasible(columns: Array) -> Array:
        return _rows_by_entry(order, falling(columns) * validity, box)

    def step(carry: tuple[DykstraState, Array], _: None) -> tuple[Any, Any]:
        (dual, previous, age), _columns = carry
        momentum = jnp.maximum(age - 1, 0) / (age + 2)
        ahead = dual + momentum * (dual - previous) if accelerated else dual
        shifted = project_rows(target - ahead)[0] + ahead
        columns = jax.vmap(lambda v: project_entries(graph, None, v, counts)[0], 1, 1)(shifted)
        seen = None if observe is None else observe(feasible(columns))
        return (DykstraState(shifted - columns, dual, age + 1), columns), seen

    zeros = jnp.zeros_like(target)
    state = DykstraState(zeros, zeros, jnp.zeros((), target.dtype)) if state is None else state
    (state, columns), trace = scan(step, (state, zeros), length=num_steps)
    return DykstraResult(feasible(columns), state, trace)


@interruptible
def dykstra(
    matrix: ArrayLike,
    order: Order | None = None,
    *,
    num_steps: int,
    accelerated: bool = True,
    box: bool = False,
    state: DykstraState | None = None,
    trace: Callable[[Array], Any] | None = None,
) -> DykstraResult:
    """Approaches the projection onto S ∩ T by projecting rows and columns in turn.

    A step costs O(nk) on a chain. Each iterate is lowered into the cone, so it is always feasible.

    Args:
      matrix: The order's shape, then one more axis.
      order: By default, the increasing chain.
      num_steps: The number of steps. Static, like the next two.
      accelerated: Whether to use Chambolle and Pock's momentum, whose dual error is O(1 / t²).
      box: Whether to also confine the entries to [0, 1].
      state: An earlier result's state, to go on from it, or to warm-start a nearby matrix.
      trace: A function of the iterate, whose value is recorded after each step.

    >>> print(dykstra([[1.0, 5.0], [4.0, 0.0]], num_steps=50).matrix.round())
    [[2. 2.]
     [4. 2.]]
    """
    values, order = checks.rows_for("matrix", checks.finite_array("matrix", matrix), order)
    if not values.size:
        raise ValueError(f"matrix must not be empty, but has shape {values.shape}.")
    expected = structure_of(order).size, values.shape[-1]
    if state is not None and (not isinstance(state, DykstraState) or state.dual.shape != expected):
        raise ValueError("state must come from a call with the same order and shape of matrix.")
    iterate = jax.ShapeDtypeStruct(values.shape, checks.working_dtype(values))
    observe = None if trace is None else closures.trace(callables.checked("trace", trace), iterate)
    steps = checks.integer("num_steps", num_steps, 1)
    return _dykstra(values, order, state, observe, steps, bool(accelerated), bool(box))

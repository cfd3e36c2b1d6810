"""The exact projection onto the paper's cone S ∩ T: checks the arguments, and projects."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks
from isojax._src.numerics import floats
from isojax._src.numerics.callbacks import interruptible
from isojax._src.orders.order import (
    Order,
    collect,
    graph_of,
    owner_of,
    spread,
    structure_of,
)
from isojax._src.projection.cone import check_cone_size, onto_cone


def rows_by_node(order: Order, matrix: Array) -> tuple[Array, Array | None, Array]:
    """The mean row of each node, its number of rows, and 1, or NaN if the matrix is not finite."""
    valid = jnp.isfinite(matrix).all()
    matrix = collect(order, jnp.where(valid, matrix, 0).astype(checks.working_dtype(matrix)))
    counts = (
        collect(order, jnp.ones(order.shape, matrix.dtype)) if owner_of(order) is not None else None
    )
    return (
        matrix if counts is None else matrix / counts[:, None],
        counts,
        jnp.where(valid, 1, jnp.nan).astype(matrix.dtype),
    )


def rows_by_entry(order: Order, matrix: Array, box: bool) -> Array:
    # Clipping commutes with the projection onto any order.
    return spread(order, floats.clip(matrix, jnp.array(0.0), jnp.array(1.0)) if box else matrix)


@functools.partial(jax.jit, static_argnames="box")
def _project(matrix: Array, order: Order, box: bool) -> Array:
    target, counts, validity = rows_by_node(order, matrix)
    return rows_by_entry(order, onto_cone(graph_of(order), target, counts)[0] * validity, box)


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

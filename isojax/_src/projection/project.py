"""Least-squares isotonic regression: checks the arguments, and projects."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks
from isojax._src.interface.bounds import checked_bounds, split_bounds
from isojax._src.interface.checks import Bounds
from isojax._src.interface.size_classes import MAX_PADDED, in_size_class
from isojax._src.levels import min_cut
from isojax._src.numerics import floats
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.transforms import is_tracing
from isojax._src.orders.order import Order, arrange, graph_of, owner_of, spread, structure_of
from isojax._src.projection.blocks import project_entries
from isojax._src.projection.bounded import project_within


def _nearest(
    y: Array, order: Order, weights: Array | None, bounds: Bounds, own: Bounds | None
) -> Array:
    weights = None if weights is None else arrange(order, weights)
    data = graph_of(order), owner_of(order), arrange(order, y)
    if own is None:
        return spread(order, floats.clip(project_entries(*data, weights)[0], *bounds))
    weights = jnp.ones(y.size, y.dtype) if weights is None else weights
    return spread(order, project_within(*data, weights, own))


@jax.jit
def _of_checked(y: Array, order: Order, weights: Array | None, bounds: Bounds) -> Array:
    wide = y.astype(checks.working_dtype(y))
    return _nearest(wide, order, weights, *split_bounds(order, bounds)).astype(y.dtype)


@jax.jit
def _of_traced(y: Array, order: Order, weights: Array | None, bounds: Bounds) -> Array:
    wide = checks.masked(y, weights).astype(checks.working_dtype(y))
    bounds, own = split_bounds(order, bounds)
    valid, harmless, weights, bounds = checks.sanitize(wide, weights, bounds)
    x = _nearest(harmless, order, weights, bounds, own)
    return (x + checks.spoiled(valid, wide)).astype(y.dtype)


@interruptible
def project(
    y: ArrayLike,
    order: Order | None = None,
    *,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
) -> Array:
    """Least-squares isotonic regression: minimizes `sum(weights * (x - y)²)` over ordered `x`.

    It is exact. A chain takes O(n) time, by pooling adjacent violators. Other orders take a
    sequence of minimum cuts, in pure JAX on forests and two-dimensional grids, and else on the
    host. It works under `jit` and `vmap`, and has derivatives of every order in `y`, `weights`
    and `bounds`, in O(n) memory.

    Args:
      y: The values, in the order's shape.
      order: By default, the increasing chain.
      weights: Non-negative, and not all zero. An entry of zero weight may be NaN, and takes
        another's value.
      bounds: `(low, high)`, each None, a scalar, or in the order's shape and infinite for none.
        Bounds for each entry take a bisection of some 64 cuts, on a chain too.

    Returns:
      The projection, in the shape and precision of `y`. Bad values under a trace give all NaN.

    >>> print(project([4.0, 2.0, 7.0]))
    [3. 3. 7.]
    """
    values, weights = checks.observations(y, weights)
    order = checks.order_for("y", values.shape, order)
    limits = checked_bounds(bounds, checks.working_dtype(values), order)
    if structure_of(order).kind == "dag":
        min_cut.check_size(structure_of(order), 2)
    if not values.size:
        return jnp.asarray(values)
    if is_tracing():
        return _of_traced(values, order, weights, limits)
    # Padding would need bounds of its own.
    max_size = 0 if limits[0].ndim else MAX_PADDED
    return in_size_class(
        lambda *data: (_of_checked(*data, limits), None), values, order, weights, max_size=max_size
    )[0]

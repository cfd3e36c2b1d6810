"""Least-squares isotonic regression: checks the arguments, and projects."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks
from isojax._src.levels import min_cut
from isojax._src.numerics import floats
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.compilation import Program, is_tracing
from isojax._src.orders.host_padding import SMALL, is_movable, padded
from isojax._src.orders.order import Order, arrange, graph_of, owner_of, spread
from isojax._src.projection.blocks import project_entries


@Program
def _project(y: Array, order: Order, weights: Array | None, bounds: checks.Bounds) -> Array:
    dtype = checks.working_dtype(y)
    valid, wide, weights, (low, high) = checks.sanitize(y.astype(dtype), weights, bounds)
    weights = None if weights is None else arrange(order, weights)
    x, _ = project_entries(graph_of(order), owner_of(order), arrange(order, wide), weights)
    x = spread(order, floats.clip(x, low, high))
    return (x + checks.spoiled(valid, y.astype(dtype))).astype(y.dtype)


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
      weights: Non-negative, and not all zero. An entry of zero weight takes another's value.
      bounds: Scalars `(low, high)`, either of which may be None.

    Returns:
      The projection, in the shape and precision of `y`. Bad values under a trace give all NaN.

    >>> print(project([4.0, 2.0, 7.0]))
    [3. 3. 7.]
    """
    values = checks.finite_array("y", y)
    order = checks.order_for("y", values.shape, order)
    weights = checks.weights_for(values, weights)
    limits = checks.bounds_pair(bounds, checks.working_dtype(values))
    if order._graph.kind == "dag":
        min_cut.check_size(order._graph, 2)
    if not values.size:
        return jnp.asarray(values)
    is_concrete = not is_tracing(values, order, weights, limits) and is_movable(values, weights)
    roomy = padded(order) if is_concrete else None
    if roomy is None:
        return _project.optimized(values, order, weights, limits)
    weights = roomy.weights(weights, checks.working_dtype(values))
    arguments = roomy.pad(values, np.asarray(values).flat[0]), roomy.order, weights, limits
    is_quick = weights.size <= SMALL and _project.starts_quickly(*arguments)
    return roomy.cut(_project(*arguments, is_quick=is_quick))

"""Least-squares isotonic regression within bounds. Read `project`, at the end, and then `nearest`.

Bounds that all the nodes share only clip the projection. A bound on one node can move a whole
block, so bounds for each node take a bisection.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.bounds import checked_bounds, split_bounds, tightened
from isojax._src.core.interface.checks import Bounds
from isojax._src.core.interface.size_classes import MAX_PADDED, in_size_class
from isojax._src.core.kernels import host_cuts
from isojax._src.core.kernels.blocks import weight_fractions
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.numerics.loops import indices
from isojax._src.core.numerics.platforms import vectorized
from isojax._src.core.numerics.transforms import is_tracing
from isojax._src.core.orders.order import (
    Graph,
    Order,
    arrange,
    at_entries,
    graph_of,
    node_sum,
    owner_of,
    spread,
    structure_of,
)
from isojax._src.core.orders.traversal import blocks
from isojax._src.engine.kernels.bisection import bisect, rising_to_targets
from isojax._src.engine.projection.free_nodes import filled, following
from isojax._src.paper.divide_and_conquer import project_entries


def pinned(label: Array, x: Array, bounds: Bounds, presses_down: Array) -> tuple[Array, Array]:
    """Whether each node's block rests on a bound, and that bound, with its derivative.

    A block that touches both kinds rests on the one that it presses against.
    """

    def resting_on(end: Array) -> tuple[Array, Array]:
        holder = jax.ops.segment_max(jnp.where(x == end, indices(len(x)), -1), label, len(x))[label]
        return holder >= 0, jnp.where(holder >= 0, end[holder], 0)

    (on_low, low), (on_high, high) = map(resting_on, bounds)
    return on_low | on_high, jnp.where(on_low & (presses_down | ~on_high), low, high)


def _bisect(graph: Graph, owner: Array | None, y: Array, weights: Array, bounds: Bounds) -> Array:
    low, high = tightened(graph, bounds)
    least, greatest = (jnp.clip(end, low, high) for end in weighted_range(y, weights))
    largest = jnp.maximum(jnp.abs(y).max(), jnp.maximum(-least.min(), greatest.max()))
    shrink = floats.headroom_for_sums(largest)

    def slope(x: Array, shift: Array) -> Array:
        residual = (at_entries(x * shrink, owner) - y * shrink) + at_entries(shift * shrink, owner)
        slopes = rising_to_targets(weights * residual, at_entries(x, owner), y, weights)
        return node_sum(slopes, owner, graph.size)

    x, _ = bisect(graph, slope, least, greatest)
    return filled(graph, x, node_sum(weights, owner, graph.size) > 0, (low, high))


def weighted_range(y: Array, weights: Array) -> tuple[Array, Array]:
    """The least and the greatest value of positive weight."""
    return jnp.where(weights > 0, y, jnp.inf).min(), jnp.where(weights > 0, y, -jnp.inf).max()


def nearest(
    graph: Graph, owner: Array | None, y: Array, weights: Array | None, bounds: Bounds
) -> Array:
    """Each node's value. A block moves with the bound that it rests on, or else with its mean."""
    if not bounds[0].ndim:
        return floats.clip(project_entries(graph, owner, y, weights)[0], *bounds)
    weights = jnp.ones_like(y) if weights is None else weights * floats.inverse_unit(weights.max())
    x = vectorized(_bisect, when=graph.has_vector_code)(graph, owner, y, weights, bounds)
    label = blocks(graph, x)
    fraction, _ = weight_fractions(weights, at_entries(label, owner), graph.size)
    mean = jax.ops.segment_sum(fraction * y, at_entries(label, owner), graph.size)[label]
    rests, bound = pinned(label, x, bounds, mean < x)
    follows = jnp.where(rests, bound, mean)
    is_held = rests | (node_sum(weights, owner, graph.size) > 0)
    return following(graph, label, x + (follows - lax.stop_gradient(follows)), is_held)


def _nearest(
    y: Array, order: Order, weights: Array | None, bounds: Bounds, own: Bounds | None
) -> Array:
    y, weights = jax.tree.map(lambda each: arrange(order, each), (y, weights))
    return spread(order, nearest(graph_of(order), owner_of(order), y, weights, own or bounds))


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
        host_cuts.check_size(structure_of(order), 2)
    if not values.size:
        return jnp.asarray(values)
    if is_tracing():
        return _of_traced(values, order, weights, limits)
    # Padding would need bounds of its own.
    max_size = 0 if limits[0].ndim else MAX_PADDED
    return in_size_class(
        lambda *data: (_of_checked(*data, limits), None), values, order, weights, max_size=max_size
    )[0]

"""The projection with bounds for each node, by bisection.

Clipping the free projection would be wrong, as a bound on one node can move a whole block.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.interface.bounds import tightened
from isojax._src.interface.checks import Bounds
from isojax._src.levels.bisection import bisect
from isojax._src.numerics import floats
from isojax._src.numerics.loops import indices
from isojax._src.numerics.transforms import sequential
from isojax._src.orders.order import Graph, at_entries, node_sum
from isojax._src.orders.traversal import blocks
from isojax._src.projection.blocks import shares
from isojax._src.projection.free_nodes import filled, following


def pinned(label: Array, x: Array, bounds: Bounds, presses_down: Array) -> tuple[Array, Array]:
    """Whether each node's block rests on a bound, and that bound, with its derivative.

    A block that touches both kinds rests on the one that it presses against.
    """

    def resting_on(end: Array) -> tuple[Array, Array]:
        holder = jax.ops.segment_max(jnp.where(x == end, indices(len(x)), -1), label, len(x))[label]
        return holder >= 0, jnp.where(holder >= 0, end[holder], 0)

    (on_low, low), (on_high, high) = map(resting_on, bounds)
    return on_low | on_high, jnp.where(on_low & (presses_down | ~on_high), low, high)


@sequential
def _solve(graph: Graph, owner: Array | None, y: Array, weights: Array, bounds: Bounds) -> Array:
    low, high = tightened(graph, bounds)
    least, greatest = (jnp.clip(end, low, high) for end in weighted_range(y, weights))
    # Sums of up to 2³⁰ residuals must not overflow.
    largest = jnp.maximum(jnp.abs(y).max(), jnp.maximum(-least.min(), greatest.max()))
    shrink = jnp.where(largest > jnp.finfo(y.dtype).max * 2.0**-34, 2.0**-34, 1).astype(y.dtype)

    def slope(x: Array, shift: Array) -> Array:
        residual = (at_entries(x * shrink, owner) - y * shrink) + at_entries(shift * shrink, owner)
        return node_sum(weights * residual, owner, graph.size)

    x, _ = bisect(graph, slope, least, greatest)
    return filled(graph, x, node_sum(weights, owner, graph.size) > 0, (low, high))


def weighted_range(y: Array, weights: Array) -> tuple[Array, Array]:
    """The least and the greatest value of positive weight."""
    return jnp.where(weights > 0, y, jnp.inf).min(), jnp.where(weights > 0, y, -jnp.inf).max()


def project_within(
    graph: Graph, owner: Array | None, y: Array, weights: Array, bounds: Bounds
) -> Array:
    """Each node's value. A block moves with the bound that it rests on, or else with its mean."""
    weights = weights * floats.inverse_unit(weights.max())
    x = _solve(graph, owner, y, weights, bounds)
    label = blocks(graph, x)
    share, _ = shares(weights, at_entries(label, owner), graph.size)
    mean = jax.ops.segment_sum(share * y, at_entries(label, owner), graph.size)[label]
    rests, bound = pinned(label, x, bounds, mean < x)
    follows = jnp.where(rests, bound, mean)
    is_held = rests | (node_sum(weights, owner, graph.size) > 0)
    return following(graph, label, x + (follows - lax.stop_gradient(follows)), is_held)

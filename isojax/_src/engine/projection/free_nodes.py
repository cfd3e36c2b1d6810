"""Values for the nodes that an objective leaves free, such as those that have no weight."""

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import envelope


def filled(graph: Graph, x: Array, is_determined: Array, box: tuple[Array, Array] | None) -> Array:
    """Gives each free node the greatest determined value below it, or else the least above it.

    A node that is related to no determined one takes the least determined value of all. `box` holds
    each node's bounds, with all that the order implies.
    """
    raised = envelope(graph, jnp.where(is_determined, x, -jnp.inf), above=True)
    values = envelope(graph, jnp.where(raised > -jnp.inf, raised, jnp.inf))
    if not graph.is_total:
        values = envelope(graph, jnp.where(values == jnp.inf, values.min(), values), above=True)
    return values if box is None else jnp.clip(values, *box)


def _sources(label: Array, x: Array, is_held: Array) -> Array:
    """For each node of a `filled` fit, the node whose derivative it has.

    A block moves as one if any node of it is held, by the objective or by a bound. Any other block
    has copied its value from elsewhere, and no edge shows from where, so that is found by value.
    """
    nodes = jnp.arange(len(x), dtype=jnp.int32)
    is_held = jax.ops.segment_max(is_held, label, len(x))[label]
    held, sorter = jax.lax.sort_key_val(jnp.where(is_held, x, jnp.inf), nodes)
    match = jnp.take(sorter, jnp.searchsorted(held, x), mode="clip")
    return jnp.where(~is_held & (x[match] == x), match, nodes)


@jax.custom_jvp
def _following(label: Array, x: Array, is_held: Array) -> Array:
    return x


@_following.defjvp
def _following_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    label, x, is_held = primals
    return _following(*primals), tangents[1][_sources(label, jax.lax.stop_gradient(x), is_held)]


def following(graph: Graph, label: Array, x: Array, is_held: Array) -> Array:
    """The same `filled` values, each with the derivative of the value that it copied.

    `label` marks the blocks of `x`.
    """
    # On a chain, a free node always shares a block with that value.
    return x if graph.is_total else _following(label, x, is_held)

"""Walks over an order's graph, in JAX."""

import jax.numpy as jnp
from jax import Array

from isojax._src.core.numerics.loops import fused, get, indices, put, running, scan, while_loop
from isojax._src.core.orders.order import Graph


def link(graph: Graph, step: Array) -> tuple[Array, Array]:
    """The node at this step of a forest's walk from the leaves to the roots, and its parent."""
    if graph.kind == "chain":
        return step, jnp.minimum(step + 1, graph.size - 1)
    node = get(graph.visit, step)
    return node, get(graph.parent, node)


def in_walk(graph: Graph, owner: Array | None) -> tuple[Array | None, Array | None]:
    """The entries in the sequence of a forest's walk, and the step at which each is visited.

    None stands for the identity in either result.
    """
    if graph.kind == "chain":
        return None, owner
    if owner is None:
        return graph.visit, None
    step = jnp.zeros_like(graph.visit).at[graph.visit].set(indices(graph.size))[owner]
    sequence = jnp.argsort(step, stable=True).astype(jnp.int32)
    return sequence, step[sequence]


def components(graph: Graph, joined: Array | None = None) -> Array:
    """Labels each node by the first node of its component, along the `joined` edges or all."""
    nodes = indices(graph.size)
    joined = jnp.ones(graph.num_edges, bool) if joined is None else joined
    if graph.kind == "chain":
        return running(jnp.maximum, jnp.where(jnp.pad(joined, (1, 0)), 0, nodes))
    upper, lower = graph.edges()
    upper = jnp.where(joined, upper, lower)

    def merge(label: Array) -> Array:
        # Each root hooks onto the first root next to it, and then the trees are flattened.
        one, other = label[upper], label[lower]
        label = label.at[jnp.maximum(one, other)].min(jnp.minimum(one, other))
        return while_loop(lambda up: (up[up] != up).any(), lambda up: up[up], label)

    return while_loop(lambda label: (label[upper] != label[lower]).any(), merge, nodes)


def blocks(graph: Graph, x: Array) -> Array:
    """Labels the blocks of a fit: the components of nodes that have the very same value."""
    return components(graph, jnp.equal(*graph.at_edges(x)))


@fused
def _raise_along(values: Array, upper: Array, lower: Array) -> Array:
    """Raises each node to the greatest value below it.

    One pass over the edges is enough, as they are sorted by their upper ends. Those of a grid are
    sorted so within each axis, which is enough too.
    """

    def visit(values: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
        high, low = edge
        return put(values, high, jnp.maximum(get(values, high), get(values, low))), None

    return scan(visit, values, (upper, lower))[0]


def envelope(graph: Graph, values: Array, *, above: bool = False) -> Array:
    """The greatest ordered values that are nowhere above these; or with `above`, the least above.

    The leading axis of `values` is that of the nodes.
    """
    if graph.is_total:
        return running(jnp.maximum if above else jnp.minimum, values, reverse=not above)
    if not graph.num_edges or not graph.binds:
        return values
    upper, lower = graph.edges()
    if above:
        return _raise_along(values, upper, lower)
    return -_raise_along(-values, lower[::-1], upper[::-1])

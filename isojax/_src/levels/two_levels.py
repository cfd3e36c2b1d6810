"""The two-level problem: split each group of nodes into a lower and an upper set."""

from typing import Any

import chex
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.levels import min_cut as _cut
from isojax._src.levels.smooth_dp import link
from isojax._src.numerics.loops import for_loop, get, put, running, scan, while_loop
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph


def _positive(x: Array) -> Array:
    return lax.select(x > 0, x, jnp.zeros_like(x))


@fused
def _on_chain(cost: Array, group: Array) -> Array:
    """`_on_forest` with no indexing."""

    def gather(state: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[Any, Array]:
        balance = node[0] - jnp.where(node[1] == state[1], state[0], 0)
        return (_positive(-balance), node[1]), balance < 0

    def decide(above: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[Any, Array]:
        rises = node[0] & (above[0] | (node[1] != above[1]))
        return (rises, node[1]), rises

    _, gains = scan(gather, (jnp.zeros((), cost.dtype), group[0]), (cost, group), unroll=4)
    return scan(decide, (jnp.array(True), group[-1]), (gains, group), reverse=True, unroll=4)[1]


@fused
def _on_forest(graph: Graph, cost: Array, group: Array) -> Array:
    def joined(node: Array, parent: Array) -> Array:
        return (node != parent) & (get(group, node) == get(group, parent))

    def gather(step: Array, cost: Array) -> Array:
        # When a parent rises, it frees a child below it to gain, and makes one above it pay.
        node, parent = link(graph, step)
        own = get(cost, node)
        passed = lax.select(parent > node, -_positive(-own), _positive(own))
        return put(cost, parent, get(cost, parent) + jnp.where(joined(node, parent), passed, 0))

    cost = for_loop(0, graph.size, gather, cost)

    def decide(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, given = state
        node, parent = link(graph, graph.size - 1 - step)
        forced = joined(node, parent) & (given != (parent > node))
        chosen = put(chosen, node, lax.select(forced, given, get(cost, node) < 0))
        return chosen, get(chosen, link(graph, graph.size - 2 - step)[1])

    return for_loop(0, graph.size, decide, (jnp.zeros(graph.size, bool), jnp.array(False)))[0]


@fused
def _on_lattice(graph: Graph, cost: Array, group: Array) -> Array:
    """A group is a band between two staircases, and its upper set lies beyond a third.

    That is a dynamic program over rows. It is kept in differences: a node's gain goes first to
    the unpaid cost on its right, and the rest to the next row.
    """
    width, size = graph.columns, graph.size

    def joined(node: Array, other: Array) -> Array:
        return (other >= 0) & (other < size) & (get(group, node) == get(group, other))

    def gather_row(row: Array, balance: Array) -> Array:
        def gather(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            balance, right = state
            node = (row + 1) * width - 1 - step
            gain = jnp.where(joined(node, node - width), _positive(-get(balance, node - width)), 0)
            unpaid = jnp.where(joined(node, node + 1), _positive(right), 0)
            balance = put(balance, node, get(balance, node) - gain + unpaid)
            return balance, get(balance, node)

        return for_loop(0, width, gather, (balance, jnp.zeros((), cost.dtype)))[0]

    balance = for_loop(0, size // width, gather_row, cost)

    def decide_row(step: Array, chosen: Array) -> Array:
        def decide(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen, left = state
            node = size - (step + 1) * width + column
            allowed = get(chosen, node + width) | ~joined(node, node + width)
            rises = (left & joined(node, node - 1)) | (allowed & (get(balance, node) < 0))
            chosen = put(chosen, node, rises)
            return chosen, get(chosen, node)

        return for_loop(0, width, decide, (chosen, jnp.array(False)))[0]

    return for_loop(0, size // width, decide_row, jnp.zeros(size, bool))


def choose(graph: Graph, cost: Array, group: Array) -> Array:
    """The least set of least total cost that is closed upwards within each group.

    The groups must be the level sets of some function that respects the order, or lie in
    separate copies of the graph.
    """
    chex.assert_shape([cost, group], (graph.size,))
    if graph.kind == "chain":
        return _on_chain(cost, group)
    if graph.kind == "forest":
        return _on_forest(graph.without_edges(), cost, group)
    if graph.kind == "lattice":
        return _on_lattice(graph.without_edges(), cost, group)
    return _cut.choose_upper_set(graph, cost, group)


def components(graph: Graph, joined: Array) -> Array:
    """For each node, the first node that the `joined` edges connect it to."""
    nodes = jnp.arange(graph.size, dtype=jnp.int32)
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

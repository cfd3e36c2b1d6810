"""The two-level problem: split each group of nodes into a lower and an upper set."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.levels import min_cut
from isojax._src.numerics.floats import positive
from isojax._src.numerics.loops import for_loop, get, put, scan
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph
from isojax._src.orders.traversal import link

# XLA has a cost for each step of a loop, which this spreads over several nodes.
_UNROLL = 4


class _Neighbour(NamedTuple):
    value: Array
    group: Array


@fused
def _on_chain(cost: Array, group: Array) -> Array:
    """The dynamic program of `_on_forest` for a chain, which needs no indexing."""

    def gather(below: _Neighbour, node: _Neighbour) -> tuple[_Neighbour, Array]:
        net_slope = node.value - jnp.where(node.group == below.group, below.value, 0)
        return _Neighbour(positive(-net_slope), node.group), net_slope < 0

    def decide(above: _Neighbour, node: _Neighbour) -> tuple[_Neighbour, Array]:
        is_above = node.value & (above.value | (node.group != above.group))
        return _Neighbour(is_above, node.group), is_above

    nothing, top = (
        _Neighbour(jnp.zeros((), cost.dtype), group[0]),
        _Neighbour(jnp.array(True), group[-1]),
    )
    _, gains = scan(gather, nothing, _Neighbour(cost, group), unroll=_UNROLL)
    return scan(decide, top, _Neighbour(gains, group), reverse=True, unroll=_UNROLL)[1]


@fused
def _on_forest(graph: Graph, cost: Array, group: Array) -> Array:
    """A dynamic program from the leaves to the roots, and back.

    Each node's cost becomes what it costs to put that node in the upper set, given the best choices
    in its subtree.
    """

    def joined(node: Array, parent: Array) -> Array:
        return (node != parent) & (get(group, node) == get(group, parent))

    def gather(step: Array, cost: Array) -> Array:
        # A parent in the upper set allows a child below it to join, if that gains anything. It
        # forces a child above it to join, whatever that costs.
        node, parent = link(graph, step)
        own = get(cost, node)
        passed = lax.select(parent > node, -positive(-own), positive(own))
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
    """A dynamic program over the rows of a two-dimensional grid.

    A group is a band between two staircases, and its upper set lies beyond a third. The program
    keeps differences of costs. What a node gains by being in the upper set first pays for the nodes
    on its right, which must then be in the set too. The rest of the gain is passed to the next row.
    """
    width, size = graph.columns, graph.size

    def joined(node: Array, other: Array) -> Array:
        return (other >= 0) & (other < size) & (get(group, node) == get(group, other))

    def beside(node: Array, row: Array, side: int) -> Array:
        """The node that it meets in the next row or the one before, or -1 if there is none."""
        if graph.slant is None:
            return node + side * width
        column = node - row * width + side * get(graph.slant, row + max(side, 0))
        return jnp.where((column >= 0) & (column < width), (row + side) * width + column, -1)

    def gather_row(row: Array, net_slope: Array) -> Array:
        def gather(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            net_slope, right = state
            node = (row + 1) * width - 1 - step
            below = beside(node, row, -1)
            gain = jnp.where(joined(node, below), positive(-get(net_slope, below)), 0)
            unpaid = jnp.where(joined(node, node + 1), positive(right), 0)
            net_slope = put(net_slope, node, get(net_slope, node) - gain + unpaid)
            return net_slope, get(net_slope, node)

        return for_loop(0, width, gather, (net_slope, jnp.zeros((), cost.dtype)))[0]

    net_slope = for_loop(0, size // width, gather_row, cost)

    def decide_row(step: Array, chosen: Array) -> Array:
        def decide(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen, left = state
            node = size - (step + 1) * width + column
            above = beside(node, size // width - 1 - step, 1)
            allowed = get(chosen, above) | ~joined(node, above)
            is_above = (left & joined(node, node - 1)) | (allowed & (get(net_slope, node) < 0))
            chosen = put(chosen, node, is_above)
            return chosen, get(chosen, node)

        return for_loop(0, width, decide, (chosen, jnp.array(False)))[0]

    return for_loop(0, size // width, decide_row, jnp.zeros(size, bool))


def upper_set(graph: Graph, cost: Array, group: Array) -> Array:
    """The least set of least total cost that is closed upwards within each group.

    The groups must be the level sets of some function that respects the order, or lie in
    separate copies of the graph.
    """
    chex.assert_shape([cost, group], (graph.size,))
    if graph.kind == "chain":
        return _on_chain(cost, group)
    if graph.kind == "forest":
        return _on_forest(graph.walk(), cost, group)
    if graph.kind == "lattice":
        return _on_lattice(graph.walk(), cost, group)
    return min_cut.choose_upper_set(graph, cost, group)

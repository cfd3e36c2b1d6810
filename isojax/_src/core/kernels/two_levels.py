"""The two-level problem: split each group of nodes into a lower and an upper set."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from isojax._src.core.kernels import host_cuts, scans
from isojax._src.core.kernels.edge_costs import Kink
from isojax._src.core.numerics.callbacks import on_host
from isojax._src.core.numerics.floats import greater, lesser, positive
from isojax._src.core.numerics.loops import LONG, as_int, for_loop, fused, get, indices, put, scan
from isojax._src.core.numerics.platforms import in_vector_code
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import link


class _Limits(NamedTuple):
    """What the edge to its parent does to each node of a forest.

    The node's net slope is what it costs to put it in the upper set, given the best choices in its
    subtree. Clipped to these limits, that is its message. The node is in the upper set if its net
    slope is below `low`; or if that is below `high`, and its parent is in the set.
    """

    low: Array
    high: Array


def _limits(graph: Graph, group: Array, kink: Kink | None, dtype: DTypeLike) -> _Limits:
    upper, lower = graph.at_edges(group)
    if kink is None:
        low = jnp.where(upper == lower, -jnp.inf, jnp.zeros((), dtype))
        high = jnp.zeros_like(low)
    else:
        # An edge between two groups has a known sign, and so sends a constant message.
        rise, fall = kink.with_order(graph)
        low, high = jnp.where(upper > lower, rise, -fall), jnp.where(upper < lower, -fall, rise)
    low, high = graph.at_children(low), graph.at_children(high)
    if graph.kind == "chain":
        return _Limits(low, high)
    is_lower = graph.parent > indices(graph.size)
    return _Limits(jnp.where(is_lower, low, -high), jnp.where(is_lower, high, -low))


@fused
def _on_chain(cost: Array, limits: _Limits) -> Array:
    """The dynamic program of `_on_forest` for a chain, which needs no indexing.

    A step is so short that the loop's own overhead matters, so the steps of a long chain are
    unrolled. A short chain would not repay the longer compilation.
    """

    def gather(message: Array, node: tuple[Array, _Limits]) -> tuple[Array, Array]:
        own, (low, high) = node
        net_slope = own + message
        limits_above = as_int(net_slope < low) + as_int(net_slope < high)
        return greater(lesser(net_slope, high), low), limits_above.astype(jnp.int8)

    def decide(parent_is_in: Array, limits_above: Array) -> tuple[Array, Array]:
        return (limits_above + parent_is_in.astype(jnp.int8) >= 2,) * 2

    unroll = 4 if len(cost) >= LONG else 1
    _, counts = scan(gather, jnp.zeros((), cost.dtype), (cost, limits), unroll=unroll)
    return scan(decide, jnp.array(False), counts, reverse=True, unroll=unroll)[1]


@fused
def _on_forest(graph: Graph, cost: Array, limits: _Limits) -> Array:
    """A dynamic program from the leaves to the roots, and back."""

    def gather(step: Array, net_slope: Array) -> Array:
        node, parent = link(graph, step)
        low, high = (get(limit, node) for limit in limits)
        message = greater(lesser(get(net_slope, node), high), low)
        return put(net_slope, parent, get(net_slope, parent) + message)

    net_slope = for_loop(0, graph.size, gather, cost)

    def decide(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, parent_is_in = state
        node, _ = link(graph, graph.size - 1 - step)
        limit = lax.select(parent_is_in, get(limits.high, node), get(limits.low, node))
        chosen = put(chosen, node, get(net_slope, node) < limit)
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
        """The neighbour of `node` in the next row or the one before, or -1 if there is none."""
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


def _by_cut(graph: Graph, cost: Array, group: Array, kink: Kink | None) -> Array:
    upper, lower = graph.edges()
    joined = (group[upper] == group[lower]) & (upper != lower)
    if kink is not None:
        cost, kink = cost + kink.pull(graph, group), kink.with_order(graph)
    return on_host(host_cuts.choose_upper_set, cost < 0, cost, joined, graph.listed(), kink)


def needs_cuts(graph: Graph, kink: Kink | None) -> bool:
    """Whether `upper_set` calls the host."""
    if graph.is_forest:
        return False
    return kink is not None or (graph.kind == "dag" and graph.binds)


def upper_set(graph: Graph, cost: Array, group: Array, kink: Kink | None = None) -> Array:
    """The least set of least total cost that is closed upwards within each group.

    The groups must be the level sets of some function that respects the order, or lie in
    separate copies of the graph.

    With a `kink`, the cost includes what the kink adds as the set rises by one unit, and of two
    neighbours in different groups, that of the greater group is known to have the greater value.
    """
    chex.assert_shape([cost, group], (graph.size,))
    if needs_cuts(graph, kink):
        return _by_cut(graph, cost, group, kink)
    if not graph.num_edges or (not graph.binds and kink is None):
        return cost < 0
    if graph.kind == "lattice" and in_vector_code():
        assert graph.slant is None
        shape = -1, graph.columns
        return scans.upper_set_of_lattice(cost.reshape(shape), group.reshape(shape)).ravel()
    if graph.kind == "lattice":
        return _on_lattice(graph.walk(), cost, group)
    limits = _limits(graph, group, kink, cost.dtype)
    if graph.kind == "chain" and in_vector_code():
        return scans.upper_set_of_chain(cost, *limits)
    if graph.kind == "chain":
        return _on_chain(cost, limits)
    return _on_forest(graph.walk(), cost, limits)

"""The dynamic program on a chain or forest whose edges have a penalty.

A node's message to a neighbour at level q is the least, over its own levels p that the order
allows, of `costs[p] + penalty(p, q)`. The penalty is submodular, so the best p rises with q. Divide
and conquer then finds a whole message in O(k log k). For a kink, O(k) is enough.

At a far q the penalty is so large that its rounding hides which p is best. So the search at other
levels is limited by the range of all p that may be best, and not by one of them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.kernels.edge_costs import Edge, EdgeCosts, Kinked, Library
from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.floats import lesser
from isojax._src.core.numerics.loops import for_loop, fused, get, indices, put, scan, while_loop
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import link

# A cost plus a penalty is rounded by less than this many units of the machine epsilon.
_DOUBT = 8
_Found = tuple[Array, Array, Array]


class _DirectedEdge(NamedTuple):
    """An edge in one direction.

    Attributes:
      sender: The row of the node that sends a message.
      receiver: The row of the node that receives it.
      is_upward: Whether the receiver is the upper end.
      binds: Whether the edge is a constraint.
      cost: The penalty, given the level of the upper end and that of the lower.
    """

    sender: Ranges
    receiver: Ranges
    is_upward: Array
    binds: bool
    cost: Callable[[Array, Array], Array]

    @property
    def overlaps(self) -> Array:
        """Whether the two ends have a level in common. If not, the edge constrains nothing."""
        return (self.sender.first <= self.receiver.last) & (self.receiver.first <= self.sender.last)

    def between(self, own: Array, other: Array) -> Array:
        """The penalty, given the level of the sender and that of the receiver."""
        upper, lower = (lax.select(self.is_upward, *ends) for ends in ((other, own), (own, other)))
        return self.cost(upper, lower)

    def allowed(self, level: Array) -> tuple[Array, Array]:
        """The sender's first and last level, when the receiver is at this one."""
        own = self.sender
        if not self.binds:
            return own.first, own.last
        limit = jnp.clip(level, own.first, own.last)
        first = jnp.where(self.overlaps & ~self.is_upward, limit, own.first)
        return first, jnp.where(self.overlaps & self.is_upward, limit, own.last)


class _Least(NamedTuple):
    """The least cost, its first level, and the range of levels that rounding leaves in doubt."""

    cost: Array
    level: Array
    low: Array
    high: Array


class _Work(NamedTuple):
    """The costs of every row, and one message with the range of best levels for each entry."""

    costs: Array
    message: Array
    low: Array
    high: Array


def _least(
    costs: Array, row: Ranges, span: tuple[Array, Array], extra: Callable[[Array], Array | int]
) -> _Least:
    """The least level in `span` that minimizes its cost plus `extra(level)`."""
    first, last = span

    def visit(level: Array, best: _Least) -> _Least:
        cost = get(costs, row.offset + level) + extra(level)
        doubt = _DOUBT * jnp.finfo(cost.dtype).eps * jnp.abs(cost)
        return _Least(
            lesser(cost, best.cost),
            lax.select(cost < best.cost, level, best.level),
            lax.select(cost + doubt < best.cost, level, best.low),
            lax.select(cost - doubt < best.cost, level, best.high),
        )

    # If every cost is infinite, nothing is learnt of the best levels for the neighbours.
    none = _Least(jnp.array(jnp.inf, costs.dtype), first, first, last)
    return for_loop(first, last + 1, visit, none)


def _compose(work: _Work, edge: _DirectedEdge) -> _Work:
    """Fills in the message along an edge.

    It takes the receiver's levels at ever shorter strides. The search for each lies between the
    answers at its two neighbours, which a longer stride has found.
    """
    costs, count = work.costs, edge.receiver.last - edge.receiver.first + 1
    # Taking off the least cost keeps the sums small, so that they keep the digits that decide.
    least = _least(costs, edge.sender, (edge.sender.first, edge.sender.last), lambda _: 0).cost
    least = jnp.where(least < jnp.inf, least, 0)

    def search(stride: Array, step: Array, found: _Found) -> _Found:
        (message, lows, highs), index = found, (2 * step + 1) * stride - 1
        level = edge.receiver.first + index
        low, high = edge.allowed(level)
        low = jnp.where(step > 0, jnp.maximum(low, get(lows, index - stride)), low)
        has_next = index + stride < count
        high = jnp.where(has_next, jnp.minimum(high, get(highs, index + stride)), high)
        best = _least(costs, edge.sender, (low, high), lambda own: edge.between(own, level))
        message = put(message, index, best.cost - least)
        return message, put(lows, index, best.low), put(highs, index, best.high)

    def sweep(halvings: Array, found: _Found) -> _Found:
        stride = 1 << (bits - 1 - halvings)
        return for_loop(0, (count // stride + 1) // 2, functools.partial(search, stride), found)

    bits = 32 - lax.clz(count)
    return _Work(costs, *for_loop(0, bits, sweep, (work.message, work.low, work.high)))


def _across(table: Array, cell: Array, weight: Array) -> Array:
    """The weight times the width of a cell. The order binds even across a cell of no width."""
    return jnp.where(weight < jnp.inf, weight * (get(table, cell + 1) - get(table, cell)), jnp.inf)


def _pass_kink(work: _Work, edge: _DirectedEdge, kinked: Kinked, number: Array) -> _Work:
    """Adds the message of a kink to the receiver's costs, in O(k).

    At the sender's own levels the message is two running minima, one from each side, each of which
    pays for the cells that it crosses. Beyond those levels it is straight.
    """
    (own, other), table = edge[:2], kinked.table
    rise, fall = (get(weight, number) for weight in kinked.kink)
    fall = jnp.full_like(fall, jnp.inf) if edge.binds else fall
    above, below = jnp.where(edge.is_upward, rise, fall), jnp.where(edge.is_upward, fall, rise)
    count, infinity = own.last - own.first + 1, jnp.full_like(rise, jnp.inf)

    def upwards(index: Array, state: _Found) -> _Found:
        (message, running, least), cost = state, get(work.costs, own.offset + own.first + index)
        running = lesser(cost, running + _across(table, own.first + index - 1, above))
        return put(message, index, running), running, lesser(cost, least)

    message, _, least = for_loop(0, count, upwards, (work.message, infinity, infinity))
    least = jnp.where(least < jnp.inf, least, 0)

    def downwards(back: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (message, running), index = state, count - 1 - back
        reached = running + _across(table, own.first + index, below)
        message = put(message, index, lesser(get(message, index) - least, reached))
        return message, get(message, index)

    message, _ = for_loop(0, count, downwards, (message, infinity))
    # Ranges that do not overlap may lie in different runs of the table, and are compared by value.
    side = jnp.where(get(table, own.last) <= get(table, other.first), own.last, own.first)
    first, last = (jnp.where(edge.overlaps, end, side) for end in (own.first, own.last))

    def add(level: Array, costs: Array) -> Array:
        nearest, index = jnp.clip(level, first, last), other.offset + level
        distance = get(table, level) - get(table, nearest)
        straight = jnp.where(distance > 0, above, -below) * distance
        cost = get(message, nearest - own.first) + jnp.where(distance == 0, 0, straight)
        return put(costs, index, get(costs, index) + cost)

    costs = for_loop(other.first, other.last + 1, add, work.costs)
    return work._replace(costs=costs, message=message)


def _add(costs: Array, row: Ranges, message: Array) -> Array:
    def add(level: Array, costs: Array) -> Array:
        index = row.offset + level
        return put(costs, index, get(costs, index) + get(message, level - row.first))

    return for_loop(row.first, row.last + 1, add, costs)


class _Tree(NamedTuple):
    """The forest, each node's row, the number of the edge to its parent, and the edges' costs."""

    graph: Graph
    rows: Ranges
    via: Array
    edge_costs: EdgeCosts


def _tree(graph: Graph, rows: Ranges, edge_costs: EdgeCosts) -> _Tree:
    return _Tree(graph.walk(), rows, graph.at_children(indices(graph.num_edges)), edge_costs)


def _to_parent(tree: _Tree, step: Array) -> tuple[_DirectedEdge, Array, Array]:
    """The edge from the node at this step to its parent, the node, and whether it is a root.

    The receiver of a root has no level, and so constrains nothing.
    """
    node, parent = link(tree.graph, step)
    receiver = tree.rows.of(parent)
    receiver = receiver._replace(last=jnp.where(node == parent, receiver.first - 1, receiver.last))
    ends = Edge(get(tree.via, node), jnp.maximum(node, parent), jnp.minimum(node, parent))
    cost = tree.edge_costs.of(ends, Library(jnp, get))
    is_upward = jnp.array(True) if tree.graph.kind == "chain" else parent >= node
    edge = _DirectedEdge(tree.rows.of(node), receiver, is_upward, tree.graph.binds, cost)
    return edge, node, node == parent


@functools.partial(fused, in_place=0)
def _solve(work: _Work, tree: _Tree) -> tuple[_Work, Array]:
    graph = tree.graph

    def gather(step: Array, work: _Work) -> _Work:
        edge, node, _ = _to_parent(tree, step)
        if isinstance(tree.edge_costs, Kinked) and tree.edge_costs.table.ndim == 1:
            return _pass_kink(work, edge, tree.edge_costs, get(tree.via, node))
        work = _compose(work, edge)
        return work._replace(costs=_add(work.costs, edge.receiver, work.message))

    work = for_loop(0, graph.size, gather, work)

    def decide(back: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (levels, given), step = state, graph.size - 1 - back
        edge, node, is_root = _to_parent(tree, step)
        span = edge.allowed(given)

        def extra(own: Array) -> Array:
            return jnp.where(is_root, 0, edge.between(own, given))

        levels = put(levels, node, _least(work.costs, edge.sender, span, extra).level)
        return levels, get(levels, link(graph, step - 1)[1])

    start = jnp.zeros_like(tree.rows.first), jnp.int32(0)
    return work, for_loop(0, graph.size, decide, start)[0]


@functools.partial(fused, in_place=0)
def _spread(work: _Work, tree: _Tree) -> _Work:
    def pass_down(back: Array, work: _Work) -> _Work:
        edge, _, is_root = _to_parent(tree, tree.graph.size - 1 - back)
        child, above = edge.sender, edge.receiver
        # The parent's costs without this child's message go into the spare row at the end.
        work = _compose(work, edge)
        spare = above._replace(offset=len(work.costs) - len(work.message) - above.first)

        def rest(level: Array, costs: Array) -> Array:
            own = get(costs, above.offset + level) - get(work.message, level - above.first)
            return put(costs, spare.offset + level, own)

        work = work._replace(costs=for_loop(above.first, above.last + 1, rest, work.costs))
        child = child._replace(last=jnp.where(is_root, child.first - 1, child.last))
        downwards = edge._replace(sender=spare, receiver=child, is_upward=~edge.is_upward)
        work = _compose(work, downwards)
        return work._replace(costs=_add(work.costs, child, work.message))

    return for_loop(0, tree.graph.size, pass_down, work)


def _work_for(costs: Array, width: int) -> _Work:
    levels = jnp.zeros(width, jnp.int32)
    return _Work(costs, jnp.zeros(width, costs.dtype), levels, levels)


def least_levels(
    graph: Graph, rows: Ranges, costs: Array, width: int, edge_costs: EdgeCosts
) -> tuple[Array, Array]:
    """The least feasible levels of least total cost, within rows of at most `width` levels.

    The second result holds the least cost of each node's subtree at each of its levels, up to a
    constant for each node.
    """
    chex.assert_shape(rows, (graph.size,))
    work, levels = _solve(_work_for(costs, width), _tree(graph, rows, edge_costs))
    return levels, work.costs


def marginals(
    graph: Graph, rows: Ranges, subtrees: Array, width: int, edge_costs: EdgeCosts
) -> Array:
    """The least cost of the whole tree at each level of each node, up to a constant for the node.

    `subtrees` is the second result of `least_levels`. Its last `width` entries must be spare.
    """
    return _spread(_work_for(subtrees, width), _tree(graph, rows, edge_costs)).costs


class _LeastCostSearch(NamedTuple):
    """The index of a row's least cost so far, and how far the present cost lies above the least."""

    least: Array
    height: Array


class _Sum(NamedTuple):
    costs: Array
    cost: Array


@functools.partial(fused, in_place=0)
def integrate(buffer: Array, slopes: Array, rows: Ranges, shift: Array) -> Array:
    """Sums the slopes that lie `shift` entries further on into costs, written over `buffer`.

    Each row is summed outwards from its least cost, so that a huge cost cannot swamp the small
    ones.
    """
    zero = jnp.zeros((), buffer.dtype)

    def climb(cell: Array, state: _LeastCostSearch) -> _LeastCostSearch:
        height = state.height + get(slopes, shift + cell)
        return _LeastCostSearch(
            jnp.where(height < 0, cell + 1, state.least), jnp.maximum(height, 0)
        )

    def up(cell: Array, state: _Sum) -> _Sum:
        return _Sum(put(state.costs, cell, state.cost), state.cost + get(slopes, shift + cell))

    def down(negated: Array, state: _Sum) -> _Sum:
        cost = state.cost - get(slopes, shift - negated)
        return _Sum(put(state.costs, -negated, cost), cost)

    def fill(node: Array, costs: Array) -> Array:
        row = rows.of(node)
        start, stop = row.offset + row.first, row.offset + row.last
        least = for_loop(start, stop, climb, _LeastCostSearch(start, zero)).least
        costs = for_loop(least, stop + 1, up, _Sum(costs, zero)).costs
        return for_loop(1 - least, 1 - start, down, _Sum(costs, zero)).costs

    return for_loop(0, len(rows.first), fill, buffer)


@fused
def cheap_levels(costs: Array, rows: Ranges, best: Array, slack: Array) -> tuple[Array, Array]:
    """Each row's first and last level that costs at most `slack` more than its best."""

    def visit(_: None, node: tuple[Ranges, Array]) -> tuple[None, tuple[Array, Array]]:
        row, level = node
        limit = get(costs, row.offset + level) + slack

        def is_dear(p: Array) -> Array:
            return (p != level) & (get(costs, row.offset + p) > limit)

        first = while_loop(is_dear, lambda p: p + 1, row.first)
        return None, (first, while_loop(is_dear, lambda p: p - 1, row.last))

    return scan(visit, None, (rows, best))[1]

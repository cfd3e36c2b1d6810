"""The dynamic program on a chain or forest whose edges have a penalty.

A node's message to a neighbour at level q is the least, over its own levels p that the order
allows, of `costs[p] + penalty(p, q)`. The penalty is submodular, so the best p rises with q. Divide
and conquer then finds a whole message in O(k log k).

At a far q the penalty is so large that its rounding hides which p is best. So the search at other
levels is limited by the range of all p that may be best, and not by one of them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.levels.ragged_table import Penalty, Rows
from isojax._src.numerics.floats import lesser
from isojax._src.numerics.loops import for_loop, get, put
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph
from isojax._src.orders.traversal import link

# A cost plus a penalty is rounded by less than this many units of the machine epsilon.
_DOUBT = 8
_Found = tuple[Array, Array, Array]


class _Edge(NamedTuple):
    """The rows of a sender and of a receiver, and whether the receiver is the upper end."""

    sender: Rows
    receiver: Rows
    is_upward: Array

    def allowed(self, level: Array) -> tuple[Array, Array]:
        """The sender's first and last level, when the receiver is at this one."""
        own = self.sender
        limit = jnp.clip(level, own.first, own.last)
        return jnp.where(self.is_upward, own.first, limit), jnp.where(
            self.is_upward, limit, own.last
        )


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


def _least(costs: Array, row: Rows, span: tuple[Array, Array], extra: Any) -> _Least:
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

    none = _Least(jnp.array(jnp.inf, costs.dtype), first, first, first)
    return for_loop(first, last + 1, visit, none)


def _compose(work: _Work, edge: _Edge, cost_of: Callable[[Array, Array], Array]) -> _Work:
    """Fills in the message along an edge.

    It takes the receiver's levels at ever shorter strides. The search for each lies between the
    answers at its two neighbours, which a longer stride has found.
    """
    costs, count = work.costs, edge.receiver.last - edge.receiver.first + 1
    # Taking off the least cost keeps the sums small, so that they keep the digits that decide.
    least = _least(costs, edge.sender, (edge.sender.first, edge.sender.last), lambda _: 0).cost

    def search(stride: Array, step: Array, found: _Found) -> _Found:
        (message, lows, highs), place = found, (2 * step + 1) * stride - 1
        level = edge.receiver.first + place
        low, high = edge.allowed(level)
        low = jnp.where(step > 0, jnp.maximum(low, get(lows, place - stride)), low)
        high = jnp.where(
            place + stride < count, jnp.minimum(high, get(highs, place + stride)), high
        )
        best = _least(costs, edge.sender, (low, high), lambda own: cost_of(own, level))
        message = put(message, place, best.cost - least)
        return message, put(lows, place, best.low), put(highs, place, best.high)

    def sweep(halvings: Array, found: _Found) -> _Found:
        stride = 1 << (bits - 1 - halvings)
        return for_loop(0, (count // stride + 1) // 2, functools.partial(search, stride), found)

    bits = 32 - lax.clz(count)
    return _Work(costs, *for_loop(0, bits, sweep, (work.message, work.low, work.high)))


def _add(costs: Array, row: Rows, message: Array, sign: int) -> Array:
    def add(level: Array, costs: Array) -> Array:
        place = row.offset + level
        return put(costs, place, get(costs, place) + sign * get(message, level - row.first))

    return for_loop(row.first, row.last + 1, add, costs)


def _to_parent(graph: Graph, rows: Rows, step: Array) -> tuple[_Edge, Any]:
    """The edge from the node at this step to its parent, and both nodes. A root's edge is empty."""
    node, parent = link(graph, step)
    receiver = rows.of(parent)
    receiver = receiver._replace(last=jnp.where(node == parent, receiver.first - 1, receiver.last))
    return _Edge(rows.of(node), receiver, parent > node), (node, parent)


@functools.partial(fused, in_place=0)
def _solve(work: _Work, graph: Graph, rows: Rows, penalty: Penalty) -> tuple[_Work, Array]:
    def gather(step: Array, work: _Work) -> _Work:
        edge, ends = _to_parent(graph, rows, step)
        work = _compose(work, edge, penalty.between(*ends))
        return work._replace(costs=_add(work.costs, edge.receiver, work.message, 1))

    work = for_loop(0, graph.size, gather, work)

    def decide(back: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (levels, given), step = state, graph.size - 1 - back
        edge, (node, parent) = _to_parent(graph, rows, step)
        # A root is taken to be above a parent at its first level, which binds nothing.
        span = edge.allowed(lax.select(node == parent, edge.sender.first, given))

        def extra(own: Array) -> Array:
            return penalty.between(node, parent)(own, lax.select(node == parent, own, given))

        levels = put(levels, node, _least(work.costs, edge.sender, span, extra).level)
        return levels, get(levels, link(graph, step - 1)[1])

    return work, for_loop(0, graph.size, decide, (jnp.zeros_like(rows.first), jnp.int32(0)))[0]


@functools.partial(fused, in_place=0)
def _spread(work: _Work, graph: Graph, rows: Rows, penalty: Penalty) -> _Work:
    def pass_down(back: Array, work: _Work) -> _Work:
        edge, (node, parent) = _to_parent(graph, rows, graph.size - 1 - back)
        child, above = edge.sender, edge.receiver
        # The parent's costs without this child's message go into the spare row at the end.
        work = _compose(work, edge, penalty.between(node, parent))
        spare = above._replace(offset=len(work.costs) - len(work.message) - above.first)

        def rest(level: Array, costs: Array) -> Array:
            own = get(costs, above.offset + level) - get(work.message, level - above.first)
            return put(costs, spare.offset + level, own)

        work = work._replace(costs=for_loop(above.first, above.last + 1, rest, work.costs))
        child = child._replace(last=jnp.where(node == parent, child.first - 1, child.last))
        work = _compose(work, _Edge(spare, child, ~edge.is_upward), penalty.between(parent, node))
        return work._replace(costs=_add(work.costs, child, work.message, 1))

    return for_loop(0, graph.size, pass_down, work)


def _work_for(costs: Array, width: int) -> _Work:
    levels = jnp.zeros(width, jnp.int32)
    return _Work(costs, jnp.zeros(width, costs.dtype), levels, levels)


def least_levels(
    graph: Graph, rows: Rows, costs: Array, width: int, penalty: Penalty
) -> tuple[Array, Array]:
    """The least ordered levels of least total cost, within rows of at most `width` levels.

    The second result holds the least cost of each node's subtree at each of its levels, up to a
    constant for each node.
    """
    chex.assert_shape(rows, (graph.size,))
    work, levels = _solve(_work_for(costs, width), graph.walk(), rows, penalty)
    return levels, work.costs


def marginals(graph: Graph, rows: Rows, subtrees: Array, width: int, penalty: Penalty) -> Array:
    """The least cost of the whole tree at each level of each node, up to a constant for the node.

    `subtrees` is the second result of `least_levels`. Its last `width` places must be spare.
    """
    return _spread(_work_for(subtrees, width), graph.walk(), rows, penalty).costs

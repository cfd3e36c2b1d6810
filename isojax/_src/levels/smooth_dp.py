"""The dynamic program that chooses ordered levels on a chain or a forest."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from isojax._src.levels.ragged_table import Penalty, Rows
from isojax._src.numerics.loops import for_loop, get, put, while_loop
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph


def link(graph: Graph, step: Array) -> tuple[Array, Array]:
    """The node at this step of the walk from the leaves to the roots, and its parent."""
    if graph.kind == "chain":
        return step, jnp.minimum(step + 1, graph.size - 1)
    node = get(graph.visit, step)
    return node, get(graph.parent, node)


def _overlap(one: Rows, other: Rows) -> Array:
    return (one.first <= other.last) & (other.first <= one.last)


def _allowed(child: Rows, parent: Rows, above: Array, level: Array) -> tuple[Array, Array]:
    """The child's range of levels when its parent, `above` it or below, is at `level`."""
    binds = _overlap(child, parent)
    return (
        jnp.where(binds & ~above, jnp.maximum(child.first, level), child.first),
        jnp.where(binds & above, jnp.minimum(child.last, level), child.last),
    )


def _edge_cost(penalty: Penalty | None, one: Array, other: Array) -> Any:
    if penalty is None:
        return 0
    difference = get(penalty.table, one) - get(penalty.table, other)
    return penalty.smoothness / 2 * difference * difference


def _argmin(costs: Array, row: Rows, span: tuple[Array, Array], extra: Any) -> Array:
    """The least level in `span` that minimizes its cost plus `extra(level)`."""

    def visit(level: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        cost = get(costs, row.offset + level) + extra(level)
        return lax.select(cost < best[0], cost, best[0]), lax.select(cost < best[0], level, best[1])

    return for_loop(span[0], span[1] + 1, visit, (jnp.array(jnp.inf, costs.dtype), span[0]))[1]


def _send(
    costs: Array, scratch: Array, child: Rows, parent: Rows, above: Array
) -> tuple[Array, Array]:
    """Adds to each of the parent's levels the least cost of the child's subtree."""
    span = child.last - child.first
    sends = _overlap(child, parent) & (child.offset + child.first != parent.offset + parent.first)

    def accumulate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        place = lax.select(above, step, span - step)
        cost = get(costs, child.offset + child.first + place)
        least = lax.select(cost < state[1], cost, state[1])
        return put(state[0], place, least), least

    start = scratch, jnp.array(jnp.inf, costs.dtype)
    scratch, least = for_loop(0, jnp.where(sends, span + 1, 0), accumulate, start)

    def add(level: Array, costs: Array) -> Array:
        # Without the least cost, sums stay small, and keep the digits that decide.
        extra = get(scratch, jnp.minimum(level - child.first, span)) - least
        return put(costs, parent.offset + level, get(costs, parent.offset + level) + extra)

    return for_loop(parent.first, jnp.where(sends, parent.last + 1, 0), add, costs), scratch


def _send_smooth(
    costs: Array, choice: Array, child: Rows, parent: Rows, above: Array, penalty: Penalty
) -> tuple[Array, Array]:
    """`_send` with a penalty, in O(k log k).

    The child's best level rises with the parent's, so each search can be confined between the
    answers of two neighbours, which are found first by halving a stride.
    """
    is_root = child.offset + child.first == parent.offset + parent.first
    count = jnp.where(is_root, 0, parent.last - parent.first + 1)

    def search(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        choice, stride = state
        place = (2 * step + 1) * stride - 1
        level = parent.first + place
        low, high = _allowed(child, parent, above, level)
        low = jnp.where(step > 0, jnp.maximum(low, get(choice, place - stride)), low)
        high = jnp.where(
            place + stride < count, jnp.minimum(high, get(choice, place + stride)), high
        )
        best = _argmin(costs, child, (low, high), lambda own: _edge_cost(penalty, own, level))
        return put(choice, place, best), stride

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        choice, stride = for_loop(0, (count // state[1] + 1) // 2, search, state)
        return choice, stride // 2

    stride = jnp.where(is_root, 0, 1 << (31 - lax.clz(count)))
    choice, _ = while_loop(lambda state: state[1] > 0, sweep, (choice, stride))
    least = get(costs, child.offset + _argmin(costs, child, child[:2], lambda _: 0))

    def add(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        costs, extra = state
        cell = parent.offset + parent.first + place
        costs = put(costs, cell, get(costs, cell) + extra)
        return costs, message(costs, place + 1)

    def message(costs: Array, place: Array) -> Array:
        own = get(choice, place)
        return (
            get(costs, child.offset + own) - least + _edge_cost(penalty, own, parent.first + place)
        )

    return for_loop(0, count, add, (costs, message(costs, jnp.int32(0))))[0], choice


@functools.partial(fused, in_place=2)
def _solve(graph: Graph, rows: Rows, costs: Array, scratch: Array, penalty: Penalty | None) -> Any:
    row = rows.of

    def gather(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        node, parent = link(graph, step)
        if penalty is None:
            return _send(*state, row(node), row(parent), parent > node)
        return _send_smooth(*state, row(node), row(parent), parent > node, penalty)

    costs, _ = for_loop(0, graph.size, gather, (costs, scratch))

    def decide(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        levels, given = state
        node, parent = link(graph, graph.size - 1 - step)
        # A root is its own parent, at its own first level and below it, which binds nothing.
        given = lax.select(parent == node, row(node).first, given)
        span = _allowed(row(node), row(parent), parent > node, given)

        def edge(own: Array) -> Any:
            return _edge_cost(penalty, own, lax.select(parent == node, own, given))

        levels = put(levels, node, _argmin(costs, row(node), span, edge))
        return levels, get(levels, link(graph, graph.size - 2 - step)[1])

    return for_loop(0, graph.size, decide, (jnp.zeros_like(rows.first), jnp.int32(0)))[0], costs


def choose_levels(
    graph: Graph, rows: Rows, costs: Array, width: int, penalty: Penalty | None
) -> tuple[Array, Array]:
    """The least ordered levels of least total cost, within ranges of at most `width` levels.

    The second result holds, for each node and level, the least cost of its subtree, up to a
    constant for each node.
    """
    scratch = jnp.zeros(width, costs.dtype if penalty is None else jnp.int32)
    return _solve(graph.without_edges(), rows, costs, scratch, penalty)

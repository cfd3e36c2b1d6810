"""The dynamic program on a chain or forest, streamed so that it keeps one bit for each cost.

From the leaves to the roots, with `total[j]` the least cost of a node's subtree at level j:

    total = own costs + the children's messages
    message[j] = min(total[: j + 1])    # below its parent; above it, min(total[j:])
    improves[j] = total[j] < message[j - 1]

On the way back, a node starts at its parent's level and moves to the nearest one that improves.
On a chain, the parent of node i is node i + 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.floats import lesser
from isojax._src.core.numerics.loops import (
    for_loop,
    fused,
    get,
    indices,
    materialized,
    put,
    scan,
    while_loop,
)
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import in_walk, link

# At one bit each, these take a gigabyte.
MAX_STREAMED_COSTS = 2**33
# Costs are made a batch at a time: enough to vectorize, and few enough to stay in the cache.
_BATCH_COSTS = 2**15
# Level `lane * _DEPTH + step` is at `[step, lane]`, so a running minimum goes down all lanes at
# once, and a lane's bits fill one word.
_DEPTH = 16
_TOP_BIT = np.int32(1 << (_DEPTH - 1))


class _Role(NamedTuple):
    """What each row does with its totals. A field is None where a chain has no need of it.

    Attributes:
      closes: Whether this is the last row of its node. If not, the next row takes the same level.
      is_below: Whether the node lies below its parent.
      source: The index, in the stack of messages, of the message that the row reads.
      target: The index in the stack at which the row adds its own message.
    """

    closes: Array | None
    is_below: Array | None = None
    source: Array | None = None
    target: Array | None = None


class _LaneMinima(NamedTuple):
    """Each lane's running minimum, and one bit for each level at which the minimum improved."""

    lowest: Array
    bits: Array


def _lanes(count: int) -> int:
    """Enough lanes for the levels, in whole vectors."""
    lanes = -(-count // _DEPTH)
    return lanes if lanes < 16 else -(-lanes // 8) * 8


@fused
def _minima_before(ends: Array) -> tuple[Array, Array]:
    """The least of all these values, and for each one the least of those before it."""
    infinity = jnp.array(jnp.inf, ends.dtype)
    return scan(lambda least, end: (lesser(end, least), least), infinity, ends)


def _running_minimum(
    totals: Array, closes: Array | None, is_below: Array | None
) -> tuple[Array, Array]:
    """A row's message, less its least, and the bits of the levels at which it improves."""
    # First comes each lane's minimum, and then the minimum of all the lanes before it.
    ends = for_loop(1, _DEPTH, lambda step, least: lesser(get(totals, step), least), totals[0])
    least, before = _minima_before(ends)

    def descend(state: _LaneMinima, total: Array) -> tuple[_LaneMinima, Array]:
        improves = total < state.lowest
        if is_below is not None:
            # The levels are then reversed, and the least of equal ones comes last.
            improves |= (total == state.lowest) & ~is_below
        improves = improves if closes is None else improves | ~closes
        lowest = lax.select(improves, total, state.lowest)
        bits = (state.bits >> 1) | jnp.where(improves, _TOP_BIT, 0)
        # Taking off the least cost keeps the sums small, so that they keep the digits that decide.
        return _LaneMinima(lowest, bits), lowest - least

    last, message = scan(descend, _LaneMinima(before, jnp.zeros(len(before), jnp.int32)), totals)
    return message, last.bits.astype(jnp.uint16)


@fused
def _advance(stack: Array, costs: Array, floors: Array, roles: _Role) -> tuple[Array, Array]:
    """The stack of messages after these rows, and the rows' bits."""

    def row(stack: Array, part: tuple[Array, Array, _Role]) -> tuple[Array, Array]:
        own, floor, role = part
        source, target, is_below = role.source, role.target, role.is_below
        if source is None or target is None or is_below is None:
            message, bits = _running_minimum(stack[0] + (own - floor), role.closes, None)
            return message[None], bits

        def facing(values: Array) -> Array:
            return jnp.where(is_below, values, values[::-1, ::-1])

        stack = put(stack, source, get(stack, source) + (own - floor))
        totals = facing(get(stack, source))
        message, bits = _running_minimum(totals, role.closes, is_below)
        # No message is negative, so this clears the source. The zeros depend on the message so that
        # XLA writes them after the source is read, and need not copy the stack.
        stack = put(stack, source, jnp.where(message < 0, message, 0))
        return put(stack, target, get(stack, target) + facing(message)), bits

    return scan(row, stack, (costs, floors, roles))


def _trace_back(graph: Graph, count: int, improves: Array, closing: Array | None) -> Array:
    """Each node's level. `closing` has the last row of each step, if rows are tied."""
    lanes = _lanes(count)
    top = lanes * _DEPTH - 1

    def decide(back: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (levels, given), step = state, graph.size - 1 - back
        node, parent = link(graph, step)
        row = step if closing is None else get(closing, step)

        def is_beaten(j: Array) -> Array:
            bits = get(improves, row * lanes + j // _DEPTH).astype(jnp.int32)
            return (j > 0) & (row >= 0) & ((bits >> (j % _DEPTH)) & 1 == 0)

        def facing(level: Array) -> Array:
            return jnp.where(parent >= node, level, top - level)

        start = facing(jnp.where(parent == node, count - 1, given))
        level = jnp.minimum(facing(while_loop(is_beaten, lambda j: j - 1, start)), count - 1)
        levels = put(levels, node, level)
        return levels, get(levels, link(graph, step - 1)[1])

    return for_loop(0, graph.size, decide, (jnp.zeros(graph.size, jnp.int32), jnp.int32(0)))[0]


def _roles(graph: Graph, step: Array | None) -> _Role:
    closes = None if step is None else jnp.append(step[1:] != step[:-1], True)
    if graph.kind == "chain":
        return _Role(closes)
    node = graph.visit if step is None else graph.visit[step]
    parent = graph.parent[node]
    # A root's message goes to a spare entry of the stack, which nothing reads.
    target = jnp.where(parent == node, graph.height, graph.light_depth[parent])
    target = target if closes is None else jnp.where(closes, target, graph.light_depth[node])
    return _Role(closes, parent >= node, graph.light_depth[node], target)


def least_levels(
    graph: Graph,
    costs_of: Callable[[PyTree, Array], Array],
    rows: PyTree,
    owner: Array | None,
    count: int,
) -> tuple[Array, Array]:
    """The least ordered levels of least total cost, in O(nk).

    Args:
      graph: A chain or a forest.
      costs_of: Maps a batch of `rows` and some levels to their costs, of shape (batch, levels).
      rows: A pytree of arrays with one leading entry for each row.
      owner: Each row's node, sorted; or None if that is its position.
      count: The number of levels.

    Returns:
      Each node's level, and whether every cost was a number or `+inf`.
    """
    size, lanes = len(jax.tree.leaves(rows)[0]), _lanes(count)
    batches = -(-size // max(_BATCH_COSTS // (lanes * _DEPTH), 1))
    batch = -(-size // batches)
    sequence, step = in_walk(graph, owner)
    rows = rows if sequence is None else jax.tree.map(lambda array: array[sequence], rows)
    # Neither copies of the last level nor rows after the last one can change the answer.
    levels = jnp.minimum(indices(lanes * _DEPTH), count - 1).reshape(lanes, _DEPTH).T.ravel()

    def in_batches(array: Array) -> Array:
        padding = [(0, batches * batch - size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(batches, batch, *array.shape[1:])

    def advance(stack: Array, part: tuple[PyTree, _Role]) -> tuple[Array, tuple[Array, Array]]:
        some_rows, roles = part
        costs = costs_of(some_rows, levels)
        chex.assert_shape(costs, (batch, len(levels)))
        floors = costs.min(axis=-1)
        costs = materialized(costs).reshape(batch, _DEPTH, lanes)
        stack, improves = _advance(stack, costs, floors, roles)
        # A minimum may drop a NaN, so the costs themselves are checked.
        return stack, (improves, (costs > -jnp.inf).all())

    height = 1 if graph.kind == "chain" else graph.height + 1
    stack = jnp.zeros((height, _DEPTH, lanes), jax.eval_shape(costs_of, rows, levels).dtype)
    parts = jax.tree.map(in_batches, (rows, _roles(graph, step)))
    _, (improves, defined) = scan(advance, stack, parts)
    unseen = jnp.full(graph.size, -1, jnp.int32)
    closing = None if step is None else unseen.at[step].max(indices(size))
    trace_back = fused(lambda graph, *arrays: _trace_back(graph, count, *arrays))
    return trace_back(graph.walk(), improves.ravel(), closing), defined.all()

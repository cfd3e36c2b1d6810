"""The dynamic program on a chain, streamed so that it keeps one bit for each cost."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from isojax._src.numerics.floats import lesser
from isojax._src.numerics.loops import for_loop, get, scan, while_loop
from isojax._src.numerics.xla_hints import fused, materialized

MAX_CELLS = 2**33
# Costs are made a block at a time: enough to vectorize, and few enough to stay in the cache.
_BLOCK_CELLS = 2**15
_DEPTH = 16
_TOP_BIT = np.int32(1 << (_DEPTH - 1))


def above_least(costs: Array) -> Array:
    """Costs less each row's least, whose size would otherwise swamp the other rows' digits."""
    least = costs.min(axis=-1, keepdims=True)
    return costs - jnp.where(jnp.isfinite(least), least, 0)


def _lanes(count: int) -> int:
    """Enough lanes for the levels, in whole vectors."""
    lanes = -(-count // _DEPTH)
    return lanes if lanes < 16 else -(-lanes // 8) * 8


@fused
def _advance(previous: Array, costs: Array, floors: Array, closes: Array | None) -> Any:
    """The least cost up to each level after these rows, and the levels at which each improves.

    Level `lane * _DEPTH + step` is at `[step, lane]`, so a running minimum goes down all lanes at
    once. A level improves if it is cheaper than all below it; its bit is `step` of the lane's word.
    """
    infinity = jnp.array(jnp.inf, costs.dtype)
    lanes = costs.shape[-1]

    def row(previous: Array, part: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        own, floor, closes = part
        totals = previous + (own - floor)
        ends = for_loop(1, _DEPTH, lambda step, least: lesser(get(totals, step), least), totals[0])
        # Without the least cost so far, sums stay small, and keep the digits that decide.
        least, before = scan(lambda least, end: (lesser(end, least), least), infinity, ends)

        def descend(state: tuple[Array, Array], total: Array) -> tuple[Any, Array]:
            lowest, bits = state
            # Until a node's last row, the next row must take the same level.
            improves = total < lowest if closes is None else (total < lowest) | ~closes
            lowest = lax.select(improves, total, lowest)
            return (lowest, (bits >> 1) | jnp.where(improves, _TOP_BIT, 0)), lowest - least

        (_, bits), previous = scan(descend, (before, jnp.zeros(lanes, jnp.int32)), totals)
        return previous, bits.astype(jnp.uint16)

    return scan(row, previous, (costs, floors, closes))


def _trace_back(improves: Array, size: int, count: int) -> Array:
    lanes = _lanes(count)

    def row(level: Array, i: Array) -> tuple[Array, Array]:
        def is_beaten(j: Array) -> Array:
            bits = get(improves, i * lanes + j // _DEPTH).astype(jnp.int32)
            return (j > 0) & ((bits >> (j % _DEPTH)) & 1 == 0)

        level = while_loop(is_beaten, lambda j: j - 1, level)
        return level, level

    return scan(row, jnp.int32(count - 1), jnp.arange(size, dtype=jnp.int32), reverse=True)[1]


def choose_levels(
    costs_of: Callable[[Any, Array], Array], rows: Any, owner: Array | None, count: int
) -> tuple[Array, Array]:
    """The least non-decreasing levels of least total cost, in O(nk).

    Args:
      costs_of: Maps a block of `rows` and some levels to their costs, of shape (block, levels).
      rows: A pytree of arrays with one leading entry for each row.
      owner: If given, consecutive rows with the same owner take the same level.
      count: The number of levels.

    Returns:
      Each row's level, and whether every cost was a number or `+inf`.
    """
    size, lanes = len(jax.tree.leaves(rows)[0]), _lanes(count)
    blocks = -(-size // max(_BLOCK_CELLS // (lanes * _DEPTH), 1))
    block = -(-size // blocks)
    closes = None if owner is None else jnp.append(owner[1:] != owner[:-1], True)
    # Neither copies of the last level nor rows after the last one can change the answer.
    levels = jnp.minimum(jnp.arange(lanes * _DEPTH), count - 1).reshape(lanes, _DEPTH).T.ravel()

    def in_blocks(array: Array) -> Array:
        padding = [(0, blocks * block - size)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(blocks, block, *array.shape[1:])

    def advance(previous: Array, part: tuple[Any, Array | None]) -> tuple[Array, Any]:
        costs = costs_of(part[0], levels)
        floors = costs.min(axis=-1)
        costs = materialized(costs).reshape(block, _DEPTH, lanes)
        previous, improves = _advance(previous, costs, floors, part[1])
        return previous, (improves, (floors > -jnp.inf).all())

    start = jnp.zeros((_DEPTH, lanes), jax.eval_shape(costs_of, rows, levels).dtype)
    _, (improves, defined) = scan(advance, start, jax.tree.map(in_blocks, (rows, closes)))
    return fused(lambda bits: _trace_back(bits, size, count))(improves.ravel()), defined.all()

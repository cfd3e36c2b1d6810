"""Pool adjacent violators: the weighted L2 projection on a chain."""

from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.numerics.loops import for_loop, get, put, while_loop
from isojax._src.numerics.xla_hints import fused
from isojax._src.projection import prepooling as _runs
from isojax._src.projection.prepooling import Runs


class _Block(NamedTuple):
    """A run of pooled observations."""

    mean: Array
    weight: Array


class _Stack(NamedTuple):
    """The blocks so far. Without weights, `stop` gives each block's weight."""

    mean: Array
    weight: Array | None
    stop: Array
    depth: Array


def _pool(left: _Block, right: _Block) -> _Block:
    weight = left.weight + right.weight
    # A convex combination stays finite where a weighted sum would overflow. Each share has its
    # own division, so that a block of no weight leaves the other's mean as it is.
    total = jnp.where(weight > 0, weight, 1)
    return _Block(left.weight / total * left.mean + right.weight / total * right.mean, weight)


def _fill(arrays: tuple[Array, ...], values: tuple[Array, ...], start: Array, stop: Array) -> Any:
    """Writes a value over a range of each array: by tiles, and then what is left."""

    def write(width: int, state: tuple[Any, Array]) -> tuple[Any, Array]:
        def tile(array: Array, value: Array) -> Array:
            new = jnp.full(width, value)
            return lax.dynamic_update_slice(array, new, [state[1]], allow_negative_indices=False)

        return jax.tree.map(tile, state[0], values), state[1] + width

    width = min(8, len(arrays[0]))
    state = while_loop(lambda s: s[1] + width <= stop, partial(write, width), (arrays, start))
    return while_loop(lambda s: s[1] < stop, partial(write, 1), state)[0]


def pav(y: Array, weights: Array | None, group: Array | None) -> tuple[Array, Array]:
    """The non-decreasing fit, and the number of each entry's block, in O(n).

    Only strict violations are pooled. An entry of zero weight joins the block before it, or the
    one after it if there is none. If `group` is given, the chain is broken wherever it changes.
    """
    chex.assert_rank(y, 1)
    if weights is None and group is None and len(y) >= _runs.MIN_SIZE:
        return _pool_all(_runs.find(y), None, None)
    return _pool_all(y, weights, group)


@fused
def _pool_all(items: Array | Runs, weights: Array | None, group: Array | None) -> Any:
    y, size = (items.total, items.number) if isinstance(items, Runs) else (items, len(items))

    def position(i: Array) -> Array:
        """The number of entries before an item."""
        return jnp.where(i > 0, get(items.stop, i - 1), 0) if isinstance(items, Runs) else i

    def observation(i: Array) -> _Block:
        if weights is not None:
            return _Block(get(y, i), get(weights, i))
        count = (position(i + 1) - position(i)).astype(y.dtype)
        return _Block(get(y, i) / count, count)

    def is_joined(i: Array) -> Array | bool:
        return group is None or get(group, i - 1) == get(group, i)

    def start_of(stack: _Stack, depth: Array) -> Array:
        return jnp.where(depth > 0, get(stack.stop, depth - 1), 0)

    def stacked(stack: _Stack, depth: Array) -> _Block:
        if stack.weight is not None:
            return _Block(get(stack.mean, depth), get(stack.weight, depth))
        count = get(stack.stop, depth) - start_of(stack, depth)
        return _Block(get(stack.mean, depth), count.astype(y.dtype))

    def absorbs_next(state: tuple[_Block, Array]) -> Array:
        block, stop = state
        following = observation(stop)
        violates = following.mean < block.mean
        if weights is not None:
            violates |= (following.weight == 0) | (block.weight == 0)
        return (stop < size) & violates & is_joined(stop)

    def push(state: tuple[_Stack, Array]) -> tuple[_Stack, Array]:
        # The inner loops only read the stack, and one write follows them, so it is never copied.
        stack, start = state
        block, stop = while_loop(
            absorbs_next,
            lambda s: (_pool(s[0], observation(s[1])), s[1] + 1),
            (observation(start), start + 1),
        )
        block, depth = while_loop(
            lambda s: (
                (s[1] > 0)
                & (get(stack.mean, s[1] - 1) > s[0].mean)
                & is_joined(start_of(stack, s[1]))
            ),
            lambda s: (_pool(stacked(stack, s[1] - 1), s[0]), s[1] - 1),
            (block, stack.depth),
        )
        weight = None if stack.weight is None else put(stack.weight, depth, block.weight)
        mean, stops = put(stack.mean, depth, block.mean), put(stack.stop, depth, position(stop))
        return _Stack(mean, weight, stops, depth + 1), stop

    zero = jnp.int32(0)
    weight = None if weights is None else jnp.zeros_like(y)
    empty = _Stack(jnp.zeros_like(y), weight, jnp.zeros(len(y), jnp.int32), zero)
    stack, _ = while_loop(lambda s: s[1] < size, push, (empty, zero))

    def expand(step: Array, state: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, ...]:
        # The last block goes first, so the fit can overwrite the stack.
        x, labels, mean, start, stop = state
        depth = stack.depth - 1 - step
        x, labels = _fill((x, labels), (mean, depth), start, stop)
        return x, labels, get(x, depth - 1), jnp.where(depth > 1, get(labels, depth - 2), 0), start

    top = stack.depth - 1
    last = (stack.mean, stack.stop, get(stack.mean, top), start_of(stack, top), jnp.int32(len(y)))
    x, labels, *_ = for_loop(0, stack.depth, expand, last)  # type: ignore[arg-type]
    return x, labels

"""Pool adjacent violators: the least-squares projection onto a chain.

The paper uses it for the projection onto S, in section 4.1.

    for each entry:
        block = the entry
        while the top of the stack has a greater mean: block = pool(stack.pop(), block)
        stack.push(block)

Here a block first takes in the entries that follow it and lie below its mean. Doing so spares most
of the pushes.

With no weights, runs that surely take one value are pooled in advance. Where a block ends, no
stretch of entries before the end has a greater mean than a stretch after it. That can be tested at
all positions at once, in vector code. On noisy data the test joins most entries to the one before,
which leaves few items for the scalar loop.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from isojax._src.core.numerics.loops import (
    as_int,
    fill,
    for_loop,
    fused,
    get,
    materialized,
    put,
    scan,
    while_loop,
)

# A chain shorter than this gains nothing from pooling runs in advance.
_LEAST_PREPOOLED = 256
# The longest stretch that is compared. Longer ones cost more than the few joins that they add.
_REACH = 8
# The longest run. The sum of a longer one could overflow, or lose digits.
_MAX_LENGTH = 64


class Runs(NamedTuple):
    """The first `number` entries give the sum of each run, and the position after its end."""

    total: Array
    stop: Array
    number: Array


def _joins_previous(y: Array) -> Array:
    """One for each entry that is in the run of the entry before it, and else zero."""
    # XLA vectorizes a long operation only if its threads get equal parts.
    count = (len(y) - 2 * _REACH) // 2 * 2

    def at(offset: int) -> Array:
        return y[_REACH + offset :][:count]

    def means(offsets: range) -> Iterator[Array]:
        """The means of the first 1, 2, 4, ... of these entries, less the entry at offset 0.

        Subtracting before the sum is taken keeps the signs exact on data that are in order.
        """
        total: Any = 0.0
        for length, offset in enumerate(offsets, 1):
            total += at(offset) - at(0)
            if length.bit_count() == 1:
                yield total / length

    before = functools.reduce(jnp.maximum, means(range(-1, -1 - _REACH, -1)))
    excess, info = before - functools.reduce(jnp.minimum, means(range(_REACH))), jnp.finfo(y.dtype)
    # The excess must not have overflowed, and must dwarf what the divisions lose by underflow.
    joins = (excess < jnp.inf) & (excess > info.tiny / info.eps)
    joins &= jnp.arange(count, dtype=jnp.int32) & (_MAX_LENGTH - 1) != 0
    joins &= jnp.maximum(jnp.abs(at(-1)), jnp.abs(at(0))) < info.max / (2 * _MAX_LENGTH)
    return jnp.pad(materialized(joins.astype(jnp.int8)), (_REACH, len(y) - _REACH - count))


class _Gathering(NamedTuple):
    runs: Runs
    total: Array
    position: Array


@fused
def _gather(y: Array, joins: Array) -> Runs:
    def add(state: _Gathering, entry: tuple[Array, Array]) -> tuple[_Gathering, None]:
        (value, joined), runs, position = entry, state.runs, state.position + 1
        # A choice would become a branch, which the processor cannot predict, so this multiplies.
        run, total = runs.number - as_int(joined), state.total * joined.astype(y.dtype) + value
        runs = Runs(put(runs.total, run, total), put(runs.stop, run, position), run + 1)
        return _Gathering(runs, total, position), None

    zeros, zero = jnp.zeros_like(y), jnp.int32(0)
    start = _Gathering(Runs(zeros, zeros.astype(jnp.int32), zero), zeros[0], zero)
    return scan(add, start, (y, joins), unroll=4)[0].runs


# A fit is written this many entries at a time: one vector of the widest processors.
_TILE = 8


class _Block(NamedTuple):
    """A run of pooled observations."""

    mean: Array
    weight: Array


class _Growing(NamedTuple):
    """A block that is being pooled, and the next item or depth of the stack that it may take in."""

    block: _Block
    reach: Array


class _Stack(NamedTuple):
    """The blocks so far, and the next item to pool.

    `stop` is the position after each block's last entry. Without weights, that also gives the
    block's weight. If the items are runs that were pooled in advance, those that are still to come
    wait in the same arrays, above the blocks, with their sums in place of means.
    """

    mean: Array
    weight: Array | None
    stop: Array
    depth: Array
    item: Array

    def start(self, depth: Array) -> Array:
        return jnp.where(depth > 0, get(self.stop, depth - 1), 0)

    def block(self, depth: Array) -> _Block:
        if self.weight is not None:
            return _Block(get(self.mean, depth), get(self.weight, depth))
        count = get(self.stop, depth) - self.start(depth)
        return _Block(get(self.mean, depth), count.astype(self.mean.dtype))


class _Items(NamedTuple):
    """What is pooled: the entries themselves, or a number of `runs` that wait on the stack."""

    y: Any
    weights: Array | None = None
    group: Array | None = None
    runs: Array | None = None

    @property
    def number(self) -> Array | int:
        return len(self.y) if self.runs is None else self.runs

    def position(self, stack: _Stack, i: Array) -> Array:
        """The number of entries before an item."""
        return i if self.runs is None else stack.start(i)

    def block(self, stack: _Stack, i: Array) -> _Block:
        if self.runs is None:
            weight = jnp.ones((), self.y.dtype) if self.weights is None else get(self.weights, i)
            return _Block(get(self.y, i), weight)
        total, weight = stack.block(i)
        return _Block(total / weight, weight)

    def is_joined(self, i: Array) -> Array | bool:
        """Whether the chain goes on unbroken into this entry."""
        return self.group is None or get(self.group, i - 1) == get(self.group, i)


class _Expansion(NamedTuple):
    """The fit and its labels, written over the stack; and the block to be written next."""

    x: Array
    labels: Array
    mean: Array
    start: Array
    stop: Array


def _pool(left: _Block, right: _Block) -> _Block:
    weight = left.weight + right.weight
    # A convex combination stays finite where a weighted sum would overflow. Each fraction has
    # its own division, so that a block of no weight leaves the other's mean as it is.
    total = jnp.where(weight > 0, weight, 1)
    return _Block(left.weight / total * left.mean + right.weight / total * right.mean, weight)


def _pool_forwards(items: _Items, stack: _Stack) -> _Growing:
    def violates(state: _Growing) -> Array:
        following = items.block(stack, state.reach)
        is_lower = following.mean < state.block.mean
        if stack.weight is not None:
            is_lower |= (following.weight == 0) | (state.block.weight == 0)
        return (state.reach < items.number) & is_lower & items.is_joined(state.reach)

    def absorb(state: _Growing) -> _Growing:
        return _Growing(_pool(state.block, items.block(stack, state.reach)), state.reach + 1)

    return while_loop(violates, absorb, _Growing(items.block(stack, stack.item), stack.item + 1))


def _pool_backwards(items: _Items, stack: _Stack, block: _Block) -> _Growing:
    def violates(state: _Growing) -> Array:
        is_higher = get(stack.mean, state.reach - 1) > state.block.mean
        return (state.reach > 0) & is_higher & items.is_joined(stack.start(state.reach))

    def absorb(state: _Growing) -> _Growing:
        return _Growing(_pool(stack.block(state.reach - 1), state.block), state.reach - 1)

    return while_loop(violates, absorb, _Growing(block, stack.depth))


def _push(items: _Items, stack: _Stack) -> _Stack:
    block, item = _pool_forwards(items, stack)
    block, depth = _pool_backwards(items, stack, block)
    return _Stack(
        mean=put(stack.mean, depth, block.mean),
        weight=None if stack.weight is None else put(stack.weight, depth, block.weight),
        stop=put(stack.stop, depth, items.position(stack, item)),
        depth=depth + 1,
        item=item,
    )


def _expand(stack: _Stack) -> tuple[Array, Array]:
    """Each entry's value and block. The last block goes first, so it can overwrite the stack."""

    def write(step: Array, state: _Expansion) -> _Expansion:
        depth = stack.depth - 1 - step
        arrays, values = (state.x, state.labels), (state.mean, depth)
        x, labels = fill(arrays, values, state.start, state.stop, _TILE)
        start = jnp.where(depth > 1, get(labels, depth - 2), 0)
        return _Expansion(x, labels, get(x, depth - 1), start, state.start)

    top, size = stack.depth - 1, jnp.int32(len(stack.mean))
    last = _Expansion(stack.mean, stack.stop, get(stack.mean, top), stack.start(top), size)
    done = for_loop(0, stack.depth, write, last)
    return done.x, done.labels


@functools.partial(fused, in_place=0)
def _pool_all(stack: _Stack, items: _Items) -> tuple[Array, Array]:
    push = functools.partial(_push, items)
    return _expand(while_loop(lambda stack: stack.item < items.number, push, stack))


def pav(y: Array, weights: Array | None, group: Array | None) -> tuple[Array, Array]:
    """The non-decreasing fit, and the number of each entry's block, in O(n).

    Only strict violations are pooled. An entry of zero weight joins the block before it, or the
    one after it if there is none. If `group` is given, the chain is broken wherever it changes.
    """
    chex.assert_rank(y, 1)
    zeros, zero = jnp.zeros_like(y), jnp.int32(0)
    if group is None and weights is None and len(y) >= _LEAST_PREPOOLED:
        runs = _gather(y, _joins_previous(y))
        waiting = _Stack(runs.total, None, runs.stop, zero, zero)
        return _pool_all(waiting, _Items(None, runs=runs.number))
    empty = _Stack(zeros, None if weights is None else zeros, zeros.astype(jnp.int32), zero, zero)
    return _pool_all(empty, _Items(y, weights, group))

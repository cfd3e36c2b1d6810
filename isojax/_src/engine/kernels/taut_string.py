"""Least squares on a chain with a kink on each edge, in one pass: the taut string.

An edge along which the fit rises pulls its ends together with the force `rise`, and one along which
it falls with the force `-fall`. A block of equal values lies at its mean, moved by the forces on
its two ends. Entries up to some point are settled. The others are pooled in two ways at once, as
adjacent violators are: into blocks that would all rise, and into blocks that would all fall.

    for each entry:
        add it to the rising blocks, and to the falling blocks
        while the first rising block lies below all the later entries, even if a fall follows them:
            settle that block; the entries that are left form the only falling block
        do the same with rising and falling exchanged

The method is that of Davies and Kovac (2001), arranged as by Condat (2017). It is changed here so
that no huge value or weight hides the entries after it. A first block is compared with the later
entries alone, and their sums are taken from a queue of two stacks, which only ever adds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.core.kernels.edge_costs import Kink
from isojax._src.core.numerics.floats import greater
from isojax._src.core.numerics.loops import as_int, for_loop, fused, get, put, while_loop


class _Sums(NamedTuple):
    """The weight of some entries, and their weighted sum."""

    weight: Array
    total: Array

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(self.weight + other.weight, self.total + other.total)

    def unless(self, is_empty: Array) -> "_Sums":
        return _Sums(jnp.where(is_empty, 0, self.weight), jnp.where(is_empty, 0, self.total))

    def at(self, index: Array) -> "_Sums":
        return _Sums(get(self.weight, index), get(self.total, index))

    def with_entry(self, index: Array, sums: "_Sums") -> "_Sums":
        return _Sums(put(self.weight, index, sums.weight), put(self.total, index, sums.total))


class _KinkedChain(NamedTuple):
    """The entries' sums; and for each side, the force of the edge after each entry."""

    sums: _Sums
    rise: Array
    fall: Array

    def force(self, side: int, entry: Array) -> Array:
        return get(self.rise, entry) if side > 0 else -get(self.fall, entry)


class _Blocks(NamedTuple):
    """The blocks of one side, which stand in the arrays from `head` to just before `stop`.

    The `tail` is the sums of all but the first.
    """

    sums: _Sums
    value: Array
    last: Array
    head: Array
    stop: Array
    tail: _Sums

    def with_top(self, index: Array, sums: _Sums, value: Array, last: Array) -> "_Blocks":
        arrays = self.sums.with_entry(index, sums), put(self.value, index, value)
        return _Blocks(*arrays, put(self.last, index, last), self.head, index + 1, self.tail)


class _Queue(NamedTuple):
    """The sums from each entry to just before `middle`, and the sums from there on."""

    suffixes: _Sums
    middle: Array
    rest: _Sums


class _Settled(NamedTuple):
    """The blocks that are settled, by their last entries and values; and the force after them."""

    last: Array
    value: Array
    force: Array
    number: Array
    latest_force: Array

    def with_block(self, last: Array, value: Array, force: Array) -> "_Settled":
        lasts, values = put(self.last, self.number, last), put(self.value, self.number, value)
        return _Settled(lasts, values, put(self.force, self.number, force), self.number + 1, force)


class _TautStringState(NamedTuple):
    rising: _Blocks
    falling: _Blocks
    queue: _Queue
    settled: _Settled


def _value(side: int, sums: _Sums, before: Array, after: Array) -> Array:
    """The value of a block between two forces. With no weight and no net force, it is far out."""
    value = (sums.total + (after - before)) / sums.weight
    return jnp.where(value == value, value, side * jnp.inf)


def _added(
    chain: _KinkedChain, side: int, blocks: _Blocks, entry: Array, first_force: Array
) -> _Blocks:
    """The blocks of one side with one more entry, which is pooled with those that it violates."""
    own, after = chain.sums.at(entry), chain.force(side, entry)

    def candidate(index: Array, sums: _Sums) -> tuple[Array, _Sums, Array]:
        before = chain.force(side, get(blocks.last, index - 1))
        before = jnp.where(index > blocks.head, before, first_force)
        return index, sums, _value(side, sums, before, after)

    def violates(state: tuple[Array, _Sums, Array]) -> Array:
        index, _, value = state
        return (index > blocks.head) & (side * get(blocks.value, index - 1) >= side * value)

    def pool(state: tuple[Array, _Sums, Array]) -> tuple[Array, _Sums, Array]:
        index, sums, _ = state
        return candidate(index - 1, sums.plus(blocks.sums.at(index - 1)))

    index, sums, value = while_loop(violates, pool, candidate(blocks.stop, own))
    tail = blocks.tail.plus(own).unless(index == blocks.head)
    return blocks.with_top(index, sums, value, entry)._replace(tail=tail)


def _tail_value(chain: _KinkedChain, side: int, blocks: _Blocks, entry: Array) -> Array:
    """The value of the tail as one block of the other side, if the first block were settled."""
    before = chain.force(side, get(blocks.last, blocks.head))
    return _value(-side, blocks.tail, before, chain.force(-side, entry))


def _is_final(chain: _KinkedChain, side: int, blocks: _Blocks, entry: Array) -> Array:
    """Whether no entry to come can change the first block."""
    first, later = get(blocks.value, blocks.head), _tail_value(chain, side, blocks, entry)
    return (blocks.head + 1 < blocks.stop) & (side * first < side * later)


def _sums_from(
    chain: _KinkedChain, queue: _Queue, first: Array, entry: Array
) -> tuple[_Queue, _Sums]:
    """The sums from `first` to `entry`. Neither ever moves back, so each is added up once more."""

    def add(state: tuple[Array, _Sums, _Sums]) -> tuple[Array, _Sums, _Sums]:
        stop, sums, suffixes = state
        sums = sums.plus(chain.sums.at(stop - 1))
        return stop - 1, sums, suffixes.with_entry(stop - 1, sums)

    is_spent = first >= queue.middle
    middle, rest = jnp.where(is_spent, entry + 1, queue.middle), queue.rest.unless(is_spent)
    start = jnp.where(is_spent, middle, first), rest, queue.suffixes
    suffixes = while_loop(lambda state: state[0] > first, add, start)[2]
    return _Queue(suffixes, middle, rest), suffixes.at(first).plus(rest)


def _settle(
    chain: _KinkedChain, side: int, entry: Array, state: _TautStringState
) -> _TautStringState:
    """Settles the first blocks of one side, while they are final."""

    def settle(state: _TautStringState) -> _TautStringState:
        own, other = (state.rising, state.falling)[::side]
        last, value = get(own.last, own.head), _tail_value(chain, side, own, entry)
        settled = state.settled.with_block(last, get(own.value, own.head), chain.force(side, last))
        other = other.with_top(other.head, own.tail, value, entry)
        other = other._replace(tail=other.tail.unless(jnp.array(True)))
        queue, tail = _sums_from(chain, state.queue, get(own.last, own.head + 1) + 1, entry)
        rising, falling = (own._replace(head=own.head + 1, tail=tail), other)[::side]
        return _TautStringState(rising, falling, queue, settled)

    def is_final(state: _TautStringState) -> Array:
        return _is_final(chain, side, state.rising if side > 0 else state.falling, entry)

    return while_loop(is_final, settle, state)


@fused
def _blocks(chain: _KinkedChain) -> _Settled:
    size, zero = len(chain.rise), as_int(0)

    def add_and_settle(carry: tuple[Array, _TautStringState]) -> tuple[Array, _TautStringState]:
        count, (rising, falling, queue, settled) = carry

        def add(
            carry: tuple[Array, _Blocks, _Blocks, _Sums],
        ) -> tuple[Array, _Blocks, _Blocks, _Sums]:
            entry, rising, falling, rest = carry
            rising = _added(chain, 1, rising, entry, settled.latest_force)
            falling = _added(chain, -1, falling, entry, settled.latest_force)
            return entry + 1, rising, falling, rest.plus(chain.sums.at(entry))

        def goes_on(carry: tuple[Array, _Blocks, _Blocks, _Sums]) -> Array:
            stop, rising, falling, _ = carry
            is_due = _is_final(chain, 1, rising, stop - 1) | _is_final(chain, -1, falling, stop - 1)
            return (stop < size) & (~is_due | (stop == count))

        stop, rising, falling, rest = while_loop(goes_on, add, (count, rising, falling, queue.rest))
        state = _TautStringState(rising, falling, queue._replace(rest=rest), settled)
        return stop, _settle(chain, -1, stop - 1, _settle(chain, 1, stop - 1, state))

    zeros, integers = jnp.zeros_like(chain.rise), jnp.zeros_like(chain.rise, jnp.int32)
    nothing = _Sums(zeros[0], zeros[0])
    empty = _Blocks(_Sums(zeros, zeros), zeros, integers, zero, zero, nothing)
    queue = _Queue(empty.sums, zero, nothing)
    settled = _Settled(integers, zeros, zeros, zero, zeros[0])
    first = zero, _TautStringState(empty, empty, queue, settled)
    _, (rising, _, _, settled) = while_loop(lambda carry: carry[0] < size, add_and_settle, first)
    # No force acts after the last entry, so the two sides now agree, and what is left is one block.
    return settled.with_block(as_int(size - 1), get(rising.value, rising.head), zeros[0])


@fused
def _values(settled: _Settled, y: Array, weights: Array, centre: Array, floor: Array) -> Array:
    """The value of each entry. A pass over a block's residuals removes the drift of its long sums.

    No value is below the one before it plus `floor`, which is zero if the order must hold.
    """

    def write(block: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        x, start, force, previous = state
        stop, after = get(settled.last, block) + 1, get(settled.force, block)
        rough = get(settled.value, block) + centre

        def add(entry: Array, sums: _Sums) -> _Sums:
            weight = get(weights, entry)
            return sums.plus(_Sums(weight, weight * (get(y, entry) - rough)))

        sums = for_loop(start, stop, add, _Sums(0 * centre, 0 * centre))
        value = rough + (sums.total + (after - force)) / sums.weight
        value = greater(jnp.where(jnp.isfinite(value), value, previous), previous + floor)
        return for_loop(start, stop, lambda entry, x: put(x, entry, value), x), stop, after, value

    lowest = jnp.full_like(centre, jnp.finfo(y.dtype).min)
    return for_loop(0, settled.number, write, (jnp.zeros_like(y), as_int(0), 0 * centre, lowest))[0]  # type: ignore[arg-type]


def solve(y: Array, weights: Array, kink: Kink, centre: Array, is_ordered: bool) -> Array:
    """A minimizer of `sum(weights * (x - y)²) / 2` plus the kinks, in O(n).

    Sums are taken from the `centre`, so it should be no further from any value than zero is.
    """
    fall = jnp.full_like(kink.fall, jnp.inf) if is_ordered else kink.fall
    sums = _Sums(weights, weights * (y - centre))
    settled = _blocks(_KinkedChain(sums, jnp.pad(kink.rise, (0, 1)), jnp.pad(fall, (0, 1))))
    floor = jnp.full_like(centre, 0 if is_ordered else -jnp.inf)
    return _values(settled, y, weights, centre, floor)

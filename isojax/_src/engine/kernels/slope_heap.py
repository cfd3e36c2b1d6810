"""Convex losses under the order of a chain, in one pass, if their slopes are piecewise linear.

Let F(x) be the least cost of the entries so far, given that none of them exceeds x. Its slope rises
to zero at a root, and stays there. A further entry adds its own slope, which moves the root. Only
the greatest knots of the slope are ever passed on the way down to the new root, so a heap holds
them. Each value of the fit is then the least of the roots from its own entry on (Rote, 2019).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.numerics.floats import greater, lesser
from isojax._src.core.numerics.loops import as_int, for_loop, fused, get, put, running, while_loop


class Pieces(NamedTuple):
    """A slope that is `heights[k] + rates[k] * r` for residuals r just below `knots[k]`.

    There is at least one knot, and the last height and rate hold beyond the last. Each field is a
    tuple of scalars, or of arrays with a value for each entry. A step function has no rates.
    """

    knots: tuple[Array | float, ...]
    heights: tuple[Array | float, ...]
    rates: tuple[Array | float, ...] | None

    def confined(self, beyond: Array) -> "Pieces":
        """The pieces for targets that are clipped to bounds, which they lay this far `beyond`.

        The slope is unchanged between the bounds, and beyond them leads back to the clipped target.
        So the least optimum, and what it saves, are those of the problem with bounds. There must be
        one knot at zero, or one on each side of zero with the only rate between them.
        """
        if self.rates is None:
            return self
        first, last = self.knots[0], self.knots[-1]
        if len(self.knots) == 1:
            below, above = jnp.maximum(beyond, 0), jnp.minimum(beyond, 0)
            return self._replace(heights=(-self.rates[0] * below, -self.rates[1] * above))
        below, above = jnp.clip(beyond, 0, -first), jnp.clip(beyond, -last, 0)
        (lowest, _, highest), (_, rate, _) = self.heights, self.rates
        heights = lowest, -rate * below, -rate * above, highest
        return Pieces((first + below, 0.0, last + above), heights, (0.0, rate, rate, 0.0))


class _Line(NamedTuple):
    """The function `height + rate * (x - anchor)`, or just the height of a step function.

    It is a sum of the slopes of some entries, of which `rising` have a positive rate.
    """

    height: Array
    rate: Any = None
    anchor: Any = None
    rising: Any = None

    def at(self, x: Array) -> Array:
        return self.height if self.rate is None else self.height + self.rate * (x - self.anchor)

    def plus(self, other: "_Line") -> "_Line":
        """The sum keeps the anchor of the steeper line, so that a far, light entry costs no digits.

        With no rising entry left, the rate is exactly zero, however long the way to the next knot.
        """
        if self.rate is None:
            return _Line(self.height + other.height)
        anchor = jnp.where(jnp.abs(other.rate) > jnp.abs(self.rate), other.anchor, self.anchor)
        rising = self.rising + other.rising
        rate = jnp.where(rising == 0, 0, self.rate + other.rate)
        return _Line(self.at(anchor) + other.at(anchor), rate, anchor, rising)

    def root(self, low: Array, high: Array) -> Array:
        """Where the line reaches zero between `low` and `high`, or else `high`."""
        if self.rate is None:
            return high
        found = self.anchor - self.height / self.rate
        return jnp.where(self.rate > 0, lesser(greater(found, low), high), high)


class _Knots(NamedTuple):
    """The positions of knots, and what is added to the slope on the way down past each."""

    position: Array
    change: Any

    def at(self, index: Array) -> "_Knots":
        return jax.tree.map(lambda array: get(array, index), self)

    def with_knot(self, index: Array, knot: "_Knots") -> "_Knots":
        return jax.tree.map(lambda array, value: put(array, index, value), self, knot)


def _sifted_up(heap: _Knots, hole: Array, position: Array) -> tuple[_Knots, Array]:
    """Moves a hole up to where a knot at this position belongs. The parent of knot k is k // 2."""

    def rises(state: tuple[_Knots, Array]) -> Array:
        heap, hole = state
        return get(heap.position, hole >> 1) < position

    def rise(state: tuple[_Knots, Array]) -> tuple[_Knots, Array]:
        heap, hole = state
        return heap.with_knot(hole, heap.at(hole >> 1)), hole >> 1

    return while_loop(rises, rise, (heap, hole))


def _popped(heap: _Knots, size: Array) -> _Knots:
    """The heap without its greatest knot. The hole sinks to a leaf, and the last knot fills it."""

    def sink(state: tuple[_Knots, Array]) -> tuple[_Knots, Array]:
        heap, hole = state
        child = 2 * hole + as_int(get(heap.position, 2 * hole + 1) > get(heap.position, 2 * hole))
        return heap.with_knot(hole, heap.at(child)), child

    heap, hole = while_loop(lambda state: 2 * state[1] < size, sink, (heap, as_int(1)))
    heap, hole = _sifted_up(heap, hole, get(heap.position, size))
    return heap.with_knot(hole, heap.at(size))


class _Entries(NamedTuple):
    """The entries' weighted slopes.

    Attributes:
      start: The greatest target of each entry's node.
      is_last: Marks a node's last entry. It is None if each node has one entry.
      lowest: Each entry's slope below all its knots.
      knots: The first knot of every entry, then the second, and so on.
    """

    start: Array
    is_last: Array | None
    lowest: _Line
    knots: _Knots


class _RootDescent(NamedTuple):
    """The slope is not negative from `root` on, and is `line` from there down to the next knot.

    Attributes:
      heap: The entries' knots below the root, from 1 on, with their numbers in position of changes.
      size: How many it holds.
      depth: How many old roots are on their stack, from 1 on.
      root: Where the descent has come to.
      line: The slope just below.
      saved: The integral of the slope along the descent, if it is wanted.
    """

    heap: _Knots
    size: Array
    depth: Array
    root: Array
    line: _Line
    saved: Array | None


def _area(line: _Line, low: Array, high: Array) -> Array:
    return jnp.where(high > low, (line.at(low) + line.at(high)) / 2 * (high - low), 0)


def _descended(
    entries: _Entries, stack: _Knots, state: _RootDescent, is_due: Array | bool
) -> _RootDescent:
    """Passes knots while the slope at them is not negative, and then finds the root."""

    def with_tops(state: _RootDescent) -> tuple[_RootDescent, _Knots]:
        top = state.heap.at(as_int(1))
        return state, top._replace(position=jnp.where(state.size > 0, top.position, -jnp.inf))

    def next_position(state: _RootDescent, top: _Knots) -> Array:
        return greater(top.position, get(stack.position, state.depth))

    def goes_on(carry: tuple[_RootDescent, _Knots]) -> Array:
        position = next_position(*carry)
        return is_due & (position > -jnp.inf) & (carry[0].line.at(position) >= 0)

    def descend(carry: tuple[_RootDescent, _Knots]) -> tuple[_RootDescent, _Knots]:
        (heap, size, depth, root, line, saved), top = carry
        old, own = stack.at(depth), entries.knots.at(top.change)
        is_old = old.position >= top.position
        position, change = jax.tree.map(functools.partial(jnp.where, is_old), old, own)
        saved = None if saved is None else saved + _area(line, position, root)
        heap = _popped(heap, jnp.where(is_old, 1, size))
        sizes = (size - as_int(~is_old), depth - as_int(is_old))
        return with_tops(_RootDescent(heap, *sizes, position, line.plus(change), saved))

    state, top = while_loop(goes_on, descend, with_tops(state))
    root = jnp.where(is_due, state.line.root(next_position(state, top), state.root), state.root)
    saved = None if state.saved is None else state.saved + _area(state.line, root, state.root)
    return state._replace(root=root, saved=saved)


def _step(
    entries: _Entries, entry: Array, stack: _Knots, state: _RootDescent
) -> tuple[_Knots, _RootDescent]:
    (heap, size, depth, root, line, saved), start = state, get(entries.start, entry)
    # Beyond the old root and the new targets no slope is negative, so the descent starts there. An
    # old root that it leaves behind is the greatest knot, and so needs no heap.
    is_higher = start > root
    stack, depth = stack.with_knot(depth + 1, _Knots(root, line)), depth + as_int(is_higher)
    root = greater(root, start)
    line = jax.tree.map(lambda part: jnp.where(is_higher, 0, part), line)
    own = jax.tree.map(lambda array: get(array, entry), entries.lowest)
    for offset in range(0, len(entries.knots.position), len(entries.start)):
        position, change = entries.knots.at(entry + offset)
        is_below = position < root
        heap, hole = _sifted_up(heap, size + 1, jnp.where(is_below, position, -jnp.inf))
        heap, size = heap.with_knot(hole, _Knots(position, entry + offset)), size + as_int(is_below)
        own = jax.tree.map(functools.partial(jnp.where, is_below), _minus(own, change), own)
    state = _RootDescent(
        heap, size, depth, root, line.plus(own), jax.tree.map(jnp.zeros_like, saved)
    )
    is_due = entries.is_last is None or get(entries.is_last, entry)
    return stack, _descended(entries, stack, state, is_due)


def _minus(line: _Line, other: _Line) -> _Line:
    """The difference of two lines with one anchor."""
    return jax.tree.map(jnp.subtract, line, other)._replace(anchor=line.anchor)


# Each entry's root, and what its descent saved if that is wanted.
_Roots = tuple[Array, Array | None]


def _roots(entries: _Entries, keeps_savings: bool) -> _Roots:
    count, zero = len(entries.start), jnp.zeros_like(entries.start, shape=())
    line, capacity = jax.tree.map(lambda _: zero, entries.lowest), len(entries.knots.position) + 2
    # The knots at index 0 are sentinels, which end every search.
    heap = _Knots(jnp.full(capacity, zero + jnp.inf), jnp.zeros(capacity, jnp.int32))
    stack = jax.tree.map(lambda value: jnp.full(count + 2, value), _Knots(zero - jnp.inf, line))

    def step(
        entry: Array, carry: tuple[_Knots, _RootDescent, _Roots]
    ) -> tuple[_Knots, _RootDescent, _Roots]:
        stack, state = _step(entries, entry, *carry[:2])
        found = state.root, state.saved
        return stack, state, jax.tree.map(lambda a, v: put(a, entry, v), carry[2], found)

    saved = zero if keeps_savings else None
    first = _RootDescent(heap, as_int(0), as_int(0), zero - jnp.inf, line, saved)
    results = jax.tree.map(lambda _: jnp.zeros_like(entries.start), (first.root, first.saved))
    return for_loop(0, count, step, (stack, first, results))[2]


def _sum_rounded_up(y: Array, knot: Array | float) -> Array:
    """A knot's position. Rounded down, it could stop a descent just above a flat stretch."""
    position = y + knot
    return jnp.where(position - y < knot, jnp.nextafter(position, jnp.inf), position)


def _entries(y: Array, weights: Array, pieces: Pieces, owner: Array | None) -> _Entries:
    bias, start, is_last = 2 * jnp.finfo(y.dtype).eps, jnp.where(weights > 0, y, -jnp.inf), None
    if owner is not None:
        start = jax.ops.segment_max(start, owner, len(y), indices_are_sorted=True)[owner]
        is_last = jnp.append(owner[1:] != owner[:-1], True)
    # Each flat piece is biased upwards by the rounding of the greatest, so that a descent goes
    # down a flat stretch.
    heights = [jnp.asarray(height, y.dtype) for height in pieces.heights]
    bias *= functools.reduce(jnp.maximum, map(jnp.abs, heights))
    lines = [_Line(weights * (height + bias * (height != 0).astype(y.dtype))) for height in heights]
    for piece, rate in enumerate(pieces.rates or ()):
        is_rising = (weights * rate > 0).astype(y.dtype)
        lines[piece] = _Line(lines[piece].height, weights * rate, y, is_rising)
    knots = [
        _Knots(jnp.where(weights > 0, _sum_rounded_up(y, knot), jnp.inf), _minus(below, above))
        for knot, below, above in zip(pieces.knots, lines[:-1], lines[1:], strict=True)
    ]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *knots)
    return _Entries(start, is_last, lines[0], joined)


def least_optimum(y: Array, weights: Array, pieces: Pieces, owner: Array | None) -> Array:
    """The value of each entry, in O(n log n). It is `-inf` up to the first that has weight."""
    entries = _entries(y, weights, pieces, owner)
    roots, _ = fused(lambda entries: _roots(entries, False))(entries)
    roots = roots if entries.is_last is None else jnp.where(entries.is_last, roots, jnp.inf)
    return running(jnp.minimum, roots, reverse=True)


def descents(y: Array, weights: Array, pieces: Pieces) -> tuple[Array, Array, Array]:
    """For each entry, where its descent started and ended, and by how much it lowered the cost."""
    entries = _entries(y, weights, pieces, None)
    roots, saved = fused(lambda entries: _roots(entries, True))(entries)
    assert saved is not None
    before = lax.pad(roots[:-1], jnp.array(-jnp.inf, y.dtype), [(1, 0, 0)])
    return jnp.maximum(before, entries.start), roots, saved

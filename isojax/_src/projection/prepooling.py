"""Finds runs of an unweighted chain that surely take one value in its projection.

Where a block of the projection ends, no stretch of entries before the end has a greater mean than
a stretch after it. That can be tested at all places at once, in vector code. On noisy data the test
joins nine entries in ten to the entry before, and `pav` then has far fewer items to pool. That
makes a long projection 1.6 times as fast.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.loops import as_int, put, scan
from isojax._src.numerics.xla_hints import fused, materialized

# A shorter chain gains nothing.
MIN_SIZE = 256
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


def find(y: Array) -> Runs:
    return _gather(y, _joins_previous(y))

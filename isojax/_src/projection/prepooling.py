"""Runs of a chain that surely take one value in its unweighted projection.

Where a block ends, no stretch of entries before the end has a greater mean than one after it. On
noisy data this vector test joins nine entries in ten, and spares pooling their branches.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.floats import greater, lesser
from isojax._src.numerics.loops import as_int, put, scan
from isojax._src.numerics.xla_hints import fused, materialized

# Shorter chains gain nothing.
MIN_SIZE = 256
# The longest stretch that is compared. Longer ones cost more than the few joins that they add.
_REACH = 8
# The sum of a run must neither overflow nor drift.
_MAX_LENGTH = 64


class Runs(NamedTuple):
    """The first `number` entries give each run's sum, and the position after its end."""

    total: Array
    stop: Array
    number: Array


def _joins_previous(y: Array) -> Array:
    """One for each entry that is in the run of the entry before it, and else zero."""
    # XLA vectorizes a long operation only if its threads get equal parts.
    count = (len(y) - 2 * _REACH) // 2 * 2

    def mean(start: int, length: int) -> Array:
        # Halves cannot overflow, and the mean of equal values is exact.
        half = length // 2
        return mean(start, half) / 2 + mean(start + half, half) / 2 if half else y[start:][:count]

    lengths = [2**power for power in range(_REACH.bit_length())]
    before = functools.reduce(greater, [mean(_REACH - length, length) for length in lengths])
    after = functools.reduce(lesser, [mean(_REACH, length) for length in lengths])
    largest = greater(jnp.abs(mean(_REACH - 1, 1)), jnp.abs(mean(_REACH, 1)))
    joins = (before > after) & (largest < jnp.finfo(y.dtype).max / (2 * _MAX_LENGTH))
    joins &= jnp.arange(count, dtype=jnp.int32) & (_MAX_LENGTH - 1) != 0
    return jnp.pad(materialized(joins.astype(jnp.int8)), (_REACH, len(y) - _REACH - count))


class _Gathering(NamedTuple):
    runs: Runs
    total: Array
    position: Array


@fused
def _gather(y: Array, joins: Array) -> Runs:
    def add(state: _Gathering, entry: tuple[Array, Array]) -> tuple[_Gathering, None]:
        (value, joined), runs, position = entry, state.runs, state.position + 1
        # Arithmetic, where a choice would become a branch.
        run, total = runs.number - as_int(joined), state.total * joined.astype(y.dtype) + value
        runs = Runs(put(runs.total, run, total), put(runs.stop, run, position), run + 1)
        return _Gathering(runs, total, position), None

    empty = Runs(jnp.zeros_like(y), jnp.zeros(len(y), jnp.int32), jnp.int32(0))
    start = _Gathering(empty, jnp.zeros((), y.dtype), jnp.int32(0))
    return scan(add, start, (y, joins), unroll=4)[0].runs


def find(y: Array) -> Runs:
    return _gather(y, _joins_previous(y))

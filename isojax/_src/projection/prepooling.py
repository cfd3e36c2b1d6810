"""Runs of a chain that surely take one value in its projection.

Where a block ends, no stretch of entries before the end has a greater mean than one after it. On
noisy data this vector test joins nine entries in ten, and spares pooling their branches.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.numerics.floats import greater, lesser
from isojax._src.numerics.loops import as_int, put, scan
from isojax._src.numerics.xla_hints import fused, materialized

# Shorter chains gain nothing, or with weights too little to repay the compilation.
_MIN_SIZE, _MIN_WEIGHTED_SIZE = 256, 2**16
# The longest stretch that is compared. Longer ones cost more than the few joins that they add.
_REACH = 8
# The sum of a run must neither overflow nor drift.
_MAX_LENGTH = 64


class Runs(NamedTuple):
    """The first `number` entries give each run's weighted sum and weight, and where it stops.

    A lone entry has its own value for a sum, so that it keeps all its digits.
    """

    total: Array
    weight: Array | None
    stop: Array
    number: Array


def _joins_previous(y: Array, weights: Array | None) -> Array:
    """One for each entry that is in the run of the entry before it, and else zero."""
    # XLA vectorizes a long operation only if its threads get equal parts.
    count = (len(y) - 2 * _REACH) // 2 * 2

    def at(values: Array | None, offset: int) -> Array:
        return jnp.ones((), y.dtype) if values is None else values[_REACH + offset :][:count]

    def means(offsets: range) -> Iterator[Array]:
        """Those of the first 1, 2, 4, ... entries, less `y`. Ordered data give exact signs."""
        total: Any = 0.0
        weight: Any = 0.0
        for length, offset in enumerate(offsets, 1):
            total += at(weights, offset) * (at(y, offset) - at(y, 0))
            weight += at(weights, offset)
            if length.bit_count() == 1:
                yield total / weight

    before = functools.reduce(jnp.maximum, means(range(-1, -1 - _REACH, -1)))
    excess, info = before - functools.reduce(jnp.minimum, means(range(_REACH))), jnp.finfo(y.dtype)
    # The evidence must not have overflowed, and must dwarf what products lose by underflow.
    joins = (excess < jnp.inf) & (jnp.arange(count, dtype=jnp.int32) & (_MAX_LENGTH - 1) != 0)
    for offset in (-1, 0):
        joins &= excess * at(weights, offset) > info.tiny / info.eps
        joins &= jnp.abs(at(y, offset)) * at(weights, offset) < info.max / (2 * _MAX_LENGTH)
    return jnp.pad(materialized(joins.astype(jnp.int8)), (_REACH, len(y) - _REACH - count))


class _Gathering(NamedTuple):
    runs: Runs
    total: Array
    weight: Any
    position: Array


@fused
def _gather(y: Array, weights: Array | None, joins: Array) -> Runs:
    largest = jnp.array(jnp.finfo(y.dtype).max)

    def add(state: _Gathering, entry: tuple[Array, Any, Array]) -> tuple[_Gathering, None]:
        (value, weight, joined), runs, position = entry, state.runs, state.position + 1
        # Arithmetic, where a choice would become a branch.
        run, keeps = runs.number - as_int(joined), joined.astype(y.dtype)
        if weight is None:
            total = written = state.total * keeps + value
        else:
            # Only a lone entry's term can overflow, and it must still vanish from the next sum.
            term = lesser(greater(weight * value, -largest), largest)
            total, weight = state.total * keeps + term, state.weight * keeps + weight
            written = total * keeps + value * (1 - keeps)
        masses = None if runs.weight is None else put(runs.weight, run, weight)
        runs = Runs(put(runs.total, run, written), masses, put(runs.stop, run, position), run + 1)
        return _Gathering(runs, total, weight, position), None

    zeros, zero = jnp.zeros_like(y), jnp.int32(0)
    empty = Runs(zeros, None if weights is None else zeros, zeros.astype(jnp.int32), zero)
    start = _Gathering(empty, zeros[0], None if weights is None else zeros[0], zero)
    return scan(add, start, (y, weights, joins), unroll=4)[0].runs


def pays(y: Array, weights: Array | None) -> bool:
    return len(y) >= (_MIN_SIZE if weights is None else _MIN_WEIGHTED_SIZE)


def find(y: Array, weights: Array | None) -> Runs:
    return _gather(y, weights, _joins_previous(y, weights))

"""Loops in the shapes that XLA runs fast on a CPU, and that work under `shard_map`."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.numerics.xla_hints import fused

_T = TypeVar("_T")


def get(array: Array, index: ArrayLike) -> Array:
    """`array[index]`, with the index clamped where NumPy would wrap it around."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`array` with one entry replaced.

    XLA updates a loop's array in place only if every read of the old array feeds this write and
    nothing else. Otherwise it copies the array at each step, and the loop turns quadratic. So a
    body that needs the value twice writes it first and reads it back.
    """
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def varying_like(value: ArrayLike, other: ArrayLike) -> Array:
    """`value`, marked as varying across a `shard_map` wherever `other` does.

    Only the type of `other` matters: XLA removes its computation.
    """
    return jnp.where(True, value, other)


def _settled(step: Callable[..., Any], carry: _T, call: Callable[[Any, _T], _T]) -> tuple[Any, _T]:
    """Marks the carry as varying across a `shard_map` wherever `call(step, carry)` makes it so."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return step, carry
    # The cache of `jit` keeps nested loops from being traced again and again.
    step = jax.jit(step, inline=True)
    while True:
        widened = jax.tree.map(varying_like, carry, call(step, carry))
        if jax.tree.map(jax.typeof, widened) == jax.tree.map(jax.typeof, carry):
            return step, carry
        carry = widened


def while_loop(proceed: Callable[[_T], Any], step: Callable[[_T], _T], carry: _T) -> _T:
    """`lax.while_loop`, whose first carry may be a constant under `shard_map`."""
    return lax.while_loop(proceed, *_settled(step, carry, operator.call))


def only_if(condition: Array, step: Callable[[_T], _T], carry: _T) -> _T:
    """`step(carry) if condition else carry`, likewise."""
    step, carry = _settled(step, carry, operator.call)
    return lax.cond(condition, step, lambda same: same, carry)


def for_loop(start: ArrayLike, stop: ArrayLike, step: Callable[[Array, _T], _T], carry: _T) -> _T:
    """`lax.fori_loop` with a 32-bit counter, built on `while_loop`."""
    first = varying_like(start, stop).astype(jnp.int32)
    return while_loop(lambda s: s[0] < stop, lambda s: (s[0] + 1, step(*s)), (first, carry))[1]


def scan(
    step: Callable[[_T, Any], tuple[_T, Any]],
    carry: _T,
    rows: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[_T, Any]:
    """`lax.scan`, whose first carry may be a constant under `shard_map`."""
    step, carry = _settled(
        step, carry, lambda step, carry: step(carry, jax.tree.map(lambda row: row[0], rows))[0]
    )
    return lax.scan(step, carry, rows, length=length, reverse=reverse, unroll=unroll)


@functools.cache
def _running(combine: Callable[[Array, Array], Array], reverse: bool) -> Callable[[Array], Array]:
    def run(values: Array) -> Array:
        start = values[-1 if reverse else 0]
        start = jnp.zeros_like(start) if combine is jnp.add else start
        return scan(lambda sofar, new: (combine(sofar, new),) * 2, start, values, reverse=reverse)[
            1
        ]

    return fused(run)


def running(
    combine: Callable[[Array, Array], Array], values: Array, reverse: bool = False
) -> Array:
    """A cumulative sum, minimum or maximum. A scan is several times faster than `lax.cumsum`."""
    return _running(combine, reverse)(values)

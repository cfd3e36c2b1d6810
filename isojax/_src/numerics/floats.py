"""Exact manipulations of floating-point numbers."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from isojax._src.numerics.xla_hints import LONG


def to_ordinal(x: Array) -> Array:
    """Numbers the normal floats and zero consecutively, in increasing order."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(x), jnp.dtype(f"int{info.bits}"))
    # XLA flushes subnormal numbers to zero, so they get no number of their own.
    magnitude = jnp.maximum(bits - (2**info.nmant - 1), 0)
    return jnp.where(x < 0, -magnitude, magnitude)


def from_ordinal(ordinal: Array) -> Array:
    """The inverse of `to_ordinal`."""
    dtype = jnp.dtype(f"float{8 * ordinal.dtype.itemsize}")
    bits = jnp.where(ordinal == 0, 0, jnp.abs(ordinal) + (2 ** jnp.finfo(dtype).nmant - 1))
    magnitude = lax.bitcast_convert_type(bits, dtype)
    return jnp.where(ordinal < 0, -magnitude, magnitude)


def inverse_unit(x: Array) -> Array:
    """A power of two near `1 / x`, or 1 at zero.

    Multiplying by a power of two changes the units of a number without rounding it.
    """
    info = jnp.finfo(x.dtype)
    x = lax.stop_gradient(x)
    exponent = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) >> info.nmant
    bias = info.maxexp - 1
    inverse = jnp.clip(2 * bias - exponent, 2, 2 * bias - 2) << info.nmant
    return jnp.where(x > 0, lax.bitcast_convert_type(inverse, x.dtype), 1)


def lesser(a: Array, b: Array) -> Array:
    """`jnp.minimum` in one instruction, for numbers that are not NaN."""
    return lax.select(a < b, a, b)


def positive(x: Array) -> Array:
    """`max(x, 0)`, for an `x` that is not NaN."""
    return greater(x, jnp.zeros_like(x))


def greater(a: Array, b: Array) -> Array:
    """`jnp.maximum` in one instruction, for numbers that are not NaN."""
    return lax.select(a > b, a, b)


def all_finite(x: Array) -> Array:
    # A count compiles faster than `all`, which XLA unrolls into thousands of instructions.
    return (~jnp.isfinite(x)).sum(dtype=jnp.int32) == 0


def clip(x: Array, low: Array, high: Array) -> Array:
    """`jnp.clip`, without halving the derivative of a value that equals a bound."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def linspace(low: Array, high: Array, count: int) -> Array:
    """Evenly spaced values that are sorted and within the ends, whatever the rounding."""
    if count == 1:
        return low[None]
    steps = jnp.arange(count, dtype=low.dtype)
    half_step = (high / 2 - low / 2) / (count - 1)
    values = 2 * (low / 2 + steps * half_step)
    return jnp.clip(values, low, high).at[0].set(low).at[-1].set(high)


def log1p(x: Array) -> Array:
    """`log(1 + x)` for `0 <= x <= max / 16`, to two units of rounding.

    XLA's float64 logarithm is a scalar library call in JAX 0.10. A series vectorizes and is four
    times as fast, but only a long array repays its compilation.
    """
    return _series_log1p(x) if x.dtype == jnp.float64 and x.size >= LONG else jnp.log1p(x)


@jax.custom_jvp
@jax.jit
def _series_log1p(x: Array) -> Array:
    # 1 + x = 2^exponent * (1 + f) with 1 + f near 1, and log(1 + f) = 2 artanh(f / (2 + f)).
    exponent = (lax.bitcast_convert_type((1 + x) * 2**0.5, jnp.int64) >> 52) - 1023
    shrink = lax.bitcast_convert_type((1023 - exponent) << 52, x.dtype)
    f = x * shrink + (shrink - 1)
    ratio = f / (2 + f)
    square, highest = ratio * ratio, jnp.full_like(x, 2 / 21)
    series = functools.reduce(
        lambda total, odd: total * square + 2 / odd, range(19, 0, -2), highest
    )
    return exponent.astype(x.dtype) * math.log(2) + ratio * series


_series_log1p.defjvps(lambda x_dot, _, x: x_dot / (1 + x))


def ordinal_midpoint(low: Array, high: Array) -> Array:
    """The mean of two integers, rounded down, without overflow."""
    return (low & high) + ((low ^ high) >> 1)


def ceiling(dtype: DTypeLike) -> float:
    """A huge number that stands in for an infinite loss or slope, so that sums stay finite."""
    return float(jnp.finfo(dtype).max) ** 0.75

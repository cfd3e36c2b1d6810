"""Exact manipulations of floating-point numbers."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from isojax._src.core.numerics.loops import LONG
from isojax._src.core.numerics.platforms import by_platform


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


def headroom_for_sums(largest: Array) -> Array:
    """A power of two, after which 2³⁰ differences of numbers of this size have a finite sum."""
    is_huge = largest > jnp.finfo(largest.dtype).max * 2.0**-34
    return jnp.where(is_huge, 2.0**-34, 1).astype(largest.dtype)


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


_Pair = tuple[Array, Array]


def quotient_rule(divide: Callable[[Array, Array], Array]) -> Callable[[_Pair, _Pair], _Pair]:
    """A rule for the derivative of a division, which does not square the denominator.

    JAX's own rule does, and so leaves the range of float32 below 1e-19 and above 1e19.
    """

    def rule(primals: _Pair, tangents: _Pair) -> _Pair:
        quotient = divide(*primals)
        return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]

    return rule


@jax.custom_jvp
def ratio(numerator: Array, denominator: Array) -> Array:
    """A quotient that has derivatives at any size of the denominator."""
    return numerator / denominator


ratio.defjvp(quotient_rule(ratio))


def corrected_quotient(rough: Array, numerator: Array, denominator: Array) -> Array:
    """Corrects a float32 quotient that is off by a few units, by way of its exact remainder."""

    def halves(x: Array) -> tuple[Array, Array]:
        # Each half has at most 12 bits, so a product of two is exact.
        high = lax.reduce_precision(x, exponent_bits=8, mantissa_bits=11)
        return high, x - high

    remainder = numerator
    for one, other in itertools.product(halves(rough), halves(denominator)):
        remainder -= one * other
    return rough + remainder / denominator


def _quotient(numerator: Array, denominator: Array) -> Array:
    """The correctly rounded quotient, where XLA might multiply by a reciprocal."""
    operands = lax.optimization_barrier(jnp.broadcast_arrays(numerator, denominator))
    quotient = jnp.divide(*operands)
    if quotient.dtype != jnp.float32:
        return quotient
    # An accelerator's division in float32 may be off by two units.
    return by_platform(lambda exact, *_: exact, corrected_quotient, quotient, *operands)


def linspace(low: Array, high: Array, count: int, chosen: Array | None = None) -> Array:
    """`count` evenly spaced values along a new last axis, or those whose numbers are `chosen`.

    They are sorted and within the ends, whatever the rounding. Between two short decimals each is
    the float nearest to its exact value, so that a level that should be 0.3 is 0.3. Between any two
    ends, one that should be zero is zero.
    """
    info, cells = jnp.finfo(low.dtype), max(count - 1, 1)
    steps = jnp.arange(count, dtype=low.dtype) if chosen is None else chosen.astype(low.dtype)
    low, high, steps = low[..., None], high[..., None], lax.expand_dims(steps, range(low.ndim))
    size = jnp.maximum(-low, high)
    plain = 2 * (low / 2 + steps * ((high / 2 - low / 2) / cells))

    # The scale is the greatest power of ten at which every product below is an exact integer.
    scale, headroom = jnp.ones_like(size), 2**info.nmant / cells / jnp.maximum(size, 1)
    for digits in range(1, info.precision + 1):
        scale = jnp.where(10.0**digits <= headroom, 10.0**digits, scale)
    first, last = jnp.round(low * scale), jnp.round(high * scale)
    is_decimal = (
        (_quotient(first, scale) == low) & (_quotient(last, scale) == high) & (headroom >= 1)
    )
    exact = _quotient(first * (cells - steps) + last * steps, scale * cells)

    is_zero = jnp.abs(plain) <= 4 * info.eps * size
    values = jnp.where(is_decimal, exact, jnp.where(is_zero, 0, plain))
    values = jnp.clip(lax.stop_gradient(values) + (plain - lax.stop_gradient(plain)), low, high)
    return jnp.where(steps == 0, low, jnp.where(steps == cells, high, values))


def log1p(x: Array) -> Array:
    """`log(1 + x)` for `0 <= x <= max / 16`, to two units of rounding.

    XLA's float64 logarithm is a scalar library call in JAX 0.10. A series vectorizes and is four
    times as fast, which halves the time of a fit on a grid. Only a long array repays its
    compilation.
    """
    return _series_log1p(x) if x.dtype == jnp.float64 and x.size >= LONG else jnp.log1p(x)


@jax.custom_jvp
@jax.jit
def _series_log1p(x: Array) -> Array:
    # 1 + x = 2^exponent * (1 + f) with 1 + f near 1, and log(1 + f) = 2 artanh(f / (2 + f)).
    exponent = (lax.bitcast_convert_type((1 + x) * 2**0.5, jnp.int64) >> 52) - 1023
    shrink = lax.bitcast_convert_type((1023 - exponent) << 52, x.dtype)
    f = x * shrink + (shrink - 1)
    tanh = f / (2 + f)
    square, series = tanh * tanh, jnp.full_like(x, 2 / 21)
    for odd in range(19, 0, -2):
        series = series * square + 2 / odd
    return exponent.astype(x.dtype) * math.log(2) + tanh * series


_series_log1p.defjvps(lambda x_dot, _, x: x_dot / (1 + x))


def ordinal_midpoint(low: Array, high: Array) -> Array:
    """The mean of two integers, rounded down, without overflow."""
    return (low & high) + ((low ^ high) >> 1)


def ceiling(dtype: DTypeLike) -> float:
    """A huge number that stands in for an infinite loss or slope, so that sums stay finite."""
    return float(jnp.finfo(dtype).max) ** 0.75

"""Intervals of floats. Their ends may be infinite, and are never NaN."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Interval(NamedTuple):
    """All numbers from `low` to `high`. The operators round outwards."""

    low: Array
    high: Array

    @property
    def is_point(self) -> bool:
        """Whether the ends are known to be equal, before their values are."""
        return self.low is self.high

    @property
    def is_unbounded(self) -> Array:
        return (self.low == -jnp.inf) | (self.high == jnp.inf)

    def holds(self, value: ArrayLike) -> Array:
        return (self.low <= value) & (value <= self.high)

    def __neg__(self) -> "Interval":
        return point(-self.low) if self.is_point else Interval(-self.high, -self.low)

    def __add__(self, other: "Interval") -> "Interval":  # type: ignore[override]
        return outwards(Interval(self.low + other.low, self.high + other.high))

    def __sub__(self, other: "Interval") -> "Interval":
        return self + -other

    def __mul__(self, other: "Interval") -> "Interval":  # type: ignore[override]
        low, high = outwards(product(self, other))
        if self.is_point or other.is_point:
            return Interval(low, high)
        # A product of ranges that underflows keeps its sign, as a later factor may be huge.
        is_positive = ((self.high > 0) & (other.high > 0)) | ((self.low < 0) & (other.low < 0))
        is_negative = ((self.high > 0) & (other.low < 0)) | ((self.low < 0) & (other.high > 0))
        tiny = jnp.finfo(low.dtype).tiny
        return Interval(
            jnp.where(is_negative & (low == 0), -tiny, low),
            jnp.where(is_positive & (high == 0), tiny, high),
        )


def point(value: Array) -> Interval:
    return Interval(value, value)


def ends(interval: Interval) -> tuple[Array, ...]:
    return interval[:1] if interval.is_point else interval


def hull(*values: Array) -> Interval:
    """The least interval that holds these values. If one is NaN, so are the ends."""
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def union(a: Interval, b: Interval) -> Interval:
    return Interval(jnp.minimum(a.low, b.low), jnp.maximum(a.high, b.high))


def choose(condition: Array, a: Interval, b: Interval) -> Interval:
    return Interval(jnp.where(condition, a.low, b.low), jnp.where(condition, a.high, b.high))


def outwards(interval: Interval, units: float = 2, absolute: float = 0) -> Interval:
    """The interval widened by an error in units of the machine epsilon, relative and absolute.

    A relative error never moves an end across zero. An end that is NaN becomes infinite.
    """
    (low, high), eps = interval, jnp.finfo(interval.low.dtype).eps
    if units:
        less, more = (jnp.full_like(low, 1 + side * units * float(eps)) for side in (-1, 1))
        low, high = low * jnp.where(low > 0, less, more), high * jnp.where(high > 0, more, less)
    if absolute:
        low, high = low - absolute * eps, high + absolute * eps
    return Interval(jnp.where(low == low, low, -jnp.inf), jnp.where(high == high, high, jnp.inf))


def product(a: Interval, b: Interval) -> Interval:
    """The product, rounded to nearest. Zero times an infinite end is zero."""
    products = (u * v for u in ends(a) for v in ends(b))
    return hull(*(jnp.where(each == each, each, 0) for each in products))


def reciprocal(a: Interval) -> Interval:
    """The reciprocal, which is every number if the interval has a pole."""
    low, high = outwards(Interval(1 / a.high, 1 / jnp.where(a.low == 0, 0, a.low)))
    has_pole = (a.low < 0) & (a.high >= 0)
    # A negative zero would give an infinity of the other sign.
    low = jnp.where(has_pole | (a.high == 0), -jnp.inf, low)
    return Interval(low, jnp.where(has_pole | (a.low == 0), jnp.inf, high))

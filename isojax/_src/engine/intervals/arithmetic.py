"""Intervals of floats, and enclosures: the intervals of a quantity's values and of its slopes.

The ends of an interval may be infinite, and are never NaN. A rule rounds the slopes outwards
itself, and leaves the values to the interpreter, which widens them by the rule's stated error.
"""

import functools
from collections.abc import Callable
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


def everything(like: Array) -> Interval:
    return Interval(jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf))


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


class Enclosure(NamedTuple):
    """What is known of a quantity while the prediction runs over an interval.

    Attributes:
      value: Holds its every value that is not NaN.
      slope: Holds the slope of its every chord. A jump makes this infinite, in its own direction.
      may_be_nan: Whether it can be NaN, which a comparison could turn into a number again.
    """

    value: Interval
    slope: Interval
    may_be_nan: Array | bool = False


class IntervalRule(NamedTuple):
    """The rule for one operation.

    Attributes:
      apply: Maps the operands' enclosures, and the operation's parameters, to the result's. It need
        not pass on that an operand may be NaN.
      units: The operation's greatest relative error, in units of the machine epsilon.
      absolute: Any further absolute error, in those units.
      is_step: Whether the result is constant but for jumps.
      masks_nan: Whether an operand that is NaN can give a result that is not.
    """

    apply: Callable[..., Enclosure]
    units: float = 0
    absolute: float = 0
    is_step: bool = False
    masks_nan: bool = False


def constant(value: Array) -> Enclosure:
    return Enclosure(point(value), point(jnp.zeros_like(value)), value != value)


def is_constant(a: Enclosure) -> bool:
    return a.value.is_point


def slope_sum(*terms: Interval | None) -> Interval:
    """The sum of the slopes that are given. A constant's is left out, to save the rounding."""
    return functools.reduce(Interval.__add__, [term for term in terms if term is not None])


def chained(factor: Interval, a: Enclosure) -> Interval | None:
    return None if is_constant(a) else factor * a.slope


def unless(is_unknown: Array, a: Enclosure) -> Enclosure:
    value, slope = (choose(is_unknown, everything(a.value.low), known) for known in a[:2])
    return Enclosure(value, slope, a.may_be_nan | is_unknown)

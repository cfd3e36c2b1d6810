"""The rules for comparisons, choices and other steps. A truth value is the number 0 or 1."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from isojax._src.intervals.arithmetic import (
    Interval,
    choose,
    union,
)
from isojax._src.intervals.enclosure import (
    Enclosure,
    Rule,
    chained,
    slope_sum,
)


def _step(value: Interval, may_rise: Array, may_fall: Array) -> Enclosure:
    switches, zero = value.low < value.high, jnp.zeros_like(value.low)
    low, high = jnp.where(switches & may_fall, -jnp.inf, zero), zero
    return Enclosure(value, Interval(low, jnp.where(switches & may_rise, jnp.inf, high)))


def rising_step(function: Callable[..., Array]) -> Rule:
    def apply(a: Enclosure, **params: Any) -> Enclosure:
        value = Interval(*(function(end, **params) for end in a.value))
        return _step(value, a.slope.high > 0, a.slope.low < 0)

    return Rule(apply, is_step=True)


def _truth(like: Array, surely: Array, perhaps: Array) -> Interval:
    return Interval(surely.astype(like.dtype), perhaps.astype(like.dtype))


def below(holds: Callable[[Array, Array], Array], a: Enclosure, b: Enclosure) -> Enclosure:
    is_nan, slope = a.may_be_nan | b.may_be_nan, b.slope - a.slope
    surely, perhaps = holds(a.value.high, b.value.low) & ~is_nan, holds(a.value.low, b.value.high)
    value = _truth(a.value.low, surely, perhaps)
    return _step(value, (slope.high > 0) | is_nan, (slope.low < 0) | is_nan)


def equal(a: Enclosure, b: Enclosure) -> Enclosure:
    (u, v), yes = (a.value, b.value), jnp.array(True)
    surely = ((u.low == v.high) & (u.high == v.low) | (a is b)) & ~(a.may_be_nan | b.may_be_nan)
    return _step(_truth(u.low, surely, (u.low <= v.high) & (v.low <= u.high)), yes, yes)


def negation(a: Enclosure) -> Enclosure:
    return Enclosure(Interval(1 - a.value.high, 1 - a.value.low), -a.slope)


def is_finite(a: Enclosure) -> Enclosure:
    surely, yes = ~a.value.is_unbounded & ~a.may_be_nan, jnp.array(True)
    perhaps = (a.value.low < jnp.inf) & (a.value.high > -jnp.inf)
    return _step(_truth(a.value.low, surely, perhaps), yes, yes)


def select(which: Enclosure, a: Enclosure, b: Enclosure) -> Enclosure:
    """`b` where the condition holds, and else `a`. As it switches, the result jumps by `b - a`."""
    may_be_a, may_be_b = which.value.low == 0, which.value.high == 1
    slope = slope_sum(union(a.slope, b.slope), chained(b.value - a.value, which))
    value, slope = (
        choose(may_be_a & may_be_b, either, choose(may_be_b, own_b, own_a))
        for either, own_a, own_b in zip((union(a.value, b.value), slope), a, b, strict=False)
    )
    return Enclosure(value, slope, (may_be_a & a.may_be_nan) | (may_be_b & b.may_be_nan))


def comparison(apply: Callable[..., Enclosure]) -> Rule:
    return Rule(apply, is_step=True, masks_nan=True)

"""What interval arithmetic knows of a quantity, and the form of a rule.

A rule rounds the slopes outwards itself, and leaves the values to the interpreter, which widens
them by the rule's stated error.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.intervals.arithmetic import (
    Interval,
    choose,
    point,
)


class Enclosure(NamedTuple):
    """What is known of a quantity while the prediction runs over an interval.

    Attributes:
      value: Holds its every value that is not NaN.
      slope: Holds the slope of its every chord. A jump makes this infinite, in its own direction.
      may_be_nan: Whether it can be NaN, which a comparison could turn into a number again.
    """

    value: Interval
    slope: Interval
    may_be_nan: Any = False


class Rule(NamedTuple):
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
    everything = Interval(jnp.full_like(a.value.low, -jnp.inf), jnp.full_like(a.value.low, jnp.inf))
    value, slope = (choose(is_unknown, everything, known) for known in a[:2])
    return Enclosure(value, slope, a.may_be_nan | is_unknown)

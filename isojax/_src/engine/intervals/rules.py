"""How each operation maps enclosures of its operands to an enclosure of its result.

The rules for continuous functions come first, then those for steps, and then the table of them all.
A truth value is the number 0 or 1.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from isojax._src.engine.intervals.arithmetic import (
    Enclosure,
    Interval,
    IntervalRule,
    chained,
    choose,
    constant,
    everything,
    hull,
    is_constant,
    outwards,
    point,
    product,
    reciprocal,
    slope_sum,
    union,
    unless,
)

# XLA's elementary functions are off by a few units of rounding, and by fewer than this many.
LIBRARY = 16


def negative(a: Enclosure) -> Enclosure:
    return Enclosure(-a.value, -a.slope)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    value = Interval(a.value.low + b.value.low, a.value.high + b.value.high)
    opposed = jnp.isnan(a.value.low + b.value.high) | jnp.isnan(a.value.high + b.value.low)
    return Enclosure(value, slope_sum(*(u.slope for u in (a, b) if not is_constant(u))), opposed)


def multiply(a: Enclosure, b: Enclosure, **_: object) -> Enclosure:
    if a is b:
        return integer_power(a, y=2)
    (u, v), slope = (a.value, b.value), slope_sum(chained(b.value, a), chained(a.value, b))
    undefined = (u.holds(0) & v.is_unbounded) | (v.holds(0) & u.is_unbounded)
    return Enclosure(product(u, v), slope, undefined)


def divide(a: Enclosure, b: Enclosure) -> Enclosure:
    (u, v), inverse = (a.value, b.value), reciprocal(b.value)
    quotients = hull(*(top / bottom for top in u for bottom in v))
    is_plain = ~v.holds(0) & (quotients.low == quotients.low)
    value = choose(is_plain, quotients, product(u, inverse))
    slope = inverse * slope_sum(None if is_constant(a) else a.slope, chained(-outwards(value), b))
    undefined = (u.holds(0) & v.holds(0)) | (u.is_unbounded & v.is_unbounded)
    return Enclosure(
        value, choose((v.low < 0) & (v.high >= 0), everything(u.low), slope), undefined
    )


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    slope = choose(b.value.low >= a.value.high, b.slope, union(a.slope, b.slope))
    slope = choose(a.value.low >= b.value.high, a.slope, slope)
    return Enclosure(Interval(*map(jnp.maximum, a.value, b.value)), slope)


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return negative(maximum(negative(a), negative(b)))


def absolute(a: Enclosure) -> Enclosure:
    (low, high), slope, _ = maximum(a, negative(a))
    return Enclosure(Interval(jnp.maximum(low, 0), high), slope)


def _through(
    a: Enclosure, function: Callable[..., Array], derivative: Callable[..., Array], turns: bool
) -> Enclosure:
    points = [*a.value, jnp.clip(0, *a.value)] if turns else a.value
    steepness = outwards(hull(*map(derivative, points)), 4 * LIBRARY)
    return Enclosure(hull(*map(function, points)), steepness * a.slope)


def _from(a: Enclosure, start: Array | float) -> Enclosure:
    """The operand, raised to the start of a function's domain. Below that the function is NaN."""
    raised = maximum(a, constant(jnp.full_like(a.value.low, start)))
    return raised._replace(may_be_nan=a.value.low < start)


def smooth(
    function: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    *,
    turns: bool = False,
    start: float | None = None,
    units: float = LIBRARY,
    absolute: float = 0,
) -> IntervalRule:
    """The rule for a function that is monotone, and whose derivative is monotone too.

    With `turns`, each need only be monotone on each side of zero. The function is defined from
    `start` on. The derivative must be computed to a few units of relative rounding.
    """

    def apply(a: Enclosure, **_: object) -> Enclosure:
        if start is None:
            return _through(a, function, derivative, turns)
        inside = _from(a, start)
        return _through(inside, function, derivative, turns)._replace(may_be_nan=inside.may_be_nan)

    return IntervalRule(apply, units, absolute)


def steep(function: Callable[[Array], Array], derivative: Callable[[Array], Array]) -> IntervalRule:
    """`smooth`, for a function that rounds its argument again before it takes an exponential."""
    rule = smooth(function, derivative, turns=True)
    return rule._replace(apply=lambda a, **_: rule.apply(a._replace(value=outwards(a.value))))


def integer_power(a: Enclosure, y: int) -> Enclosure:
    if y < 0:
        power = integer_power(a, -y)
        return divide(constant(jnp.ones_like(a.value.low)), power)
    value, slope, _ = _through(a, lambda u: u**y, lambda u: y * u ** max(y - 1, 0), turns=True)
    # Repeated squaring doubles its earlier errors, so they grow with the exponent.
    units = y if y > LIBRARY else 0
    return Enclosure(outwards(value, units), outwards(slope, units))


def power(a: Enclosure, b: Enclosure) -> Enclosure:
    if not is_constant(b):
        # A negative base is defined at whole exponents only, and nothing is claimed of it.
        inside, is_negative = _from(a, 0), a.value.low < 0
        log = _through(inside, jnp.log, jnp.reciprocal, False)
        exponent = multiply(log._replace(value=outwards(log.value, LIBRARY)), b)
        found = _through(exponent._replace(value=outwards(exponent.value)), jnp.exp, jnp.exp, False)
        return unless(is_negative, found)
    p = b.value.low
    inside = _from(a, jnp.where(p == jnp.round(p), -jnp.inf, jnp.zeros_like(p)))
    found = _through(inside, lambda u: u**p, lambda u: p * u ** jnp.where(p == 0, 0, p - 1), True)
    has_pole = (p < 0) & (inside.value.low < 0) & (inside.value.high >= 0)
    return unless(has_pole, found._replace(may_be_nan=inside.may_be_nan))


def wave(function: Callable[[Array], Array], derivative: Callable[[Array], Array]) -> IntervalRule:
    """The sine or cosine. Neither it nor its derivative changes faster than its argument."""

    def around(function: Callable[[Array], Array], a: Interval) -> Interval:
        centre, radius = function(a.low), outwards(point(a.high - a.low)).high
        low, high = outwards(Interval(centre - radius, centre + radius), 2, LIBRARY)
        return Interval(jnp.maximum(low, -1), jnp.minimum(high, 1))

    def apply(a: Enclosure, **_: object) -> Enclosure:
        slope = around(derivative, a.value) * a.slope
        return Enclosure(around(function, a.value), slope, a.value.is_unbounded)

    return IntervalRule(apply)


def log_add_exp(a: Enclosure, b: Enclosure) -> Enclosure:
    """Its slope is a mean of the two slopes, with the weight `sigmoid(a - b)` for the first."""

    def mean(lead: Array) -> Interval:
        first, second = (outwards(point(jax.nn.sigmoid(u)), LIBRARY) for u in (lead, -lead))
        return slope_sum(chained(first, a), chained(second, b))

    slope = union(*map(mean, a.value - b.value))
    # Its rounding follows the larger operand, which the result may nearly cancel.
    top = Interval(*map(jnp.maximum, a.value, b.value))
    gaps = (jnp.where(u == v, 0, jnp.abs(u - v)) for u, v in zip(a.value, b.value, strict=True))
    rest = Interval(*(jnp.log1p(jnp.exp(-gap)) for gap in gaps))
    return Enclosure(top + outwards(rest, LIBRARY, 1 / 4), slope)


def _inverse_mills(u: Array) -> Array:
    """The derivative of `log_ndtr`. In the far tail a continued fraction keeps its digits."""
    far, near = jnp.maximum(-u, 4), jnp.clip(u, -4, 40)
    fraction = functools.reduce(lambda rest, k: far + k / rest, range(40, 0, -1), far)
    return jnp.where(u < -4, fraction, bell(near / 2**0.5) / 2**1.5 / special.ndtr(near))


def bell(u: Array) -> Array:
    return 2 / math.sqrt(math.pi) * jnp.exp(-u * u)


def log_ndtr(a: Enclosure) -> Enclosure:
    """In the far tail, JAX takes three terms of a series, and misses by about the fourth."""
    value, slope, _ = _through(a, special.log_ndtr, _inverse_mills, False)
    missed = (jnp.where(u < -9, 128 / jnp.minimum(u, -9) ** 8, 0) for u in a.value)
    ends = (end + side * miss for end, side, miss in zip(value, (-1, 1), missed, strict=True))
    return Enclosure(Interval(*ends), slope)


def _step(value: Interval, may_rise: Array, may_fall: Array) -> Enclosure:
    switches, zero = value.low < value.high, jnp.zeros_like(value.low)
    low, high = jnp.where(switches & may_fall, -jnp.inf, zero), zero
    return Enclosure(value, Interval(low, jnp.where(switches & may_rise, jnp.inf, high)))


def rising_step(function: Callable[..., Array]) -> IntervalRule:
    def apply(a: Enclosure, **params: object) -> Enclosure:
        value = Interval(*(function(end, **params) for end in a.value))
        return _step(value, a.slope.high > 0, a.slope.low < 0)

    return IntervalRule(apply, is_step=True)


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
        for either, own_a, own_b in zip((union(a.value, b.value), slope), a[:2], b[:2], strict=True)
    )
    return Enclosure(value, slope, (may_be_a & a.may_be_nan) | (may_be_b & b.may_be_nan))


def comparison(apply: Callable[..., Enclosure]) -> IntervalRule:
    return IntervalRule(apply, is_step=True, masks_nan=True)


def _moving(function: Callable[..., Array]) -> IntervalRule:
    """The rule for an operation that only moves the entries of arrays."""

    def apply(*operands: Enclosure, **params: object) -> Enclosure:
        return jax.tree.map(lambda *parts: function(*parts, **params), *operands)

    return IntervalRule(apply, masks_nan=True)


def _reduction(
    combine: Callable[[Enclosure, Enclosure], Enclosure], units: float = 0
) -> IntervalRule:
    def apply(a: Enclosure, axes: tuple[int, ...], **_: object) -> Enclosure:
        def first(part: Array) -> Array:
            moved = jnp.moveaxis(part, axes, range(len(axes)))
            return moved.reshape(-1, *moved.shape[len(axes) :])

        def step(total: Enclosure, term: Enclosure) -> Enclosure:
            value, slope, is_nan = combine(total, term)
            return Enclosure(outwards(value, units), slope, total[2] | term[2] | is_nan)

        rows = jax.tree.map(first, a)
        terms = (jax.tree.map(lambda part, i=i: part[i], rows) for i in range(len(rows.may_be_nan)))
        return functools.reduce(step, terms)

    return IntervalRule(apply, masks_nan=True)


_SAME = IntervalRule(lambda a, **_: a)

# The rules for JAX's primitives, by name.
PRIMITIVES: dict[str, IntervalRule] = {
    # A derivative rule says nothing of the true slope, so `stop_gradient` changes nothing.
    **dict.fromkeys(("stop_gradient", "copy", "copy_p", "pvary", "name"), _SAME),
    "convert_element_type": _SAME._replace(units=1),
    "neg": IntervalRule(negative),
    "add": IntervalRule(add, 2),
    "add_any": IntervalRule(add, 2),
    "sub": IntervalRule(lambda a, b: add(a, negative(b)), 2),
    "mul": IntervalRule(multiply, 2),
    "div": IntervalRule(divide, 2),
    "square": IntervalRule(functools.partial(integer_power, y=2), 2),
    "integer_pow": IntervalRule(integer_power, LIBRARY),
    "pow": IntervalRule(power, 2 * LIBRARY),
    "abs": IntervalRule(absolute),
    "max": IntervalRule(maximum),
    "min": IntervalRule(minimum),
    "clamp": IntervalRule(lambda low, a, high: minimum(maximum(a, low), high)),
    "exp": smooth(jnp.exp, jnp.exp),
    "expm1": smooth(jnp.expm1, jnp.exp),
    "log": smooth(jnp.log, lambda u: 1 / jnp.abs(u), start=0),
    "log2": smooth(jnp.log2, lambda u: 1 / jnp.abs(u) / math.log(2), start=0),
    # In float64, XLA's series is off by up to 130 units where it ends, at 1 - √2.
    "log1p": smooth(jnp.log1p, lambda u: 1 / (1 + u), start=-1, units=256),
    "sqrt": smooth(jnp.sqrt, lambda u: 0.5 / jnp.sqrt(jnp.abs(u)), start=0, units=2),
    "rsqrt": smooth(lambda u: lax.rsqrt(jnp.abs(u)), lambda u: -0.5 * jnp.abs(u) ** -1.5, start=0),
    "logistic": smooth(lax.logistic, lambda u: lax.logistic(u) * lax.logistic(-u), turns=True),
    "tanh": smooth(jnp.tanh, lambda u: 4 * lax.logistic(2 * u) * lax.logistic(-2 * u), turns=True),
    "sinh": steep(jnp.sinh, jnp.cosh),
    "cosh": steep(jnp.cosh, jnp.sinh),
    "asinh": smooth(jnp.arcsinh, lambda u: 1 / jnp.hypot(u, 1), turns=True),
    "atan": smooth(jnp.arctan, lambda u: 1 / (1 + u * u), turns=True),
    "erf": steep(lax.erf, bell),
    "erfc": steep(lax.erfc, lambda u: -bell(u)),
    "sin": wave(jnp.sin, jnp.cos),
    "cos": wave(jnp.cos, lambda u: -jnp.sin(u)),
    "sign": rising_step(jnp.sign),
    "floor": rising_step(jnp.floor),
    "ceil": rising_step(jnp.ceil),
    "round": rising_step(lax.round),
    "lt": comparison(functools.partial(below, jnp.less)),
    "le": comparison(functools.partial(below, jnp.less_equal)),
    "gt": comparison(lambda a, b: below(jnp.less, b, a)),
    "ge": comparison(lambda a, b: below(jnp.less_equal, b, a)),
    "eq": comparison(equal),
    "ne": comparison(lambda a, b: negation(equal(a, b))),
    "is_finite": comparison(is_finite),
    "not": IntervalRule(negation),
    "and": IntervalRule(minimum),
    "or": IntervalRule(maximum),
    "select_n": IntervalRule(select, masks_nan=True),
    "broadcast_in_dim": _moving(lax.broadcast_in_dim_p.bind),
    "reshape": _moving(lax.reshape_p.bind),
    "squeeze": _moving(lax.squeeze_p.bind),
    "slice": _moving(lax.slice_p.bind),
    "concatenate": _moving(lambda *parts, dimension: jnp.concatenate(parts, dimension)),
    "stack": _moving(lambda *parts, axis: jnp.stack(parts, axis)),
    "reduce_sum": _reduction(add, 2),
    "reduce_max": _reduction(maximum),
    "reduce_min": _reduction(minimum),
}

# Functions of JAX whose own operations would give far wider enclosures than these rules do, or
# none. Each is recognized by its `custom_jvp` call, if the installed JAX gives it one.
FUNCTIONS: dict[Callable[..., Array], tuple[int, IntervalRule]] = {
    jnp.logaddexp: (2, IntervalRule(log_add_exp)),
    special.ndtr: (1, steep(special.ndtr, lambda u: bell(u / 2**0.5) / 2**1.5)),
    special.log_ndtr: (1, IntervalRule(log_ndtr, LIBRARY, 4)),
}

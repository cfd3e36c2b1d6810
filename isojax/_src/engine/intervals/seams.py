"""Measures the jumps of a function at its seams, where a `where` or another step switches.

An enclosure cannot show that two branches meet, as those of Huber's loss do. So each entry's seams
are found once, down to neighbouring floats, and the branches are compared there.

If at all the seams the branches differ only by rounding, by j in all, then the function is within j
of one that has the branches' slopes and no jump. The search is run for that function, with its
values lowered by 2j. A seam far from the data counts only as far as it leads below the loss at the
end of the search.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import while_loop
from isojax._src.engine.intervals.arithmetic import Enclosure, Interval
from isojax._src.engine.intervals.interpreter import enclose

# Finding a seam takes about two steps for each bit of a float, so this allows a few dozen seams. An
# entry that is not done by then is taken to have a true jump.
_MAX_STEPS = 4096
# The branches meet if they differ by at most what this many units of rounding could explain.
_UNITS = 64


class _Walk(NamedTuple):
    """For each entry: how far it has come, the end of its next stride, and its jumps so far.

    Positions are the integers that `floats.to_ordinal` gives.
    """

    position: Array
    stop: Array
    jumps: Array
    steps: Array


def has_steps(function: Callable[..., Array], data: tuple[Array, ...]) -> bool:
    """Whether the prediction goes through a comparison, or another operation that can switch."""
    return enclose(function, Interval(data[0], data[0]), data).switches is not None


def total_jumps(
    function: Callable[..., Array],
    whole: Interval,
    near: Interval,
    data: tuple[Array, ...],
    matters: Array,
) -> Array | None:
    """For each entry, the sum of the sizes of its jumps; None if the function has no step.

    A jump that is not `near` counts only as far as it leads below the function's value at that end
    of `near`. The rounding of the huge values far away then does not weaken the bound.

    It is infinite if the function is torn: if any jump in the `whole` range is more than rounding.
    The first array of the data holds the targets. Only the entries marked by `matters` are walked.
    """
    y = data[0]
    start, end = (jnp.broadcast_to(floats.to_ordinal(side), y.shape) for side in whole)
    if not has_steps(function, data):
        return None

    ends = (jnp.broadcast_to(side, y.shape) for side in near)
    at_low, at_high = (enclose(function, Interval(x, x), data).enclosure.value.high for x in ends)

    def is_open(walk: _Walk) -> Array:
        return (walk.position < end) & (walk.jumps < jnp.inf)

    def jump_within(cell: Interval, found: Enclosure) -> Array:
        # The enclosure holds both branches. The function's own values at the two floats might not,
        # as another compilation may round its switch to another float.
        (low, high), slope, _ = found
        steepest, size = jnp.maximum(-slope.low, slope.high), jnp.abs(cell.low) + jnp.abs(y)
        jump = high - low + steepest * (cell.high - cell.low)
        explained = jnp.abs(low) + jnp.abs(high) + steepest * size
        is_rounding = jump <= _UNITS * jnp.finfo(y.dtype).eps * explained
        is_near = (cell.high >= near.low) & (cell.low <= near.high)
        descent = jnp.where(cell.high < near.low, at_low, at_high) - low
        counted = jnp.where(is_near, jump, jnp.fmin(jnp.maximum(descent, 0), jump))
        return jnp.where(is_rounding & (jump < jnp.inf), counted, jnp.inf)

    def step(walk: _Walk) -> _Walk:
        """A stride with no switch is taken, and the next is twice as long. Any other is halved."""
        position, stop = walk.position, walk.stop
        cell = Interval(floats.from_ordinal(position), floats.from_ordinal(stop))
        found, switches = enclose(function, cell, data, True, rounds_outwards=False)
        assert switches is not None
        is_seam = switches & (stop == position + 1) & is_open(walk)
        moves, middle = (
            (is_seam | ~switches) & is_open(walk),
            floats.ordinal_midpoint(position, stop),
        )
        # A stride may be too long for an integer, so it is compared with the rest by halves.
        is_last = is_seam | (middle - position >= (floats.ordinal_midpoint(stop, end) - stop) // 2)
        further = jnp.where(is_last, end, stop + 2 * (stop - position))
        return _Walk(
            jnp.where(moves, stop, position),
            jnp.where(moves, jnp.minimum(further, end), jnp.maximum(middle, position + 1)),
            walk.jumps + jnp.where(is_seam, jump_within(cell, found), 0),
            walk.steps + 1,
        )

    first = _Walk(jnp.where(matters, start, end), end, jnp.zeros_like(y), jnp.int32(0))
    last = while_loop(lambda walk: is_open(walk).any() & (walk.steps < _MAX_STEPS), step, first)
    return jnp.where(is_open(last), jnp.inf, last.jumps)


def first_jump(
    function: Callable[..., Array], cells: Interval, data: tuple[Array, ...], matters: Array
) -> Array:
    """The cheaper of the two floats around each cell's first seam, if that is a jump; or NaN.

    Only the entries marked by `matters` are searched.
    """

    def is_wide(ends: Interval) -> Array:
        return matters & (ends.high > ends.low + 1)

    def halve(ends: Interval) -> Interval:
        middle = floats.ordinal_midpoint(*ends)
        half = Interval(floats.from_ordinal(ends.low), floats.from_ordinal(middle))
        is_inside = enclose(function, half, data, True, rounds_outwards=False).switches
        assert is_inside is not None
        return Interval(
            jnp.where(is_wide(ends) & ~is_inside, middle, ends.low),
            jnp.where(is_wide(ends) & is_inside, middle, ends.high),
        )

    ordinals = Interval(*map(floats.to_ordinal, cells))
    ordinals = while_loop(lambda ends: is_wide(ends).any(), halve, ordinals)
    left, right = map(floats.from_ordinal, ordinals)
    at_left, at_right = function(left, *data), function(right, *data)
    rounding = jnp.finfo(left.dtype).eps ** 0.5 * jnp.minimum(jnp.abs(at_left), jnp.abs(at_right))
    is_jump = matters & (jnp.abs(at_right - at_left) > rounding)
    return jnp.where(is_jump, jnp.where(at_right < at_left, right, left), jnp.nan)

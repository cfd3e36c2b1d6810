"""How far a loss f can stray from its chord between two neighbouring levels.

On a cell `[a, b]` of width `h`, the rises `up` and `down` promise, for every `t` in it:

    f(t) >= f(b) - up * (b - t) / h    and    f(t) >= f(a) + down * (t - a) / h.

For a convex f these lines are its tangents at the ends. Where they cross, they are `dip` below the
chord. So the chord, lowered by `dip`, passes under f.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import materialized


class Chords(NamedTuple):
    """Each cell's two rises, and the ends of a line that passes under the loss."""

    up: Array
    down: Array
    left: Array
    right: Array


def ends(array: Array) -> tuple[Array, Array]:
    """The lower and the upper ends of the cells: each entry along the first axis, and the next.

    The last pair of a vector is left out, so that an even length stays even. XLA splits a long
    operation between threads, and does not vectorize it if the parts are unequal.
    """
    return (array[:-2], array[1:-1]) if array.ndim == 1 else (array[:-1], array[1:])


def steps(array: Array) -> Array:
    """The change across each cell."""
    left, right = ends(array)
    return right - left


def _tilt(x: Array, curvature: ArrayLike) -> Array:
    """The most by which a rise differs from the chord's, at this second derivative."""
    return curvature * steps(x) * (steps(x) / 2) * (1 + 16 * jnp.finfo(x.dtype).eps)


def _from_rises(
    x: Array, up: Array, down: Array, values: Array, least: ArrayLike, deepest: ArrayLike = math.inf
) -> Chords:
    """The chords with these two rises, lowered by the dip that the rises imply.

    The loss must never be below `least`, nor more than `deepest` below a chord.
    """
    (left, right), (up, down) = ends(values), materialized((up, down))
    tilts = jnp.maximum(up - (right - left), 0), jnp.maximum((right - left) - down, 0)
    small, large = jnp.minimum(*tilts), jnp.maximum(*tilts)
    # The margin keeps a large dip's own rounding on the safe side.
    dip = jnp.where(small < large, small / (1 + small / large), small / 2)
    dip = materialized(jnp.minimum(dip * (1 + 4 * jnp.finfo(dip.dtype).eps), deepest))
    # If the middle of the lowered chord falls below `least`, the constant `least` is the better
    # line. Between neighbouring floats no split will help, so there it is used as soon as one end
    # of the chord falls below it.
    is_last = steps(x) <= jnp.finfo(x.dtype).eps * jnp.abs(ends(x)[0])
    touches = jnp.where(is_last, jnp.minimum(left, right), left / 2 + right / 2) - dip < least
    return Chords(up, down, *(jnp.where(touches, least, end - dip) for end in (left, right)))


def of_convex(x: Array, values: Array, slopes: Array, least: float) -> Chords:
    """For a convex loss, whose rises are those of its tangents at the ends of each cell."""
    (left_slope, right_slope), width = ends(slopes), steps(x)
    return _from_rises(x, right_slope * width, left_slope * width, values, least)


def of_curvature(x: Array, values: Array, curvature: ArrayLike) -> Chords:
    """For a function whose second derivative is at most `curvature`."""
    rise, tilt = steps(values), _tilt(x, curvature)
    return Chords(rise + tilt, rise - tilt, *(end - tilt / 4 for end in ends(values)))


def of_well(
    x: Array, y: Array, values: Array, inner: Array, slopes: Array, excess: Array
) -> Chords:
    """For a loss that is zero at `y`, convex around it, and concave beyond on each side.

    It is the sum of its middle, continued along its tangents, and a concave rest. The first lies
    above its tangents, and the second above its chords. So a rise is the middle's slope at that
    end times the width, plus the step of the rest, which is `excess - slopes * outer`. Here `outer`
    is the part of the residual beyond the middle; the terms are grouped so that none is large.
    Its second derivative is at most 1, which near `y` gives half the dip that the tangents do.

    Args:
      x: The levels.
      y: The targets.
      values: The loss.
      inner: The residuals, clipped to the convex middle.
      slopes: The derivative at `inner`.
      excess: The loss less its value at `inner`.
    """
    (left, right), (left_slope, right_slope) = ends(values), ends(slopes)
    (start, stop), (left_outer, right_outer) = ends(x - y), ends(x - y - inner)
    up = right_slope * steps(inner) + steps(excess) - steps(slopes) * left_outer
    down = left_slope * steps(inner) + steps(excess) - steps(slopes) * right_outer
    # In a cell much wider than the convex middle, a tighter rise follows from the loss not being
    # negative.
    steepest = jnp.where(right_outer > 0, right * (steps(x) / right_outer), jnp.inf)
    up = jnp.minimum(up, jnp.where(stop <= 0, 0, steepest))
    steepest = jnp.where(left_outer < 0, left * (steps(x) / left_outer), -jnp.inf)
    down = jnp.maximum(down, jnp.where(start >= 0, 0, steepest))
    return _from_rises(x, up, down, values, 0.0, _tilt(x, 1) / 4)


def of_slopes(x: Array, values: Array, slopes: tuple[Array, Array], least: Array) -> Chords:
    """For a loss whose chords within each cell have slopes in a known range, and a known floor."""
    limit, rise = 2 * floats.ceiling(x.dtype), steps(values)
    down, up = (jnp.clip(slope * steps(x), -limit, limit) for slope in slopes)
    return _from_rises(x, jnp.maximum(up, rise), jnp.minimum(down, rise), values, least)


def estimated(loss: Callable[[Array], Array], x: Array, y: Array, values: Array) -> Chords:
    """Chords for a loss of which nothing is known. They guide a search, and prove nothing.

    `loss` takes a row of predictions for each probe, with one in each cell.
    The loss is probed near both ends of each cell and at the target, and the tilts found are
    doubled.
    """
    (a, b), (left, right), (target, _) = ([end[None] for end in ends(v)] for v in (x, values, y))
    probes = jnp.concatenate([a + (b - a) / 8, jnp.clip(target, a, b), b - (b - a) / 8])
    fraction = (probes - a) / (b - a)
    below = left + fraction * (right - left) - loss(probes)
    # Close to an end, the rounding of the values would pass for a steep slope.
    usable = (fraction > 0.01) & (fraction < 0.99) & jnp.isfinite(below)
    tilts = (jnp.where(usable, below / part, 0) for part in (1 - fraction, fraction))
    up, down = (2 * tilt.max(axis=0, initial=0) for tilt in tilts)
    # Beside a forbidden level, keep the cell in the window and leave it to the final bisection.
    rise, barrier = steps(values), jnp.maximum(*ends(values)) >= floats.ceiling(x.dtype)
    up = jnp.where(barrier, jnp.maximum(rise, 0), rise + up)
    down = jnp.where(barrier, jnp.minimum(rise, 0), rise - down)
    return _from_rises(x, up, down, values, -math.inf)


class Cells(NamedTuple):
    """A weighted loss on some cells.

    Attributes:
      left: The loss at each cell's lower level.
      right: The loss at its upper level.
      chords: The cell's two tilted rises, and the ends of a line that passes under the loss.
    """

    left: Array
    right: Array
    chords: Chords

    @property
    def dip(self) -> Array:
        """The most by which the loss can lie below its chord."""
        return jnp.maximum(self.left - self.chords.left, self.right - self.chords.right)

"""How far a loss can stray from its chord between two neighbouring levels.

On a cell `[a, b]` of width `h`, the tilts `up` and `down` promise, for every `t` in it:

    loss(t) >= chord(t) - up * (b - t) / h    and    loss(t) >= chord(t) - down * (t - a) / h.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.losses import base as _losses
from isojax._src.numerics.xla_hints import materialized
from isojax._src.regression.problem import ceiling, loss_at


class Cells(NamedTuple):
    """Each cell's tilts, and how far to lower each end for the chord to pass under the loss."""

    up: Array
    down: Array
    left_dip: Array
    right_dip: Array


def ends(array: Array) -> tuple[Array, Array]:
    """Each entry and the next. The last pair is left out, so that an even length stays even.

    XLA splits a long operation between threads, and leaves it scalar if the parts are unequal.
    """
    return array[:-2], array[1:-1]


def steps(array: Array) -> Array:
    left, right = ends(array)
    return right - left


def _from_tilts(up: Array, down: Array) -> Cells:
    """The two promises cross at `up * down / (up + down)` below the chord."""
    up, down = jnp.maximum(up, 0), jnp.maximum(down, 0)
    small, large = jnp.minimum(up, down), jnp.maximum(up, down)
    dip = jnp.where(small < large, small / (1 + small / large), small / 2)
    return Cells(up, down, dip, dip)


def of_curvature(curvature: Array, width: Array) -> Cells:
    """The cells of a function whose second derivative is at most `curvature`."""
    tilt = curvature * width * (width / 2)
    return Cells(tilt, tilt, tilt / 4, tilt / 4)


def _of_builtin(loss: _losses.Builtin, x: Array, y: Array, values: Array) -> Cells:
    """Only the convex part of the loss needs a tilt: the middle, continued along its tangents."""
    residual, radius = x - y, jnp.asarray(loss.convex_radius, x.dtype)
    inner = jnp.clip(residual, -radius, radius)
    slope = materialized(loss.slope(inner))
    convex = values if loss.convex else jnp.minimum(values, loss.of(radius))
    turn, run, rise = steps(slope), steps(inner), steps(convex)
    (left, right), (left_slope, right_slope) = ends(values), ends(slope)
    left_outer, right_outer = ends(residual - inner)
    up = right_slope * run - rise - turn * left_outer
    down = rise - left_slope * run + turn * right_outer
    if not loss.convex:
        # In a cell much wider than the scale, it is better to know that the loss is not negative.
        width, (start, stop) = steps(x), ends(residual)
        cap = jnp.where(right_outer > 0, right * (width / right_outer), jnp.inf)
        up = jnp.minimum(up, jnp.where(stop <= 0, 0, cap) + left - right)
        cap = jnp.where(left_outer < 0, left * (width / -left_outer), jnp.inf)
        down = jnp.minimum(down, jnp.where(start >= 0, 0, cap) + right - left)
    cells = materialized(_from_tilts(*materialized((up, down))))
    # Zero is a better line than a chord whose middle is lowered past it.
    touches = left / 2 + right / 2 < cells.left_dip
    return cells._replace(
        left_dip=jnp.where(touches, left, cells.left_dip),
        right_dip=jnp.where(touches, right, cells.right_dip),
    )


def _estimated(loss: _losses.Custom, x: Array, y: Array, values: Array) -> Cells:
    """Tilts from samples near both ends and at the target, doubled. They prove nothing."""
    (a, b), (left, right), target = ends(x), ends(values), ends(y)[0]
    probes = jnp.stack([a + (b - a) / 8, jnp.clip(target, a, b), b - (b - a) / 8])
    share = (probes - a) / (b - a)
    below = left + share * (right - left) - loss_at(loss, probes, target)
    # Close to an end, the rounding of the values would pass for a steep slope.
    usable = (share > 0.01) & (share < 0.99) & jnp.isfinite(below)
    up, down = (2 * jnp.where(usable, below / part, 0).max(axis=0) for part in (1 - share, share))
    # Beside a forbidden level, keep the cell in the window and leave it to the final bisection.
    rise, barrier = right - left, jnp.maximum(left, right) >= ceiling(x.dtype)
    return _from_tilts(jnp.where(barrier, -rise, up), jnp.where(barrier, rise, down))


def of_loss(loss: _losses.Loss, x: Array, y: Array, values: Array) -> Cells:
    """The cells between `ends(x)`, where the loss against `y` has these values.

    A cell across which `y` changes or `x` falls is meaningless, and the caller discards it.
    """
    if isinstance(loss, _losses.Builtin):
        return _of_builtin(loss, x, y, values)
    if loss.max_curvature is None:
        return _estimated(loss, x, y, values)
    return of_curvature(jnp.asarray(loss.max_curvature, x.dtype), steps(x))

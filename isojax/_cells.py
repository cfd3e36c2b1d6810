"""How far a loss can stray from its chord between two neighbouring levels.

On a cell `[a, b]` of width `h`, the tilts `up` and `down` promise, for every `t` in it:

    loss(t) >= chord(t) - up * (b - t) / h    and    loss(t) >= chord(t) - down * (t - a) / h.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax import _losses
from isojax._problem import ceiling, loss_at
from isojax._xla import materialized


class Cells(NamedTuple):
    """Each cell's tilts, and how far to lower each end for the chord to pass under the loss."""

    up: Array
    down: Array
    left_dip: Array
    right_dip: Array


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
    outer = residual - inner
    turn, run, rise = jnp.diff(slope), jnp.diff(inner), jnp.diff(convex)
    up = slope[1:] * run - rise - turn * outer[:-1]
    down = rise - slope[:-1] * run + turn * outer[1:]
    left, right = values[:-1], values[1:]
    if not loss.convex:
        # In a cell much wider than the scale, it is better to know that the loss is not negative.
        width = jnp.diff(x)
        cap = jnp.where(outer[1:] > 0, right * (width / outer[1:]), jnp.inf)
        up = jnp.minimum(up, jnp.where(residual[1:] <= 0, 0, cap) + left - right)
        cap = jnp.where(outer[:-1] < 0, left * (width / -outer[:-1]), jnp.inf)
        down = jnp.minimum(down, jnp.where(residual[:-1] >= 0, 0, cap) + right - left)
    cells = materialized(_from_tilts(*materialized((up, down))))
    # Zero is a better line than a chord lowered past it.
    touches = jnp.minimum(left, right) < cells.left_dip
    return cells._replace(
        left_dip=jnp.where(touches, left, cells.left_dip),
        right_dip=jnp.where(touches, right, cells.right_dip),
    )


def _estimated(loss: _losses.Custom, x: Array, y: Array, values: Array) -> Cells:
    """Tilts from samples near both ends and at the target, doubled. They prove nothing."""
    a, b, target = x[:-1], x[1:], y[:-1]
    probes = jnp.stack([a + (b - a) / 8, jnp.clip(target, a, b), b - (b - a) / 8])
    share = (probes - a) / (b - a)
    below = values[:-1] + share * jnp.diff(values) - loss_at(loss, probes, target)
    # Close to an end, the rounding of the values would pass for a steep slope.
    usable = (share > 0.01) & (share < 0.99) & jnp.isfinite(below)
    up, down = (2 * jnp.where(usable, below / part, 0).max(axis=0) for part in (1 - share, share))
    # Beside a forbidden level, keep the cell in the window and leave it to the final bisection.
    rise, barrier = jnp.diff(values), jnp.maximum(values[:-1], values[1:]) >= ceiling(x.dtype)
    return _from_tilts(jnp.where(barrier, -rise, up), jnp.where(barrier, rise, down))


def of_loss(loss: _losses.Loss, x: Array, y: Array, values: Array) -> Cells:
    """The cells between consecutive entries of `x`, where the loss against `y` has these values.

    A cell across which `y` changes or `x` falls is meaningless, and the caller discards it.
    """
    if isinstance(loss, _losses.Builtin):
        return _of_builtin(loss, x, y, values)
    if loss.max_curvature is None:
        return _estimated(loss, x, y, values)
    return of_curvature(jnp.asarray(loss.max_curvature, x.dtype), jnp.diff(x))

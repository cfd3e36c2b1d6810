"""Losses that depend on the residual alone."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import materialized
from isojax._src.core.numerics.transforms import pytree
from isojax._src.engine.losses import chord_bounds
from isojax._src.engine.losses.base import Loss
from isojax._src.engine.losses.chord_bounds import Chords


class Residual(Loss):
    """A function of the residual that is zero at zero and does not fall away from it.

    One that is not convex must be `Scaled`, or have `chords` of its own.
    """

    @property
    @abc.abstractmethod
    def degree(self) -> int:  # type: ignore[override]
        """The power of the units in which the loss is measured."""

    @abc.abstractmethod
    def of(self, residual: Array) -> Array:
        """The loss."""

    @abc.abstractmethod
    def slope(self, residual: Array) -> Array:
        """The derivative; at a convex kink, the one to the right."""

    def value(self, x: Array, y: Array) -> Array:
        return self.of(x - y)

    def derivative(self, x: Array, y: Array, shift: ArrayLike = 0.0) -> Array:
        return self.slope((x - y) + shift)

    def lines_below(self, x: Array, y: Array, values: Array) -> tuple[Array, Chords]:
        # In its own units such a loss is far below the largest float.
        values = materialized(values)
        return values, self.chords(x, y, values)

    def gain(self, x: Array, y: Array, step: Array) -> Array:
        nearer = (x - y) - jnp.clip(x - y, -step, step)
        steepest = jnp.maximum(jnp.abs(self.slope(x - y)), jnp.abs(self.slope(nearer)))
        return jnp.minimum(steepest * step, self.value(x, y))

    def miss(self, x: Array, y: Array, step: Array) -> Array:
        return 2 * jnp.maximum(self.of(step), self.of(-step))

    def normalized(self, y: Array, low: Array, high: Array) -> tuple[Loss, Array, Array]:
        return self, safe_length(jnp.inf, y, low, high), jnp.ones((), y.dtype)


def safe_length(scale: ArrayLike, y: Array, low: Array, high: Array) -> Array:
    """The power of two by which to multiply all lengths, so that no loss under- or overflows.

    It brings the range, or a lesser scale, as near 1 as it can while leaving headroom for sums.
    """
    # Bounds beyond all the targets leave a range of one point, which says nothing of the losses.
    size = jnp.where(low < high, high / 2 - low / 2, jnp.abs(y / 2 - low / 2).max())
    size = jnp.minimum(size, scale)
    largest = jnp.maximum(jnp.abs(y).max(), jnp.maximum(-low, high))
    return floats.inverse_unit(jnp.maximum(size, largest * (2.0**20 / jnp.finfo(y.dtype).max)))


@jax.custom_jvp
def _in_scales(residual: Array, scale: Array) -> Array:
    # One division, where `residual / scale` would be one for each entry.
    return residual * (1 / scale)


_in_scales.defjvp(floats.quotient_rule(_in_scales))


@pytree
class Scaled(Residual):
    """A loss that is `r²/2` to second order at zero, curves no more elsewhere, and has a scale.

    It is even, and concave in r². It is convex for residuals up to `convex_radius` in size, and
    concave on each side beyond. Any further field has no units.
    """

    scale: Any
    degree = 2

    @property
    @abc.abstractmethod
    def convex_radius(self) -> ArrayLike:
        """The residual up to which the loss is convex."""

    def chords(self, x: Array, y: Array, values: Array) -> Chords:
        if self.convex:
            return super().chords(x, y, values)
        radius = jnp.asarray(self.convex_radius, x.dtype)
        inner = jnp.clip(x - y, -radius, radius)
        excess = jnp.maximum(values - self.of(radius), 0)
        return chord_bounds.of_well(x, y, values, inner, materialized(self.slope(inner)), excess)

    def miss(self, x: Array, y: Array, step: Array) -> Array:
        return 2 * self.of(step)

    def is_valid(self, y: Array) -> Array:
        return (self.scale > 0) & (self.scale < jnp.inf)

    def normalized(self, y: Array, low: Array, high: Array) -> tuple[Loss, Array, Array]:
        length = safe_length(self.scale.min(), y, low, high)
        info = jnp.finfo(y.dtype)
        scale = jnp.clip(self.scale * length, info.tiny, info.max / 8)
        return dataclasses.replace(self, scale=scale), length, jnp.ones((), y.dtype)

    def relative(self, residual: Array) -> Array:
        return _in_scales(residual, self.scale)

    def clipped(self, residual: Array, radius: float = 1.0) -> Array:
        """The residual, but at most `radius` scales in size."""
        limit = radius * self.scale
        return jnp.where(jnp.abs(residual) <= limit, residual, jnp.sign(residual) * limit)

"""The non-convex losses of the residual `r = prediction - target`, with the scale `s`.

Their automatic scales give up some efficiency on clean data, to withstand half of it being
corrupted.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from isojax._src.core.interface import checks
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.transforms import pytree
from isojax._src.engine.losses.base import LossFunction, named
from isojax._src.engine.losses.residual import Scaled

# Beyond this many scales a square would overflow float32, and 1 + u² is u² in float64.
_FAR = 1e17
# Within this many scales every loss here is r² / 2 in float64, and its own formula may underflow.
_NEAR = 1e-9
# Beyond this many scales exp(-u²) is zero in float64.
_VANISHED = 40.0


@pytree
class Cauchy(Scaled):
    convex = False
    automatic_scale = 0.15

    def of(self, residual: Array) -> Array:
        size = jnp.abs(self.relative(residual))
        size = jnp.minimum(size, jnp.finfo(size.dtype).max / 16)
        far = size > _FAR
        logarithm = floats.log1p(size * jnp.where(far, 1, size)) * jnp.where(far, 1, 0.5)
        value = self.scale * (self.scale * logarithm)
        return jnp.where(size < _NEAR, residual * (residual / 2), value)

    def slope(self, residual: Array) -> Array:
        residual = self.clipped(residual, _FAR)
        return residual / (1 + self.relative(residual) ** 2)

    @property
    def convex_radius(self) -> ArrayLike:
        return self.scale


@named
def cauchy(scale: ArrayLike) -> LossFunction:
    """`s² / 2 · log(1 + r² / s²)`, the paper's logarithmic loss with κ = s. Not convex.

    >>> print(f"{cauchy(1.0)(100.0, 0.0):.2f}")
    4.61
    """
    return Cauchy(checks.parameters("scale", scale))


@pytree
class Welsch(Scaled):
    convex = False
    automatic_scale = 1.0

    def of(self, residual: Array) -> Array:
        residual = self.clipped(residual, _VANISHED)
        square = self.relative(residual) ** 2
        value = self.scale * (self.scale * jnp.expm1(-square) * -0.5)
        return jnp.where(square < _NEAR**2, residual * (residual / 2), value)

    def slope(self, residual: Array) -> Array:
        residual = self.clipped(residual, _VANISHED)
        return residual * jnp.exp(-(self.relative(residual) ** 2))

    @property
    def convex_radius(self) -> ArrayLike:
        return self.scale * 0.5**0.5

    def rejection_radius(self, dtype: DTypeLike) -> ArrayLike:
        return self.scale * math.sqrt(-math.log(jnp.finfo(dtype).eps))


@named
def welsch(scale: ArrayLike) -> LossFunction:
    """`s² / 2 · (1 - exp(-r² / s²))`. Not convex, and bounded.

    >>> print(welsch(1.0)(100.0, 0.0))
    0.5
    """
    return Welsch(checks.parameters("scale", scale))


@pytree
class Tukey(Scaled):
    convex = False
    automatic_scale = 2.0

    def of(self, residual: Array) -> Array:
        residual = self.clipped(residual)
        square = self.relative(residual) ** 2
        # Expanded, because 1 - (1 - u²)³ cancels near zero.
        return residual * (residual / 2) * (1 - square * (1 - square / 3))

    def slope(self, residual: Array) -> Array:
        inner = self.clipped(residual)
        value = inner * (1 - self.relative(inner) ** 2) ** 2
        return jnp.where(jnp.abs(residual) < self.scale, value, 0)

    @property
    def convex_radius(self) -> ArrayLike:
        return self.scale * 0.2**0.5

    def rejection_radius(self, dtype: DTypeLike) -> ArrayLike:
        return self.scale


@named
def tukey(scale: ArrayLike) -> LossFunction:
    """`s² / 6 · (1 - (1 - r² / s²)³)` up to `|r| = s`, then `s² / 6`. Not convex, and bounded.

    >>> print(f"{tukey(3.0)(100.0, 0.0):.2f}")
    1.50
    """
    return Tukey(checks.parameters("scale", scale))


@pytree
class Truncated(Scaled):
    convex = False
    automatic_scale = 1.0

    def of(self, residual: Array) -> Array:
        residual = self.clipped(residual)
        return residual * (residual / 2)

    def slope(self, residual: Array) -> Array:
        return jnp.where(jnp.abs(residual) <= self.scale, residual, 0)

    @property
    def convex_radius(self) -> ArrayLike:
        return self.scale

    def rejection_radius(self, dtype: DTypeLike) -> ArrayLike:
        return self.scale


@named
def truncated(scale: ArrayLike) -> LossFunction:
    """`min(r², s²) / 2`. Not convex, and bounded.

    >>> print(truncated(1.0)(9.0, 0.0))
    0.5
    """
    return Truncated(checks.parameters("scale", scale))

"""The convex losses: those of the residual `r = prediction - target`, and the deviances."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.transforms import pytree
from isojax._src.engine.kernels.slope_heap import Pieces
from isojax._src.engine.losses.base import Loss, LossFunction, named
from isojax._src.engine.losses.residual import Residual, Scaled


@pytree
class Squared(Residual):
    convex = True
    degree = 2
    fits_mean = True

    def of(self, residual: Array) -> Array:
        return residual * (residual / 2)

    def slope(self, residual: Array) -> Array:
        return residual

    @property
    def pieces(self) -> Pieces:
        return Pieces((0.0,), (0.0, 0.0), (1.0, 1.0))

    def within(self, x: Array, y: Array, low: Array, high: Array) -> Array:
        near = jnp.clip(y, low, high)
        return self.value(x, near) + (x - near) * (near - y)


@named
def squared() -> LossFunction:
    """`r² / 2`. Convex; fits means.

    >>> print(squared()(3.0, 0.0))
    4.5
    """
    return Squared()


@pytree
class Absolute(Residual):
    convex = True
    degree = 1
    is_smooth = False
    is_piecewise_linear = True

    def of(self, residual: Array) -> Array:
        return jnp.abs(residual * self.slope(residual))

    def slope(self, residual: Array) -> Array:
        return jnp.where(residual < 0, -1, jnp.ones_like(residual))

    @property
    def pieces(self) -> Pieces:
        return Pieces((0.0,), (-1.0, 1.0), None)

    def within(self, x: Array, y: Array, low: Array, high: Array) -> Array:
        return self.value(x, jnp.clip(y, low, high))


@named
def absolute() -> LossFunction:
    """`|r|`. Convex; fits medians.

    >>> print(absolute()(3.0, 5.0))
    2.0
    """
    return Absolute()


@pytree
class Quantile(Absolute):
    level: Any

    def slope(self, residual: Array) -> Array:
        return jnp.where(residual < 0, 0, jnp.ones_like(residual)) - self.level

    @property
    def pieces(self) -> Pieces:
        return Pieces((0.0,), (-self.level, 1 - self.level), None)

    def is_valid(self, y: Array) -> Array:
        return (self.level > 0) & (self.level < 1)


@named
def quantile(level: ArrayLike) -> LossFunction:
    """`max(-level r, (1 - level) r)`, for `0 < level < 1`. Convex; fits that quantile.

    >>> print(quantile(0.75)(0.0, 4.0), quantile(0.75)(4.0, 0.0))
    3.0 1.0
    """
    return Quantile(checks.parameters("level", level, 1.0))


@pytree
class Huber(Scaled):
    convex = True
    convex_radius = jnp.inf
    # Huber's own choice, which keeps 95% of the efficiency of least squares on normal noise.
    automatic_scale = 1.345

    def of(self, residual: Array) -> Array:
        inner = self.clipped(residual)
        return inner * (residual - inner / 2)

    def slope(self, residual: Array) -> Array:
        return self.clipped(residual)

    @property
    def pieces(self) -> Pieces:
        return Pieces((-self.scale, self.scale), (-self.scale, 0.0, self.scale), (0.0, 1.0, 0.0))

    @property
    def linear_beyond(self) -> ArrayLike | None:
        return self.scale

    def within(self, x: Array, y: Array, low: Array, high: Array) -> Array:
        return self.value(x, jnp.clip(y, low - self.scale, high + self.scale))


@named
def huber(scale: ArrayLike) -> LossFunction:
    """`r² / 2` up to `|r| = s`, then `s (|r| - s / 2)`. Convex.

    >>> print(huber(1.0)(3.0, 0.0))
    2.5
    """
    return Huber(checks.parameters("scale", scale))


@pytree
class Expectile(Residual):
    level: Any
    convex = True
    degree = 2

    def of(self, residual: Array) -> Array:
        return residual * (self.slope(residual) / 2)

    def slope(self, residual: Array) -> Array:
        return 2 * jnp.where(residual < 0, self.level, 1 - self.level) * residual

    @property
    def pieces(self) -> Pieces:
        return Pieces((0.0,), (0.0, 0.0), (2 * self.level, 2 * (1 - self.level)))

    def is_valid(self, y: Array) -> Array:
        return (self.level > 0) & (self.level < 1)


@named
def expectile(level: ArrayLike) -> LossFunction:
    """`level·r²` where `r < 0`, else `(1 - level)·r²`. Convex; fits that expectile.

    >>> print(expectile(0.75)(0.0, 2.0), expectile(0.75)(2.0, 0.0))
    3.0 1.0
    """
    return Expectile(checks.parameters("level", level, 1.0))


# Terms of a series in t², for |t| <= 1/3, that reach the rounding of float64.
_TERMS = 17


@jax.custom_jvp
def _log_ratio(p: Array, y: Array) -> Array:
    """`log(p / y)`. The derivative of the ratio itself would overflow at a tiny `y`."""
    return jnp.log(jnp.clip(p / y, jnp.finfo(p.dtype).tiny, jnp.finfo(p.dtype).max))


_log_ratio.defjvps(lambda p_dot, _, p, y: p_dot / p, lambda y_dot, _, p, y: -y_dot / y)


def _poisson(p: Array, y: Array, difference: Array) -> Array:
    """`p - y - y log(p / y)`, given `p - y` to all its digits."""
    is_near, is_plain = jnp.abs(difference) < y / 2, (p > 0) & (y > 0)
    # Near the target the terms cancel. There log(1 + u) = 2 artanh(t), with t = u / (2 + u).
    u = floats.ratio(jnp.where(is_near, difference, 0), jnp.where(is_near, y, 1))
    t = u / (2 + u)
    series = 0 * t
    for k in range(_TERMS, 0, -1):
        series = series * t * t + 2 / (2 * k + 1)
    far = difference - y * _log_ratio(jnp.where(is_plain, p, 1), jnp.where(is_plain, y, 1))
    value = jnp.where(is_near, y * t * (u - t * t * series), far)
    return jnp.where((p < 0) | ((p == 0) & (y > 0)), jnp.inf, value)


def _poisson_slope(p: Array, y: Array, difference: Array) -> Array:
    at_zero = jnp.where(y > 0, -jnp.inf, jnp.ones_like(p))
    return jnp.where(p > 0, floats.ratio(difference, jnp.where(p > 0, p, 1)), at_zero)


@pytree
class Poisson(Loss):
    convex = True
    fits_mean = True
    domain = (0.0, math.inf)

    def value(self, x: Array, y: Array) -> Array:
        x, y = jnp.broadcast_arrays(x, y)
        return _poisson(x, y, x - y)

    def derivative(self, x: Array, y: Array, shift: ArrayLike = 0.0) -> Array:
        return _poisson_slope(x + shift, y, (x - y) + shift)


@named
def poisson() -> LossFunction:
    """`p - y - y·log(p / y)`, for a prediction `p` of counts or rates `y >= 0`. Convex; fits means.

    >>> print(poisson()(2.0, 0.0), poisson()(3.0, 3.0))
    2.0 0.0
    """
    return Poisson()


@pytree
class Bernoulli(Poisson):
    domain = (0.0, 1.0)

    def value(self, x: Array, y: Array) -> Array:
        x, y = jnp.broadcast_arrays(x, y)
        return _poisson(x, y, x - y) + _poisson(1 - x, 1 - y, y - x)

    def derivative(self, x: Array, y: Array, shift: ArrayLike = 0.0) -> Array:
        of_failures = _poisson_slope((1 - x) - shift, 1 - y, (y - x) - shift)
        return super().derivative(x, y, shift) - of_failures


@named
def bernoulli() -> LossFunction:
    """`y·log(y / p) + (1 - y)·log((1 - y) / (1 - p))`, for `0 <= y <= 1`. Convex; fits means.

    >>> print(f"{bernoulli()(0.5, 1.0):.3f}")
    0.693
    """
    return Bernoulli()

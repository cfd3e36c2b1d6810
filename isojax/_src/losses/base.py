"""The loss types, with what the solvers need to know of each. `isojax.losses` builds them."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.numerics import floats as _floats

_T = TypeVar("_T", bound=type)


@dataclass_transform(frozen_default=True)
def _pytree(cls: _T) -> _T:
    """Makes a dataclass whose fields are all leaves, but for a static `centered`.

    The class is part of the static data: JAX takes two registered dataclasses with the same fields
    for the same structure, and `jit` may then run the code of one loss for another.
    """

    def flatten(loss: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        fields = dict(vars(loss))
        static = (fields.pop("centered"),) if "centered" in fields else ()
        return tuple(fields.values()), (cls, *static)

    jax.tree_util.register_pytree_node(
        cls, flatten, lambda static, leaves: cls(*leaves, *static[1:])
    )
    return dataclasses.dataclass(frozen=True)(cls)  # type: ignore[return-value]


class Builtin(abc.ABC):
    """A function of the residual that is zero at zero and does not fall away from it.

    It is convex for residuals up to `convex_radius` in size, and concave on each side beyond.
    """

    convex: ClassVar[bool] = True
    # A change of units multiplies the loss by this power of the factor.
    degree: ClassVar[int] = 2

    def __call__(self, prediction: ArrayLike, target: ArrayLike) -> Array:
        return self.of(jnp.asarray(prediction) * 1.0 - jnp.asarray(target))

    @abc.abstractmethod
    def of(self, residual: Array) -> Array:
        """The loss."""

    @abc.abstractmethod
    def slope(self, residual: Array) -> Array:
        """The derivative; at a convex kink, the one to the right."""

    @property
    def convex_radius(self) -> ArrayLike:
        return jnp.inf

    def rejection_radius(self, dtype: Any) -> ArrayLike:
        """The size of residual from which the loss is constant, to the rounding of `dtype`."""
        return jnp.inf

    def is_valid(self) -> Any:
        return True

    def rescaled(self, factor: Array) -> "Builtin":
        """The same loss for residuals multiplied by `factor`."""
        return self


@_pytree
class Squared(Builtin):
    def of(self, residual: Array) -> Array:
        return residual * (residual / 2)

    def slope(self, residual: Array) -> Array:
        return residual


@_pytree
class Absolute(Builtin):
    degree: ClassVar[int] = 1

    def of(self, residual: Array) -> Array:
        return jnp.abs(residual)

    def slope(self, residual: Array) -> Array:
        return jnp.where(residual < 0, -1, jnp.ones_like(residual))


@_pytree
class Quantile(Builtin):
    level: Any
    degree: ClassVar[int] = 1

    def of(self, residual: Array) -> Array:
        return residual * self.slope(residual)

    def slope(self, residual: Array) -> Array:
        return jnp.where(residual < 0, 0, jnp.ones_like(residual)) - self.level

    def is_valid(self) -> Any:
        return (self.level > 0) & (self.level < 1)


@_pytree
class Scaled(Builtin):
    """A loss that is `r²/2` to second order at zero, curves no more elsewhere, and has a scale."""

    scale: Any

    def is_valid(self) -> Any:
        return (self.scale > 0) & (self.scale < jnp.inf)

    def rescaled(self, factor: Array) -> Builtin:
        info = jnp.finfo(factor.dtype)
        return type(self)(jnp.clip(self.scale * factor, info.tiny, info.max / 8))

    def _relative(self, residual: Array) -> Array:
        # One division, where `residual / scale` would be one for each entry.
        return residual * (1 / self.scale)

    def _clipped(self, residual: Array, radius: float = 1.0) -> Array:
        limit = radius * self.scale
        return jnp.where(jnp.abs(residual) <= limit, residual, jnp.sign(residual) * limit)


@_pytree
class Huber(Scaled):
    def of(self, residual: Array) -> Array:
        inner = self._clipped(residual)
        return inner * (residual - inner / 2)

    def slope(self, residual: Array) -> Array:
        return self._clipped(residual)


@_pytree
class Cauchy(Scaled):
    convex: ClassVar[bool] = False

    def of(self, residual: Array) -> Array:
        size = jnp.abs(self._relative(residual))
        size = jnp.minimum(size, jnp.finfo(size.dtype).max / 16)
        # Where the square would overflow, log(1 + u²) = 2 log(1 + u) to rounding.
        far = size > 1e17
        logarithm = _floats.log1p(size * jnp.where(far, 1, size)) * jnp.where(far, 1, 0.5)
        return jnp.where(
            size < 1e-9, residual * (residual / 2), self.scale * (self.scale * logarithm)
        )

    def slope(self, residual: Array) -> Array:
        residual = self._clipped(residual, 1e17)
        return residual / (1 + self._relative(residual) ** 2)

    @property
    def convex_radius(self) -> ArrayLike:
        return self.scale


@_pytree
class Welsch(Scaled):
    convex: ClassVar[bool] = False

    def of(self, residual: Array) -> Array:
        residual = self._clipped(residual, 40.0)
        square = self._relative(residual) ** 2
        value = self.scale * (self.scale * jnp.expm1(-square) * -0.5)
        return jnp.where(square < 1e-18, residual * (residual / 2), value)

    def slope(self, residual: Array) -> Array:
        residual = self._clipped(residual, 40.0)
        return residual * jnp.exp(-(self._relative(residual) ** 2))

    @property
    def convex_radius(self) -> ArrayLike:
        return self.scale * 0.5**0.5

    def rejection_radius(self, dtype: Any) -> ArrayLike:
        return self.scale * math.sqrt(-math.log(jnp.finfo(dtype).eps))


@_pytree
class Tukey(Scaled):
    convex: ClassVar[bool] = False

    def of(self, residual: Array) -> Array:
        residual = self._clipped(residual)
        square = self._relative(residual) ** 2
        # Expanded, because 1 - (1 - u²)³ cancels near zero.
        return residual * (residual / 2) * (1 - square * (1 - square / 3))

    def slope(self, residual: Array) -> Array:
        inner = self._clipped(residual)
        value = inner * (1 - self._relative(inner) ** 2) ** 2
        return jnp.where(jnp.abs(residual) < self.scale, value, 0)

    @property
    def convex_radius(self) -> ArrayLike:
        return self.scale * 0.2**0.5

    def rejection_radius(self, dtype: Any) -> ArrayLike:
        return self.scale


@_pytree
class Truncated(Scaled):
    convex: ClassVar[bool] = False

    def of(self, residual: Array) -> Array:
        residual = self._clipped(residual)
        return residual * (residual / 2)

    def slope(self, residual: Array) -> Array:
        return jnp.where(jnp.abs(residual) <= self.scale, residual, 0)

    @property
    def convex_radius(self) -> ArrayLike:
        return self.scale

    def rejection_radius(self, dtype: Any) -> ArrayLike:
        return self.scale


@_pytree
class Custom:
    """A user's loss, with what they promise of it."""

    function: Callable[[Array, Array], Array]
    max_curvature: Any = None
    centered: bool = False

    def __call__(self, prediction: ArrayLike, target: ArrayLike) -> Array:
        return self.function(jnp.asarray(prediction), jnp.asarray(target))

    def is_valid(self) -> Any:
        bound = self.max_curvature
        return True if bound is None else (bound >= 0) & (bound < jnp.inf)

    def times(self, factor: Array) -> "Custom":
        bound = self.max_curvature
        return Custom(
            jax.tree_util.Partial(_multiplied, factor, self.function),
            None if bound is None else factor * jnp.asarray(bound, factor.dtype),
            self.centered,
        )


def _multiplied(factor: Array, function: Callable[..., Array], *args: Array) -> Array:
    return factor * function(*args).astype(factor.dtype)


Loss = Builtin | Custom

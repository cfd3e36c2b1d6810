"""A user's own loss."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from isojax._src.interface import checks
from isojax._src.interface.callables import as_pytree, unwrapped
from isojax._src.losses import chord_bounds
from isojax._src.losses.base import Loss, LossFunction
from isojax._src.losses.chord_bounds import Chords
from isojax._src.numerics import floats
from isojax._src.numerics.pytrees import pytree


def _multiplied(factor: Array, function: LossFunction, x: Array, y: Array) -> Array:
    return factor * function(x, y).astype(factor.dtype)


@pytree
class Custom(Loss):
    """A function, with what its author promises of it."""

    function: LossFunction
    max_curvature: Any = None
    centered: bool = False
    convex: bool = False
    least = -math.inf
    is_finite = False
    is_smooth = False

    @property
    def is_proven(self) -> bool:  # type: ignore[override]
        return self.convex or self.max_curvature is not None

    def __call__(self, prediction: ArrayLike, target: ArrayLike) -> Array:
        return self.function(jnp.asarray(prediction), jnp.asarray(target))

    def value(self, x: Array, y: Array) -> Array:
        return self.function(*jnp.broadcast_arrays(x, y)).astype(y.dtype)

    def chords(self, x: Array, y: Array, values: Array) -> Chords:
        if self.convex:
            return super().chords(x, y, values)
        if self.max_curvature is None:
            return chord_bounds.estimated(self.value, x, y, values)
        return chord_bounds.of_curvature(x, values, self.curvature)

    @property
    def curvature(self) -> ArrayLike:
        return 0.0 if self.max_curvature is None else self.max_curvature

    def rejects(self, x: Array, y: Array) -> Array:
        # A black box seems to reject a point if its loss is the same twice as far from the target,
        # and less at the target itself.
        own, further, least = (self.value(at, y) for at in (x, 2 * x - y, y))
        return (own == further) & (own > least)

    def gain(self, x: Array, y: Array, step: Array) -> Array:
        if self.convex:
            return super().gain(x, y, step)
        return jnp.abs(self.value(x, y) - self.value(jnp.clip(y, x - step, x + step), y))

    def miss(self, x: Array, y: Array, step: Array) -> Array:
        return super().miss(x, y, step) if self.convex else self.curvature * step * step

    def check(self, y: Any, dtype: DTypeLike) -> None:
        probe = jax.ShapeDtypeStruct((2, 3), dtype)
        demand = "loss must map (prediction, target) to one real number for each entry"
        try:
            result = jax.eval_shape(self, probe, probe)
        except (TypeError, ValueError) as error:
            message = f"{demand}, in JAX, as losses.cauchy(0.1) does. It raised: {error}"
            raise ValueError(message) from error
        if getattr(result, "shape", None) != probe.shape or jnp.iscomplexobj(result):
            raise ValueError(
                f"{demand}, with no sum or mean, but for shape (2, 3) it gave {result}."
            )

    def sanitized(self, y: Array) -> tuple[Any, Loss]:
        if self.max_curvature is None:
            return True, self
        bound = jnp.asarray(self.max_curvature, y.dtype)
        valid = (bound >= 0) & (bound < jnp.inf)
        return valid, dataclasses.replace(self, max_curvature=jnp.where(valid, bound, 0))

    def normalized(self, y: Array, low: Array, high: Array) -> tuple[Loss, Array, Array]:
        # The loss is scaled down until no finite value comes near the ceiling, which stands for an
        # infinite loss.
        sizes = jnp.abs(jnp.stack([self.value(end, y) for end in (low, high)]))
        excess = jnp.where(jnp.isfinite(sizes), sizes, 0).max() * (16 / floats.ceiling(y.dtype))
        factor = floats.inverse_unit(jnp.maximum(excess, 1))
        function = jax.tree_util.Partial(_multiplied, factor, self.function)
        bound = None if self.max_curvature is None else factor * self.max_curvature
        return (
            dataclasses.replace(self, function=function, max_curvature=bound),
            jnp.ones_like(factor),
            factor,
        )

    def recipe(self) -> tuple[str, dict[str, Any]]:
        return "custom", dict(vars(self), function=unwrapped(self.function))


def custom(
    function: LossFunction,
    *,
    max_curvature: ArrayLike | None = None,
    centered: bool = False,
    convex: bool = False,
) -> LossFunction:
    """Your own loss, with the facts that a proof of its continuous optimum needs.

    Any callable is a loss, but without a grid its fit has `lower_bound = -inf`. Wrap it here to
    get a bound, which is as true as your promises.

    Args:
      function: An elementwise `function(prediction, target)`.
      max_curvature: An upper bound on the second derivative in `prediction`, between the bounds.
        Concave kinks are allowed and convex ones are not.
      centered: A promise that the loss never falls as the prediction moves away from the target,
        so that an optimum lies within the range of `y`. Without it, a fit with
        `max_curvature` needs both bounds.
      convex: A promise that the loss is convex in `prediction`, kinks and all, and that JAX can
        differentiate it. It then gets the exact solver, and needs neither of the others. With
        a quadratic penalty, it needs `centered` or both bounds.

    >>> import isojax, optax
    >>> loss = custom(optax.losses.log_cosh, max_curvature=1.0, centered=True)
    >>> print(isojax.isotonic_regression([1.0, 3.0, 2.0], loss=loss).converged)
    True
    """
    bound = None if max_curvature is None else checks.non_negative("max_curvature", max_curvature)
    if bound is not None and not checks.is_traced(bound):
        bound = float(np.asarray(max_curvature))
    return Custom(as_pytree("function", function), bound, bool(centered), bool(convex))


def as_loss(function: Any) -> Loss:
    """Any callable as a `Loss`. Nothing is promised of one that is not ours."""
    return function if isinstance(function, Loss) else Custom(as_pytree("loss", function))

"""Losses, called elementwise as `loss(prediction, target)`.

Below, `r = prediction - target` and `s = scale`. Each loss is a pytree whose parameter is traced,
so a new scale needs no new compilation.

>>> print(truncated(1.0)(9.0, 0.0), huber(1.0)(3.0, 0.0))
0.5 2.5
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks as _inputs
from isojax._src.losses import base as _losses

Loss = Callable[[Array, Array], Array]


def _parameter(name: str, value: ArrayLike, limit: float, demand: str) -> Any:
    if _inputs.is_traced(value):
        return _inputs.scalar(name, value)
    # A Python float keeps its digits whatever JAX's precision, and then takes that of the data.
    _inputs.scalar(name, value)
    number = float(np.asarray(value))
    _inputs.require(name, number, lambda v: (v > 0) & (v < limit), demand)
    return number


def _scale(scale: ArrayLike) -> Any:
    return _parameter("scale", scale, np.inf, "positive and finite")


def squared() -> Loss:
    """`r² / 2`. Convex; fits means."""
    return _losses.Squared()


def absolute() -> Loss:
    """`|r|`. Convex; fits medians."""
    return _losses.Absolute()


def quantile(level: ArrayLike) -> Loss:
    """`max(-level r, (1 - level) r)`, for `0 < level < 1`. Convex; fits that quantile."""
    return _losses.Quantile(_parameter("level", level, 1.0, "strictly between 0 and 1"))


def huber(scale: ArrayLike) -> Loss:
    """`r² / 2` up to `|r| = s`, then `s (|r| - s / 2)`. Convex."""
    return _losses.Huber(_scale(scale))


def cauchy(scale: ArrayLike) -> Loss:
    """`s² / 2 · log(1 + r² / s²)`, the paper's logarithmic loss with κ = s. Not convex."""
    return _losses.Cauchy(_scale(scale))


def welsch(scale: ArrayLike) -> Loss:
    """`s² / 2 · (1 - exp(-r² / s²))`. Not convex, and bounded."""
    return _losses.Welsch(_scale(scale))


def tukey(scale: ArrayLike) -> Loss:
    """`s² / 6 · (1 - (1 - r² / s²)³)` up to `|r| = s`, then `s² / 6`. Not convex, and bounded."""
    return _losses.Tukey(_scale(scale))


def truncated(scale: ArrayLike) -> Loss:
    """`min(r², s²) / 2`. Not convex, and bounded."""
    return _losses.Truncated(_scale(scale))


def custom(function: Loss, *, max_curvature: ArrayLike, centered: bool = False) -> Loss:
    """Your own loss, with the facts that a proof of its continuous optimum needs.

    Any callable is a loss, but without a grid its fit has `lower_bound = -inf`. Wrap it here to
    get a bound, which is as true as your promises.

    Args:
      function: An elementwise `function(prediction, target)`.
      max_curvature: An upper bound on the second derivative in `prediction`, between the bounds.
        Concave kinks are allowed and convex ones are not.
      centered: A promise that the loss never falls as the prediction moves away from the target,
        so that an optimum lies within the range of `y`. Without it, a fit needs both bounds.

    >>> import optax
    >>> loss = custom(optax.losses.log_cosh, max_curvature=1.0, centered=True)
    """
    bound = _inputs.non_negative("max_curvature", max_curvature)
    bound = bound if _inputs.is_traced(bound) else float(np.asarray(max_curvature))
    return _losses.Custom(_inputs.as_pytree("function", function), bound, bool(centered))

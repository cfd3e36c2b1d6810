"""Losses, called elementwise as `loss(prediction, target)`.

Below, `r = prediction - target` and `s = scale`. Each loss is a pytree whose parameter is traced,
so a new scale needs no new compilation. A scale or level is a scalar, or has the shape of the
targets. `Loss` is the type of any such callable.
"""

from isojax._src.engine.losses.base import LossFunction as Loss
from isojax._src.engine.losses.convex import (
    absolute,
    bernoulli,
    expectile,
    huber,
    poisson,
    quantile,
    squared,
)
from isojax._src.engine.losses.custom import custom
from isojax._src.engine.losses.robust import cauchy, truncated, tukey, welsch

__all__ = [
    "Loss",
    "absolute",
    "bernoulli",
    "cauchy",
    "custom",
    "expectile",
    "huber",
    "poisson",
    "quantile",
    "squared",
    "truncated",
    "tukey",
    "welsch",
]

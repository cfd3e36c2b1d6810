"""Losses, called elementwise as `loss(prediction, target)`.

Below, `r = prediction - target` and `s = scale`. Each loss is a pytree whose parameter is traced,
so a new scale needs no new compilation.
"""

from isojax._src.losses.builders import (
    Loss,
    absolute,
    cauchy,
    custom,
    huber,
    quantile,
    squared,
    truncated,
    tukey,
    welsch,
)

__all__ = [
    "Loss",
    "absolute",
    "cauchy",
    "custom",
    "huber",
    "quantile",
    "squared",
    "truncated",
    "tukey",
    "welsch",
]

"""Probability measures on an interval, and their order. Use `vmap` for several at once."""

from isojax._src.paper.measures import (
    Measure,
    dirac,
    dominates,
    extension,
    from_survival,
    inverse_reversed_cdf,
    reversed_cdf,
    to_survival,
)

__all__ = [
    "Measure",
    "dirac",
    "dominates",
    "extension",
    "from_survival",
    "inverse_reversed_cdf",
    "reversed_cdf",
    "to_survival",
]

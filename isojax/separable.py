"""Separable problems on a grid: each variable has a cost at each level."""

from isojax._src.paper.separable import choose_levels

__all__ = ["choose_levels"]

"""Penalties on the edges of an order, for `isotonic_regression`.

Below, `d = x[i] - x[j]` along an edge `(i, j)`. A `weight` is a scalar, or has one entry for each
row of `orders.edges(order)`. It is traced, so a new weight needs no new compilation.
"""

from isojax._src.engine.penalties.base import Penalty
from isojax._src.engine.penalties.convex import absolute, hinge, quadratic
from isojax._src.engine.penalties.custom import custom

__all__ = ["Penalty", "absolute", "custom", "hinge", "quadratic"]

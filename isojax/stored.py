"""The names by which pickles know the classes that have no other public name.

There is no need to import this module. The names are part of a stored format, so they never change,
wherever the classes are defined.
"""

from isojax._src.core.interface.callables import ByIdentity
from isojax._src.core.orders.order import Graph
from isojax._src.engine.curves.blend import Blend
from isojax._src.engine.curves.curve import Surface, uncrossed
from isojax._src.engine.losses.convex import (
    Absolute,
    Bernoulli,
    Expectile,
    Huber,
    Poisson,
    Quantile,
    Squared,
)
from isojax._src.engine.losses.custom import CustomLoss
from isojax._src.engine.losses.robust import Cauchy, Truncated, Tukey, Welsch
from isojax._src.engine.penalties.convex import AbsolutePenalty, Hinge, QuadraticPenalty
from isojax._src.engine.penalties.custom import CustomPenalty

__all__ = [
    "Absolute",
    "AbsolutePenalty",
    "Bernoulli",
    "Blend",
    "ByIdentity",
    "Cauchy",
    "CustomLoss",
    "CustomPenalty",
    "Expectile",
    "Graph",
    "Hinge",
    "Huber",
    "Poisson",
    "QuadraticPenalty",
    "Quantile",
    "Squared",
    "Surface",
    "Truncated",
    "Tukey",
    "Welsch",
    "uncrossed",
]

"""Which problems try the opening before the full search."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from isojax._src.interface.solution import ROUNDING_UNITS
from isojax._src.numerics.compilation import is_tracing
from isojax._src.orders.order import Order, structure_of
from isojax._src.regression.problem import Arguments

# The opening's counts of pairs must fit 32 bits, with room for a round that quadruples them.
_MAX_ENTRIES = 2**22
# The widest range of targets, in radii of the loss's convex middle. A round can take a pair or two
# an entry for each radius, and fewer entries can afford more: this many, divided among them.
_RANGE, _SHARED_RANGE = 24, 2**16
# It may be this many times wider if the loss is nowhere flat, as `rounds` could then skip nothing.
_WITHOUT_FLATS = 32
# It may be far wider for this few entries, which call for few cells however far apart they lie.
_FEW, _WIDEST_RANGE = 128, 2**24
# So it may with no flats, if at most this share of steps fall by a radius: about a third outliers.
_MOST_FALLS = 0.28


def may_open(arguments: Arguments) -> bool:
    """Whether the problem is a chain with scalar bounds, and a built-in loss alone."""
    is_plain = arguments.smoothness is None and not any(end.ndim for end in arguments.bounds)
    is_chain = structure_of(arguments.order).kind == "chain" and arguments.y.size <= _MAX_ENTRIES
    return is_plain and is_chain and arguments.loss.is_finite and arguments.loss.least == 0


def _falls(xp: Any, order: Order, y: Any, radius: Any) -> Any:
    """The number of steps along the chain that fall by more than the radius."""
    y = xp.flip(y.reshape(order.shape), order._flip).ravel()
    halves = (y if order._sorter is None else y[xp.asarray(order._sorter)]) / 2
    return (halves[:-1] - halves[1:] > xp.asarray(radius) / 2).sum()


def is_promising(arguments: Arguments, tol: Any) -> Any:
    """Whether the targets span few enough scales, and `tol` is well above rounding.

    Concrete arguments are judged in NumPy, so that an opening is not compiled in vain.
    """
    xp: Any = jnp if is_tracing(arguments, tol) else np
    y, loss = xp.asarray(arguments.masked_y()), arguments.loss
    widest = max(_RANGE, _SHARED_RANGE / y.size)
    if y.size <= _FEW:
        widest = _WIDEST_RANGE
    elif loss.rejection_radius(y.dtype) is None:
        is_tame = _falls(xp, arguments.order, y, loss.convex_radius) <= int(_MOST_FALLS * y.size)
        widest = xp.where(is_tame, _WIDEST_RANGE, _WITHOUT_FLATS * widest).astype(y.dtype)
    counts = True if arguments.weights is None else xp.asarray(arguments.weights) > 0
    least, greatest = y.min(where=counts, initial=np.inf), y.max(where=counts, initial=-np.inf)
    # Halves, so that the difference does not overflow.
    is_narrow = (greatest / 2 - least / 2) / widest <= loss.convex_radius / 2
    return is_narrow & (tol > 4 * ROUNDING_UNITS * np.finfo(y.dtype).eps)

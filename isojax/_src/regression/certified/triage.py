"""Which problems try the opening before the full search."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from isojax._src.interface.solution import ROUNDING_UNITS
from isojax._src.numerics.compilation import is_tracing
from isojax._src.regression.problem import Arguments

# The opening's counts of pairs must fit 32 bits, with room for a round that quadruples them.
_MAX_ENTRIES = 2**22
# The widest range of targets, in radii of the loss's convex middle. A round can take a pair or two
# an entry for each radius, and fewer entries can afford more: this many, divided among them.
_RANGE, _SHARED_RANGE = 24, 2**16
# Far more will do if the entries are this few, as they then call for few cells. So it will if the
# loss is nowhere flat, as `rounds` could then skip nothing.
_FEW, _WIDEST_RANGE = 128, 2**24


def may_open(arguments: Arguments) -> bool:
    """Whether the problem is a chain with scalar bounds, and a built-in loss alone."""
    is_plain = arguments.smoothness is None and not any(end.ndim for end in arguments.bounds)
    is_chain = arguments.order._graph.kind == "chain" and arguments.y.size <= _MAX_ENTRIES
    return is_plain and is_chain and arguments.loss.is_finite and arguments.loss.least == 0


def is_promising(arguments: Arguments, tol: Any) -> Any:
    """Whether the targets span few enough scales, and `tol` is well above rounding.

    Concrete arguments are judged in NumPy, so that an opening is not compiled in vain.
    """
    xp: Any = jnp if is_tracing(arguments, tol) else np
    y, loss = xp.asarray(arguments.masked_y()), arguments.loss
    widest = max(_RANGE, _SHARED_RANGE / y.size)
    if y.size <= _FEW or loss.rejection_radius(y.dtype) is None:
        widest = _WIDEST_RANGE
    counts = True if arguments.weights is None else xp.asarray(arguments.weights) > 0
    least, greatest = y.min(where=counts, initial=np.inf), y.max(where=counts, initial=-np.inf)
    # Halves, so that the difference does not overflow.
    is_narrow = (greatest / 2 - least / 2) / widest <= loss.convex_radius / 2
    return is_narrow & (tol > 4 * ROUNDING_UNITS * np.finfo(y.dtype).eps)

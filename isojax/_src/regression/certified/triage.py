"""Which problems try the opening before the full search."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from isojax._src.interface.solution import ROUNDING_UNITS
from isojax._src.numerics.compilation import is_tracing
from isojax._src.regression.problem import Arguments

# The opening's counts of pairs must fit 32 bits, with room for a round that quadruples them.
_MAX_ENTRIES = 2**22
# A round can take a few pairs an entry for each well: a stretch as wide as the loss's convex middle
# that holds a target. These limit the wells; or for few entries, the wells times the entries.
_WELLS, _WELLS_BY_ENTRIES = 12, 2**15
# There may be this many times more if the loss is nowhere flat, as `rounds` could skip nothing.
_WITHOUT_FLATS = 32
# The widest range, in radii of that middle. It costs a round for each factor of four.
_SPAN = 2**24
_SAMPLE_SIZE = 256


def may_open(arguments: Arguments) -> bool:
    """Whether the problem is a chain with scalar bounds, and a built-in loss alone."""
    is_plain = arguments.smoothness is None and not any(end.ndim for end in arguments.bounds)
    is_chain = arguments.order._graph.kind == "chain" and arguments.y.size <= _MAX_ENTRIES
    return is_plain and is_chain and arguments.loss.is_finite and arguments.loss.least == 0


def is_promising(arguments: Arguments, tol: Any) -> Any:
    """Whether the targets lie in few enough wells, and `tol` is well above rounding.

    Concrete arguments are judged in NumPy, so that an opening is not compiled in vain.
    """
    xp: Any = jnp if is_tracing(arguments, tol) else np
    loss, weights, size = arguments.loss, arguments.weights, arguments.y.size
    # Halves, so that no difference overflows.
    y, radius = xp.ravel(arguments.masked_y()) / 2, loss.convex_radius / 2
    counts = xp.ones(size, bool) if weights is None else xp.ravel(weights) > 0
    span = xp.where(counts, y, -xp.inf).max() - xp.where(counts, y, xp.inf).min()

    stride = size // _SAMPLE_SIZE + 1
    sample = xp.where(counts, y, xp.nan)[::stride]
    near = (abs(sample[:, None] - sample[None]) <= radius).sum(axis=1).astype(y.dtype)
    # A target with none near it in the sample stands for many such among the rest.
    shares = xp.where(near == 1, stride, xp.minimum(near, 1) / xp.maximum(near, 1))
    most = max(_WELLS, _WELLS_BY_ENTRIES / size)
    if loss.rejection_radius(y.dtype) is None:
        most *= _WITHOUT_FLATS
    is_dense = (xp.round(shares.sum()) <= most) | (span / (2 * most) <= radius)
    return is_dense & (span / _SPAN <= radius) & (tol > 4 * ROUNDING_UNITS * np.finfo(y.dtype).eps)

"""The knots of `interpolation="centered"`, in NumPy or JAX: `xp` is `numpy` or `jax.numpy`."""

from typing import Any

import numpy as np


def centred(x: Any, fit: Any, weights: Any, bounds: Any, xp: Any) -> Any:
    """Moves each sorted `x` to the weighted centre of its block, the run of equal fitted values.

    A block that lies on one of the `bounds` is flat because of the bound, so it keeps its points.
    """
    block = xp.cumsum(xp.pad(fit[1:] != fit[:-1], (1, 0)).astype(np.int32))
    # Under `jit` the number of blocks is not known, but it is at most the number of points.
    length = {} if xp is np else {"length": len(x)}
    counts = xp.bincount(block, **length)
    first, last = x[(xp.cumsum(counts) - counts)[block]], x[(xp.cumsum(counts) - 1)[block]]
    weights = weights / weights.max()
    total = xp.bincount(block, weights, **length)[block]
    share = weights / xp.where(total > 0, total, 1)
    # An offset from the block's first point keeps a single point's place exact. Halves of
    # differences cannot overflow.
    half = xp.bincount(block, share * (x / 2 - first / 2), **length)[block]
    centre = first + half + half
    is_on_bound = (fit == bounds[0]) | (fit == bounds[1])
    return xp.where(is_on_bound, x, xp.where(centre > last, last, centre))

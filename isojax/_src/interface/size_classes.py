"""Lets concrete calls of similar sizes share one compilation, by padding their data."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from isojax._src.interface import checks
from isojax._src.numerics.transforms import is_tracing
from isojax._src.orders.host_padding import padded
from isojax._src.orders.order import Order

_T = TypeVar("_T")
# Beyond this many entries, the time that padding adds to each call could outweigh a compilation.
MAX_PADDED = 2**15


def in_size_class(
    function: Callable[[Any, Order, Any], tuple[Any, _T]],
    y: Any,
    order: Order,
    weights: Any,
    *,
    needs_cuts: bool = False,
    max_size: float = MAX_PADDED,
) -> tuple[Any, _T]:
    """`function(y, order, weights)`, computed on data that are padded to one of a few sizes.

    The extra entries have no weight and bind nothing, so they do not change the answer. Padding is
    done in NumPy, as JAX would compile it for each size. So it is left out under a trace, and for
    arrays that are committed to a device.

    Args:
      function: Gives a value for each entry, and anything else. It must ignore weightless entries.
      y: The targets, in the order's shape; or a pytree of such arrays, with the targets first.
      order: The order.
      weights: None, or an array whose last axes have the order's shape.
      needs_cuts: Whether the function takes minimum cuts on a two-dimensional grid of entries.
      max_size: The most entries to pad to.
    """
    arrays = jax.tree.leaves((y, weights))
    must_stay = is_tracing() or any(getattr(array, "committed", False) for array in arrays)
    found = None if must_stay else padded(order, needs_cuts, max_size)
    if found is None:
        return function(y, order, weights)
    (size,), place = found.order.shape, found.place

    def pad(values: np.ndarray, fill: Any) -> np.ndarray:
        longer = np.full((*values.shape[: values.ndim - place.ndim], size), fill, values.dtype)
        longer[..., place] = values
        return longer

    weights = np.ones(place.shape, checks.working_dtype(arrays[0])) if weights is None else weights
    y = jax.tree.map(lambda values: pad(values, values.flat[0]), jax.tree.map(np.asarray, y))
    x, rest = function(y, found.order, pad(np.asarray(weights), 0))
    return jax.device_put(np.asarray(x)[..., place]), rest

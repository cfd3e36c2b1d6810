"""Bounds for each entry: their checks, and their form for each node."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.checks import Bounds
from isojax._src.core.numerics.aliases import NumpyOrJax, PyTree
from isojax._src.core.numerics.platforms import vectorized
from isojax._src.core.orders.order import (
    Graph,
    Order,
    arrange,
    graph_of,
    owner_of,
    spread,
    structure_of,
)
from isojax._src.core.orders.traversal import components, envelope


def checked_bounds(bounds: Any, dtype: DTypeLike, order: Order) -> Bounds:
    """`(low, high)` as two scalars, or as two arrays in the order's shape."""
    if bounds is None:
        return np.array(-np.inf, dtype), np.array(np.inf, dtype)
    has_length = isinstance(bounds, tuple | list) or getattr(bounds, "shape", ()) != ()
    is_pair = has_length and len(bounds) == 2
    missing = -np.inf, np.inf
    ends = [
        checks.real_array(f"bounds[{side}]", missing[side] if end is None else end, dtype)
        for side, end in enumerate(bounds if is_pair else ())
    ]
    if not any(end.ndim for end in ends):
        return checks.bounds_pair(bounds, dtype)
    for side, end in enumerate(ends):
        if end.shape not in ((), order.shape):
            raise ValueError(
                f"bounds[{side}] must be a scalar or have shape {order.shape}, not {end.shape}."
            )
    checks.require("bounds[0]", ends[0], lambda v: v < np.inf, "numbers, or -inf for none")
    checks.require("bounds[1]", ends[1], lambda v: v > -np.inf, "numbers, or inf for none")
    low, high = (checks.library_for(end).broadcast_to(end, order.shape) for end in ends)
    if low.size and not checks.is_traced(low, high, order):
        _check_consistent(low, high, order)
    return low, high


@jax.jit
def _greatest_below(order: Order, ranks: Array) -> Array:
    return spread(order, tightened(graph_of(order), by_node(order, (ranks, ranks)))[0])


def _check_consistent(low: NumpyOrJax, high: NumpyOrJax, order: Order) -> None:
    """Raises if some entry's lower bound is above the upper bound of an entry above it."""
    sorter = np.argsort(low.ravel()).astype(np.int32)
    with jax.core.eval_context():
        source = sorter[np.asarray(_greatest_below(order, np.argsort(sorter).reshape(low.shape)))]
    clashes = low.ravel()[source] > high
    if clashes.any():
        upper = np.unravel_index(clashes.argmax(), low.shape)
        lower = np.unravel_index(source[upper], low.shape)
        one, other = (f"x[{', '.join(map(str, index))}]" for index in (lower, upper))
        raise ValueError(
            f"bounds must have low <= high along the order, but {one} must be at least "
            f"{low[lower]}, and {other}, which cannot be below it, at most {high[upper]}."
        )


def by_node(order: Order, bounds: Bounds) -> Bounds:
    """The bounds of each node: the tightest among those of its entries."""
    (low, high), owner = (arrange(order, end) for end in bounds), owner_of(order)
    if owner is None:
        return low, high
    size = structure_of(order).size
    return jax.ops.segment_max(low, owner, size), jax.ops.segment_min(high, owner, size)


def _envelopes(graph: Graph, low: Array, high: Array) -> Bounds:
    return envelope(graph, low, above=True), envelope(graph, high)


def tightened(graph: Graph, bounds: Bounds) -> Bounds:
    """The nodes' bounds with all that the order implies, and with no derivative.

    A lower bound also holds for every node above its own, and an upper bound for every node below.
    """
    return vectorized(_envelopes, when=graph.has_vector_code)(graph, *lax.stop_gradient(bounds))


def by_part(graph: Graph, bounds: Bounds, joined: Array | None = None) -> Bounds:
    """For each node, the range of the bounds in its connected part, along the `joined` edges."""
    (low, high), label = bounds, components(graph, joined)
    return low.at[label].min(low)[label], high.at[label].max(high)[label]


def split_bounds(order: Order, bounds: Bounds) -> tuple[Bounds, Bounds | None]:
    """Scalar bounds that enclose all the entries' bounds; and each node's own bounds, if any.

    If traced bounds contradict the order, the scalar ones come back crossed, which marks the input
    as not valid.
    """
    if not bounds[0].ndim:
        return bounds, None
    own = by_node(order, bounds)
    low, high = tightened(graph_of(order), own)
    valid = ((low <= high) & (low < jnp.inf) & (high > -jnp.inf)).all()
    outer = jnp.where(valid, low.min(), 1), jnp.where(valid, high.max(), 0)
    return outer, (jnp.where(valid, own[0], 0), jnp.where(valid, own[1], 0))


def _widest_float(tree: PyTree) -> DTypeLike:
    """The widest precision of any array in the tree, or else JAX's default."""
    typed = [
        leaf.dtype
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, Array | np.ndarray | np.generic)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        if not getattr(leaf, "weak_type", False)
    ]
    return np.float32 if typed and np.float64 not in typed else float


def finite_bounds(bounds: object, order: Order, others: PyTree = ()) -> Bounds:
    """Finite bounds, in the widest precision of any array among them and `others`."""
    low, high = checked_bounds(bounds, _widest_float((bounds, others)), order)
    return checks.finite_array("bounds[0]", low), checks.finite_array("bounds[1]", high)


def checked_levels(
    levels: object, bounds: object, order: Order, others: PyTree = ()
) -> tuple[Any, Bounds]:
    """A user's rising levels, and the least and the greatest of them within the bounds.

    The precision is chosen as in `finite_bounds`.
    """
    dtype = _widest_float((levels, bounds, others))
    levels = checks.finite_array("levels", levels, dtype)
    if levels.ndim != 1 or len(levels) < 2:
        raise ValueError(
            f"levels must be a vector of at least two values, not of shape {levels.shape}. To give "
            "only their number, use num_levels."
        )
    checks.require("levels", levels, lambda v: np.r_[True, v[1:] > v[:-1]], "strictly rising")
    low, high = checked_bounds(bounds, dtype, order)
    xp = checks.library_for(levels, low, high)
    padded = xp.pad(xp.asarray(levels), 1, constant_values=(-np.inf, np.inf))
    least = padded[1 + xp.searchsorted(levels, low)]
    greatest = padded[xp.searchsorted(levels, high, side="right")]
    if xp is np:
        try:
            checked_bounds((least, greatest), dtype, order)
        except ValueError as error:
            raise ValueError("No ordered choice of levels lies within the bounds.") from error
    return levels, (least, greatest)

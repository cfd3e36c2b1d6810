"""Lets concrete calls of similar sizes share one compilation, by padding their data."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from isojax._src.core.interface import checks
from isojax._src.core.numerics.aliases import NumpyOrJax, PyTree
from isojax._src.core.numerics.transforms import is_tracing
from isojax._src.core.orders import builders
from isojax._src.core.orders.host_structure import Indices, shared_height
from isojax._src.core.orders.order import Graph, Order

# The distance between size classes, on a chain and on other orders. Solving so many extra entries
# takes far less time than compiling for another size.
_CHAIN_STEP, _OTHER_STEP = 2**12, 2**10
# A two-dimensional grid is padded along both axes, which can make it four times as large.
_MAX_GRID = 2**12


class Padded(NamedTuple):
    """A flat order of a shared size, and where each entry of the original order goes."""

    order: Order
    position: Indices


def _power_of_two(size: int, least: int) -> int:
    return max(1 << (size - 1).bit_length(), least)


def _size_class(size: int, graph: Graph) -> int:
    """The size to pad to: a power of two, and beyond that a multiple of an even step."""
    step = _CHAIN_STEP if graph.kind == "chain" else _OTHER_STEP
    if size <= step:
        # Padding costs little on a forest, so a forest skips the class of 512.
        return _power_of_two(size, 1024 if graph.is_forest and size > 256 else 256)
    if size > 2**15:
        # Only the estimator pads data this large, by at most an eighth.
        step = _power_of_two(size, 1) // 16
    return -(-size // step) * step


def _widened(graph: Graph, size: int) -> Graph:
    """The graph with more nodes and edges, which come after its own.

    A chain gets longer. Any other graph gets isolated nodes, and edges from the last one to itself.
    """
    if graph.kind == "chain":
        return Graph("chain", size, binds=graph.binds)
    edges = size if graph.kind == "forest" else _power_of_two(graph.num_edges, 4 * size)
    padding = 0, edges - graph.num_edges
    upper, lower = (np.pad(end, padding, constant_values=size - 1) for end in graph.edges())
    if graph.kind != "forest":
        return Graph("dag", size, upper, lower, binds=graph.binds)
    extra = np.arange(graph.size, size, dtype=np.int32)
    walk = np.r_[graph.parent, extra], np.r_[graph.visit, extra]
    depth = np.r_[graph.light_depth, 0 * extra]
    height = shared_height(size, graph.height)
    return Graph("forest", size, upper, lower, *walk, depth, height, binds=graph.binds)


def padded_order(order: Order, needs_cuts: bool, max_size: float) -> Padded | None:
    """The order in its size class, or None if that has more than `max_size` entries.

    A two-dimensional grid is padded to a larger grid, on which projections are pure JAX. If the
    caller `needs_cuts` anyway, it is padded as any other graph is, which adds fewer edges.
    """
    graph, entries = order._graph, math.prod(order.shape)
    size = _size_class(entries, graph)
    if size > max_size:
        return None
    position = np.arange(entries) if order._sorter is None else np.argsort(order._sorter)
    position = np.flip(position.reshape(order.shape), order._flip)
    if graph.kind == "lattice" and not needs_cuts:
        shape = _power_of_two(entries // graph.columns, 16), _power_of_two(graph.columns, 16)
        if math.prod(shape) > _MAX_GRID:
            return None
        wide = Order((math.prod(shape),), builders.grid(shape)._graph)
        return Padded(wide, position // graph.columns * shape[1] + position % graph.columns)
    if not order._tied:
        return Padded(Order((size,), _widened(graph, size)), position)
    # Ties leave some of the `size` nodes without an entry, which a forest's walk does not allow.
    nodes = size if graph.kind != "forest" else graph.size + size - entries
    owner = np.r_[order._node[order._sorter], graph.size + np.arange(size - entries)]
    ties = owner.astype(np.int32), np.arange(size, dtype=np.int32)
    tied = Order((size,), _widened(graph, nodes), None, (), *ties, _tied=True)
    return Padded(tied, position)


_T = TypeVar("_T")
# Beyond this many entries, the time that padding adds to each call could outweigh a compilation.
MAX_PADDED = 2**15


def in_size_class(
    function: Callable[[PyTree, Order, Any], tuple[Array, _T]],
    y: PyTree,
    order: Order,
    weights: NumpyOrJax | None,
    *,
    needs_cuts: bool = False,
    max_size: float = MAX_PADDED,
) -> tuple[Array, _T]:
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
    found = None if must_stay else padded_order(order, needs_cuts, max_size)
    if found is None:
        return function(y, order, weights)
    (size,), position = found.order.shape, found.position

    def pad(values: NumpyOrJax, fill: float | None = None) -> np.ndarray:
        """The values at their positions, among copies of `fill` or else of the first value."""
        values = np.asarray(values)
        longer = np.empty((*values.shape[: values.ndim - len(order.shape)], size), values.dtype)
        longer.fill(values.flat[0] if fill is None else fill)
        longer[..., position] = values
        return longer

    if weights is None:
        weights = np.ones(order.shape, checks.working_dtype(arrays[0]))
    x, rest = function(jax.tree.map(pad, y), found.order, pad(weights, 0))
    return jax.device_put(np.asarray(x)[..., position]), rest

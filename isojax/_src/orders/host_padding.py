"""Host code that pads concrete data to one of a few sizes, which then share a compilation.

The extra entries have no weight, and bind nothing. Padding with JAX would compile for each size.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from isojax._src.orders import builders
from isojax._src.orders.host_structure import Indices, shared_height
from isojax._src.orders.order import Graph, Order

# Up to here a fit takes milliseconds even when it is not optimized.
SMALL = 2048
# Beyond this, the time that padding adds to each fit could outweigh a compilation.
MAX_PADDED = 2**15
# On a chain, and on other orders: the extra entries that cost a certified fit under 30 ms.
_CHAIN_STEP, _OTHER_STEP = 2**12, 2**10


class Padded(NamedTuple):
    """An order of a shared size, and the place in it of each entry of the original order."""

    order: Order
    place: Indices

    def pad(self, values: Any, fill: Any) -> NDArray[Any]:
        values = np.asarray(values)
        padded = np.full(self.order.shape, fill, values.dtype)
        padded[self.place] = values
        return padded

    def weights(self, weights: Any, dtype: Any) -> NDArray[Any]:
        return self.pad(np.ones((), dtype) if weights is None else weights, 0)

    def cut(self, values: Array) -> Array:
        return jax.device_put(np.asarray(values)[self.place])


def _power_of_two(size: int, least: int) -> int:
    return max(1 << (size - 1).bit_length(), least)


def _size_class(size: int, graph: Graph) -> int:
    """Powers of two, and then even steps. Where padding is cheap, the small ones are fewer."""
    step = _CHAIN_STEP if graph.kind == "chain" else _OTHER_STEP
    if size <= step:
        return _power_of_two(size, 1024 if graph.is_forest and size > 256 else 256)
    if size > MAX_PADDED:
        # Steps of an eighth, for the estimator, whose folds differ by a few rows.
        step = _power_of_two(size, 1) // 16
    return -(-size // step) * step


def _widened(graph: Graph, size: int) -> Graph:
    """The graph with isolated nodes added, and edges from the last node to itself."""
    if graph.kind == "chain":
        return Graph("chain", size)
    edges = size if graph.kind == "forest" else _power_of_two(graph.num_edges, 4 * size)
    upper, lower = (
        np.pad(end, (0, edges - len(end)), constant_values=size - 1) for end in graph.edges()
    )
    if graph.kind != "forest":
        return Graph("dag", size, upper, lower)
    extra = np.arange(graph.size, size, dtype=np.int32)
    walk = (
        np.r_[graph.parent, extra],
        np.r_[graph.visit, extra],
        np.r_[graph.light_depth, 0 * extra],
    )
    return Graph("forest", size, upper, lower, *walk, shared_height(size, graph.height))


def padded(order: Order, needs_cuts: bool = False, limit: float = MAX_PADDED) -> Padded | None:
    """The order in its size class, or None past the limit.

    A grid stays one unless it `needs_cuts` anyway, whose time would grow with its padding.
    """
    graph, entries = order._graph, math.prod(order.shape)
    if entries > limit:
        return None
    place = np.arange(entries) if order._sorter is None else np.argsort(order._sorter)
    place = np.flip(place.reshape(order.shape), order._flip)
    if graph.kind == "lattice" and not needs_cuts:
        shape = _power_of_two(entries // graph.columns, 16), _power_of_two(graph.columns, 16)
        if math.prod(shape) > 2 * SMALL:
            return None
        wide = Order((math.prod(shape),), builders.grid(shape)._graph)
        return Padded(wide, place // graph.columns * shape[1] + place % graph.columns)
    size = _size_class(entries, graph)
    if not order._tied:
        return Padded(Order((size,), _widened(graph, size)), place)
    # The last nodes have no entry, which a forest's dynamic program does not allow.
    nodes = size if graph.kind != "forest" else graph.size + size - entries
    owner = np.r_[order._node[order._sorter], graph.size + np.arange(size - entries)].astype(
        np.int32
    )
    return Padded(
        Order(
            (size,), _widened(graph, nodes), None, (), owner, np.arange(size, dtype=np.int32), True
        ),
        place,
    )


def is_movable(*arrays: Any) -> bool:
    """Whether these can go through the host, as none of them is bound to a device."""
    return not any(isinstance(array, jax.Array) and array.committed for array in arrays)

"""The edges of an order as its user sees them: pairs of entries, in a fixed sequence."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from isojax._src.orders.order import Order, structure_of


def _pairs(order: Order, xp: Any) -> Any:
    """The entries at the ends of each of the graph's edges. A node's first entry stands for it."""
    graph = structure_of(order, as_given=True)
    entry = xp.arange(math.prod(order.shape), dtype=np.int32).reshape(order.shape)
    entry = xp.flip(entry, order._flip).ravel() if order._sorter is None else order._sorter
    nodes = xp.arange(graph.size, dtype=np.int32)
    if order._tied:
        entry = entry[xp.searchsorted(order._node[order._sorter], nodes)]
    ends = (nodes[1:], nodes[:-1]) if graph.kind == "chain" else graph.edges()
    return xp.stack([entry[end] for end in ends], axis=1)


def _sequence(pairs: Any, xp: Any) -> Any:
    return xp.lexsort((pairs.max(axis=1), pairs.min(axis=1)))


def _library_for(order: Order) -> Any:
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(order))
    return jnp if is_traced else np


def _concrete(order: Order, xp: Any) -> Order:
    """Keeps NumPy from indexing JAX's arrays, which would compile."""
    return jax.tree.map(xp.asarray, order)


def edges(order: Order) -> Any:
    """The edges along which a penalty acts, as integers of shape (m, 2).

    Row `(i, j)` stands for `x[i] >= x[j]`, among the flattened entries. The edges are those that
    were given, each once, or else the pairs of immediate neighbours. Of entries that are tied, the
    first stands for all.

    The rows are sorted by their lesser index and then by their greater one, whatever the sequence
    in which they were given. A penalty's weights follow these rows.

    >>> from isojax import orders
    >>> edges(orders.chain(3)).tolist(), edges(orders.chain(3, increasing=False)).tolist()
    ([[1, 0], [2, 1]], [[0, 1], [1, 2]])
    """
    if not isinstance(order, Order):
        raise ValueError(f"order must come from isojax.orders, not be a {type(order).__name__}.")
    xp = _library_for(order)
    pairs = _pairs(_concrete(order, xp), xp)
    return pairs[_sequence(pairs, xp)]


def arrange_edges(order: Order, values: Any) -> Any:
    """Puts one value for each row of `edges(order)` into the sequence of the graph's edges."""
    if structure_of(order, as_given=True).kind == "chain" and order._sorter is None:
        is_reversed = any(order.shape[axis] > 1 for axis in order._flip)
        return values[::-1] if is_reversed else values
    xp = _library_for(order)
    rows = xp.argsort(_sequence(_pairs(_concrete(order, xp), xp), xp))
    return (values if xp is np else jnp.asarray(values))[rows]

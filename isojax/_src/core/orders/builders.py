"""The public builders of orders, which run on the host, and the lists of their edges."""

import dataclasses
import math
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from isojax._src.core.numerics.aliases import NumpyOrJax
from isojax._src.core.numerics.transforms import library_for
from isojax._src.core.orders import host_structure
from isojax._src.core.orders.order import Graph, Order, structure_of
from isojax._src.core.tables import host_codings, host_columns

_MAX_ENTRIES = 2**30


def _size(name: str, value: Any) -> int:
    host_columns.refuse_masked(name, value)
    try:
        size = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, not {value!r}.") from None
    if not 0 <= size <= _MAX_ENTRIES:
        raise ValueError(f"{name} must be between 0 and {_MAX_ENTRIES:,}, not {size:,}.")
    return size


def _directions(increasing: ArrayLike, count: int, unit: str) -> NDArray[np.bool_]:
    flags = _on_host("increasing", increasing)
    if flags.dtype != bool or flags.shape not in ((), (count,)):
        raise ValueError(
            f"increasing must be a bool, or one per {unit} ({count} here), not {increasing!r}."
        )
    return np.broadcast_to(flags, count)


def _on_host(name: str, value: ArrayLike) -> np.ndarray:
    host_columns.refuse_masked(name, value)
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        raise ValueError(
            f"{name} is traced. Build the order outside jit or vmap, and pass it in."
        ) from None
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None


def chain(n: int, increasing: bool = True) -> Order:
    """The total order `x[0] <= x[1] <= ...` on `n` values, or its reverse.

    >>> chain(3, increasing=False)
    Order(shape=(3,), chain of 3 nodes)
    """
    return grid((_size("n", n),), increasing)


def _shape(shape: Any) -> tuple[int, ...]:
    if np.ndim(shape) != 1 or not len(shape):
        raise ValueError(f"shape must be a sequence of one or more integers, not {shape!r}.")
    lengths = tuple(_size("each entry of shape", length) for length in shape)
    _size("the product of shape", math.prod(lengths))
    return lengths


def unordered(n: int | Sequence[int]) -> Order:
    """No constraint on any of `n` values, or on any entry of an array of shape `n`.

    >>> unordered(3), unordered((2, 3)).shape
    (Order(shape=(3,), forest of 3 nodes), (2, 3))
    """
    shape = _shape(n) if np.ndim(n) else (_size("n", n),)
    return dataclasses.replace(from_edges(math.prod(shape), []), shape=shape)


def grid(shape: Sequence[int], increasing: bool | Sequence[bool] = True) -> Order:
    """Monotone along every axis of an array.

    Args:
      shape: The shape of the array.
      increasing: One direction for all axes, or one for each.

    >>> grid((2, 3), increasing=(True, False)).shape
    (2, 3)
    """
    shape = _shape(shape)
    size = math.prod(shape)
    flip = tuple(np.flatnonzero(~_directions(increasing, len(shape), "axis")).tolist())
    lengths = [length for length in shape if length > 1]
    if len(lengths) <= 1 or size == 0:
        return Order(shape, Graph("chain", size), _flip=flip)
    nodes = np.arange(size, dtype=np.int32).reshape(lengths)
    upper, lower = (
        np.concatenate([np.delete(nodes, end, axis).ravel() for axis in range(nodes.ndim)])
        for end in (0, -1)
    )
    if nodes.ndim == 2:
        return Order(shape, Graph("lattice", size, upper, lower, columns=lengths[1]), _flip=flip)
    return Order(shape, Graph("dag", size, upper, lower), _flip=flip)


def _pairs(n: int, edges: ArrayLike) -> NDArray[np.int64]:
    pairs = _on_host("edges", edges)
    if pairs.shape in ((0,), (0, 2)):
        pairs = np.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise ValueError(
            f"edges must be integers of shape (m, 2), not {pairs.dtype} of shape {pairs.shape}."
        )
    if (outside := ((pairs < 0) | (pairs >= n)).any(axis=1)).any():
        edge = tuple(pairs[outside.argmax()].tolist())
        raise ValueError(f"edges holds {edge}, which is out of range: indices run to {n - 1}.")
    return pairs.astype(np.int64)


def from_edges(n: int, edges: ArrayLike) -> Order:
    """The order in which each edge `(i, j)` demands `x[i] >= x[j]`.

    Duplicate and redundant edges, isolated nodes and several components are fine. Chains and
    forests are recognized however they are numbered, and are then solved in pure JAX.

    Args:
      n: The number of values.
      edges: Integers of shape (m, 2), with no cycle. A penalty's k-th weight is for the k-th edge.

    >>> from_edges(3, [(0, 2), (2, 1), (0, 1)])
    Order(shape=(3,), chain of 3 nodes)
    """
    n = _size("n", n)
    pairs = _pairs(n, edges)
    return with_listing(host_structure.analyse(n, pairs[:, 0], pairs[:, 1], np.arange(n)), pairs)


def graph(n: int, edges: ArrayLike) -> Order:
    """Any graph, such as a mesh or a map. Its edges carry a penalty, and constrain nothing.

    A forest is solved in pure JAX, and any other graph by minimum cuts.

    Args:
      n: The number of values.
      edges: Integers of shape (m, 2). A penalty's k-th weight is for the k-th edge, and an edge
        that is given twice counts twice. For `hinge`, edge `(i, j)` asks for `x[i] >= x[j]`.

    >>> from isojax import isotonic_regression, penalties
    >>> ring = graph(3, [(0, 1), (1, 2), (2, 0)])
    >>> print(isotonic_regression([1, 1, 10], ring, penalty=penalties.absolute(1.0)).x.round(3))
    [2. 2. 8.]
    """
    n = _size("n", n)
    upper, lower = (pairs := _pairs(n, edges)).T.astype(np.int32)
    if (upper == lower).any():
        raise ValueError(f"edges joins entry {upper[upper == lower][0]} to itself. Drop that edge.")
    if host_structure.is_forest(n, upper, lower):
        order = from_edges(n, pairs)
    else:
        listed = np.arange(len(pairs), dtype=np.int32)
        order = Order((n,), Graph("dag", n, upper, lower), _listed=listed)
    given = dataclasses.replace(order._graph, binds=False)
    return dataclasses.replace(order, _graph=unordered(n)._graph, _given=given)


def _ranks(points: np.ndarray) -> NDArray[np.intp]:
    return np.stack([np.unique(column, return_inverse=True)[1] for column in points.T], axis=1)


def from_points(X: ArrayLike, increasing: bool | Sequence[bool] = True) -> Order:
    """The order of a monotone function of `X`.

    Row `i` gets at least the value of row `j` if it is at least as large in every feature. Rows
    that are exactly equal get one value. One feature takes O(n log n) time. Several take n²/8
    bytes, and at most 50,000 distinct rows and 5,000,000 neighbouring pairs.

    Args:
      X: Finite numbers, dates or ordered categories, of shape (n,) or (n, d), in any sequence.
      increasing: One direction for all features, or one for each.

    >>> from_points([3.0, 1.0, 3.0, 2.0])
    Order(shape=(4,), chain of 3 nodes)
    """
    host_columns.refuse_masked("X", X)
    points = host_codings.ranks(X) if host_codings.is_needed(X) else _on_host("X", X)
    if points.ndim not in (1, 2) or points.shape[1:] == (0,):
        raise ValueError(f"X must have shape (n,) or (n, d) with d >= 1, not {points.shape}.")
    points = points[:, None] if points.ndim == 1 else points
    if points.dtype.kind in "OV":
        try:
            points = host_columns.as_nan(points).astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"X must hold real numbers: {error}") from None
    if points.dtype.kind not in "biufmM":
        raise ValueError(f"X must hold real numbers, not {points.dtype}.")
    signs = np.where(_directions(increasing, points.shape[1], "column"), 1, -1)
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise ValueError(f"X is NaN or infinite in row {row}, column {column}. Drop or fill it.")
    if not len(points):
        return chain(0)
    ranks = _ranks(points) * signs
    ranks -= ranks.min(axis=0)
    if len(signs) == 1:
        return host_structure.make_order(Graph("chain", int(ranks.max()) + 1), ranks[:, 0])
    distinct, node = host_structure.distinct_rows(ranks)
    if (np.diff(distinct, axis=0) >= 0).all():
        return host_structure.make_order(Graph("chain", len(distinct)), node)
    upper, lower = host_structure.immediate_neighbours(distinct)
    return host_structure.make_order(host_structure.classify(len(distinct), upper, lower), node)


def within_groups(group: NDArray[np.integer], X: NDArray[np.floating]) -> Order:
    """The order of `from_points(X)`, but with no constraint between rows of different groups."""
    if not group.any():
        return from_points(X)
    distinct, node = host_structure.distinct_rows(np.column_stack([group, X]))
    lower = np.flatnonzero(distinct[1:, 0] == distinct[:-1, 0])
    edges = [(lower + 1, lower)]
    if X.shape[1] > 1 and len(lower):
        groups = np.split(np.arange(len(distinct)), np.flatnonzero(np.diff(distinct[:, 0])) + 1)
        neighbours = host_structure.immediate_neighbours
        edges = [g[0] + np.array(neighbours(_ranks(distinct[g, 1:]))) for g in groups if len(g) > 1]
    upper, lower = np.concatenate(edges, axis=1)
    return host_structure.make_order(host_structure.classify(len(distinct), upper, lower), node)


def _entries_at_edges(order: Order, xp: ModuleType) -> NumpyOrJax:
    """The entries at the ends of each of the graph's edges. A node's first entry stands for it."""
    graph = structure_of(order, as_given=True)
    entry = xp.arange(math.prod(order.shape), dtype=np.int32).reshape(order.shape)
    entry = xp.flip(entry, order._flip).ravel() if order._sorter is None else order._sorter
    nodes = xp.arange(graph.size, dtype=np.int32)
    if order._tied:
        entry = entry[xp.searchsorted(order._node[order._sorter], nodes)]
    ends = (nodes[1:], nodes[:-1]) if graph.kind == "chain" else graph.edges()
    return xp.stack([entry[end] for end in ends], axis=1)


def _sequence(order: Order, xp: ModuleType) -> NumpyOrJax:
    """The graph's edge for each row of `edges(order)`."""
    pairs = _entries_at_edges(order, xp)
    if order._listed is None:
        return xp.lexsort((pairs.max(axis=1), pairs.min(axis=1)))
    size = {} if xp is np else {"size": len(pairs)}
    return xp.argsort(xp.unique(order._listed, return_index=True, **size)[1])


def with_listing(order: Order, listed: NDArray[np.integer]) -> Order:
    """The concrete order, remembering the sequence in which its edges were `listed`."""
    pairs, size = _entries_at_edges(order, np).astype(np.int64), order.shape[0]
    keys = pairs[:, 0] * size + pairs[:, 1]
    sorter = np.argsort(keys)
    numbers = sorter[np.searchsorted(keys[sorter], listed[:, 0] * size + listed[:, 1])]
    if np.array_equal(numbers, _sequence(order, np)):
        return order
    return dataclasses.replace(order, _listed=numbers.astype(np.int32))


def edges(order: Order) -> Any:
    """The edges along which a penalty acts, as integers of shape (m, 2).

    Row `(i, j)` stands for `x[i] >= x[j]`, among the flattened entries. A penalty's weights follow
    these rows.

    For `from_edges` and `graph`, they are the edges in the sequence in which they were given;
    `from_edges` drops a repeat. Otherwise they are the pairs of immediate neighbours, sorted by
    their lesser index and then by their greater one. Of entries that are tied, the first stands
    for all.

    >>> from isojax import orders
    >>> edges(orders.chain(3)).tolist(), edges(orders.chain(3, increasing=False)).tolist()
    ([[1, 0], [2, 1]], [[0, 1], [1, 2]])
    """
    if not isinstance(order, Order):
        raise ValueError(f"order must come from isojax.orders, not be a {type(order).__name__}.")
    xp = library_for(order)
    # NumPy must not index JAX's arrays, which would compile.
    order = jax.tree.map(xp.asarray, order)
    return _entries_at_edges(order, xp)[_sequence(order, xp)]


def arrange_edges(order: Order, weights: Any) -> Any:
    """A penalty's weights in the sequence of the graph's edges.

    There is one for each row of `edges(order)`; or one for each edge that was listed, and then the
    weights of an edge that was listed twice add up.
    """
    graph, listed = structure_of(order, as_given=True), order._listed
    xp = library_for(order, weights)
    if listed is not None and weights.shape == listed.shape:
        length = {"minlength": graph.num_edges} if xp is np else {"length": graph.num_edges}
        return xp.bincount(listed, weights, **length).astype(weights.dtype)
    if weights.shape != (graph.num_edges,):
        raise ValueError(
            "The penalty's weight must be a scalar, or have one entry for each of the "
            f"{graph.num_edges} rows of orders.edges(order), not shape {weights.shape}."
        )
    if graph.kind == "chain" and order._sorter is None and listed is None:
        is_reversed = any(order.shape[axis] > 1 for axis in order._flip)
        return weights[::-1] if is_reversed else weights
    host = library_for(order)
    return xp.asarray(weights)[host.argsort(_sequence(jax.tree.map(host.asarray, order), host))]

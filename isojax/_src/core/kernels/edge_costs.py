"""What a penalty costs on an edge, as a function of the levels at the edge's two ends.

Every such cost is submodular. It is evaluated both by `edge_dp`, on scalars in JAX, and by
`host_cut_graph`, on arrays in NumPy.
"""

import abc
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from isojax._src.core.numerics.aliases import NumpyOrJax
from isojax._src.core.numerics.transforms import pytree
from isojax._src.core.orders.order import Graph

# The cost of an edge, given the level of its upper end and that of its lower end.
PairCost = Callable[[NumpyOrJax, NumpyOrJax], Any]


class Kink(NamedTuple):
    """A cost on each edge that is linear in the difference of its ends, on each side of zero.

    Such a cost is a sum over all thresholds of what it costs that one end is above the threshold
    and the other is not. So it needs no more than the order does, which has the infinite `fall`.

    Attributes:
      rise: The cost of each unit by which the upper end exceeds the lower one.
      fall: The cost of each unit by which it falls short.
    """

    rise: Array
    fall: Array

    def with_order(self, graph: Graph) -> "Kink":
        """The kink that also holds the graph's constraints, if it has any."""
        return self._replace(fall=jnp.full_like(self.fall, jnp.inf)) if graph.binds else self

    def force(self, upper: Array, lower: Array) -> Array:
        """The derivative in each edge's upper end. It is taken as zero where the ends are equal."""
        return jnp.where(upper > lower, self.rise, jnp.where(upper < lower, -self.fall, 0))

    def pull(self, graph: Graph, values: Array) -> Array:
        """The derivative in each node. Only the order of the values matters."""
        force = self.force(*graph.at_edges(values))
        return graph.to_nodes(force, -force)


class Edge(NamedTuple):
    """The number of an edge, and the nodes at its ends."""

    number: NumpyOrJax
    upper: NumpyOrJax
    lower: NumpyOrJax


class Library(NamedTuple):
    """NumPy or `jax.numpy`, and a function that indexes a vector with the index clamped."""

    xp: ModuleType
    take: Callable[[Any, Any], Any]


def _take_wide(array: np.ndarray, index: np.ndarray) -> np.ndarray:
    values = np.take(array, index, mode="clip")
    return values.astype(float) if values.dtype == np.float32 else values


IN_JAX = Library(jnp, functools.partial(jnp.take, mode="clip"))
IN_FLOAT64 = Library(np, _take_wide)


class EdgeCosts(abc.ABC):
    """The costs of all the edges, whatever the constraints on them."""

    @abc.abstractmethod
    def of(self, edge: Edge, library: Library) -> PairCost:
        """The cost of one edge, or of an array of edges."""

    def restricted(self, graph: Graph, costs: Array) -> Array:
        """The nodes' costs at each level, with `+inf` at those that an edge forbids outright."""
        return costs


def value_of(table: NumpyOrJax, node: NumpyOrJax, level: NumpyOrJax, library: Library) -> Any:
    """The value of a node's level, in a table that is shared or has a row for each node."""
    return library.take(table.ravel(), level if table.ndim == 1 else node * table.shape[1] + level)


def _difference(table: NumpyOrJax, edge: Edge, library: Library) -> PairCost:
    """The upper end's value less the lower end's."""
    return lambda p, q: (
        value_of(table, edge.upper, p, library) - value_of(table, edge.lower, q, library)
    )


@pytree
class Kinked(EdgeCosts):
    """A `Kink` on the values in `table`, which are shared or in a row for each node."""

    table: Array
    kink: Kink

    def of(self, edge: Edge, library: Library) -> PairCost:
        difference = _difference(self.table, edge, library)
        rise, fall = (library.take(weight, edge.number) for weight in self.kink)
        return lambda p, q: library.xp.maximum(rise * difference(p, q), -fall * difference(p, q))


@pytree
class Squares(EdgeCosts):
    """`weight / 2` times the square of the difference of two values, taken as in `Kinked`."""

    table: Array
    weight: Array

    def of(self, edge: Edge, library: Library) -> PairCost:
        difference = _difference(self.table, edge, library)
        half = library.take(self.weight, edge.number) / 2
        return lambda p, q: half * difference(p, q) * difference(p, q)


@pytree
class LoweredSquares(EdgeCosts):
    """`Squares`, less the square of each cell at an end of the edge that is wider than `fine`.

    A value might lie anywhere within such a cell, as `docs/certificate.md` explains. No value lies
    in a cell between the two ends' windows, which run from each node's `first` level to its `last`.
    """

    table: Array
    weight: Array
    fine: Array
    first: Array
    last: Array

    def of(self, edge: Edge, library: Library) -> PairCost:
        xp, take = library
        half, ends = take(self.weight, edge.number) / 2, (edge.upper, edge.lower)
        gap_start = xp.minimum(*(take(self.last, node) for node in ends))
        gap_stop = xp.maximum(*(take(self.first, node) for node in ends))

        def span(is_there: NumpyOrJax, start: NumpyOrJax, stop: NumpyOrJax) -> NumpyOrJax:
            return xp.where(is_there, take(self.table, stop) - take(self.table, start), 0)

        def cost(p: NumpyOrJax, q: NumpyOrJax) -> NumpyOrJax:
            low, high = xp.minimum(p, q), xp.maximum(p, q)
            bottom = span(high > low, low, low + 1)
            middle = span(high > low + 1, low + 1, high - 1)
            top = span(high > low + 1, high - 1, high)
            # The square is expanded, so that nothing cancels.
            total = half * middle * (middle + 2 * (bottom + top)) + 2 * half * bottom * top
            for cell, width in ((low, bottom), (high - 1, top)):
                is_whole = (width <= self.fine) | ((gap_start <= cell) & (cell < gap_stop))
                total += xp.where(is_whole, half * width * width, 0)
            return total

        return cost


@pytree
class Tabled(EdgeCosts):
    """Any submodular cost that is not negative, and may be `+inf`.

    Attributes:
      tables: Of shape (1 or edges, upper levels, lower levels). The finite entries of a table form
        a band that meets every row and every column.
      upper_allows: Of shape (1 or edges, levels): whether an edge's upper end may take each level.
        A table's row for any other level is a copy of a neighbouring row.
      lower_allows: Whether the lower end may take each level, with the columns for the rows.
      couples: For each cell of the upper end and each of the lower, whether a cut needs an arc
        between the two: if their mixed difference is negative, or they lie on the band's border.
      path: A monotone path through each table, along its least entries. For each cell of the upper
        end, it has the level of the lower end at which the path climbs that cell.
    """

    tables: Array
    upper_allows: Array
    lower_allows: Array
    couples: Array
    path: Array

    def of(self, edge: Edge, library: Library) -> PairCost:
        count, levels, _ = self.tables.shape
        flat, row = self.tables.ravel(), library.xp.minimum(edge.number, count - 1) * levels
        return lambda p, q: library.take(flat, (row + p) * levels + q)

    def restricted(self, graph: Graph, costs: Array) -> Array:
        shape = graph.num_edges, costs.shape[1]
        upper, lower = (
            jnp.broadcast_to(~allows, shape).astype(jnp.int32)
            for allows in (self.upper_allows, self.lower_allows)
        )
        return jnp.where(graph.to_nodes(upper, lower) > 0, jnp.inf, costs)


def total_cost(graph: Graph, costs: EdgeCosts | None, ends: Any, library: Library = IN_JAX) -> Any:
    """The cost of all the edges, given the levels of their upper ends and of their lower ends."""
    every = Edge(library.xp.arange(graph.num_edges, dtype=np.int32), *graph.edges())
    return 0.0 if costs is None else costs.of(every, library)(*ends).sum()

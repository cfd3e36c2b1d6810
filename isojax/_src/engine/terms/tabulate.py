"""Evaluates a sum of terms at each level of a node, and at each pair of levels of an edge.

Some of the points break the order. That is unseen, as the function is pure, and the entries that
come from such points are replaced by `+inf`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.numerics import closures
from isojax._src.core.numerics.loops import indices, materialized, scan
from isojax._src.core.orders.order import Order, spread
from isojax._src.engine.terms import program
from isojax._src.engine.terms.host_structure import Structure
from isojax._src.engine.terms.program import SumOfTerms


class Tables(NamedTuple):
    """A function on a grid, up to a constant.

    Attributes:
      values: The value of each node at each level.
      of_nodes: The sum of each node's own terms at each level.
      of_edges: The sum of each edge's terms, by the level of its upper node and then its lower one.
    """

    values: Array
    of_nodes: Array
    of_edges: Array


class Reading(NamedTuple):
    """A function of ordered variables, read as a sum of terms."""

    terms: SumOfTerms
    structure: Structure
    order: Order

    def summed(self, x: Array, owners: list, count: int) -> Array:
        """The terms, added up by their owners, at the points in the columns of `x`.

        `x` has a row for each node. A term whose owner is `count` is left out.
        """
        arrays = jax.vmap(lambda point: self.terms.at(spread(self.order, point)), 1, 1)(x)
        total = jnp.zeros((count, x.shape[1]), x.dtype)
        for array, owner in zip(arrays, owners, strict=True):
            if owner is not None:
                total = total.at[owner].add(array, mode="drop")
        return total

    def of_nodes(self, values: Array) -> Array:
        """`Tables.of_nodes`, for these `Tables.values`."""
        return self.summed(values, self.structure.nodes, len(values))

    def _of_edges(self, values: Array) -> Array:
        structure, (graph, count) = self.structure, (self.structure.graph, values.shape[1])

        def sweep(tables: Array, number: Array) -> tuple[Array, None]:
            side = jnp.asarray(structure.sides)[number]

            def with_side_at(level: Array) -> Array:
                x = jnp.where(side[:, None], values[:, level, None], values)
                return self.summed(x, structure.edges, graph.num_edges)

            # The axes are the level of the marked side, the edge, and the level of the other side.
            found = lax.map(with_side_at, indices(count))
            is_upper_marked = materialized(graph.at_edges(side)[0])[:, None, None]
            found = jnp.where(is_upper_marked, found.transpose(1, 0, 2), found.transpose(1, 2, 0))
            return jnp.where((structure.sweep == number)[:, None, None], found, tables), None

        empty = jnp.zeros((graph.num_edges, count, count), values.dtype)
        return scan(sweep, empty, indices(len(structure.sides)))[0] if graph.num_edges else empty

    def breaks_order(self, levels: Array) -> Array:
        """Marks the entries of the edges' tables that break the order, given each node's levels."""
        upper, lower = materialized(self.structure.graph.at_edges(levels))
        return (upper[:, :, None] < lower[:, None, :]) & self.structure.is_ordered[:, None, None]

    def tables(self, values: Array, levels: Array) -> Tables:
        """The tables for these values of each node, among whose `levels` the order must hold."""
        of_edges = jnp.where(self.breaks_order(levels), jnp.inf, self._of_edges(values))
        return Tables(values, self.of_nodes(values), of_edges)

    def size_at(self, x: Array) -> Array:
        """The terms' total magnitude at a value for each node, which their rounding follows."""
        sizes = (jnp.abs(array).sum() for array in self.terms.at(spread(self.order, x)))
        return sum(sizes, jnp.abs(self.terms.offset).astype(x.dtype))

    def constant_at(self, x: Array) -> Array:
        """What the function has beyond its tables: the offset, and the terms of no variable."""
        total, size = self.terms.offset.astype(x.dtype), self.structure.graph.size
        arrays, structure = self.terms.at(spread(self.order, x)), self.structure
        for array, nodes, edges in zip(arrays, structure.nodes, structure.edges, strict=True):
            is_counted = False if nodes is None else nodes < size
            is_counted |= False if edges is None else edges < structure.graph.num_edges
            total += jnp.where(is_counted, 0, array).sum()
        return total


def reading_of(fun: closures.Traced, structure: Structure, order: Order) -> Reading:
    """Prepares a function for tabulation, given its `host_structure.structure`."""
    terms = program.as_sum(program.divided(fun.programs[0]), fun.constants())
    # Inside a user's `jit` the structure is a constant, and XLA would take seconds to fold it.
    return Reading(terms, lax.optimization_barrier(structure), order)

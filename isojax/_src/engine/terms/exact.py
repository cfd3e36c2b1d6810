"""Minimizes the tables of a sum of terms: by a dynamic program on a forest, and else by a cut."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.interface.solution import ROUNDING_UNITS, rounding
from isojax._src.core.kernels import choose, table_dp
from isojax._src.core.numerics.loops import indices, materialized, only_if, while_loop
from isojax._src.core.orders.order import Graph, graph_of
from isojax._src.engine.kernels import pair_tables
from isojax._src.engine.kernels.pair_tables import PairGrid
from isojax._src.engine.terms.tabulate import Reading, Tables

NO_PAIR = -1, -1


def nodes_of_edge(graph: Graph, edge: Array, is_meant: Array) -> Array:
    """The two nodes of an edge, or -1s."""
    return jnp.where(is_meant, jnp.stack([end[edge] for end in graph.edges()]), -1)


def solver_for(graph: Graph, tables: Array) -> Callable[[Array], Array]:
    """A function from the nodes' costs to the levels that minimize them with these edges' tables.

    Unless the graph is a forest, the tables must be submodular and have no gaps.
    """
    if not graph.num_edges:
        return lambda costs: jnp.argmin(costs, axis=1).astype(jnp.int32)
    if graph.is_forest:
        above = choose.above_least(tables.reshape(len(tables), -1)).reshape(tables.shape)
        return lambda costs: table_dp.least_levels(graph, costs, above)
    every = jnp.ones(tables.shape[:2], bool)
    edge_costs = pair_tables.tabled(tables, every, every)
    return lambda costs: choose.by_cut(graph, choose.above_least(costs), edge_costs, narrow=False)


def _all_levels(values: Array) -> Array:
    """The level of each value, on a grid in which every node has every level."""
    return jnp.broadcast_to(indices(values.shape[1]), values.shape)


def _for_cut(reading: Reading, tables: Tables) -> tuple[Tables, Array]:
    """Tables that a cut can take, and the nodes of an edge whose own is not submodular, or -1s."""
    graph = reading.structure.graph
    given = PairGrid(*materialized(graph.at_edges(tables.values)), tables.of_edges)
    allows = [(given.costs < jnp.inf).any(axis) for axis in (2, 1)]
    has_gaps = ~(allows[0] & allows[1]).all()
    grids = only_if(has_gaps, lambda grids: jax.vmap(pair_tables.without_gaps)(grids)[0], given)
    forbidding = graph.to_nodes(*((~each).astype(jnp.int32) for each in allows))
    of_nodes = jnp.where(forbidding > 0, jnp.inf, tables.of_nodes)

    is_refuted = jax.vmap(pair_tables.violations)(grids).any(axis=(1, 2))
    is_empty = ~allows[0].any(axis=1)

    def with_bands(costs: Array) -> Array:
        # A cut passes over positive mixed differences, and so still finds a fair point. But it
        # needs the finite costs to form a band. A table that may have none keeps only the order.
        breaks_order = reading.breaks_order(_all_levels(tables.values))
        forbids_more = ((costs == jnp.inf) != breaks_order).any(axis=(1, 2))
        is_dropped = (is_refuted & forbids_more) | is_empty
        only_order = jnp.where(breaks_order, jnp.inf, jnp.zeros((), costs.dtype))
        return jnp.where(is_dropped[:, None, None], only_order, costs)

    of_edges = only_if((is_refuted | is_empty).any(), with_bands, grids.costs)
    pair = nodes_of_edge(graph, is_refuted.argmax(), is_refuted.any())
    return Tables(tables.values, of_nodes, of_edges), pair


class Optimum(NamedTuple):
    """The least levels of a sum of terms.

    Attributes:
      levels: The level of each node.
      value: The sum at those levels, from the tables. It is `+inf` if they are forbidden, and NaN
        if any entry of a table is NaN or `-inf`.
      rounding: The allowance for the rounding of the terms and of the search.
      pair: The nodes of an edge on which a cut needed submodularity and had none, or -1s.
    """

    levels: Array
    value: Array
    rounding: Array
    pair: Array


class _Cutting(NamedTuple):
    """The latest cut's result, the levels that are left, and whether to cut again among those."""

    best: Optimum
    is_possible: Array
    goes_on: Array


def _excess_of(graph: Graph, tables: Tables, levels: Array) -> Array:
    """What these levels cost beyond the least entry of every table."""
    of_nodes = tables.of_nodes[indices(graph.size), levels] - tables.of_nodes.min(axis=1)
    of_edges = tables.of_edges[indices(graph.num_edges), *graph.at_edges(levels)]
    return of_nodes.sum() + (of_edges - tables.of_edges.min(axis=(1, 2))).sum()


def rounding_of_cut(tables: Array, excess: Array | float) -> Array:
    """The rounding that a cut inherits, as it sums differences along each table's valley.

    A row that costs more than the whole `excess` of a known point is in no optimum, and so does not
    count. The cut computes in float64, whatever the precision of the tables.
    """
    above = tables - tables.min(axis=(1, 2), keepdims=True)
    is_possible = above.min(axis=2) <= excess
    heights = (above[:, :-1] + above[:, 1:]).min(axis=2)
    counts = is_possible[:, :-1] & is_possible[:, 1:] & (heights < jnp.inf)
    unit = ROUNDING_UNITS * float(jnp.finfo(jnp.float64).eps)
    return unit * jnp.where(counts, heights, 0).max(axis=1).sum()


def scored(reading: Reading, tables: Tables, levels: Array) -> tuple[Array, Array]:
    """The function at these levels, from its tables; and the allowance for rounding there."""
    nodes, graph = indices(len(levels)), reading.structure.graph
    x = tables.values[nodes, levels]
    value = reading.constant_at(x) + tables.of_nodes[nodes, levels].sum()
    # The search adds up costs less the least of each table, so its rounding follows those too.
    size = reading.size_at(x) + jnp.abs(tables.of_nodes.min(axis=1)).sum()
    if tables.of_edges.size:
        value += tables.of_edges[indices(graph.num_edges), *graph.at_edges(levels)].sum()
        size += jnp.abs(tables.of_edges.min(axis=(1, 2))).sum()
    # A long sum in one entry of a table drifts with the square root of its length.
    drift = jnp.maximum(jnp.sqrt(reading.structure.most_terms.astype(x.dtype)) / 4, 1)
    return value, rounding(size) * drift * reading.terms.coarseness(x.dtype)


def _by_cuts(reading: Reading, tables: Tables) -> Optimum:
    """Cuts, and cuts again without the levels that cost too much, if their steepness rounds."""
    graph = reading.structure.graph

    def cut(state: _Cutting) -> _Cutting:
        upper, lower = materialized(graph.at_edges(state.is_possible))
        of_edges = jnp.where(upper[:, :, None] & lower[:, None, :], tables.of_edges, jnp.inf)
        ready, pair = _for_cut(reading, tables._replace(of_edges=of_edges))
        levels = solver_for(graph, ready.of_edges)(ready.of_nodes)
        value, allowance = scored(reading, tables, levels)
        excess = _excess_of(graph, tables, levels)
        inherited = rounding_of_cut(ready.of_edges, excess)
        found = Optimum(levels, value, allowance + inherited, jnp.maximum(pair, state.best.pair))

        # No optimum pays more at one node than this point pays in all.
        limit = excess + found.rounding
        is_possible = state.is_possible & (choose.above_least(tables.of_nodes) <= 2 * limit)
        goes_on = (inherited > 16 * allowance) & (is_possible != state.is_possible).any()
        return _Cutting(found, is_possible, goes_on & (pair[0] < 0))

    zero, lowest = jnp.zeros((), tables.values.dtype), jnp.zeros(graph.size, jnp.int32)
    nothing = Optimum(lowest, zero, zero, jnp.array(NO_PAIR, jnp.int32))
    start = _Cutting(nothing, jnp.ones(tables.values.shape, bool), jnp.array(True))
    return while_loop(lambda state: state.goes_on, cut, start).best


def on_grid(reading: Reading, values: Array) -> Optimum:
    """The exact minimum, where each node may take the values in its row and levels are ordered."""
    graph = reading.structure.graph
    if reading.structure.has_pairs:
        tables = reading.tables(values, _all_levels(values))
    else:
        tables = Tables(values, reading.of_nodes(values), jnp.zeros((0, 1, 1), values.dtype))
    is_defined = (tables.of_nodes > -jnp.inf).all() & (tables.of_edges > -jnp.inf).all()
    harmless = Tables(values, *(jnp.where(is_defined, part, 0) for part in tables[1:]))

    if reading.structure.has_pairs and not graph.is_forest:
        found = _by_cuts(reading, harmless)
    else:
        if reading.structure.has_pairs:
            levels = solver_for(graph, harmless.of_edges)(harmless.of_nodes)
        else:
            levels = choose.in_table(graph_of(reading.order), harmless.of_nodes)
        found = Optimum(levels, *scored(reading, tables, levels), jnp.array(NO_PAIR, jnp.int32))
    return found._replace(value=jnp.where(is_defined, found.value, jnp.nan))

"""The forest dynamic program in differences, for several tables of slopes in one pass.

A cell's slope is the cost of its upper level less that of its lower one. In this form a message
needs no second loop, and XLA's cost for each step of a loop is shared among the tables.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from isojax._src.levels.ragged_table import Rows
from isojax._src.levels.smooth_dp import link
from isojax._src.numerics.loops import for_loop, get, put, while_loop
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph

_Tables = tuple[Array, ...]


def _is_above(graph: Graph, node: Array, parent: Array) -> Any:
    return True if graph.kind == "chain" else parent >= node


def _gather(graph: Graph, rows: Rows, step: Array, work: tuple[_Tables, Array]) -> Any:
    """Passes a node's slopes to its parent, and notes in which cells the node would rise.

    Below a parent, a node climbs its cells, pays off costs with later gains and passes on the
    gains that are left. Above one, it descends, and passes on the costs.
    """
    node, parent = link(graph, step)
    own, other, above = rows.of(node), rows.of(parent), _is_above(graph, node, parent)
    begin = own.offset + jnp.where(above, own.first, own.last - 1)
    stride = jnp.where(above, 1, -1).astype(jnp.int32)
    # Cells that the parent does not share go to its last level, which starts no cell.
    shared = jnp.where(node == parent, 0, other.last - other.first).astype(jnp.uint32)
    # Each value that the inner loop reads costs a store at every step, so they are combined here.
    origin, base = own.offset + other.first, other.offset + other.first
    stop = begin + stride * (own.last - own.first)
    zero = jnp.zeros((), work[0][0].dtype)

    def cell(state: tuple[_Tables, Array, _Tables, Array]) -> Any:
        tables, rises, balances, place = state
        target = base + jnp.minimum((place - origin).astype(jnp.uint32), shared).astype(jnp.int32)
        bits = sum((balance < 0).astype(jnp.int8) << i for i, balance in enumerate(balances))
        parts = [(lax.select(b < 0, b, zero), lax.select(b > 0, b, zero)) for b in balances]
        tables = tuple(
            put(table, target, get(table, target) + jnp.where(above, gain, cost))
            for table, (gain, cost) in zip(tables, parts, strict=True)
        )
        balances = tuple(
            get(table, place + stride) + jnp.where(above, cost, gain)
            for table, (gain, cost) in zip(tables, parts, strict=True)
        )
        return tables, put(rises, place, bits), balances, place + stride

    first = tuple(get(table, begin) for table in work[0])
    return while_loop(lambda state: (stop - state[3]) * stride > 0, cell, (*work, first, begin))[:2]


def _decide(graph: Graph, rows: Rows, rises: Array, count: int) -> _Tables:
    def decide(step: Array, state: tuple[_Tables, _Tables]) -> tuple[_Tables, _Tables]:
        node, parent = link(graph, graph.size - 1 - step)
        own, other, above = rows.of(node), rows.of(parent), _is_above(graph, node, parent)
        binds = (node != parent) & (own.first <= other.last) & (other.first <= own.last)
        stride = jnp.where(above, -1, 1).astype(jnp.int32)

        def settle(bit: int, given: Array) -> Array:
            def moves(level: Array) -> Array:
                would_rise = (get(rises, own.offset + level - above) >> bit) & 1 == 1
                return jnp.where(
                    above, (level > own.first) & ~would_rise, (level < own.last) & would_rise
                )

            free = jnp.where(above, own.last, own.first)
            start = lax.select(binds, jnp.clip(given, own.first, own.last), free)
            return while_loop(moves, lambda level: level + stride, start)

        levels = tuple(put(state[0][bit], node, settle(bit, state[1][bit])) for bit in range(count))
        return levels, tuple(get(level, link(graph, graph.size - 2 - step)[1]) for level in levels)

    start = (jnp.zeros_like(rows.first),) * count, (jnp.int32(0),) * count
    return for_loop(0, graph.size, decide, start)[0]


@functools.partial(fused, in_place=0)
def _solve(work: tuple[_Tables, Array], graph: Graph, rows: Rows) -> Any:
    work = for_loop(0, graph.size, functools.partial(_gather, graph, rows), work)
    return work, _decide(graph, rows, work[1], len(work[0]))


def choose_levels(
    graph: Graph, rows: Rows, slopes: _Tables, scratch: Array
) -> tuple[_Tables, _Tables, Array]:
    """The least minimizer for each table of finite slopes; then the spent arrays, for reuse."""
    (slopes, scratch), levels = _solve((slopes, scratch), graph.without_edges(), rows)
    return levels, slopes, scratch

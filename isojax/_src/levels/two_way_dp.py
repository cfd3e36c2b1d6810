"""The dynamic program on a forest whose edges have a kink, for three tables of slopes at once.

A node's message gives the least cost of its subtree at each level of its parent. If each unit by
which the parent lies above the node costs `above`, no slope of the message exceeds that much for
each unit of a cell's width. In the words of `slope_dp`, the message is found by:

    excess = 0
    for each cell, upwards:
        total, cap = net_slope[cell] + excess, above * width[cell]
        net_slope[cell], excess = min(total, cap), max(total - cap, 0)

The mirrored sweep follows, downwards and with the cost `below`. With `above = 0` and an infinite
`below`, that is the program of `slope_dp`. On the way back, a node starts at its parent's level,
and undoes both sweeps: it moves up through every cell that had an excess in the second one, and
then down through every cell that had one in the first.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from isojax._src.levels.edge_costs import Kink, across
from isojax._src.levels.layout import Layout, Piece, each_piece
from isojax._src.levels.ragged_table import Rows, packed
from isojax._src.levels.slope_log import TABLES, Tables
from isojax._src.numerics.floats import lesser, positive
from isojax._src.numerics.loops import as_int, for_loop, get, indices, put, while_loop
from isojax._src.numerics.xla_hints import fused
from isojax._src.orders.order import Graph
from isojax._src.orders.traversal import link


class Sweep(NamedTuple):
    """The state of the program.

    Attributes:
      net_slopes: For each table, the slopes of the messages that wait for their parents. All of
        them are zero between two rounds, as a root's message is flat.
      log: For each cell of each node's window, a bit for each table that had an excess on the way
        up, and then a bit for each that had one on the way down.
      row: The next row of slopes to add.
    """

    net_slopes: Tables
    log: Array
    row: Array


class Links(NamedTuple):
    """What the program needs of the edges.

    Attributes:
      table: The values of the levels.
      above: For each node, the cost of each unit by which its parent lies above it.
      below: The cost of each unit by which its parent lies below it.
      log_offset: The place in the log of the node's cell p is `log_offset + p`.
    """

    table: Array
    above: Array
    below: Array
    log_offset: Array


def links(graph: Graph, kink: Kink, table: Array, windows: Rows) -> Links:
    rise, fall = map(graph.at_children, kink.with_order(graph))
    if graph.kind != "chain":
        is_lower = graph.parent > indices(graph.size)
        rise, fall = jnp.where(is_lower, rise, fall), jnp.where(is_lower, fall, rise)
    return Links(table, rise, fall, packed(windows.first, windows.last).offset)


def empty(places: int, cells: int, dtype: DTypeLike) -> Sweep:
    """The memory for net slopes at this many places, and for windows of this many cells in all."""
    return Sweep((jnp.zeros(places, dtype),) * TABLES, jnp.zeros(cells, jnp.int8), jnp.int32(0))


def _added(net_slopes: Tables, place: Array, slopes: Tables) -> Tables:
    return tuple(put(n, place, get(n, place) + s) for n, s in zip(net_slopes, slopes, strict=True))


def _read(net_slopes: Tables, place: Array) -> Tables:
    return tuple(get(net_slope, place) for net_slope in net_slopes)


class _Capping(NamedTuple):
    """The next cell's net slopes are read ahead, so that XLA can update their arrays in place."""

    sweep: Sweep
    slopes: Tables
    excesses: Tables


def _cap(sweep: Sweep, own: Rows, links: Links, node: Array, stride: int) -> Sweep:
    """The loop at the top of this file. With a stride of -1 it is the mirrored one."""
    weight = get(links.above if stride > 0 else links.below, node)
    log_offset, start = get(links.log_offset, node), own.first if stride > 0 else own.last - 1

    def visit(count: Array, state: _Capping) -> _Capping:
        (sweep, slopes, excesses), cell = state, start + stride * count
        place, cap = own.offset + cell, across(links.table, cell, weight)
        totals = [stride * slope + excess for slope, excess in zip(slopes, excesses, strict=True)]
        # At a tie, the way back moves down and does not move up. So it finds the least minimizer.
        moves = [total >= cap if stride > 0 else total > cap for total in totals]
        bits = sum(as_int(move) << table for table, move in enumerate(moves))
        if stride < 0:
            bits = bits << TABLES | as_int(get(sweep.log, log_offset + cell))
        net_slopes = tuple(
            put(net_slope, place, stride * lesser(total, cap))
            for net_slope, total in zip(sweep.net_slopes, totals, strict=True)
        )
        sweep = Sweep(net_slopes, put(sweep.log, log_offset + cell, bits), sweep.row)
        excesses = tuple(positive(total - cap) for total in totals)
        return _Capping(sweep, _read(net_slopes, place + stride), excesses)

    none = (jnp.zeros((), weight.dtype),) * TABLES
    first = _Capping(sweep, _read(sweep.net_slopes, own.offset + start), none)
    return for_loop(0, own.last - own.first, visit, first).sweep


def _outside(window: Rows, start: Array, stop: Array, count: Array) -> Array:
    """A cell of the window, counted from its first and skipping those from `start` to `stop`."""
    cell = window.first + count
    return jnp.where(cell < start, cell, cell + (stop - start))


def _hand_over(net_slopes: Tables, own: Rows, other: Rows, links: Links, node: Array) -> Tables:
    """Moves a node's message to its parent's places, and extends it over the parent's window."""
    start = jnp.maximum(own.first, other.first)
    stop = jnp.maximum(jnp.minimum(own.last, other.last), start)
    # At the parent's own light depth, the cells that both windows hold are in place already.
    kept = jnp.where(own.offset == other.offset, stop, start)

    def move(cell: Array, net_slopes: Tables) -> Tables:
        return _added(net_slopes, other.offset + cell, _read(net_slopes, own.offset + cell))

    def clear(count: Array, net_slopes: Tables) -> Tables:
        place = own.offset + _outside(own, start, kept, count)
        return tuple(put(net_slope, place, 0) for net_slope in net_slopes)

    net_slopes = for_loop(kept, stop, move, net_slopes)
    net_slopes = for_loop(0, own.last - own.first - (kept - start), clear, net_slopes)
    top, above, below = get(links.table, own.last), get(links.above, node), get(links.below, node)

    def extend(count: Array, net_slopes: Tables) -> Tables:
        # The windows may lie in different runs of the table, so they are compared by value.
        cell = _outside(other, start, stop, count)
        slope = across(links.table, cell, jnp.where(get(links.table, cell) >= top, above, -below))
        return _added(net_slopes, other.offset + cell, (slope,) * TABLES)

    return for_loop(0, other.last - other.first - (stop - start), extend, net_slopes)


@functools.partial(fused, in_place=0)
def _advance(sweep: Sweep, layout: Layout, links: Links, slopes: Tables, begin: Array) -> Sweep:
    def close(step: Array, sweep: Sweep) -> Sweep:
        node, parent = link(layout.graph, step)
        own, other = layout.windows.of(node), layout.windows.of(parent)
        sweep = _cap(_cap(sweep, own, links, node, 1), own, links, node, -1)
        return sweep._replace(net_slopes=_hand_over(sweep.net_slopes, own, other, links, node))

    def take(piece: Piece, sweep: Sweep) -> Sweep:
        step = layout.step_of(sweep.row)
        offset = get(layout.windows.offset, link(layout.graph, step)[0])

        def add(cell: Array, net_slopes: Tables) -> Tables:
            own = tuple(get(table, piece.offset + cell) for table in slopes)
            return _added(net_slopes, offset + cell, own)

        sweep = sweep._replace(net_slopes=for_loop(piece.start, piece.stop, add, sweep.net_slopes))
        following = jnp.where(piece.is_last, layout.step_of(sweep.row + 1), step)
        return for_loop(step, following, close, sweep)

    return each_piece(take, sweep, layout.rows, begin, len(slopes[0]))


def advance(sweep: Sweep, layout: Layout, links: Links, slopes: Tables, begin: Array) -> Sweep:
    """Takes in the next chunk of slopes, as `slope_dp.advance` does."""
    return _advance(sweep, layout._replace(graph=layout.graph.walk()), links, slopes, begin)


@fused
def _trace_back(graph: Graph, windows: Rows, table: Array, log: Array) -> Tables:
    """Each node's level in each table. The offsets of the windows are those into the log."""

    def undo(own: Rows, given: Array, bit: int) -> Array:
        def had_excess(cell: Array, bit: int) -> Array:
            return as_int(get(log, own.offset + cell)) >> bit & 1 == 1

        value, bottom, top = (get(table, level) for level in (given, own.first, own.last))
        level = jnp.where(value >= top, own.last, jnp.where(value <= bottom, own.first, given))
        level = jnp.clip(level, own.first, own.last)
        level = while_loop(
            lambda p: (p < own.last) & had_excess(p, TABLES + bit), lambda p: p + 1, level
        )
        return while_loop(
            lambda p: (p > own.first) & had_excess(p - 1, bit), lambda p: p - 1, level
        )

    def decide(back: Array, state: tuple[Tables, Tables]) -> tuple[Tables, Tables]:
        (levels, given), step = state, graph.size - 1 - back
        node, _ = link(graph, step)
        found = [undo(windows.of(node), level, bit) for bit, level in enumerate(given)]
        levels = tuple(put(old, node, new) for old, new in zip(levels, found, strict=True))
        return levels, tuple(get(level, link(graph, step - 1)[1]) for level in levels)

    start = (jnp.zeros_like(windows.first),) * TABLES, (jnp.int32(0),) * TABLES
    return for_loop(0, graph.size, decide, start)[0]


def minimizers(sweep: Sweep, layout: Layout, links: Links) -> Tables:
    """Each node's level in the least minimizer of each table."""
    windows = layout.windows._replace(offset=links.log_offset)
    return _trace_back(layout.graph.walk(), windows, links.table, sweep.log)

"""The dynamic program on a forest, in slopes, for sparse costs and three tables of them at once.

A cell's slope is the cost of its upper level less that of its lower one. A node that lies below its
parent sends it the running minimum of its own costs. The slopes of that message are found by:

    net_slope += the node's own slopes and its children's messages
    excess = 0
    for each cell, upwards:
        total = net_slope[cell] + excess
        net_slope[cell], excess = min(total, 0), max(total, 0)

Here `excess` is how far the cost lies above its running minimum. On the way back, a node starts at
its parent's level, and moves down through every cell that had an excess. For a node that lies above
its parent, everything is mirrored.

The loop skips the blocks of cells that it would leave as they are. While there is no excess, it
jumps to the next fresh block, which is one that slopes were added to. While there is an excess, it
also stops at the blocks that hold a message. So a node whose loss is flat over most of a wide
window costs only a few cells.

The way back reads a log, which has a line wherever an excess begins or ends. A line holds the cell
in its upper bits. Its three lowest bits say which tables have an excess from that cell on.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.floats import positive
from isojax._src.core.numerics.loops import (
    as_int,
    cleared,
    for_loop,
    fused,
    get,
    get_tile,
    indices,
    materialized,
    put,
    put_tile,
    while_loop,
)
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import link
from isojax._src.engine.kernels import bit_tree


class SlopeLayout(NamedTuple):
    """Tells the sweep where each node's slopes lie, as they arrive and among the net slopes.

    Attributes:
      graph: A chain or a forest.
      windows: Each node's levels, and their indices among the net slopes. Nodes of one light depth
        whose windows overlap agree on those indices.
      rows: The levels at which each row has slopes, packed as they arrive, in the walk's sequence.
      step: The step of the walk to which each row belongs, or None if row i belongs to step i.
    """

    graph: Graph
    windows: Ranges
    rows: Ranges
    step: Array | None

    def step_of(self, row: Array) -> Array:
        """The step of the walk to which a row belongs. The walk ends after the last row."""
        if self.step is None:
            return row
        return jnp.where(row < len(self.step), get(self.step, row), self.graph.size)


TABLES = 3
Tables = tuple[Array, ...]


def stride_of(graph: Graph, node: Array, parent: Array) -> Array | int:
    """1 for a node below its parent, whose cells are swept upwards, and otherwise -1."""
    return 1 if graph.kind == "chain" else 2 * as_int(parent >= node) - 1


@fused
def trace_back(graph: Graph, windows: Ranges, log: Array, lengths: Array) -> Tables:
    """Each node's level in each table. Step s wrote the lines from `lengths[s]` on."""

    def decide(back: Array, state: tuple[Tables, Tables]) -> tuple[Tables, Tables]:
        (levels, given), step = state, graph.size - 1 - back
        node, parent = link(graph, step)
        own, other, stride = windows.of(node), windows.of(parent), stride_of(graph, node, parent)
        binds = (node != parent) & (own.first <= other.last) & (other.first <= own.last)
        free, stop = jnp.where(stride > 0, own.last, own.first), get(lengths, step + 1)

        def fall(lines: Array, state: tuple[Tables, Array]) -> tuple[Tables, Array]:
            # A line holds from its own cell up to that of the next line.
            (positions, end), line = state, get(log, stop - 1 - lines)
            cell = line >> TABLES
            return tuple(
                jnp.where(((line >> table) & 1 == 1) & (cell < index) & (index <= end), cell, index)
                for table, index in enumerate(positions)
            ), cell

        starts = (jnp.where(binds, jnp.clip(level, own.first, own.last), free) for level in given)
        positions = tuple(stride * (own.offset + level) for level in starts)
        lines, end = stop - get(lengths, step), stride * (own.offset + free)
        positions, _ = for_loop(0, lines, fall, (positions, end))
        levels = tuple(
            put(old, node, stride * index - own.offset)
            for old, index in zip(levels, positions, strict=True)
        )
        return levels, tuple(get(level, link(graph, step - 1)[1]) for level in levels)

    start = (jnp.zeros_like(windows.first),) * TABLES, (jnp.int32(0),) * TABLES
    return for_loop(0, graph.size, decide, start)[0]


# Cells are marked in blocks of this many. Sweeping a whole block in vain costs little, and searches
# for the next block are rare.
BLOCK = 16
# Bits that choose among the sets in `SlopeSweep.marks`.
_HELD, _FRESH = 0b0111, 0b1000


class SlopeSweep(NamedTuple):
    """The state of the program.

    Attributes:
      net_slopes: For each table, the slopes of the messages that wait for their parents.
      marks: Sets of blocks: for each table those that hold a message, and then the fresh ones.
      log: A line wherever an excess begins or ends.
      length: The number of lines in the log.
      lengths: That number after each step of the walk.
      row: The next row of slopes to add.
      excesses: The excess in each table.
      has_excess: A bit for each table whose excess is positive.
    """

    net_slopes: Tables
    marks: Array
    log: Array
    length: Array
    lengths: Array
    row: Array
    excesses: Tables
    has_excess: Array


class _Piece(NamedTuple):
    """The part of a row that lies in a chunk: its levels, its offset, and whether the row ends."""

    start: Array
    stop: Array
    offset: Array
    is_last: Array


class _Sweeping(NamedTuple):
    """The state of the program, and a bit for each table that has kept a negative slope."""

    sweep: SlopeSweep
    holds: Array


class _AtBlock(NamedTuple):
    sweep: SlopeSweep
    block: Array


def _mirrored(cell: Array, stride: Array | int) -> Array:
    return jnp.where(stride > 0, cell, -1 - cell)


def _add_block(
    sweep: SlopeSweep, block: Array, tiles: Tables, does: ArrayLike = True
) -> SlopeSweep:
    """Adds slopes to one block, and marks it in every set unless `does` is False."""
    net_slopes = tuple(
        put_tile(net_slope, block * BLOCK, get_tile(net_slope, block * BLOCK, BLOCK) + tile)
        for net_slope, tile in zip(sweep.net_slopes, tiles, strict=True)
    )
    marks = bit_tree.assign(sweep.marks, block, jnp.ones(TABLES + 1, bool), does)
    return sweep._replace(net_slopes=net_slopes, marks=marks)


def _within(block: Array, start: Array, stop: Array) -> Array:
    cells = block * BLOCK + indices(BLOCK)
    return (start <= cells) & (cells < stop)


def _sweep_cells(sweep: SlopeSweep, start: Array, stop: Array, stride: Array | int) -> _Sweeping:
    """The loop at the top of this file, over these cells."""
    sign = jnp.asarray(stride, sweep.excesses[0].dtype)

    def visit(mirrored: Array, state: _Sweeping) -> _Sweeping:
        sweep, cell = state.sweep, _mirrored(mirrored, stride)
        # The net slopes are read once, before they are written, so that XLA need not copy them.
        own = materialized(tuple(sign * get(net_slope, cell) for net_slope in sweep.net_slopes))
        totals = tuple(map(jnp.add, own, sweep.excesses))
        bits = (as_int(total > 0) << table for table, total in enumerate(totals))
        has_excess = jnp.asarray(sum(bits))
        holds = sum(as_int(total < 0) << table for table, total in enumerate(totals))
        gains = (-sign * positive(-total) for total in totals)
        sweep = sweep._replace(
            net_slopes=tuple(map(put, sweep.net_slopes, [cell] * TABLES, gains)),
            log=put(sweep.log, sweep.length, (mirrored << TABLES) | has_excess),
            length=sweep.length + as_int(has_excess != sweep.has_excess),
            excesses=tuple(map(positive, totals)),
            has_excess=has_excess,
        )
        return _Sweeping(sweep, state.holds | holds)

    first = jnp.where(stride > 0, start, -stop)
    return for_loop(first, first + (stop - start), visit, _Sweeping(sweep, jnp.int32(0)))


def _blocks(start: Array, stop: Array) -> tuple[Array, Array]:
    """The range of blocks that holds a range of cells."""
    return start // BLOCK, jnp.where(start < stop, (stop + BLOCK - 1) // BLOCK, start // BLOCK)


def _sweep_blocks(sweep: SlopeSweep, start: Array, stop: Array, stride: Array | int) -> SlopeSweep:
    """The loop at the top of this file, over just the blocks that it would change."""
    low, high = _blocks(start, stop)
    first, last = jnp.where(stride > 0, low, high - 1), jnp.where(stride > 0, high - 1, low)

    def next_from(sweep: SlopeSweep, block: Array) -> _AtBlock:
        sets = _FRESH | sweep.has_excess
        return _AtBlock(sweep, bit_tree.following(sweep.marks, sets, block, last, stride))

    def visit(state: _AtBlock) -> _AtBlock:
        low = state.block * BLOCK
        cells = jnp.maximum(low, start), jnp.minimum(low + BLOCK, stop)
        sweep, holds = _sweep_cells(state.sweep, *cells, stride)
        # The block's cells before the start may hold a message too.
        holds |= jnp.where(low < start, _HELD, 0)
        marks = bit_tree.assign(sweep.marks, state.block, (holds >> indices(TABLES + 1)) & 1 == 1)
        return next_from(sweep._replace(marks=marks), state.block + stride)

    state = next_from(sweep, first)
    return while_loop(lambda state: (last - state.block) * stride >= 0, visit, state).sweep


def _hand_over(
    sweep: SlopeSweep, graph: Graph, windows: Ranges, node: Array, parent: Array
) -> SlopeSweep:
    """Moves a message to the parent's light depth, and drops what lies outside its window."""
    own, other = windows.of(node), windows.of(parent)
    start = own.offset + jnp.maximum(own.first, other.first)
    stop = jnp.where(node == parent, start, own.offset + jnp.minimum(own.last, other.last))
    distance = jnp.where(start < stop, (other.offset - own.offset) // BLOCK, 0)
    # A node and its largest child keep their slopes at the same indices. If both are swept in the
    # same direction, the child's message can stay there, and their shared blocks are skipped.
    turns = stride_of(graph, node, parent) != stride_of(graph, parent, get(graph.parent, parent))
    rests, last = (distance == 0) & ~turns, (own.offset + own.last) // BLOCK

    def visit(state: _AtBlock) -> _AtBlock:
        sweep, block = state
        shared = _within(block, start, stop)
        meets = jnp.maximum(start, block * BLOCK) < jnp.minimum(stop, (block + 1) * BLOCK)

        def part(net_slopes: Tables, keeps: Array) -> Tables:
            return tuple(jnp.where(keeps, get_tile(b, block * BLOCK, BLOCK), 0) for b in net_slopes)

        moved = part(sweep.net_slopes, shared & (distance != 0))
        sweep = _add_block(sweep, block + distance, moved, meets)
        kept = part(sweep.net_slopes, shared & (distance == 0))
        net_slopes = tuple(map(put_tile, sweep.net_slopes, [block * BLOCK] * TABLES, kept))
        is_emptied = ~meets | (distance != 0)
        marks = bit_tree.assign(sweep.marks, block, jnp.zeros(TABLES + 1, bool), is_emptied)
        block = jnp.where(rests & meets, jnp.maximum(block + 1, stop // BLOCK), block + 1)
        block = bit_tree.following(marks, _HELD, block, last, 1)
        return _AtBlock(sweep._replace(net_slopes=net_slopes, marks=marks), block)

    block = bit_tree.following(sweep.marks, _HELD, (own.offset + own.first) // BLOCK, last, 1)
    return while_loop(lambda state: state.block <= last, visit, _AtBlock(sweep, block)).sweep


def _close(layout: SlopeLayout, step: Array, sweep: SlopeSweep) -> SlopeSweep:
    """Turns a node's net slopes into its message, and notes where its lines of the log end."""
    graph, (node, parent) = layout.graph, link(layout.graph, step)
    first, last, offset = layout.windows.of(node)
    sweep = _sweep_blocks(sweep, offset + first, offset + last, stride_of(graph, node, parent))
    # On a chain nothing need be dropped, as no later window reaches below the start of an earlier
    # one.
    if graph.kind != "chain":
        sweep = _hand_over(sweep, graph, layout.windows, node, parent)
    excesses, has_excess = jax.tree.map(jnp.zeros_like, (sweep.excesses, sweep.has_excess))
    lengths = put(sweep.lengths, step + 1, sweep.length)
    return sweep._replace(excesses=excesses, has_excess=has_excess, lengths=lengths)


def _add_row(layout: SlopeLayout, slopes: Tables, piece: _Piece, sweep: SlopeSweep) -> SlopeSweep:
    """Adds a row to the net slopes, and closes the nodes that come before the next row's node."""
    step = layout.step_of(sweep.row)
    offset = get(layout.windows.offset, link(layout.graph, step)[0])
    start, stop = offset + piece.start, offset + piece.stop

    def add(block: Array, sweep: SlopeSweep) -> SlopeSweep:
        tiles = (get_tile(table, piece.offset + block * BLOCK - offset, BLOCK) for table in slopes)
        is_own = _within(block, start, stop)
        return _add_block(sweep, block, tuple(jnp.where(is_own, tile, 0) for tile in tiles))

    sweep = for_loop(*_blocks(start, stop), add, sweep)
    following = jnp.where(piece.is_last, layout.step_of(sweep.row + 1), step)
    return for_loop(step, following, functools.partial(_close, layout), sweep)


@functools.partial(fused, in_place=0)
def _add_chunk(sweep: SlopeSweep, layout: SlopeLayout, padded: Tables, begin: Array) -> SlopeSweep:
    """Adds each row that lies in the chunk. Its slopes have a block of padding on each side."""
    count, end = len(layout.rows.first), begin + len(padded[0]) - 2 * BLOCK

    def visit(state: tuple[SlopeSweep, Array]) -> tuple[SlopeSweep, Array]:
        sweep, _ = state
        first, last, offset = layout.rows.of(sweep.row)
        ends = jnp.maximum(first, begin - offset), jnp.minimum(last, end - offset)
        piece = _Piece(*ends, offset - begin + BLOCK, offset + last < end)
        row = sweep.row + as_int(piece.is_last)
        sweep = _add_row(layout, padded, piece, sweep)._replace(row=row)
        return sweep, piece.is_last & (row < count)

    return while_loop(lambda state: state[-1], visit, (sweep, sweep.row < count))[0]


def empty(graph: Graph, capacity: int, lines: int, dtype: DTypeLike) -> SlopeSweep:
    """The memory for net slopes of this many cells, and for a log of this many lines."""
    net_slope, zero = jnp.zeros(capacity + 2 * BLOCK, dtype), jnp.int32(0)
    log, lengths = jnp.zeros(lines, jnp.int32), jnp.zeros(graph.size + 1, jnp.int32)
    marks = bit_tree.empty(len(net_slope) // BLOCK, TABLES + 1)
    excesses = (jnp.zeros((), dtype),) * TABLES
    return SlopeSweep((net_slope,) * TABLES, marks, log, zero, lengths, zero, excesses, zero)


def restart(sweep: SlopeSweep, graph: Graph, last: Array) -> SlopeSweep:
    """Makes the memory ready for a round whose windows end at the indices `last`.

    Only a chain needs clearing, as the roots of a forest drop their messages.
    """
    if graph.kind == "chain":
        net_slopes = cleared(sweep.net_slopes, last[-1])
        sweep = sweep._replace(net_slopes=net_slopes, marks=jnp.zeros_like(sweep.marks))
    return sweep._replace(length=jnp.int32(0), row=jnp.int32(0))


def advance(sweep: SlopeSweep, layout: SlopeLayout, slopes: Tables, begin: Array) -> SlopeSweep:
    """Takes in the next chunk of slopes, whose first index among the packed rows is `begin`.

    The chunks must go on until one reaches past the last row. The offsets of different light depths
    must be a whole number of blocks apart.
    """
    chex.assert_equal_shape(slopes)
    padded = tuple(jnp.pad(table, BLOCK) for table in slopes)
    return _add_chunk(sweep, layout._replace(graph=layout.graph.walk()), padded, begin)


def minimizers(sweep: SlopeSweep, layout: SlopeLayout) -> tuple[Tables, Array]:
    """Each node's level in a minimizer of each table, and whether the log was long enough."""
    levels = trace_back(layout.graph.walk(), layout.windows, sweep.log, sweep.lengths)
    return levels, sweep.length < len(sweep.log)

"""A table in which each row has its own range of columns, and a walk through it in chunks.

The general search has a row for each entry and a column for each level. The chain search has a row
for each band and a column for each entry. Chunks have a fixed size, so that work on them can be
vectorized, and the whole table is never stored.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.loops import (
    as_int,
    for_loop,
    fused,
    get,
    get_tile,
    indices,
    put_at,
    scan,
    while_loop,
)

_T = TypeVar("_T")


@fused
def _offsets(first: Array, last: Array) -> Array:
    """The offsets of packed rows, from a running sum of their lengths."""

    def append(used: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = row
        return used + (last - first + 1), used - first

    return scan(append, jnp.zeros((), first.dtype), (first, last))[1]


def packed(first: Array, last: Array) -> Ranges:
    """Ranges that follow one another, with no space between them."""
    return Ranges(first, last, _offsets(first, last))


def each_level(rows: Ranges, visit: Callable[[Ranges, Array, _T], _T], state: _T) -> _T:
    """Calls `visit(row, level, state)` on the levels of one row after another."""

    def along(node: Array, state: _T) -> _T:
        row = rows.of(node)
        return for_loop(row.first, row.last + 1, functools.partial(visit, row), state)

    return for_loop(0, len(rows.first), along, state)


# A row is copied this many columns at a time, and the next row overwrites what was too much. So
# the arrays that belong to the columns must have this many entries to spare at their ends.
TILE = 16


class Chunk(NamedTuple):
    """Consecutive positions of a packed table, along the last axis of each array.

    Attributes:
      row: The row of each position, or -1 for a position before or after the table.
      column: Its column.
      of_row: What belongs to that row.
      of_column: What belongs to that column.
    """

    row: Array
    column: Array
    of_row: Any
    of_column: Any


class _Copying(NamedTuple):
    chunk: Chunk
    row: Array
    filled: Array


@functools.partial(fused, in_place=0)
def _load(
    chunk: Chunk, table: tuple[Ranges, Array, object, object], row: Array, start: Array
) -> Chunk:
    """Overwrites a chunk with the positions from `start` on, the first of which is in `row`."""
    rows, num_rows, by_row, by_column = table

    def repeated(value: Array) -> Array:
        return jnp.broadcast_to(value[..., None], (*value.shape, TILE))

    def copy(state: _Copying) -> _Copying:
        own = rows.of(state.row)
        column = start + state.filled - own.offset
        tile = Chunk(
            repeated(state.row),
            column + indices(TILE),
            jax.tree.map(lambda array: repeated(get(array, state.row)), by_row),
            jax.tree.map(lambda array: get_tile(array, column, TILE), by_column),
        )
        corner = 0, state.filled
        chunk = jax.tree.map(lambda a, new: put_at(a, corner[-a.ndim :], new), state.chunk, tile)
        left = jnp.maximum(own.last - column + 1, 0)
        row = state.row + as_int(left <= TILE)
        return _Copying(chunk, row, state.filled + jnp.minimum(left, TILE))

    def has_space(state: _Copying) -> Array:
        return (state.row < num_rows) & (state.filled <= len(chunk.row) - TILE)

    return while_loop(has_space, copy, _Copying(chunk, row, jnp.maximum(-start, 0))).chunk


class _AtChunk(NamedTuple, Generic[_T]):
    state: _T
    buffer: Chunk
    begin: Array


def each_chunk(
    visit: Callable[[_T, Chunk, Array], _T],
    state: _T,
    rows: Ranges,
    num_rows: ArrayLike,
    by_row: object,
    by_column: object,
    size: int,
    margins: tuple[int, int] = (0, 0),
) -> _T:
    """Calls `visit(state, chunk, begin)` for `begin` = 0, `size`, ..., until past the table's end.

    Args:
      visit: Gives the next state.
      state: The first state.
      rows: The columns of each row, packed.
      num_rows: How many of the rows are in use.
      by_row: A pytree of arrays, each with a number or a vector for each row.
      by_column: A pytree of vectors, each with a number for each column and `TILE` to spare.
      size: The number of positions, from `begin` on, that are the chunk's own.
      margins: How many positions before those, and how many after them, the chunk also holds.
    """
    length, num_rows = size + sum(margins), as_int(num_rows)
    last_row = rows.of(num_rows - 1)
    stop = last_row.offset + last_row.last + 1

    def step(at: _AtChunk[_T]) -> _AtChunk[_T]:
        start = at.begin - margins[0]
        # The buffer reaches past its chunk, so it shows the row in which the next chunk starts.
        buffer = _load(at.buffer, (rows, num_rows, by_row, by_column), at.buffer.row[size], start)
        chunk = jax.tree.map(lambda part: part[..., :length], buffer)
        position = start + indices(length)
        chunk = chunk._replace(row=jnp.where((position >= 0) & (position < stop), chunk.row, -1))
        return _AtChunk(visit(at.state, chunk, at.begin), buffer, at.begin + size)

    empty = jax.tree.map(
        lambda array: jnp.zeros((*array.shape[1:], length + TILE), array.dtype),
        Chunk(rows.first, rows.first, by_row, by_column),
    )
    return while_loop(lambda at: at.begin <= stop, step, _AtChunk(state, empty, jnp.int32(0))).state

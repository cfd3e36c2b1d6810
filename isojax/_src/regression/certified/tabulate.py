"""Evaluates the entries' losses over their windows, and turns them into three tables of slopes.

The tables are those of the loss tilted up, tilted down, and lowered until it is a bound. They are
made a chunk at a time, and only for the cells in use.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels.ragged_table import Rows
from isojax._src.losses import chord_bounds
from isojax._src.losses.base import Loss
from isojax._src.losses.chord_bounds import Chords, ends, steps
from isojax._src.numerics import floats
from isojax._src.numerics.loops import as_int, get, get_tile, indices, put_tile, while_loop
from isojax._src.numerics.xla_hints import fused, materialized
from isojax._src.regression.certified.budget import TILE, Budget
from isojax._src.regression.certified.windows import Windows
from isojax._src.regression.problem import Problem

# How much a cell needs splitting: not at all; as its dip matters; as it is also at the bottom of an
# entry's loss; or as it is too coarse to show that loss at all.
MATTERS, AT_BOTTOM, TOO_COARSE = 1, 2, 3
# A level's lowered loss depends on both its cells, so a chunk has a margin: one level before it,
# and enough after it for `ends` to be taken three times.
_MARGIN = 6
# The chunk's own cells, among all that `ends` gives.
_OWN = slice(1, 3 - _MARGIN)
# For a parabola, this takes in the cells within two of its least point.
_BOTTOM = 8


class Resolution(NamedTuple):
    """What the last round says of the cells that are needed.

    Attributes:
      threshold: A dip above this matters.
      is_coarse: The gap is so large that, for a loss of unknown shape, every cell is too coarse.
      fine: With smoothness, the widest cell whose share of the penalty is bounded by a dip.
      affordable: With smoothness, the most rounding error with which a tilted problem is used.
      lowers: If not, the third problem is the true one at the levels, and gives no bound.
    """

    threshold: Array
    is_coarse: Array
    fine: Array
    affordable: Array
    lowers: Array


class Levels(NamedTuple):
    """For consecutive levels of consecutive rows: the row, the level, its value, and the data."""

    row: Array
    level: Array
    x: Array
    y: Array
    weights: Array
    curvature: Array | None
    box: tuple[Array, Array] | None


class Cells(NamedTuple):
    """For each level: its lowered loss; and the three slopes and the priority of the cell above."""

    lowered: Array
    slopes: tuple[Array, Array, Array]
    priority: Array
    is_defined: Array


def chunk_size(problem: Problem, budget: Budget) -> int:
    """Large enough to vectorize. Many entries repay a chunk that XLA's threads can share."""
    if len(problem.y) >= 2**16:
        return 2**15
    return min(2**12, max(budget.table // 256, 4) * 16)


def entry_data(problem: Problem) -> tuple[Any, ...]:
    """Each entry's target and weight, its share of the penalty's curvature, and its own bounds."""
    curvature = None
    if problem.smoothness is not None:
        curvature = problem.at(problem.edge_curvature() / problem.by_node(jnp.ones_like(problem.y)))
    return problem.y, problem.weights, curvature, jax.tree.map(problem.at, problem.box)


def _across_bounds(chords: Chords, x: Array, box: tuple[Array, Array], is_walled: bool) -> Chords:
    """The chords on whole cells, from those on the parts within an entry's own bounds.

    Beyond its bounds the loss is taken to stay as it is, since clipping keeps any fit ordered and
    changes no loss. It would change a smoothness penalty, so then the tilted problems meet a wall.
    """
    (a, b), (low, high), inside = ends(x), (ends(end)[0] for end in box), steps(jnp.clip(x, *box))
    stretch = jnp.where(inside > 0, (b - a) / inside, 0)
    up = jnp.where(chords.up > 0, chords.up * stretch, jnp.where(high < b, 0, chords.up))
    down = jnp.where(chords.down < 0, chords.down * stretch, jnp.where(low > a, 0, chords.down))
    if is_walled:
        wall = floats.ceiling(x.dtype)
        up = jnp.where(high < b, wall, jnp.where(low >= b, -wall, up))
        down = jnp.where(low > a, -wall, jnp.where(high <= a, wall, down))
    least, is_cut = jnp.minimum(chords.left, chords.right), (low > a) | (high < b)
    return Chords(
        up, down, jnp.where(is_cut, least, chords.left), jnp.where(is_cut, least, chords.right)
    )


def cells_of(loss: Loss, levels: Levels, resolution: Resolution) -> Cells:
    """The cells at all but a margin of the levels. Those of row -1 are unused."""
    row, _, whole, y, weights, curvature, box = levels
    x = whole if box is None else jnp.clip(whole, *box)
    limit = floats.ceiling(x.dtype)
    values = loss.value(x, y)
    # An infinite loss forbids a level, and slopes must be finite.
    values = materialized(values if loss.is_finite else jnp.minimum(values, limit))
    is_joined = jnp.equal(*ends(row)) & (ends(row)[0] >= 0)
    is_cell = materialized(is_joined & jnp.less(*ends(x)))
    share, chords = ends(weights)[0], loss.chords(x, y, values)
    if not loss.is_finite:
        chords = jax.tree.map(lambda part: jnp.clip(part, -2 * limit, 2 * limit), chords)
    plain = Chords(0 * share, 0 * share, *ends(values))
    chords, plain = jax.tree.map(
        lambda part: jnp.where(share > 0, share * part, 0),
        (jax.tree.map(functools.partial(jnp.where, is_cell), chords, plain), plain),
    )
    if box is not None:
        is_cell = is_joined & jnp.less(*ends(whole))
        across = _across_bounds(chords, whole, box, curvature is not None)
        chords = jax.tree.map(functools.partial(jnp.where, is_cell), across, chords)
    chords = Chords(chords.up, chords.down, *materialized((chords.left, chords.right)))
    dip = jnp.maximum(plain.left - chords.left, plain.right - chords.right)
    if loss.least == 0:
        # A cell at the bottom has a dip like the loss itself.
        is_low = _BOTTOM * dip > jnp.minimum(plain.left, plain.right)
        is_coarse = is_low & (2 * steps(x) > loss.convex_radius)
    else:
        is_low = is_coarse = resolution.is_coarse
    if curvature is not None:
        bend = chord_bounds.of_curvature(whole, 0 * x, jnp.where(is_cell, ends(curvature)[0], 0))
        dip, own = dip - bend.left, jnp.where(steps(whole) > resolution.fine, 0, bend.left)
        chords = jax.tree.map(jnp.add, chords, bend._replace(left=own, right=own))

    priority = jnp.where(is_coarse, TOO_COARSE, jnp.where(is_low, AT_BOTTOM, MATTERS))
    priority = jnp.where(is_cell & (dip > resolution.threshold), priority, 0).astype(jnp.int8)
    from_below = jnp.where(ends(is_joined)[0], ends(chords.right)[0], jnp.inf)
    lowered = jnp.minimum(from_below, ends(chords.left)[1])
    lowered = materialized(jnp.where(resolution.lowers, lowered, ends(plain.left)[1]))
    slopes = chords.up[_OWN], chords.down[_OWN], jnp.where(is_joined[_OWN], steps(lowered), 0)
    if box is not None and curvature is not None:
        # Cells wholly out of bounds are walls for all three. The penalty's error in one that a
        # bound cuts shows in no dip.
        (a, b), (low, high) = ends(whole), (ends(end)[0] for end in box)
        is_out = (is_cell & ((b <= low) | (a >= high)))[_OWN]
        slopes = *slopes[:2], jnp.where(is_out, chords.up[_OWN], slopes[2])
        priority = jnp.where(
            is_cell & (steps(x) < steps(whole)) & (b > low) & (a < high), TOO_COARSE, priority
        )
    is_defined = jnp.array(True)
    if not loss.is_finite:
        is_defined = ((values > -jnp.inf) | (row < 0) | (weights == 0)).all()
    return Cells(ends(lowered)[0], slopes, priority[_OWN], is_defined)


class _Copying(NamedTuple):
    levels: Levels
    row: Array
    place: Array


@functools.partial(fused, in_place=0)
def _expand(levels: Levels, table: Array, data: Any, rows: Rows, begin: Array) -> Levels:
    """Overwrites one chunk's levels with those of the next, whose own cells start at `begin`.

    It writes a whole tile at a time, and the next row overwrites the excess.
    """
    # The chunks overlap, so the old one shows the row in which the new one starts.
    start, row = begin - 1, levels.row[-_MARGIN - TILE]

    def copy(state: _Copying) -> _Copying:
        own = rows.of(state.row)
        level = start + state.place - own.offset
        values = jax.tree.map(lambda array: get(array, state.row), data)
        tile = Levels(state.row, level + indices(TILE), get_tile(table, level, TILE), *values)
        levels = jax.tree.map(
            lambda old, new: put_tile(old, state.place, jnp.broadcast_to(new, TILE)),
            state.levels,
            tile,
        )
        left = jnp.maximum(own.last - level + 1, 0)
        return _Copying(
            levels, state.row + as_int(left <= TILE), state.place + jnp.minimum(left, TILE)
        )

    def has_room(state: _Copying) -> Array:
        return (state.row < len(rows.first)) & (state.place <= len(levels.x) - TILE)

    return while_loop(has_room, copy, _Copying(levels, row, jnp.maximum(-start, 0))).levels


class Tabulation(NamedTuple):
    """What the chunks are put into; each cell's greatest priority; and whether no loss was NaN."""

    sink: Any
    priority: Array
    is_defined: Array


class _AtChunk(NamedTuple):
    done: Tabulation
    buffer: Levels
    begin: Array


def tabulate(
    problem: Problem,
    table: Array,
    rows: Rows,
    sequence: Array | None,
    resolution: Resolution,
    take: Callable[[Any, Cells, Levels, Array], Any],
    into: Tabulation,
    size: int,
) -> Tabulation:
    """Calls `take(sink, cells, levels, place)` on chunks of this size, until the rows have ended.

    The rows are packed, and are the entries in this `sequence`.
    """
    data = jax.tree.map(
        lambda array: array if sequence is None else array[sequence], entry_data(problem)
    )

    stop = rows.stop

    def fill(state: _AtChunk) -> _AtChunk:
        done, buffer, begin = state
        buffer = _expand(buffer, table, data, rows, begin)
        levels = jax.tree.map(lambda array: array[: size + _MARGIN], buffer)
        place = begin + (indices(size + _MARGIN) - 1)
        levels = levels._replace(row=jnp.where((place >= 0) & (place < stop), levels.row, -1))
        cells = cells_of(problem.loss, levels, resolution)
        levels = jax.tree.map(lambda array: array[1 : size + 1], levels)
        priority = done.priority.at[levels.level].max(
            cells.priority, mode="drop", wrap_negative_indices=False
        )
        sink = take(done.sink, cells, levels, begin)
        done = Tabulation(sink, priority, done.is_defined & cells.is_defined)
        return _AtChunk(done, buffer, begin + size)

    buffer = jax.tree.map(
        lambda a: jnp.zeros(size + _MARGIN + TILE, a.dtype),
        Levels(rows.first, rows.first, table, *data),
    )
    first = _AtChunk(into, buffer, jnp.int32(0))
    return while_loop(lambda state: state.begin <= stop, fill, first).done


def lowered_at(problem: Problem, windows: Windows, level: Array, resolution: Resolution) -> Array:
    """Each entry's lowered loss at its node's level, from a row of that and its two neighbours."""
    first, last, level = (
        problem.at(array)[:, None] for array in (windows.first, windows.last, level)
    )
    around = jnp.clip(level + indices(3)[None] - 1, first, last)
    data = jax.tree.map(lambda array: jnp.repeat(array, 3), entry_data(problem))
    row, x = (
        jnp.repeat(indices(len(around)), 3),
        jnp.take(windows.table, around.ravel(), mode="clip"),
    )
    levels = jax.tree.map(
        lambda a: jnp.pad(a, (0, _MARGIN - len(row) % 2), "edge"), Levels(row, row, x, *data)
    )
    return cells_of(problem.loss, levels, resolution).lowered[::3][: len(around)]

"""Turns the entries' losses over their windows into the slopes of a round's three problems.

The problems are those of the loss tilted up, tilted down, and lowered until it is a bound. Their
slopes are made a chunk at a time, and only for the cells in which an entry's loss varies.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import as_int, cleared, indices, materialized
from isojax._src.engine.kernels import ragged_table
from isojax._src.engine.kernels.ragged_table import packed
from isojax._src.engine.losses import chord_bounds
from isojax._src.engine.losses.chord_bounds import Chords, ends, steps
from isojax._src.engine.regression.certified.windows import Windows
from isojax._src.engine.regression.problem import Problem

_Destination = TypeVar("_Destination")

# The priorities of a cell for splitting. It has none if its dip is too small to matter, and the
# higher one if it is too wide to show the shape of an entry's loss at all.
MATTERS, TOO_COARSE = 1, 2
# How many levels a chunk holds before its own, and after them, so that its slopes can be computed
# without the neighbouring chunks. A level is lowered by the deeper dip of the cells on its two
# sides, so the slope of a cell depends on one level below the cell and on two above its lower end.
# `_tabulated` also applies `chord_bounds.ends` three times in a row, and each drops one further
# level from the end to keep lengths even. That makes 2 + 3 levels after the chunk.
_MARGINS = 1, 5
# Selects the chunk's own cells from those of the chunk with its margins.
_OWN = slice(1, -3)


class Resolution(NamedTuple):
    """What the last round says of the cells that the next one needs.

    Attributes:
      threshold: A dip above this matters.
      is_rough: Whether the gap is so large that, for a loss of unknown shape, every cell counts
        as too wide.
      fine: With a quadratic penalty, the widest cell whose share of it is bounded by a dip. The
        square of a wider cell is left out of the lowered problem instead.
      affordable: The most rounding error at which a tilted problem is used.
      height: For a user's loss, the value at which the lowered loss is cut off. Near a pole the
        slopes are huge, and their sum would lose the difference between the pole's two sides.
      lowers: If False, the third problem is the true one at the levels, and gives no bound.
    """

    threshold: Array
    is_rough: Array
    fine: Array | None
    affordable: Array
    height: Array | None
    lowers: Array


class _EntryData(NamedTuple):
    """Each entry's target, weight, share of the penalty's curvature, bounds and loss parameters."""

    y: Array
    weights: Array
    curvature: Array | None
    box: tuple[Array, Array] | None
    per_entry: tuple[Array, ...]


class _Tabulated(NamedTuple):
    """For each level: its lowered loss, and the three slopes and the priority of the cell above."""

    lowered: Array
    slopes: tuple[Array, Array, Array]
    priority: Array
    is_defined: Array


def _entry_data(problem: Problem, resolution: Resolution) -> _EntryData:
    curvature = None
    if resolution.fine is not None:
        curvature = problem.at(problem.edge_curvature() / problem.by_node(jnp.ones_like(problem.y)))
    box = jax.tree.map(problem.at, problem.box)
    return _EntryData(problem.y, problem.weights, curvature, box, problem.loss.per_entry)


def _across_bounds(chords: Chords, x: Array, box: tuple[Array, Array], is_walled: bool) -> Chords:
    """The chords on whole cells, from those on the parts within an entry's own bounds.

    Beyond its bounds the loss is taken to stay as it is, since clipping keeps any fit ordered and
    changes no loss. It would change a penalty, so then the tilted problems meet a wall.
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
    left, right = (jnp.where(is_cut, least, end) for end in (chords.left, chords.right))
    return Chords(up, down, left, right)


def _tabulated(
    problem: Problem, entry: Array, whole: Array, data: _EntryData, resolution: Resolution
) -> _Tabulated:
    """The slopes at a chunk's levels, without its margins.

    `whole` has the levels' values, and `entry` has the entry of each, or -1 for an unused position.
    """
    y, weights, curvature, box, per_entry = data
    loss = problem.loss.with_per_entry(per_entry)
    x = whole if box is None else jnp.clip(whole, *box)
    is_joined = jnp.equal(*ends(entry)) & (ends(entry)[0] >= 0)
    is_cell = materialized(is_joined & jnp.less(*ends(x)))
    plain, is_defined = loss.on_cells(x, y, weights, is_cell)
    chords = plain.chords
    if box is not None:
        is_cell = is_joined & jnp.less(*ends(whole))
        across = _across_bounds(chords, whole, box, problem.has_walls)
        chords = jax.tree.map(functools.partial(jnp.where, is_cell), across, chords)
    chords = Chords(chords.up, chords.down, *materialized((chords.left, chords.right)))
    plain = plain._replace(chords=chords)
    dip, is_coarse = plain.dip, loss.is_too_coarse(steps(x), plain, resolution.is_rough)
    if resolution.fine is not None and curvature is not None:
        # The penalty's curvature adds to the tilts of every cell, and to the dips of fine ones.
        bend = chord_bounds.of_curvature(whole, 0 * x, jnp.where(is_cell, ends(curvature)[0], 0))
        dip, own = dip - bend.left, jnp.where(steps(whole) > resolution.fine, 0, bend.left)
        chords = jax.tree.map(jnp.add, chords, bend._replace(left=own, right=own))

    priority = jnp.where(is_coarse, TOO_COARSE, MATTERS)
    priority = jnp.where(is_cell & (dip > resolution.threshold), priority, 0).astype(jnp.int8)
    # A level is lowered as far as either of its cells needs.
    from_below = jnp.where(ends(is_joined)[0], ends(chords.right)[0], jnp.inf)
    lowered = jnp.minimum(from_below, ends(chords.left)[1])
    lowered = jnp.where(resolution.lowers, lowered, ends(plain.left)[1])
    if resolution.height is not None:
        lowered = jnp.minimum(lowered, resolution.height)
    lowered = materialized(lowered)
    slopes = chords.up[_OWN], chords.down[_OWN], jnp.where(is_joined[_OWN], steps(lowered), 0)
    if box is not None and problem.has_walls:
        # A cell that is wholly out of bounds is a wall in all three problems. One that a bound cuts
        # is always split, as the penalty's error within it shows in no dip.
        (a, b), (low, high) = ends(whole), (ends(end)[0] for end in box)
        wall = floats.ceiling(x.dtype) * ((a >= high).astype(x.dtype) - (b <= low).astype(x.dtype))
        slopes = *slopes[:2], jnp.where((is_cell & (wall != 0))[_OWN], wall[_OWN], slopes[2])
        is_cut = is_cell & (steps(x) < steps(whole)) & (b > low) & (a < high)
        priority = jnp.where(is_cut, TOO_COARSE, priority)
    is_defined = jnp.array(True) if loss.is_defined else (is_defined | (entry < 0)).all()
    return _Tabulated(ends(lowered)[0], slopes, priority[_OWN], is_defined)


class Slopes(NamedTuple):
    """One chunk of a round's slopes.

    Attributes:
      tables: The slopes of the cells, tilted up, tilted down and lowered.
      entry: The entry of each cell, as its position in the sequence of the rows.
      level: The level at the lower end of each cell.
      begin: The index of the first cell among the packed rows.
    """

    tables: tuple[Array, Array, Array]
    entry: Array
    level: Array
    begin: Array


class Tabulation(NamedTuple):
    """What a round's cells add up to.

    Attributes:
      destination: Whatever the slopes are put into.
      priority: For each cell of the table, the highest priority that any entry gives it.
      is_defined: Whether no loss so far was NaN.
    """

    destination: Any
    priority: Array
    is_defined: Array


def varying_rows(windows: Windows, sequence: Array | None) -> Ranges:
    """The levels at which each entry's loss varies, packed. An entry with no cell gets no level."""
    begin, end = (v if sequence is None else v[sequence] for v in (windows.begin, windows.end))
    return packed(begin, end - as_int(begin == end))


def _chunk_size(problem: Problem, windows: Windows) -> int:
    """Large enough to vectorize. Many entries repay a chunk that XLA's threads can share."""
    if len(problem.y) >= 2**16:
        return 2**15
    return min(2**12, max(len(windows.table) // 256, 4) * 16)


def tabulate(
    problem: Problem,
    windows: Windows,
    rows: Ranges,
    sequence: Array | None,
    resolution: Resolution,
    take: Callable[[_Destination, Slopes], _Destination],
    memory: Tabulation,
) -> Tabulation:
    """Calls `take(destination, slopes)` on one chunk after another, and gathers the priorities.

    `rows` are the `varying_rows` of the entries in this `sequence`.
    """
    size, data = _chunk_size(problem, windows), _entry_data(problem, resolution)
    data = data if sequence is None else jax.tree.map(lambda array: array[sequence], data)

    def visit(done: Tabulation, chunk: ragged_table.Chunk, begin: Array) -> Tabulation:
        found = _tabulated(problem, chunk.row, chunk.of_column, chunk.of_row, resolution)
        entry, level = (array[1 : size + 1] for array in (chunk.row, chunk.column))
        return Tabulation(
            take(done.destination, Slopes(found.slopes, entry, level, begin)),
            done.priority.at[level].max(found.priority, mode="drop", wrap_negative_indices=False),
            done.is_defined & found.is_defined,
        )

    memory = memory._replace(priority=cleared(memory.priority, windows.last.max()))
    table, count = windows.table, len(rows.first)
    return ragged_table.each_chunk(visit, memory, rows, count, data, table, size, _MARGINS)


def lowered_at(problem: Problem, windows: Windows, level: Array, resolution: Resolution) -> Array:
    """Each entry's lowered loss at its node's level, from that level and its two neighbours."""
    first, last, level = (problem.at(v)[:, None] for v in (windows.first, windows.last, level))
    around = jnp.clip(level + indices(3)[None] - 1, first, last)
    x = jnp.take(windows.table, around.ravel(), mode="clip")
    once = indices(len(around)), _entry_data(problem, resolution)
    entry, data = jax.tree.map(lambda array: jnp.repeat(array, 3), once)
    # The margins make the length even.
    margin = sum(_MARGINS) - len(x) % 2
    entry, x, data = jax.tree.map(lambda a: jnp.pad(a, (0, margin), "edge"), (entry, x, data))
    return _tabulated(problem, entry, x, data, resolution).lowered[::3][: len(around)]

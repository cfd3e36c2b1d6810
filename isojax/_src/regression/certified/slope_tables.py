"""Fills in each node's costs and tilts over its window of levels.

The arrays have a fixed capacity, and every loop here visits only the part that is in use.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.levels.ragged_table import Rows, packed
from isojax._src.losses import base as _losses
from isojax._src.losses import chord_bounds as _cells
from isojax._src.losses.chord_bounds import ends, steps
from isojax._src.numerics.loops import for_loop, get, put, while_loop
from isojax._src.numerics.xla_hints import fused, materialized
from isojax._src.orders.order import at_entries, node_sum
from isojax._src.regression import problem as _problem
from isojax._src.regression.problem import Problem

# The table of levels must have this many to spare at its end.
TILE = 16


class Slopes(NamedTuple):
    """For each node and level: three slopes of the cell above it, and the level's dip.

    The slopes are those of the loss tilted up, tilted down, and lowered by the dips.
    """

    up: Array
    down: Array
    lowered: Array
    dip: Array


def chunk_size(capacity: int) -> int:
    """Losses are evaluated in chunks: large enough to vectorize, small enough for the cache."""
    return min(2**12, max(capacity // 1024, 4) * 16)


class _Chunk(NamedTuple):
    """For consecutive cells: the entry, the level's value, and the entry's data."""

    entry: Array
    x: Array
    y: Array
    weights: Array
    curvature: Array | None


@functools.partial(fused, in_place=0)
def _expand(chunk: _Chunk, source: _Chunk, rows: Rows, start: Array) -> _Chunk:
    """Fills a chunk from cell `start`, which `source.entry` holds. `source.x` is the table.

    It writes a whole tile at a time, and the next entry overwrites the excess.
    """

    def tile(state: tuple[_Chunk, Array, Array]) -> tuple[_Chunk, Array, Array]:
        chunk, entry, place = state
        row = rows.of(entry)
        level = start + place - row.offset
        x = lax.dynamic_slice(source.x, [level], [TILE], allow_negative_indices=False)
        data = jax.tree.map(lambda array: get(array, entry), source[2:])
        chunk = jax.tree.map(
            lambda array, new: lax.dynamic_update_slice(
                array, jnp.broadcast_to(new, TILE), [place], allow_negative_indices=False
            ),
            chunk,
            _Chunk(entry, x, *data),
        )
        left = row.last - level + 1
        return chunk, entry + (left <= TILE), place + jnp.minimum(left, TILE)

    def has_room(state: tuple[_Chunk, Array, Array]) -> Array:
        return (state[1] < len(rows.first)) & (state[2] <= len(chunk.x) - TILE)

    return while_loop(has_room, tile, (chunk, source.entry, jnp.maximum(-start, 0)))[0]


def _slopes(loss: _losses.Loss, chunk: _Chunk, used: Array) -> tuple[Slopes, Array]:
    """The slopes at all but a margin of the chunk's levels, and whether they are all finite."""
    entry, x, y, weights, curvature = chunk
    values = _problem.loss_at(loss, x, y)
    if isinstance(loss, _losses.Custom):
        # An infinite loss forbids a level, and slopes must be finite.
        values = jnp.minimum(values, _problem.ceiling(x.dtype))
    values = materialized(values)
    is_cell = jnp.equal(*ends(entry)) & jnp.logical_and(*ends(used)) & jnp.less(*ends(x))
    share = materialized(jnp.where(is_cell, ends(weights)[0], 0))
    rise, cells = jax.tree.map(
        lambda part: jnp.where(share > 0, share * part, 0),
        (steps(values), _cells.of_loss(loss, x, y, values)),
    )
    if curvature is not None:
        bend = _cells.of_curvature(ends(curvature)[0], jnp.where(is_cell, steps(x), 0))
        cells = jax.tree.map(jnp.add, cells, bend)
    dip = materialized(jnp.maximum(ends(cells.right_dip)[0], ends(cells.left_dip)[1]))
    rise, up, down = rise[1:-3], cells.up[1:-3], cells.down[1:-3]
    slopes = Slopes(rise + up, rise - down, rise - steps(dip), ends(dip)[0])
    defined = jnp.isfinite(rise).all() if isinstance(loss, _losses.Custom) else jnp.array(True)
    return slopes, defined


def tabulate(problem: Problem, table: Array, rows: Rows, slopes: Slopes) -> tuple[Slopes, Array]:
    """Overwrites `slopes` for these packed rows, and says if the loss was defined throughout."""
    owner, size = problem.owner, chunk_size(len(slopes.dip))
    entries = rows if owner is None else packed(rows.first[owner], rows.last[owner])
    total = entries.offset[-1] + entries.last[-1] + 1
    curvature = None
    if problem.smoothness is not None:
        # Tied entries share their node's penalty.
        ties = node_sum(jnp.ones_like(problem.y), owner, problem.graph.size)
        curvature = at_entries(_problem.edge_curvature(problem) / ties, owner)
    source = _Chunk(jnp.int32(0), table, problem.y, problem.weights, curvature)
    # A level's dip depends on both its cells, so a chunk has a margin: one level, then five.
    span = size + 6

    def store(slopes: Slopes, part: Slopes, index: Array) -> Slopes:
        write = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)
        return jax.tree.map(lambda old, new: write(old, new, [index * size]), slopes, part)

    def fill(index: Array, state: tuple[Slopes, _Chunk, Array]) -> tuple[Slopes, _Chunk, Array]:
        slopes, chunk, defined = state
        start = index * size - 1
        chunk = _expand(chunk, source._replace(entry=chunk.entry[size]), entries, start)
        cell = start + jnp.arange(span, dtype=jnp.int32)
        part, finite = _slopes(
            problem.loss, jax.tree.map(lambda a: a[:span], chunk), (cell >= 0) & (cell < total)
        )
        if owner is None:
            return store(slopes, part, index), chunk, defined & finite
        target = (cell + shift[chunk.entry[:span]])[1:-5]
        slopes = jax.tree.map(lambda a, b: a.at[target].add(b, mode="drop"), slopes, part)
        return slopes, chunk, defined & finite

    if owner is not None:
        shift = rows.offset[owner] - entries.offset
        zeros = Slopes(*[jnp.zeros(size, table.dtype)] * 4)
        count = (rows.offset[-1] + rows.last[-1]) // size + 1
        slopes = for_loop(0, count, lambda index, slopes: store(slopes, zeros, index), slopes)
    chunk = jax.tree.map(lambda a: jnp.zeros(span + TILE, a.dtype), source)
    slopes, _, defined = for_loop(
        0, (total + size - 1) // size, fill, (slopes, chunk, jnp.array(True))
    )
    return slopes, defined


def integrate(spent: Array, slopes: Array, rows: Rows) -> Array:
    """Costs with these slopes, written over a spent array.

    They are summed outwards from each row's least, so that no dear level can swamp the cheap ones.
    """

    def node(slopes: Array, row: Rows, costs: Array) -> Array:
        start, stop, zero = (
            row.offset + row.first,
            row.offset + row.last,
            jnp.zeros((), costs.dtype),
        )

        def climb(cell: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            height = state[1] + get(slopes, cell)
            return jnp.where(height < 0, cell + 1, state[0]), jnp.maximum(height, 0)

        least = for_loop(start, stop, climb, (start, zero))[0]

        def up(cell: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return put(state[0], cell, state[1]), state[1] + get(slopes, cell)

        def down(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            cost = state[1] - get(slopes, least - step)
            return put(state[0], least - step, cost), cost

        costs = for_loop(least, stop + 1, up, (costs, zero))[0]
        return for_loop(1, least - start + 1, down, (costs, zero))[0]

    def run(costs: Array, slopes: Array, rows: Rows) -> Array:
        return for_loop(0, len(rows.first), lambda i, costs: node(slopes, rows.of(i), costs), costs)

    return fused(run, in_place=0)(spent, slopes, rows)

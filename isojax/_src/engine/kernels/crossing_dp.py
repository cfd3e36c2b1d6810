"""The dynamic program of the chain search, in which a row is a cell and not an entry.

An ordered fit crosses each cell once, at the first entry that lies above the cell, and it crosses a
higher cell no sooner. So the crossings are an ordered fit too, with entries in place of levels.
Moving a crossing past an entry puts that entry below the cell, and so costs minus its slope there.
The program keeps a running minimum of those costs along the entries, as `slope_dp` does along the
levels. `excess` is how far the cost lies above that minimum. `net_slope` holds the slopes of the
minimum, which the next cell inherits:

    for each cell, upwards:
        excess = 0
        for each entry that may lie on either side of the cell:
            total = net_slope[entry] - slope + excess
            net_slope[entry], excess = min(total, 0), max(total, 0)

On the way back, each crossing starts at the crossing of the cell above. It then moves back past
every entry at which there was an excess. Where many entries share few cells, the rows are long, and
so cost little to set up.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from isojax._src.core.numerics.floats import positive
from isojax._src.core.numerics.loops import (
    as_int,
    for_loop,
    fused,
    get,
    materialized,
    put,
    put_at,
    put_tile,
    while_loop,
)
from isojax._src.engine.kernels.slope_dp import TABLES

# The number of cells in a band. They are swept together, which spreads XLA's cost for each step of
# a loop. The bit masks in this file assume four cells, and three tables.
PARTS = 4


class Bands(NamedTuple):
    """Cells from the lowest level to the highest, of which the first `number` bands are in use.

    The entries before `start[b]` lie below band b, and those from `stop[b]` on lie above it. Each
    of the others makes a pair with it, whose number is `offset[b] + entry`.

    Its `PARTS + 1` levels are `levels[b]`. Bands may leave gaps, in which no entry lies. So an
    entry from `stop[b]` on is at least `levels[b + 1, 0]`, and a spare row follows the last band.
    """

    levels: Array
    start: Array
    stop: Array
    offset: Array
    number: Array


class CrossingSweep(NamedTuple):
    """The state of the program, for three tables of slopes at once: one for each of the problems.

    Attributes:
      net_slopes: For each entry and table.
      excesses: For each table and each cell of the present band.
      band: The present band.
      log: For each pair so far, a bit for each table and cell that had an excess.
      length: The number of pairs so far.
    """

    net_slopes: Array
    excesses: Array
    band: Array
    log: Array
    length: Array


class Memory(NamedTuple):
    """Long buffers that all the rounds use, so that no round has to allocate or clear them."""

    log: Array
    crossings: Array


def empty_memory(bands: int, pairs: int) -> Memory:
    return Memory(jnp.zeros(pairs, jnp.int16), jnp.zeros((PARTS * bands, TABLES), jnp.int32))


def start(memory: Memory, entries: int, dtype: DTypeLike) -> CrossingSweep:
    net_slopes, excesses = jnp.zeros((entries, TABLES), dtype), jnp.zeros((TABLES, PARTS), dtype)
    return CrossingSweep(net_slopes, excesses, jnp.int32(0), memory.log, jnp.int32(0))


def step(
    sweep: CrossingSweep, band: Array, entry: Array, slopes: Array, is_tied: Array | None
) -> CrossingSweep:
    """The inner step of the loop above, on one band and entry. `slopes` is by table and cell.

    An entry that is tied to the next passes its whole total on, and no crossing may stop between
    them.
    """
    excesses, net_slope = sweep.excesses, get(sweep.net_slopes, entry)
    carried = materialized(jnp.where(band == sweep.band, excesses, 0) - slopes)
    has_excess = jnp.zeros(TABLES, jnp.int32)
    for part in range(PARTS):
        total = materialized(carried[:, part] + net_slope)
        excess = positive(total) if is_tied is None else jnp.where(is_tied, total, positive(total))
        net_slope, excesses = total - excess, put_at(excesses, (0, part), excess[:, None])
        has_excess |= as_int(total > 0) << part
    line = has_excess[0] | has_excess[1] << PARTS | has_excess[2] << 2 * PARTS
    log = put(sweep.log, sweep.length, line if is_tied is None else jnp.where(is_tied, -1, line))
    return CrossingSweep(
        put(sweep.net_slopes, entry, net_slope), excesses, band, log, sweep.length + 1
    )


class _Falling(NamedTuple):
    """The state of the way back through one band.

    Attributes:
      levels: The level of each entry, in each table.
      crossings: The crossing of each of the band's cells, in each table.
      entry: The next entry, going down.
      moving: A bit, laid out as in the log, for each crossing that moved past the last entry.
    """

    levels: Array
    crossings: Array
    entry: Array
    moving: Array


def _with_lower_parts(bits: Array) -> Array:
    """Sets each table's bits below its highest. A table's bits are one hexadecimal digit.

    A crossing that moves back takes those of the lower cells with it.
    """
    bits |= bits >> 1 & 0x777
    return bits | bits >> 2 & 0x333


def _fall_through(band: Array, bands: Bands, log: Array, levels: Array, above: Array) -> _Falling:
    """Moves all of a band's crossings back together, starting from those of the cell above."""
    start, stop, offset = (get(array, band) for array in (bands.start, bands.stop, bands.offset))
    lowest, highest = (functools.reduce(extreme, above) for extreme in (jnp.minimum, jnp.maximum))

    def may_fall(state: _Falling) -> Array:
        return (state.entry >= start) & ((state.moving != 0) | (state.entry + 1 >= lowest))

    def fall(state: _Falling) -> _Falling:
        levels, crossings, entry, moving = state
        for joining in range(TABLES):
            moving |= jnp.where(above[joining] == entry + 1, 0xF << PARTS * joining, 0)
        excess_bits = jnp.where(entry < stop, as_int(get(log, offset + entry)), -1)
        moving = materialized(_with_lower_parts(moving & excess_bits))

        part, table = (lax.broadcasted_iota(jnp.int32, crossings.shape, axis) for axis in (0, 1))
        crossings -= moving >> (PARTS * table + part) & 1
        below = lax.population_count(moving >> PARTS * table[0] & 0xF)
        # An entry beyond the band skips the gap, to the lowest level of the next.
        level = (PARTS + 1) * band + below + as_int(entry >= stop)
        levels = put(levels, entry, jnp.where(below > 0, level, get(levels, entry)))
        return _Falling(levels, crossings, entry - 1, moving)

    first = _Falling(levels, jnp.broadcast_to(above, (PARTS, TABLES)), highest - 1, jnp.int32(0))
    return while_loop(may_fall, fall, first)


@functools.partial(fused, in_place=0)
def _trace_back(paths: tuple[Array, Array], bands: Bands, log: Array) -> tuple[Array, Array]:
    def cross(back: Array, paths: tuple[Array, Array]) -> tuple[Array, Array]:
        (levels, crossings), band = paths, bands.number - 1 - back
        fallen = _fall_through(band, bands, log, levels, get(crossings, PARTS * (band + 1)))
        return fallen.levels, put_tile(crossings, PARTS * band, fallen.crossings)

    return for_loop(0, bands.number, cross, paths)


def minimizers(sweep: CrossingSweep, bands: Bands, memory: Memory) -> tuple[Array, Memory]:
    """Each table's least minimizer: as flat indices of levels, and as crossings in `memory`."""
    top = get(bands.stop, bands.number - 1)
    entry = lax.broadcasted_iota(jnp.int32, sweep.net_slopes.shape, 0)
    levels = jnp.where(entry < top, 0, (PARTS + 1) * bands.number)
    crossings = put(memory.crossings, PARTS * bands.number, jnp.full(TABLES, top))
    ranges = bands._replace(levels=None)  # type: ignore[arg-type]
    levels, crossings = _trace_back((levels, crossings), ranges, sweep.log)
    return levels.T, Memory(sweep.log, crossings)

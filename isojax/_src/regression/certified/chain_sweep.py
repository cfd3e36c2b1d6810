"""Runs the chain search's dynamic program over each pair of a band and an entry that may be in it.

The loss is evaluated on a chunk of pairs at a time, so it is vectorized and no slope is stored.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import chunks, crossing_dp
from isojax._src.levels.crossing_dp import Bands, Sweep
from isojax._src.levels.ragged_table import Rows
from isojax._src.numerics.floats import greater
from isojax._src.numerics.loops import as_int, fold, for_loop, get, get_column, put
from isojax._src.numerics.xla_hints import LONG, fused
from isojax._src.regression.certified import cells
from isojax._src.regression.problem import Problem

# The pairs in a chunk. A short chain would leave most of a long chunk empty. With a power of two,
# the rows of a chunk would evict one another from the cache.
_SHORT_CHUNK, _LONG_CHUNK = 520, 4168


class Tally(NamedTuple):
    """The state of the dynamic program, and the deepest dip of each entry and of each band."""

    sweep: Sweep
    entry_dips: Array
    band_dips: Array


@functools.partial(fused, in_place=0)
def _add(
    tally: Tally, pairs: tuple[Array, Array], slopes: Array, dips: Array, is_tied: Array | None
) -> Tally:
    """Takes in one chunk. `pairs` has the band and the entry of each of its places."""
    bands, entries = pairs

    def visit(place: Array, tally: Tally) -> Tally:
        band, entry, dip = get(bands, place), get(entries, place), get(dips, place)
        tie = None if is_tied is None else get(is_tied, entry)
        return Tally(
            crossing_dp.step(tally.sweep, band, entry, get_column(slopes, place), tie),
            put(tally.entry_dips, entry, greater(get(tally.entry_dips, entry), dip)),
            put(tally.band_dips, band, greater(get(tally.band_dips, band), dip)),
        )

    # The places past the last pair have the band -1.
    return for_loop(0, fold(jnp.add, as_int(bands >= 0)), visit, tally)


def tally(
    problem: Problem, bands: Bands, is_tied: Array | None, memory: crossing_dp.Memory
) -> Tally:
    """Goes through all the pairs. `is_tied` marks the entries that share a node with the next."""
    entries, dtype = len(problem.y), problem.y.dtype

    def visit(tally: Tally, chunk: chunks.Chunk, _: Array) -> Tally:
        levels = chunk.of_row
        y, weights, *rest = (jnp.broadcast_to(values, levels.shape) for values in chunk.of_column)
        found, _ = cells.evaluate(problem.loss.with_per_entry(tuple(rest)), levels, y, weights)
        slopes = jnp.stack([found.chords.up, found.chords.down, found.right - found.left])
        dips = functools.reduce(jnp.maximum, found.dip)
        return _add(tally, (chunk.row, chunk.column), slopes, dips, is_tied)

    no_dips = jnp.zeros(entries, dtype), jnp.zeros(len(bands.start), dtype)
    data = problem.y, problem.weights, *problem.loss.per_entry
    return chunks.for_each(
        visit,
        Tally(crossing_dp.start(memory, entries, dtype), *no_dips),
        rows=Rows(bands.start, bands.stop - 1, bands.offset),
        num_rows=bands.number,
        by_row=bands.levels,
        by_column=[jnp.pad(values, (0, chunks.TILE)) for values in data],
        size=_LONG_CHUNK if entries >= LONG else _SHORT_CHUNK,
    )

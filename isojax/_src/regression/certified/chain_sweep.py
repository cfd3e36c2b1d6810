"""Evaluates each entry's loss on each band that it may lie in, for the opening's dynamic program.

The pairs are made a chunk at a time, so that the loss is vectorized and no slope is stored.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.levels import crossing_dp
from isojax._src.levels.crossing_dp import PARTS, Bands, Sweep
from isojax._src.losses.base import Loss
from isojax._src.losses.chord_bounds import ends
from isojax._src.numerics.floats import greater
from isojax._src.numerics.loops import (
    as_int,
    for_loop,
    get,
    get_column,
    get_tile,
    indices,
    put,
    put_at,
    while_loop,
)
from isojax._src.numerics.xla_hints import LONG, fused, materialized
from isojax._src.regression.certified.budget import TILE
from isojax._src.regression.problem import Problem

# With a power of two, the rows of a chunk would evict one another from the cache.
_SHORT_CHUNK, _LONG_CHUNK = 520, 4168


class _Pairs(NamedTuple):
    """Along the last axis: a band, its levels, an entry, and that entry's target and weight."""

    band: Array
    x: Array
    entry: Array
    y: Array
    weights: Array


class _Chunk(NamedTuple):
    """Consecutive pairs, of which `size` are in use; and the band and entry of the next."""

    pairs: _Pairs
    size: Array
    band: Array
    entry: Array


class Tally(NamedTuple):
    """The dynamic program; and the deepest dip of each entry, and of each band."""

    sweep: Sweep
    by_entry: Array
    by_band: Array


@functools.partial(fused, in_place=0)
def _following(chunk: _Chunk, bands: Bands, y: Array, weights: Array) -> _Chunk:
    """Fills an emptied chunk with the next pairs. `y` and `weights` must have a tile to spare.

    It writes a whole tile at a time, and the next band overwrites the excess.
    """

    def copy(chunk: _Chunk) -> _Chunk:
        pairs, size, band, entry = chunk
        levels = jnp.broadcast_to(get(bands.levels, band)[:, None], (PARTS + 1, TILE))
        data = (get_tile(values, entry, TILE) for values in (y, weights))
        pairs = jax.tree.map(
            lambda old, new: put_at(old, (0, size)[-old.ndim :], new),
            pairs,
            _Pairs(jnp.full(TILE, band), levels, entry + indices(TILE), *data),
        )
        left = get(bands.stop, band) - entry
        entry = jnp.where(left <= TILE, get(bands.start, band + 1), entry + TILE)
        return _Chunk(pairs, size + jnp.minimum(left, TILE), band + as_int(left <= TILE), entry)

    def has_room(chunk: _Chunk) -> Array:
        return (chunk.band < bands.number) & (chunk.size <= len(chunk.pairs.y) - TILE)

    return while_loop(has_room, copy, chunk)


def _slopes_and_dips(loss: Loss, pairs: _Pairs) -> tuple[Array, Array]:
    """The slopes that are tilted up, tilted down and true; and each pair's deepest dip."""
    y = jnp.broadcast_to(pairs.y, pairs.x.shape)
    values = materialized(loss.value(pairs.x, y))
    (left, right), chords = ends(values), loss.chords(pairs.x, y, values)
    slopes = jnp.stack([chords.up, chords.down, right - left]) * pairs.weights[None, None]
    dips = jnp.maximum(left - chords.left, right - chords.right)
    return slopes, functools.reduce(jnp.maximum, dips) * pairs.weights


@functools.partial(fused, in_place=0)
def _add(tally: Tally, chunk: _Chunk, slopes: Array, dips: Array, is_tied: Array | None) -> Tally:
    def visit(pair: Array, tally: Tally) -> Tally:
        band, entry = get(chunk.pairs.band, pair), get(chunk.pairs.entry, pair)
        dip, tie = get(dips, pair), None if is_tied is None else get(is_tied, entry)
        return Tally(
            crossing_dp.step(tally.sweep, band, entry, get_column(slopes, pair), tie),
            put(tally.by_entry, entry, greater(get(tally.by_entry, entry), dip)),
            put(tally.by_band, band, greater(get(tally.by_band, band), dip)),
        )

    return for_loop(0, chunk.size, visit, tally)


def tally(
    problem: Problem, bands: Bands, is_tied: Array | None, memory: crossing_dp.Memory
) -> Tally:
    """Goes through all the pairs. `is_tied` marks the entries that share a node with the next."""
    entries, dtype = len(problem.y), problem.y.dtype
    y, weights = (jnp.pad(values, (0, TILE)) for values in (problem.y, problem.weights))

    def step(state: tuple[Tally, _Chunk]) -> tuple[Tally, _Chunk]:
        done, chunk = state[0], _following(state[1]._replace(size=zero), bands, y, weights)
        return _add(done, chunk, *_slopes_and_dips(problem.loss, chunk.pairs), is_tied), chunk

    size, zero = _LONG_CHUNK if entries >= LONG else _SHORT_CHUNK, jnp.int32(0)
    numbers, values = jnp.zeros(size, jnp.int32), jnp.zeros(size, dtype)
    buffer = _Pairs(numbers, jnp.zeros((PARTS + 1, size), dtype), numbers, values, values)
    dips = jnp.zeros(entries, dtype), jnp.zeros(len(bands.start), dtype)
    nothing = Tally(crossing_dp.start(memory, entries, dtype), *dips)
    first = nothing, _Chunk(buffer, zero, zero, bands.start[0])
    return while_loop(lambda state: state[1].band < bands.number, step, first)[0]

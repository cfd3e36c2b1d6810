"""The opening's cells, in bands: the first of them, and how they are split."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.levels.crossing_dp import PARTS, Bands
from isojax._src.numerics.loops import (
    as_int,
    get,
    get_column,
    indices,
    put,
    put_tile,
    while_loop,
)
from isojax._src.numerics.xla_hints import fused, where


def _parted(low: Array, high: Array) -> Array:
    """The levels of one band."""
    share = indices(PARTS + 1).astype(low.dtype) / PARTS
    return where(share < 1, low + (high - low) * share, high)


def whole(low: Array, high: Array, entries: Array, room: int) -> Bands:
    """One band for all the entries, with room for this many."""
    levels, zeros = jnp.zeros(PARTS * room + 1, low.dtype), jnp.zeros(room, jnp.int32)
    return Bands(put_tile(levels, 0, _parted(low, high)), zeros, zeros + entries, zeros, as_int(1))


class Split(NamedTuple):
    """The next bands, their number of pairs, and whether any of them is new."""

    bands: Bands
    pairs: Array
    is_finer: Array


class _Splitting(NamedTuple):
    done: Split
    cell: Array
    # The last band's crossing, or -1 if it has a range of them.
    known: Array


@fused
def split(old: Bands, crossings: Array, dips: Array, threshold: Array) -> Split:
    """Narrows each cell to the range of these crossings, and splits the bands that dip too far.

    Each cell of such a band becomes a band. Neighbours with the same single crossing merge, as no
    entry lies within them.
    """

    def visit(state: _Splitting) -> _Splitting:
        (new, pairs, is_finer), cell, known = state
        first = cell - cell % PARTS
        bottom, middle, top = (get(old.levels, first + part) for part in (0, PARTS // 2, PARTS))
        splits = (get(dips, cell // PARTS) > threshold) & (bottom < middle) & (middle < top)
        end = cell + where(splits, 1, PARTS)
        start = functools.reduce(jnp.minimum, get_column(crossings, cell))
        stop = functools.reduce(jnp.maximum, get_column(crossings, end - 1))
        levels = _parted(get(old.levels, cell), get(old.levels, end))
        new = Bands(
            put_tile(new.levels, PARTS * new.number, levels),
            put(new.start, new.number, start),
            put(new.stop, new.number, stop),
            put(new.offset, new.number, pairs - start),
            new.number + as_int(stop != known),
        )
        done = Split(new, pairs + (stop - start), is_finer | splits)
        return _Splitting(done, end, where(start == stop, stop, -1))

    zero, cells = jnp.int32(0), PARTS * old.number
    nothing = _Splitting(Split(old._replace(number=zero), zero, jnp.array(False)), zero, zero - 1)
    done = while_loop(lambda state: state.cell < cells, visit, nothing).done
    # The last bands may have merged.
    levels = put(done.bands.levels, PARTS * done.bands.number, get(old.levels, cells))
    return done._replace(bands=done.bands._replace(levels=levels))

"""The bands of the chain search: the first band, and how bands are narrowed and split.

A band is four neighbouring cells, with the range of entries that may lie in them.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.levels.crossing_dp import PARTS, Bands
from isojax._src.numerics.loops import as_int, get, indices, put, while_loop
from isojax._src.numerics.xla_hints import fused


def _parted(low: Array, high: Array) -> Array:
    """The five evenly spaced levels of one band."""
    share = indices(PARTS + 1).astype(low.dtype) / PARTS
    return jnp.where(share < 1, low + (high - low) * share, high)


def whole(low: Array, high: Array, entries: Array, room: int) -> Bands:
    """One band for all the entries, in arrays that have `room` for that many bands."""
    levels, zeros = jnp.full((room, PARTS + 1), high), jnp.zeros(room, jnp.int32)
    return Bands(put(levels, 0, _parted(low, high)), zeros, zeros + entries, zeros, as_int(1))


class Split(NamedTuple):
    """The next bands, the number of pairs of a band and an entry, and whether any band is new."""

    bands: Bands
    pairs: Array
    is_finer: Array


class _Splitting(NamedTuple):
    """The bands so far, the next old cell, and where the last new band's range of entries stops."""

    done: Split
    cell: Array
    last_stop: Array


@fused
def split(old: Bands, crossings: Array, dips: Array, threshold: Array) -> Split:
    """The next round's bands.

    A band whose deepest dip is above the threshold is split, so that each of its cells becomes a
    band. Any other band stays whole. Either way, a new band's range of entries runs from the
    earliest of the three `crossings` of its lowest cell to the latest of those of its highest cell.
    """

    def visit(state: _Splitting) -> _Splitting:
        (new, pairs, is_finer), cell, last_stop = state
        band, flat = cell // PARTS, old.levels.ravel()
        bottom, middle, top = get(old.levels, band)[:: PARTS // 2]
        splits = (get(dips, band) > threshold) & (bottom < middle) & (middle < top)
        end = cell + jnp.where(splits, 1, PARTS)
        start = functools.reduce(jnp.minimum, get(crossings, cell))
        stop = functools.reduce(jnp.maximum, get(crossings, end - 1))
        # A band has five levels for its four cells, so cell c starts at the flat level c + band.
        low, high, beyond = (get(flat, band + place) for place in (cell, end, end + 1))
        # If a gap follows this band, the entries on its top level stay in its range. Otherwise they
        # would be taken to lie above the gap.
        stop = jnp.where((end % PARTS == 0) & (high < beyond), get(old.stop, band), stop)
        # A band is kept only if an entry can lie in it or on its lowest level. Otherwise it is not
        # counted, and the next band overwrites it.
        is_kept = stop > jnp.minimum(start, last_stop)
        new = Bands(
            put(new.levels, new.number, _parted(low, high)),
            put(new.start, new.number, start),
            put(new.stop, new.number, stop),
            put(new.offset, new.number, pairs - start),
            new.number + as_int(is_kept),
        )
        done = Split(new, pairs + (stop - start), is_finer | splits)
        return _Splitting(done, end, stop)

    zero, cells = jnp.int32(0), PARTS * old.number
    nothing = _Splitting(Split(old._replace(number=zero), zero, jnp.array(False)), zero, zero - 1)
    done = while_loop(lambda state: state.cell < cells, visit, nothing).done
    # What lies above the last band stays at the upper bound.
    levels = put(done.bands.levels, done.bands.number, get(old.levels, old.number))
    return done._replace(bands=done.bands._replace(levels=levels))

"""The certified search for plain chains: a built-in loss, and no penalty or bounds for each entry.

Each round takes three steps, whose proof is in `docs/certificate.md`:

1. Solve the problem on the present levels. Its value, less the deepest dips, is a lower bound.
2. Narrow the range of entries at which the fit may cross each cell, by solving the problem again
   with the slopes tilted up and tilted down.
3. Split the bands of cells whose dips matter.

It is faster than the general search because its rows are long, but it does nothing special about
tied optima, a range of very many scales, or the spacing of the floats. If it runs out of capacity
or of rounds for one of those, the general search takes over.

The windows are stored by cell. A **band** is four neighbouring cells, with the range of entries
that may lie in them, and a **pair** is a band and one such entry. A cell's **crossing** is the
first entry above it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from isojax._src.core.interface.solution import rounding
from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.floats import greater
from isojax._src.core.numerics.loops import (
    LONG,
    as_int,
    fold,
    for_loop,
    fused,
    get,
    get_column,
    indices,
    put,
    while_loop,
)
from isojax._src.core.numerics.transforms import stage
from isojax._src.engine.kernels import crossing_dp, ragged_table
from isojax._src.engine.kernels.crossing_dp import PARTS, Bands, CrossingSweep
from isojax._src.engine.regression.certified.progress import (
    BRACKET_CELLS,
    Bracket,
    Progress,
    repeat,
)
from isojax._src.engine.regression.problem import Problem

# How many pairs of a band and an entry are evaluated at once. A short chain would leave most of a
# long chunk empty. With a power of two, the rows of a chunk would evict one another from the cache.
_SHORT_CHUNK, _LONG_CHUNK = 520, 4168


class _Tally(NamedTuple):
    """The state of the dynamic program, and the deepest dip of each entry and of each band."""

    sweep: CrossingSweep
    entry_dips: Array
    band_dips: Array


@functools.partial(fused, in_place=0)
def _add(
    tally: _Tally, pairs: tuple[Array, Array], slopes: Array, dips: Array, is_tied: Array | None
) -> _Tally:
    """Takes in one chunk. `pairs` has the band and the entry of each of its positions."""
    bands, entries = pairs

    def visit(index: Array, tally: _Tally) -> _Tally:
        band, entry, dip = get(bands, index), get(entries, index), get(dips, index)
        tie = None if is_tied is None else get(is_tied, entry)
        return _Tally(
            crossing_dp.step(tally.sweep, band, entry, get_column(slopes, index), tie),
            put(tally.entry_dips, entry, greater(get(tally.entry_dips, entry), dip)),
            put(tally.band_dips, band, greater(get(tally.band_dips, band), dip)),
        )

    # The positions past the last pair have the band -1.
    return for_loop(0, fold(jnp.add, as_int(bands >= 0)), visit, tally)


def _sweep(
    problem: Problem, bands: Bands, is_tied: Array | None, memory: crossing_dp.Memory
) -> _Tally:
    """Goes through all the pairs. `is_tied` marks the entries that share a node with the next."""
    entries, dtype = len(problem.y), problem.y.dtype

    def visit(tally: _Tally, chunk: ragged_table.Chunk, _: Array) -> _Tally:
        levels = chunk.of_row
        y, weights, *rest = (jnp.broadcast_to(values, levels.shape) for values in chunk.of_column)
        found, _ = problem.loss.with_per_entry(tuple(rest)).on_cells(levels, y, weights)
        slopes = jnp.stack([found.chords.up, found.chords.down, found.right - found.left])
        dips = functools.reduce(jnp.maximum, found.dip)
        return _add(tally, (chunk.row, chunk.column), slopes, dips, is_tied)

    no_dips = jnp.zeros(entries, dtype), jnp.zeros(len(bands.start), dtype)
    data = problem.y, problem.weights, *problem.loss.per_entry
    return ragged_table.each_chunk(
        visit,
        _Tally(crossing_dp.start(memory, entries, dtype), *no_dips),
        rows=Ranges(bands.start, bands.stop - 1, bands.offset),
        num_rows=bands.number,
        by_row=bands.levels,
        by_column=[jnp.pad(values, (0, ragged_table.TILE)) for values in data],
        size=_LONG_CHUNK if entries >= LONG else _SHORT_CHUNK,
    )


def _parted(low: Array, high: Array) -> Array:
    """The five evenly spaced levels of one band."""
    fraction = indices(PARTS + 1).astype(low.dtype) / PARTS
    return jnp.where(fraction < 1, low + (high - low) * fraction, high)


def _one_band(low: Array, high: Array, entries: Array, capacity: int) -> Bands:
    """One band for all the entries, in arrays that can hold `capacity` bands."""
    levels, zeros = jnp.full((capacity, PARTS + 1), high), jnp.zeros(capacity, jnp.int32)
    return Bands(put(levels, 0, _parted(low, high)), zeros, zeros + entries, zeros, as_int(1))


class _NextBands(NamedTuple):
    """The next bands, the number of pairs of a band and an entry, and whether any band is new."""

    bands: Bands
    pairs: Array
    is_finer: Array


class _Splitting(NamedTuple):
    """The bands so far, the next old cell, and where the last new band's range of entries stops."""

    done: _NextBands
    cell: Array
    last_stop: Array


@fused
def _split_bands(old: Bands, crossings: Array, dips: Array, threshold: Array) -> _NextBands:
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
        low, high, beyond = (get(flat, band + edge) for edge in (cell, end, end + 1))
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
        done = _NextBands(new, pairs + (stop - start), is_finer | splits)
        return _Splitting(done, end, stop)

    zero, cells = jnp.int32(0), PARTS * old.number
    no_bands = _NextBands(old._replace(number=zero), zero, jnp.array(False))
    nothing = _Splitting(no_bands, zero, zero - 1)
    done = while_loop(lambda state: state.cell < cells, visit, nothing).done
    # What lies above the last band stays at the upper bound.
    levels = put(done.bands.levels, done.bands.number, get(old.levels, old.number))
    return done._replace(bands=done.bands._replace(levels=levels))


# This many rounds can refine the levels to neighbouring floats, which a nearly perfect fit needs.
_MAX_ROUNDS = 40
# A short chain gets at least this capacity, which is cheap and spares it the general search.
_LEAST_BANDS, _LEAST_PAIRS = 2**14, 2**18
# The number of pairs must fit 32 bits, even in a round that quadruples it.
MAX_ENTRIES = 2**22


# Buffers are sized from a static count, and their use is limited by a traced one.
_Size = TypeVar("_Size", int, Array)


def _capacity(
    problem: Problem, entries: _Size, maximum: Callable[[_Size, int], _Size]
) -> tuple[_Size, _Size]:
    """The most bands in one round, and the most pairs of a band and an entry that may lie in it.

    On a chain that is nearly in order, each entry has a band, and a few have two. A bounded loss
    gets fewer pairs, and so hands over sooner, as the general search can skip its flat cells.
    """
    pairs_each = 64 if problem.loss.rejection_radius(problem.y.dtype) is None else 32
    most_bands = maximum(entries + entries // 8, _LEAST_BANDS)
    return most_bands, maximum(pairs_each * entries, _LEAST_PAIRS)


class _ChainEntries(NamedTuple):
    """How the entries lie along the chain.

    Attributes:
      entries: The number of entries up to the last that has weight. Those after it, such as
        padding, are left above every cell, where they take no space and change nothing.
      is_tied: Whether each entry shares its node with the next. None if there are no ties.
      first_entries: The first entry of each node. None if there are no ties.
    """

    entries: Array
    is_tied: Array | None
    first_entries: Array | None


def _chain(problem: Problem) -> _ChainEntries:
    owner, entry = problem.owner, indices(len(problem.y))
    entries = jnp.where(problem.weights > 0, entry, 0).max() + 1
    if owner is None:
        return _ChainEntries(entries, None, None)
    # Only the last nodes can have no entry, and they take the value of the last entry.
    first_entries = jnp.full(problem.graph.size, entry[-1]).at[owner].min(entry)
    is_tied = (owner == jnp.roll(owner, -1)) & (entry + 1 < entries)
    return _ChainEntries(entries, is_tied, first_entries)


class _ChainSearchState(NamedTuple):
    bands: Bands
    progress: Progress
    can_go_on: Array
    memory: crossing_dp.Memory


def _round(
    problem: Problem,
    chain: _ChainEntries,
    capacity: tuple[int, int],
    tol: Array,
    state: _ChainSearchState,
) -> _ChainSearchState:
    # One sweep solves all three problems: tilted up, tilted down, and as it is.
    tally = _sweep(problem, state.bands, chain.is_tied, state.memory)
    chosen, memory = crossing_dp.minimizers(tally.sweep, state.bands, state.memory)
    at_nodes = chosen if chain.first_entries is None else chosen[:, chain.first_entries]
    lowest, highest, best = at_nodes

    # The polish may move each node between the tilted minimizers, but only by a few cells.
    below = jnp.clip(jnp.minimum(lowest, highest), best - BRACKET_CELLS, best)
    above = jnp.clip(jnp.maximum(lowest, highest), best, best + BRACKET_CELLS)
    x, *bracket = jnp.take(state.bands.levels.ravel(), jnp.stack([best, below, above]), mode="clip")

    # Step 1. The point is no worse than the last, as its levels include those of the last point.
    value, dips = problem.objective(x), tally.entry_dips.sum()
    bound = jnp.maximum(value - dips - rounding(dips), state.progress.bound)
    progress = state.progress._replace(x=x, value=value, bound=bound, bracket=Bracket(*bracket))

    # Steps 2 and 3. If no dip is deeper than the threshold, the gap is at most half of `tol`.
    threshold = tol * bound / (2 * chain.entries).astype(x.dtype)
    split = _split_bands(state.bands, memory.crossings, tally.band_dips, threshold)
    allowed = _capacity(problem, chain.entries, jnp.maximum)
    most_bands, most_pairs = map(jnp.minimum, allowed, capacity)
    fits = (split.bands.number < most_bands) & (split.pairs <= most_pairs)
    return _ChainSearchState(split.bands, progress, split.is_finer & fits, memory)


@stage(static=("max_cells", "shows_progress"))
def search(
    problem: Problem, tol: Array, progress: Progress, max_cells: int | None, shows_progress: bool
) -> Progress:
    """Takes rounds until the gap is within `tol`, or until it can get no further."""
    chain, capacity = _chain(problem), _capacity(problem, len(problem.y), max)
    if max_cells is not None:
        capacity = min(capacity[0], max_cells // PARTS), min(capacity[1], max_cells // PARTS)
    bands = _one_band(problem.low, problem.high, chain.entries, capacity[0])
    first = _ChainSearchState(bands, progress, jnp.array(True), crossing_dp.empty_memory(*capacity))
    one_round = functools.partial(_round, problem, chain, capacity, tol)
    return repeat(one_round, first, tol, _MAX_ROUNDS, shows_progress)

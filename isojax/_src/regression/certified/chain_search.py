"""The certified search for plain chains: a built-in loss, and no penalty or bounds for each entry.

Each round takes three steps, whose proof is in `docs/certificate.md`:

1. Solve the problem on the present levels. Its value, less the deepest dips, is a lower bound.
2. Narrow the range of entries at which the fit may cross each cell, by solving the problem again
   with the slopes tilted up and tilted down.
3. Split the bands of cells whose dips matter.

This search does nothing special about tied optima, a range of very many scales, or the spacing of
the floats. If one of those makes it run out of room or of rounds, the general search takes over.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from isojax._src.interface.solution import rounding
from isojax._src.levels import crossing_dp
from isojax._src.levels.crossing_dp import Bands
from isojax._src.numerics.loops import indices
from isojax._src.numerics.transforms import stage
from isojax._src.regression.certified import chain_bands, chain_sweep
from isojax._src.regression.certified.progress import BRACKET_CELLS, Bracket, Progress, repeat
from isojax._src.regression.problem import Problem

# Enough to come down to neighbouring floats, as a nearly perfect fit must.
_MAX_ROUNDS = 40
_LEAST_BANDS, _LEAST_PAIRS = 2**14, 2**18
# The number of pairs must fit 32 bits, even in a round that quadruples it.
_MAX_ENTRIES = 2**22


def suits(problem: Problem) -> bool:
    """Whether the problem is a plain chain."""
    # A user's own loss is known neither to be finite nor to be at least zero.
    is_known = problem.loss.is_finite and problem.loss.least == 0
    is_plain = is_known and not problem.penalty.is_present and problem.own is None
    return is_plain and problem.graph.kind == "chain" and len(problem.y) <= _MAX_ENTRIES


def _room(problem: Problem, entries: Any, maximum: Any) -> tuple[Any, Any]:
    """The most bands in one round, and the most pairs of a band and an entry that may lie in it.

    On a chain that is nearly in order, each entry has a band, and a few have two. A bounded loss
    gets fewer pairs, and so hands over sooner, as the general search can skip its flat cells.
    """
    pairs_each = 64 if problem.loss.rejection_radius(problem.y.dtype) is None else 32
    most_bands = maximum(entries + entries // 8, _LEAST_BANDS)
    return most_bands, maximum(pairs_each * entries, _LEAST_PAIRS)


class _Chain(NamedTuple):
    """How the entries lie along the chain.

    Attributes:
      entries: The number of entries up to the last that has weight. Those after it, such as
        padding, are left above every cell, where they take no room and change nothing.
      is_tied: Whether each entry shares its node with the next. None if there are no ties.
      first_entries: The first entry of each node. None if there are no ties.
    """

    entries: Array
    is_tied: Array | None
    first_entries: Array | None


def _chain(problem: Problem) -> _Chain:
    owner, entry = problem.owner, indices(len(problem.y))
    entries = jnp.where(problem.weights > 0, entry, 0).max() + 1
    if owner is None:
        return _Chain(entries, None, None)
    # Only the last nodes can have no entry, and they take the value of the last entry.
    first_entries = jnp.full(problem.graph.size, entry[-1]).at[owner].min(entry)
    return _Chain(entries, (owner == jnp.roll(owner, -1)) & (entry + 1 < entries), first_entries)


class _State(NamedTuple):
    bands: Bands
    progress: Progress
    can_go_on: Array
    memory: crossing_dp.Memory


def _round(problem: Problem, chain: _Chain, tol: Array, state: _State) -> _State:
    # One sweep solves all three problems: tilted up, tilted down, and as it is.
    tally = chain_sweep.tally(problem, state.bands, chain.is_tied, state.memory)
    levels, memory = crossing_dp.minimizers(tally.sweep, state.bands, state.memory)
    lowest, highest, best = (
        levels if chain.first_entries is None else levels[:, chain.first_entries]
    )

    # Step 1. The point is no worse than the last, as its levels include those of the last point.
    below = jnp.clip(jnp.minimum(lowest, highest), best - BRACKET_CELLS, best)
    above = jnp.clip(jnp.maximum(lowest, highest), best, best + BRACKET_CELLS)
    x, *bracket = jnp.take(state.bands.levels.ravel(), jnp.stack([best, below, above]), mode="clip")
    value, dips = problem.objective(x), tally.entry_dips.sum()
    bound = jnp.maximum(value - dips - rounding(dips), state.progress.bound)
    progress = state.progress._replace(x=x, value=value, bound=bound, bracket=Bracket(*bracket))

    # Steps 2 and 3. If no dip is deeper than the threshold, the gap is at most half of `tol`.
    threshold = tol * bound / (2 * chain.entries).astype(x.dtype)
    split = chain_bands.split(state.bands, memory.crossings, tally.band_dips, threshold)
    most_bands, most_pairs = _room(problem, chain.entries, jnp.maximum)
    fits = (split.bands.number < most_bands) & (split.pairs <= most_pairs)
    return _State(split.bands, progress, split.is_finer & fits, memory)


@stage("shows_progress")
def search(problem: Problem, tol: Array, progress: Progress, shows_progress: bool) -> Progress:
    """Takes rounds until the gap is within `tol`, or until it can get no further."""
    chain, room = _chain(problem), _room(problem, len(problem.y), max)
    bands = chain_bands.whole(problem.low, problem.high, chain.entries, room[0])
    first = _State(bands, progress, jnp.array(True), crossing_dp.empty_memory(*room))
    one_round = functools.partial(_round, problem, chain, tol)
    return repeat(one_round, first, tol, _MAX_ROUNDS, shows_progress)

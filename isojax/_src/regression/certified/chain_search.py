"""The certified search in its plainest form, which settles most chains.

Each round takes three steps, whose proof is in `docs/certificate.md`:

1. Solve the problem on the present levels. Its value, less the deepest dips, is a lower bound.
2. Narrow each cell's range of crossings, by solving it with the slopes tilted up and down.
3. Split the bands of cells whose dips matter.

It has no answer to many tied optima, to a range of very many scales, or to the spacing of the
floats. Where those stop it, `rounds` starts afresh, with over twice the code to compile.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface.solution import rounding
from isojax._src.levels import crossing_dp
from isojax._src.levels.crossing_dp import Bands
from isojax._src.numerics.loops import indices
from isojax._src.regression.certified import chain_bands, chain_sweep, perfect
from isojax._src.regression.certified.progress import BOX_CELLS, Box, Progress, repeat
from isojax._src.regression.problem import Problem

# Enough to come down to neighbouring floats, as a perfect fit must.
_MAX_ROUNDS = 40
_LEAST_BANDS, _LEAST_PAIRS, _PAIRS_PER_ENTRY = 2**14, 2**18, 64


def _room(entries: Any, maximum: Any) -> tuple[Any, Any]:
    """The most bands and the most pairs in one round.

    On a chain that is nearly in order, each entry has a band, and a few have two.
    """
    most_bands = maximum(entries + entries // 8, _LEAST_BANDS)
    return most_bands, maximum(_PAIRS_PER_ENTRY * entries, _LEAST_PAIRS)


class _Chain(NamedTuple):
    """The entries up to the last that has weight; those tied to the next; and each node's first.

    Padding comes last. It is left above every cell, so it takes no room and changes nothing.
    """

    entries: Array
    is_tied: Array | None
    heads: Array | None


def _chain(problem: Problem) -> _Chain:
    owner, entry = problem.owner, indices(len(problem.y))
    entries = jnp.where(problem.weights > 0, entry, 0).max() + 1
    if owner is None:
        return _Chain(entries, None, None)
    # Only the last nodes can be empty.
    heads = jnp.full(problem.graph.size, entry[-1]).at[owner].min(entry)
    return _Chain(entries, (owner == jnp.roll(owner, -1)) & (entry + 1 < entries), heads)


class _State(NamedTuple):
    bands: Bands
    progress: Progress
    is_active: Array
    memory: crossing_dp.Memory


def _round(problem: Problem, chain: _Chain, tol: Array, state: _State) -> _State:
    tally = chain_sweep.tally(problem, state.bands, chain.is_tied, state.memory)
    levels, memory = crossing_dp.minimizers(tally.sweep, state.bands, state.memory)

    up, down, best = levels if chain.heads is None else levels[:, chain.heads]
    below = jnp.clip(jnp.minimum(up, down), best - BOX_CELLS, best)
    above = jnp.clip(jnp.maximum(up, down), best, best + BOX_CELLS)
    x, *box = jnp.take(state.bands.levels.ravel(), jnp.stack([best, below, above]), mode="clip")
    value, dips = problem.objective(x), tally.by_entry.sum()
    bound = jnp.maximum(value - dips - rounding(dips), 0)
    rounds = state.progress.rounds + 1
    work = state.progress.work + crossing_dp.PARTS * tally.sweep.length.astype(jnp.float32)
    progress = state.progress._replace(
        x=x, value=value, bound=bound, box=Box(*box), rounds=rounds, work=work
    )

    # If no dip is deeper than this, the gap is within half of what is allowed.
    threshold = tol * bound / (2 * chain.entries).astype(x.dtype)
    split = chain_bands.split(state.bands, memory.crossings, tally.by_band, threshold)
    most_bands, most_pairs = _room(chain.entries, jnp.maximum)
    fits = (split.bands.number < most_bands) & (split.pairs <= most_pairs)
    return _State(split.bands, progress, split.is_finer & fits, memory)


def search(problem: Problem, tol: Array, is_due: ArrayLike, shows_progress: bool) -> Progress:
    """If it is due, refines until the gap is within `tol`. Short of that, it ends as cramped."""
    chain = _chain(problem)
    room = _room(len(problem.y), max)
    nothing = Progress.at(jnp.zeros(problem.graph.size, problem.y.dtype), jnp.inf, 0)
    first = _State(
        chain_bands.whole(problem.low, problem.high, chain.entries, room[0]),
        perfect.or_targets(problem, nothing),
        jnp.asarray(is_due),
        crossing_dp.empty_memory(*room),
    )
    done = repeat(
        functools.partial(_round, problem, chain, tol), first, tol, _MAX_ROUNDS, shows_progress
    )
    return done._replace(is_cramped=~done.is_finished(tol))

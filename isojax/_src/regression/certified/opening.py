"""The certified search in its plainest form, which settles most chains.

Each round takes three steps, whose proof is in `docs/certificate.md`:

1. Solve the problem on the present levels. Its value, less the deepest dips, is a lower bound.
2. Narrow each cell's range of crossings, by solving it with the slopes tilted up and down.
3. Split the bands of cells whose dips matter.

It has no answer to many tied optima, to a range of very many scales, or to the spacing of the
floats. Where those stop it, `rounds` starts afresh, with over twice the code to compile.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface.progress import show_progress
from isojax._src.interface.solution import ROUNDING_UNITS, rounding
from isojax._src.levels import crossing_dp
from isojax._src.levels.crossing_dp import Bands
from isojax._src.numerics.compilation import is_tracing
from isojax._src.numerics.loops import indices, while_loop
from isojax._src.regression.certified import bands, pairs
from isojax._src.regression.certified.rounds import BOX_CELLS, Box, Progress, is_finished
from isojax._src.regression.problem import Arguments, Problem

# Enough to come down to neighbouring floats, as a perfect fit must.
_MAX_ROUNDS = 40
_LEAST_BANDS, _LEAST_PAIRS, _PAIRS_PER_ENTRY = 2**14, 2**18, 64
# Counts of pairs must fit 32 bits, with room for a round that quadruples them.
_MAX_ENTRIES = 2**22
# A round can take a few pairs an entry for each well: a stretch as wide as the loss's convex middle
# that holds a target. These limit the wells; or for few entries, the wells times the entries.
_WELLS, _WELLS_BY_ENTRIES = 12, 2**15
# There may be this many times more if the loss is nowhere flat, as `rounds` could skip nothing.
_WITHOUT_FLATS = 32
# The widest range, in radii of that middle. It costs a round for each factor of four.
_SPAN = 2**24
_SAMPLE_SIZE = 256


def applies(arguments: Arguments) -> bool:
    """Whether the problem is a chain with scalar bounds, and a built-in loss alone."""
    is_plain = arguments.smoothness is None and not any(end.ndim for end in arguments.bounds)
    is_chain = arguments.order._graph.kind == "chain" and arguments.y.size <= _MAX_ENTRIES
    return is_plain and is_chain and arguments.loss.is_finite


def is_promising(arguments: Arguments, tol: Any) -> Any:
    """Whether the targets lie in few enough wells, and `tol` is well above rounding.

    Concrete arguments are judged in NumPy, so that an opening is not compiled in vain.
    """
    xp: Any = jnp if is_tracing(arguments, tol) else np
    loss, weights, size = arguments.loss, arguments.weights, arguments.y.size
    # Halves, so that no difference overflows.
    y, radius = xp.ravel(arguments.masked_y()) / 2, loss.convex_radius / 2
    counts = xp.ones(size, bool) if weights is None else xp.ravel(weights) > 0
    span = xp.where(counts, y, -xp.inf).max() - xp.where(counts, y, xp.inf).min()

    stride = size // _SAMPLE_SIZE + 1
    sample = xp.where(counts, y, xp.nan)[::stride]
    near = (abs(sample[:, None] - sample[None]) <= radius).sum(axis=1).astype(y.dtype)
    # A target with none near it in the sample stands for many such among the rest.
    shares = xp.where(near == 1, stride, xp.minimum(near, 1) / xp.maximum(near, 1))
    most = max(_WELLS, _WELLS_BY_ENTRIES / size)
    if loss.rejection_radius(y.dtype) is None:
        most *= _WITHOUT_FLATS
    is_dense = (shares.sum() <= most) | (span / (2 * most) <= radius)
    return is_dense & (span / _SPAN <= radius) & (tol > 4 * ROUNDING_UNITS * np.finfo(y.dtype).eps)


def _room(entries: Any, maximum: Any) -> tuple[Any, Any]:
    """The most bands and the most pairs in one round."""
    return maximum(entries, _LEAST_BANDS), maximum(_PAIRS_PER_ENTRY * entries, _LEAST_PAIRS)


class _Chain(NamedTuple):
    """The entries up to the last that has weight; those tied to the next; and each node's first.

    Padding comes last. It is left above every cell, so it takes no room and changes nothing.
    """

    entries: Array
    is_tied: Array | None
    heads: Array | slice


def _chain(problem: Problem) -> _Chain:
    owner, entry = problem.owner, indices(len(problem.y))
    entries = jnp.where(problem.weights > 0, entry, 0).max() + 1
    if owner is None:
        return _Chain(entries, None, slice(None))
    # Only the last nodes can be empty.
    heads = jnp.full(problem.graph.size, entry[-1]).at[owner].min(entry)
    return _Chain(entries, (owner == jnp.roll(owner, -1)) & (entry + 1 < entries), heads)


class _State(NamedTuple):
    bands: Bands
    progress: Progress
    is_active: Array
    memory: crossing_dp.Memory


def _round(problem: Problem, chain: _Chain, tol: Array, state: _State) -> _State:
    tally = pairs.tally(problem, state.bands, chain.is_tied, state.memory)
    levels, memory = crossing_dp.minimizers(tally.sweep, state.bands, state.memory)

    up, down, best = levels[:, chain.heads]
    below = jnp.clip(jnp.minimum(up, down), best - BOX_CELLS, best)
    above = jnp.clip(jnp.maximum(up, down), best, best + BOX_CELLS)
    x, *box = jnp.take(state.bands.levels, jnp.stack([best, below, above]), mode="clip")
    value, dips = problem.objective(x), tally.by_entry.sum()
    bound = jnp.maximum(value - dips - rounding(dips), 0)
    progress = state.progress._replace(
        x=x, value=value, bound=bound, box=Box(*box), rounds=state.progress.rounds + 1
    )

    # If no dip is deeper than this, the gap is within half of what is allowed.
    threshold = tol * bound / (2 * chain.entries).astype(x.dtype)
    split = bands.split(state.bands, memory.crossings, tally.by_band, threshold)
    most_bands, most_pairs = _room(chain.entries, jnp.maximum)
    fits = (split.bands.number < most_bands) & (split.pairs <= most_pairs)
    return _State(split.bands, progress, split.is_finer & fits, memory)


def search(problem: Problem, tol: Array, is_due: ArrayLike, shows: bool) -> Progress:
    """If it is due, refines until the gap is within `tol`. Short of that, it ends as cramped."""
    chain, room = _chain(problem), _room(len(problem.y), max)

    def goes_on(state: _State) -> Array:
        has_time = state.progress.rounds < _MAX_ROUNDS
        return state.is_active & has_time & ~is_finished(state.progress, tol)

    def step(state: _State) -> _State:
        state = _round(problem, chain, tol, state)
        if shows:
            done = state.progress
            show_progress("round", done.rounds, done.value, done.bound, ~goes_on(state))
        return state

    x, zero, no = jnp.zeros(problem.graph.size, tol.dtype), jnp.zeros_like(tol), jnp.array(False)
    first = _State(
        bands.whole(problem.low, problem.high, chain.entries, room[0]),
        Progress(x, zero + jnp.inf, zero, Box(x, x), jnp.int32(0), no, no),
        jnp.asarray(is_due),
        crossing_dp.empty_memory(*room),
    )
    progress = while_loop(goes_on, step, first).progress
    return progress._replace(is_cramped=~is_finished(progress, tol))

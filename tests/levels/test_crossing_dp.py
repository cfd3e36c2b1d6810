"""The program over crossings finds the least minimizer that brute force does."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_array_equal

from isojax._src.engine.kernels import crossing_dp

ENTRIES, BANDS, CELLS = 5, 2, 8
CHOICES = np.array(list(itertools.combinations_with_replacement(range(CELLS + 1), ENTRIES)))
step, minimizers = jax.jit(crossing_dp.step), jax.jit(crossing_dp.minimizers)


def test_ranges_and_ties_hold_and_the_minimizer_is_the_least():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        slopes = rng.integers(-2, 3, (3, ENTRIES, CELLS)).astype(float)
        is_tied = np.r_[rng.random(ENTRIES - 1) < 0.2, False]
        between_nodes = np.flatnonzero(np.r_[True, ~is_tied])
        start, stop = np.sort(np.sort(rng.choice(between_nodes, (2, BANDS)), axis=0), axis=1)
        offset = np.cumsum(stop - start) - stop
        bands = crossing_dp.Bands(None, *np.int32([start, stop, offset]), np.int32(BANDS))

        memory = crossing_dp.empty_memory(BANDS + 1, BANDS * ENTRIES)
        sweep = crossing_dp.start(memory, ENTRIES, jnp.float64)
        for band in np.arange(BANDS, dtype=np.int32):
            for entry in np.arange(start[band], stop[band], dtype=np.int32):
                own = slopes[:, entry, 4 * band : 4 * band + 4]
                sweep = step(sweep, band, entry, own, is_tied[entry])
        levels, memory = minimizers(sweep, bands, memory)

        crossings = (CHOICES[:, :, None] <= np.arange(CELLS)).sum(axis=1)
        allowed = (start.repeat(4) <= crossings) & (crossings <= stop.repeat(4))
        allowed = (allowed & np.isin(crossings, between_nodes)).all(axis=1)
        for table in range(3):
            costs = np.cumsum(np.pad(slopes[table], ((0, 0), (1, 0))), axis=1)
            totals = np.where(allowed, costs[np.arange(ENTRIES), CHOICES].sum(axis=1), np.inf)
            best, (band, place) = CHOICES[totals.argmin()], np.divmod(levels[table], 5)
            assert_array_equal(4 * band + place, best)
            # Where two bands meet, an entry is in the upper one only if it is past the lower.
            past = np.searchsorted(stop, np.arange(ENTRIES), side="right")
            assert_array_equal(band, np.maximum(past, (best - 1) // 4))
            assert_array_equal(memory.crossings[:CELLS, table], crossings[totals.argmin()])

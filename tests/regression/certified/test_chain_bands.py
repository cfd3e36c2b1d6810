"""Splitting keeps the values that the minimizers took, whatever gaps the bands leave."""

import jax
import jax.numpy as jnp
import numpy as np

from isojax._src.levels import crossing_dp
from isojax._src.regression.certified import chain_bands

ENTRIES, ROOM = 6, 256
minimizers, split = jax.jit(crossing_dp.minimizers), jax.jit(chain_bands.split)


def windows(of):
    """The least and the greatest value that each entry may take."""
    levels, start, stop, _, number = map(np.asarray, of)
    first, end = (
        np.searchsorted(ends, np.arange(ENTRIES), "right")
        for ends in (stop[:number], start[:number])
    )
    return levels[first, 0], np.where(first < end, levels[end - 1, -1], levels[first, 0])


def test_windows_shrink_around_any_three_minimizers():
    gaps = 0
    for seed in range(200):
        rng, memory = np.random.default_rng(seed), crossing_dp.empty_memory(ROOM, ROOM * ENTRIES)
        old = chain_bands.whole(jnp.float64(0), jnp.float64(1), jnp.int32(ENTRIES), ROOM)
        for _ in range(4):
            # Any log stands for some slopes. Tables that mostly agree narrow the most.
            owes = rng.random((ROOM * ENTRIES, 1, 4)) < rng.random()
            owes = owes ^ (rng.random((ROOM * ENTRIES, 3, 4)) < 0.03)
            log = (owes.reshape(-1, 12) @ 2 ** np.arange(12)).astype(np.int16)
            sweep = crossing_dp.start(memory, ENTRIES, jnp.float64)._replace(log=log)
            places, memory = minimizers(sweep, old, memory)
            values = np.asarray(old.levels).ravel()[places]
            new = split(old, memory.crossings, rng.random(ROOM), 0.3).bands

            (low, high), (new_low, new_high) = windows(old), windows(new)
            assert (np.diff(values) >= 0).all()
            assert ((low <= new_low) & (new_low <= values)).all()
            assert ((values <= new_high) & (new_high <= high)).all()
            levels = np.asarray(new.levels)[: int(new.number)]
            gaps += (levels[:-1, -1] < levels[1:, 0]).sum()
            old = new
    assert gaps > 200

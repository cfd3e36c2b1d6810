"""The minimum cut with float capacities, against brute force."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from isojax._src.levels.host_max_flow import least_cut

SETS = np.array(list(itertools.product([False, True], repeat=7)))


@pytest.mark.parametrize("exponent", [-1060, -1000, 0, 950])
def test_the_cut_is_the_least_minimizer_at_any_scale(exponent):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        # Whole numbers keep the sums exact, and those of two sizes need several passes.
        cost = rng.integers(-3, 4, 7) * rng.choice([1.0, 2.0**40], 7)
        tails, heads = rng.integers(0, 7, (2, 10))
        capacity = rng.choice([0, 1, 2, 2.0**40, np.inf], 10)
        leaving = np.where(SETS[:, tails] & ~SETS[:, heads], capacity, 0).sum(axis=1)
        value = SETS @ cost + leaving
        with np.errstate(all="ignore"):
            found = least_cut(np.ldexp(cost, exponent), tails, heads, np.ldexp(capacity, exponent))
        assert_array_equal(found, SETS[value == value.min()].all(axis=0))

import jax
import numpy as np
from numpy.testing import assert_array_equal

from isojax._src.regression.certified.quantiles import quantiles
from isojax._src.regression.problem import Problem


def test_the_sample_is_evenly_spaced_among_the_entries_that_have_weight():
    @jax.jit
    def eighths(y, weights):
        return quantiles(Problem(None, None, y, weights, None, None, -np.inf, np.inf), 8)

    rng = np.random.default_rng(0)
    for present in (1, 2, 511, 512, 513, 1024, 1025, 1500):
        y, weights = rng.normal(size=1500), 1.0 * (rng.permutation(1500) < present)
        sample = np.sort(y[weights > 0][:: -(-present // 512)])
        assert_array_equal(eighths(y, weights), sample[np.arange(1, 8) * len(sample) // 8])

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from isojax.measures import Measure, dirac, dominates, inverse_reversed_cdf, reversed_cdf

MEASURE = Measure(np.array([0.5, 0.1, 0.2, 0.9]), np.array([1.0, 0, 2, 1]))


def test_the_two_functions_by_hand():
    assert_allclose(reversed_cdf(MEASURE, [0, 0.2, 0.21, 0.5, 0.9, 1]), [1, 1, 0.5, 0.5, 0.25, 0])
    assert_allclose(inverse_reversed_cdf(MEASURE, [0, 0.25, 0.26, 0.5, 1]), [1, 0.9, 0.5, 0.5, 0.2])
    assert_array_equal(reversed_cdf(dirac(0.3), [0.3, 0.31]), [1, 0])


def test_the_inverse_is_a_galois_connection():
    x, t = np.arange(11)[:, None] / 10, np.arange(9)[None] / 8
    assert_array_equal(reversed_cdf(MEASURE, x) >= t, inverse_reversed_cdf(MEASURE, t) >= x)


def test_dominance_means_that_an_ordered_coupling_exists():
    rng = np.random.default_rng(0)
    atoms, masses = rng.integers(0, 5, (2, 60, 3)) / 4, rng.dirichlet(np.ones(3), (2, 60))
    found = jax.vmap(dominates)(Measure(atoms[0], masses[0]), Measure(atoms[1], masses[1]))
    marginals = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]
    expected = [
        optimize.linprog((a[:, None] < b).ravel(), A_eq=marginals, b_eq=np.r_[p, q]).fun < 1e-9
        for a, b, p, q in zip(*atoms, *masses, strict=True)
    ]
    assert 0 < sum(expected) < 60
    assert_array_equal(found, expected)


def test_bad_measures():
    bad = Measure(np.array([0.0, 1.0]), np.array([2.0, -1.0]))
    with pytest.raises(ValueError, match="masses must be non-negative"):
        reversed_cdf(bad, 0.5)
    assert np.isnan(jax.jit(reversed_cdf)(bad, 0.5))

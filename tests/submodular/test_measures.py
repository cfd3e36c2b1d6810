import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from isojax import oracles, orders, solvers
from isojax.measures import (
    Measure,
    dirac,
    dominates,
    extension,
    from_survival,
    inverse_reversed_cdf,
    reversed_cdf,
    to_survival,
)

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


def coupled(x):
    return jnp.sin(5 * x).sum() + (jnp.diff(x) ** 2).sum() + jnp.sqrt(1 + x.sum())


@pytest.mark.slow
def test_the_extension_is_the_papers_integral_with_its_derivatives():
    atoms, masses = np.random.default_rng(1).random((2, 3, 4))
    t = (np.arange(200_000) + 0.5) / 200_000
    points = jax.vmap(inverse_reversed_cdf, (0, None))(Measure(atoms, masses), t)
    extend = jax.jit(lambda *parts: extension(coupled, Measure(*parts)))
    assert_allclose(extend(atoms, masses), jax.vmap(coupled, 1)(points).mean(), atol=2e-5)
    assert_allclose(extend(atoms[:, :1], masses[:, :1]), coupled(atoms[:, 0]))
    check_grads(extend, (atoms, masses), order=1, eps=1e-7)


@pytest.mark.slow
def test_the_three_properties_and_proposition_one():
    rng, levels = np.random.default_rng(2), np.linspace(0, 1, 4)
    extend = jax.jit(jax.vmap(lambda survival: extension(coupled, from_survival(survival, levels))))
    every = np.array(list(itertools.product(range(4), repeat=3)))
    values = jax.vmap(coupled)(levels[every])
    assert_allclose(extend((every[..., None] > np.arange(3)) * 1.0), values)

    one, other = -np.sort(-rng.random((2, 300, 3, 3)))
    assert (extend((one + other) / 2) <= (extend(one) + extend(other)) / 2 + 1e-12).all()
    assert extend(one).min() > values.min()
    # Among measures that dominate one another, the least is that of the ordered points.
    ordered = values[(np.diff(every) >= 0).all(axis=1)].min()
    assert extend(np.sort(one, axis=1)).min() >= ordered
    solver = solvers.subgradient(oracles.discretize(coupled, orders.chain(3), num_levels=4))
    # `run` would stop at the certificate, before the measures have concentrated.
    state = jax.lax.fori_loop(0, 200, lambda _, state: solver.step(state), solver.init())
    assert_allclose(extend(state.survival[None]), ordered, atol=1e-9)


def test_conversions_to_the_solvers_matrices():
    measure = Measure(np.array([[0.5, 0.0], [1.0, 0.7]]), np.array([[1.0, 3], [1, 1]]))
    survival = to_survival(measure, [0, 0.5, 1])
    assert_allclose(survival, [[0.25, 0], [1, 0.5]])
    assert_allclose(from_survival(survival, [0, 0.5, 1]).masses, [[0.75, 0.25, 0], [0, 0.5, 0.5]])
    with pytest.raises(ValueError, match="fall along each row"):
        from_survival([[0.2, 0.5]], [0, 0.5, 1])

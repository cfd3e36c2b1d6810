"""Grids of one's own, grids for each connected part, the local descent, and the test of pairs."""

import itertools
import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import isojax
from isojax import losses, oracles, orders, penalties
from isojax._src.engine.submodular import violations

EDGES = [(1, 0), (3, 2)]
TWO_CHAINS = orders.from_edges(4, EDGES)
BOUNDS = np.array([0, 0.25, -1000, -1000]), np.array([1.0, 1, 0, 1000])


def priced(x, y):
    return ((x - y) ** 2 + 0.3 * (x != 0).astype(float)).sum() + 0.1 * jnp.abs(x[1] - x[2])


def feasible(grids):
    points = np.array([*itertools.product(*grids)], float)
    return points[(points[:, 1] >= points[:, 0]) & (points[:, 3] >= points[:, 2])]


def grids_by_part(k):
    spans = np.repeat([np.linspace(0, 1, k), np.linspace(-1000, 1000, k)], 2, axis=0)
    return spans.clip(BOUNDS[0][:, None], BOUNDS[1][:, None])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("low", "high", "k"), [("-1", "1", 11), ("-0.3", "0.7", 51), ("0", "9", 4)]
)
def test_levels_between_decimals_are_the_nearest_floats(low, high, k, dtype):
    exact = [Fraction(low) + (Fraction(high) - Fraction(low)) * j / (k - 1) for j in range(k)]
    grid = oracles.discretize(
        jnp.sum, orders.chain(k), bounds=(dtype(low), dtype(high)), num_levels=k
    )
    assert_array_equal(grid.point(jnp.arange(k)), np.array(exact, float).astype(dtype))


def test_a_level_that_should_be_zero_is_zero():
    for degree, k in ((None, 13), (0, 6)):
        bounds, order = (-np.pi, 3 * np.pi), orders.chain(k)
        grid = oracles.discretize(jnp.sum, order, bounds=bounds, num_levels=k, taylor_degree=degree)
        assert 0 in grid.point(jnp.arange(k)).tolist()
    fit = isojax.isotonic_regression(
        [0.1],
        loss=lambda p, y: (p - y) ** 2 + (p != 0).astype(float),
        bounds=(-1, 1),
        num_levels=51,
    )
    assert fit.x.tolist() == [0]


@pytest.mark.slow
def test_own_levels_give_the_optimum_among_exactly_those_floats():
    levels, rng = np.array([-1, 0, 1e-3, 0.7, 2, 5]), np.random.default_rng(0)
    for high in ([np.inf] * 4, [1, 1, 0.5, 9]):
        points = feasible([levels[levels <= end] for end in high])
        for y in rng.normal(size=(3, 4)) * 2:
            fit = isojax.minimize(priced, TWO_CHAINS, args=(y,), levels=levels, bounds=(None, high))
            values = jax.vmap(priced, (0, None))(points, y)
            assert fit.converged and fit.lower_bound <= values.min()
            assert_array_equal(fit.x, points[values.argmin()])


@pytest.mark.slow
def test_levels_may_be_traced_and_replace_the_default_bounds():
    def solve(levels):
        return isojax.minimize(lambda x: ((x - 4.2) ** 2).sum(), orders.chain(1), levels=levels)

    fits = jax.vmap(solve)(jnp.array([[0.0, 4, 9], [-3, 1, 5], [0, 9, 4]]))
    assert_array_equal(fits.x[:, 0], [4, 5, np.nan])
    assert fits.converged.tolist() == [True, True, False]
    assert oracles.discretize(jnp.sum, orders.chain(1), levels=[0, 7]).value(jnp.array([1])) == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 5}, "use num_levels"),
        ({"levels": [0, 2, 2]}, r"strictly rising, but levels\[2\]"),
        ({"levels": [0, np.inf]}, "finite"),
        ({"levels": [0, 1], "num_levels": 5}, "only one"),
        ({"levels": [0, 1], "taylor_degree": 0}, "taylor_degree"),
        ({"levels": [0, 1], "max_curvature": 1}, "max_curvature"),
        ({"levels": [0, 1], "bounds": (0.2, 0.8)}, "No ordered choice"),
        ({"levels": [0, 1], "bounds": ([0.2, 0], [1, 0.8])}, "No ordered choice"),
    ],
)
def test_bad_levels_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        isojax.minimize(jnp.sum, orders.chain(2), **options)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [None, "absolute", "quadratic", "custom"])
def test_each_connected_part_of_a_regression_has_its_own_grid(penalty):
    cost = {None: lambda d: 0 * d, "absolute": lambda d: 0.1 * d}.get(penalty, lambda d: d * d / 20)
    given = {
        "absolute": penalties.absolute(0.1),
        "quadratic": penalties.quadratic(0.1),
        "custom": penalties.custom(lambda a, b: (a - b) ** 2 / 20),
    }.get(penalty)
    points, rng = feasible(grids_by_part(9)), np.random.default_rng(1)
    for y in rng.random((5, 4)) * [1, 1, -900, 900]:
        fit = isojax.isotonic_regression(y, TWO_CHAINS, bounds=BOUNDS, penalty=given, num_levels=9)
        values = losses.squared()(points, y[None]).sum(1)
        values += cost(points[:, 1::2] - points[:, ::2]).sum(1)
        assert_allclose(fit.x, points[values.argmin()], atol=1e-12)


@pytest.mark.slow
def test_each_connected_part_of_minimize_has_its_own_grid_and_lattice():
    y, scale = np.array([0.3, 0.62, -410, 777]), np.array([1, 1, 1e3, 1e3])

    def fun(x):
        return 1 + (((x - y) / scale) ** 2).sum()

    points = feasible(grids_by_part(9))
    fit = isojax.minimize(fun, TWO_CHAINS, bounds=BOUNDS, num_levels=9)
    assert_allclose(fit.x, points[jax.vmap(fun)(points).argmin()], atol=1e-12)
    fit = isojax.minimize(fun, TWO_CHAINS, bounds=BOUNDS, max_curvature=2 / scale**2)
    assert fit.converged and fit.lower_bound <= 1
    assert_allclose(fit.x, y, rtol=1e-6)
    taylor = oracles.discretize(fun, TWO_CHAINS, bounds=BOUNDS, num_levels=4, taylor_degree=2)
    assert_allclose(taylor.point(jnp.array([1, 2, 1, 3])), y, rtol=1e-6)


@pytest.mark.slow
def test_a_local_method_cannot_improve_an_unproven_continuous_answer():
    rng = np.random.default_rng(0)
    couplings, field = np.triu(rng.random((20, 20)) / 10, 1), rng.normal(size=20) / 6

    def energy(x):
        spins, entropy = 2 * x - 1, x * jnp.log(x) + (1 - x) * jnp.log1p(-x)
        return entropy.sum() - spins @ couplings @ spins - field @ spins

    box = 0.001, 0.999
    with pytest.warns(RuntimeWarning, match="ran out of cells"):
        fit = isojax.minimize(
            energy, orders.unordered(20), bounds=box, max_curvature=1002, max_cells=20 * 64
        )
    local = scipy.optimize.minimize(jax.value_and_grad(energy), fit.x, jac=True, bounds=[box] * 20)
    assert fit.lower_bound <= local.fun and fit.value <= local.fun + 1e-11


@pytest.mark.slow
def test_one_coupling_of_the_wrong_sign_is_named():
    def fun(x):
        return x[0] * x[1] - 0.8 * x[0] - 0.5 * x[1] + 3 * x[2:].sum() - (x[1:-1] * x[2:]).sum()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = isojax.minimize(fun, orders.unordered(20), num_levels=2, method="frank_wolfe")
    assert fit.lower_bound == -np.inf and not fit.converged
    assert "entries 0 and 1" in str(caught[0].message)


DIAMOND = [(1, 0), (2, 0), (3, 1), (3, 2), (4, 2)]


@pytest.mark.parametrize(
    ("edges", "k", "high"), [(DIAMOND, 2, 1.0), (DIAMOND, 3, 1.0), ([], 9, [1, 0.1, 9, 1, 1])]
)
def test_every_pair_that_the_lattice_couples_is_tested_at_ordered_points(edges, k, high):
    order = orders.from_edges(5, edges) if edges else orders.unordered(5)
    upper, lower = np.array(edges, int).reshape(-1, 2).T

    def worst(pair, x):
        def fun(x):
            value = 9 * x[pair[0]] * x[pair[1]] - 0.1 * x.sum() ** 2
            return value + 1e6 * jnp.maximum(x[lower] - x[upper], 0).sum() ** 2

        oracle = oracles.discretize(fun, order, bounds=(0.0, high), num_levels=k)
        return violations.audit(oracle, x * jnp.asarray(high), jnp.zeros(()))[1]

    # With two levels, entries that the order relates can never swap, so any coupling will do.
    unrelated = {(1, 2), (1, 4), (3, 4)}
    pairs = np.array([*itertools.combinations(range(5), 2)])
    expected = [list(p) if k > 2 or tuple(p) in unrelated else [-1, -1] for p in pairs]
    named = jax.jit(jax.vmap(worst, (0, None)))
    for x in ([0.0] * 5, [1.0] * 5, [0.0, 0, 1, 1, 1]):
        nodes = np.asarray(named(pairs, jnp.array(x)))
        entry = np.argsort(np.arange(5) if order._node is None else order._node)
        assert np.sort(np.where(nodes < 0, -1, entry[nodes])).tolist() == expected

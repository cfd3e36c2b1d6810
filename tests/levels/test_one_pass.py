"""The solvers that take one pass over a chain, against bisection and against cvxpy."""

import itertools
import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import harsh
from isojax import isotonic_regression, losses, orders, penalties, project, unimodal_regression
from isojax.submodular import order_penalty
from reference import FORMULAS, make_loss, slow

VARIATION = {"penalty": penalties.absolute(0.3), "ordered": False}


@pytest.mark.slow
@pytest.mark.parametrize("setting", harsh.ONE_PASS, ids=str)
def test_one_pass_gives_what_bisection_does(setting):
    harsh.check_against_bisection(setting, 0, setting.batch)


@pytest.mark.parametrize("options", [VARIATION, {"loss": losses.huber(0.3)}])
@pytest.mark.parametrize("huge", [1e12, -1e30])
def test_a_huge_value_spoils_no_digits_far_from_it(options, huge):
    y = np.linspace(0, 3, 200) + np.random.default_rng(0).normal(size=200)
    fits = [
        isotonic_regression(np.where(np.arange(200) == 20, value, y), **options).x[30:]
        for value in (huge, np.sign(huge) * 100)
    ]
    assert_allclose(*fits, rtol=1e-14, atol=1e-15)


def least_rising(name, y, weights):
    """The least cost of a rising fit, from a dynamic program on values that hold an optimum."""
    if name == "squared":
        x = optimize.isotonic_regression(y, weights=weights).x
        return weights @ (x - y) ** 2 / 2
    if name in ("huber", "expectile"):
        return float(isotonic_regression(y, weights=weights, loss=make_loss(name, 0.3)).value)
    levels = np.linspace(-4, 4, 17) if name == "tukey" else np.sort(y)
    best = np.zeros(len(levels))
    for target, weight in zip(y, weights, strict=True):
        best = np.minimum.accumulate(best + weight * FORMULAS[name](levels - target, 0.3))
    return best[-1]


@pytest.mark.parametrize(
    "name", ["squared", *map(slow, ("absolute", "quantile", "huber", "expectile", "tukey"))]
)
def test_the_peak_is_the_best_of_all(name):
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=(20, 12)).clip(-4, 4), rng.uniform(0.2, 2, (20, 12))
    y[:, :2], weights[:, 2] = (-4, 4), 0
    shuffled = rng.random(y.shape).argsort(axis=1)
    y, weights = (np.take_along_axis(each, shuffled, axis=1) for each in (y, weights))
    options = {"loss": make_loss(name, 0.3), "num_levels": 17 if name == "tukey" else None}
    fits = jax.vmap(lambda y, w: unimodal_regression(y, weights=w, **options))(
        np.where(weights > 0, y, np.nan), weights
    )
    for row, (x, value, bound) in enumerate(zip(fits.x, fits.value, fits.lower_bound, strict=True)):
        y_, w = y[row, weights[row] > 0], weights[row, weights[row] > 0]
        best = min(
            least_rising(name, y_[:k], w[:k]) + least_rising(name, y_[k:][::-1], w[k:][::-1])
            for k in range(1, len(w))
        )
        assert_allclose([value, weights[row] @ options["loss"](x, y[row])], best, rtol=1e-12)
        assert bound <= best and (np.diff(np.sign(np.diff(x))[np.diff(x) != 0]) <= 0).all()
    assert fits.converged.all()


def test_unimodal_fits_of_few_entries_their_derivative_and_their_errors():
    assert unimodal_regression([]).x.shape == (0,)
    for y, weights in (([7.0, 7, 7], None), ([1.0, 7, 3], [0, 1, 0]), ([7.0, 1, 3], [1, 0, 0])):
        fit = unimodal_regression(y, weights=np.ones(3) if weights is None else weights)
        assert fit.converged and fit.x.tolist() == [7, 7, 7]
    with pytest.raises(ValueError, match="Pass num_levels"):
        unimodal_regression([1.0, 2], loss=losses.tukey(1.0))
    with pytest.raises(ValueError, match=r"shape \(n,\)"):
        unimodal_regression([[1.0, 2]])


@pytest.mark.slow
def test_a_unimodal_fit_has_the_derivative_of_its_blocks():
    jacobian = jax.jacfwd(lambda y: unimodal_regression(y).x)(np.array([5.0, 1, 3]))
    assert_allclose(jacobian, [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]])


@pytest.mark.parametrize("name", ["absolute", "hinge", slow("quadratic")])
def test_any_graph_carries_a_penalty(name):
    rng = np.random.default_rng(0)
    edges = rng.permutation([*itertools.permutations(range(7), 2)])[:16]
    edges, y, weights = np.r_[edges, edges[:2]], rng.normal(size=7), rng.uniform(0, 0.3, 18)
    graph, x = orders.graph(7, edges), cp.Variable(7)
    jumps = x[edges[:, 0]] - x[edges[:, 1]]
    costs = {"absolute": cp.abs(jumps), "hinge": cp.neg(jumps), "quadratic": cp.square(jumps) / 2}
    least = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + weights @ costs[name])).solve(
        "CLARABEL"
    )
    fit = isotonic_regression(y, graph, penalty=getattr(penalties, name)(weights))
    assert fit.converged and orders.edges(graph).tolist() == edges.tolist()
    assert_allclose(fit.value, least, rtol=1e-6)


@pytest.mark.parametrize("edges", [[(0, 1), (1, 2), (2, 0)], [(1, 2), (1, 0)]])
def test_the_edges_of_a_graph_constrain_nothing(edges):
    graph, y = orders.graph(3, edges), [1.0, 0.0, 2.0]
    assert project(y, graph).tolist() == isotonic_regression(y, graph).x.tolist() == y
    assert order_penalty(y, graph) == 0
    with pytest.raises(ValueError, match="entry 1 to itself"):
        orders.graph(3, [*edges, (1, 1)])


@pytest.mark.parametrize(
    ("name", "dtype"), [("absolute", float), slow("quantile", np.float32), slow("expectile", float)]
)
def test_bisection_meets_a_target_of_zero_exactly(name, dtype):
    cycle, y = orders.graph(3, [(0, 1), (1, 2), (2, 0)]), np.array([1, 0, -1], dtype)
    options = {"loss": make_loss(name, 0.3), "penalty": penalties.hinge([1, 0, 0])}
    for weights in ([1, 1e6, 1], [1e6, 1, 1e6]):
        fit = isotonic_regression(y, cycle, weights=weights, **options)
        assert fit.x.tolist() == [1, 0, -1] and fit.lower_bound == 0


@pytest.mark.slow
def test_a_projection_with_bounds_for_each_entry_meets_a_target_of_zero_exactly():
    x = project([-1.0, 0, 1], weights=[1e6, 1, 1e6], bounds=(np.full(3, -5), 5))
    assert x.tolist() == [-1, 0, 1]


def test_a_peak_that_rounding_leaves_unproven_is_warned_of():
    rng, seen = np.random.default_rng(0), set()
    for offset in [0, 1e5] * 100:
        y, weights = np.float32([offset + rng.normal(size=8), 10 ** rng.uniform(-6, 6, 8)])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = unimodal_regression(y, weights=weights)
        seen.add((bool(fit.converged), len(caught)))
    assert seen == {(True, 0), (False, 1)}


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, -1])
def test_a_heavy_entry_does_not_hide_a_light_one_from_a_unimodal_fit(step):
    y, weights = np.float32([0.3, 0.5])[::step], [1e6, 100][::step]
    fit = unimodal_regression(y, weights=weights, loss=losses.quantile(0.001))
    assert fit.converged and fit.x.tolist() == y.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "num_levels"), [(losses.tukey(0.2), 1000), (losses.huber(0.2), None)]
)
def test_bounds_keep_an_outlier_from_hiding_a_peak(loss, num_levels):
    bump = np.exp(-(np.linspace(-3, 3, 101) ** 2))
    y = np.where(np.arange(101) == 10, 9999, bump)
    fit = unimodal_regression(y, loss=loss, bounds=(0, 2), num_levels=num_levels)
    assert fit.converged
    assert_allclose(fit.x[25:], bump[25:], atol=0.15 if num_levels is None else 0.002)
    with pytest.raises(ValueError, match="low <= high"):
        unimodal_regression(y, bounds=(2, 0))


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (1.5, 4), (None, 12)])
def test_a_unimodal_fit_on_a_grid_matches_brute_force(bounds):
    points = np.array([*itertools.product(range(4), repeat=6)])
    has_fallen = np.logical_or.accumulate(np.diff(points) < 0, axis=1)
    points = points[~(has_fallen & (np.diff(points) > 0)).any(axis=1)]
    for y in np.random.default_rng(0).uniform(1, 9, (30, 6)):
        low, high = bounds or (None, None)
        x = np.linspace(low or y.min(), high or y.max(), 4)[points]
        least = special.kl_div(y, x).sum(axis=1).min()
        fit = unimodal_regression(y, loss=losses.poisson(), bounds=bounds, num_levels=4)
        assert fit.converged and fit.lower_bound <= least
        assert_allclose(fit.value, least)

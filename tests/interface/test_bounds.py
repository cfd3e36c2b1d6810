"""Bounds for each entry, against convex programs, brute force and local searches."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from isojax import isotonic_regression, losses, minimize, orders, project
from reference import KINDS, grid_points, local_minimum, make_loss, objective, random_case


def problem(kind, n, seed):
    """Noise, with bounds around an ordered point that pin some entries and leave others free."""
    rng = np.random.default_rng(seed)
    case = random_case(kind, n, rng)
    inner = np.ravel(project((2 * rng.normal(size=n)).reshape(case.order.shape), case.order))
    low, high = (inner + side * rng.choice([0, 0.3, np.inf, np.inf], n) for side in (-1, 1))
    return case, rng.normal(size=n), rng.choice([0, 1, 1, 2.5], n) + (np.arange(n) == 0), low, high


def fit(case, y, w, low, high, **options):
    y, w, low, high = (np.reshape(v, case.order.shape) for v in (y, w, low, high))
    result = isotonic_regression(y, case.order, weights=w, bounds=(low, high), **options)
    assert case.holds(result.x)
    assert ((low <= result.x) & (result.x <= high)).all()
    assert result.converged
    return result


def test_clipping_the_free_fit_would_be_wrong():
    clipped = functools.partial(project, bounds=([-np.inf, 4], None))
    assert_array_equal([clipped([5, 0]), jax.jit(clipped)(np.array([5, 0]))], 4)


@pytest.mark.slow
def test_bounds_that_touch_cut_a_chain_into_separate_fits():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        walls, part = np.sort(rng.integers(-2, 3, 5)), np.sort(np.arange(12) % 4)
        y, low, high = 2 * rng.normal(size=12), walls[part], walls[part + 1]
        free = np.concatenate([optimize.isotonic_regression(y[part == p]).x for p in range(4)])
        assert_allclose(project(y, bounds=(low, high)), np.clip(free, low, high), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "smoothness"),
    [
        *((kind, "squared", 0) for kind in KINDS),
        ("tied", "absolute", 0),
        ("forest", "huber", 0),
        ("chain", "huber", 2),
    ],
)
def test_convex_losses_match_a_convex_program(kind, name, smoothness):
    cost = {
        "squared": lambda r: cp.square(r) / 2,
        "absolute": cp.abs,
        "huber": lambda r: cp.huber(r, 0.3) / 2,
    }[name]
    for seed in range(5):
        case, y, w, low, high = data = problem(kind, 12, seed)
        x = cp.Variable(12)
        total = w @ cost(x - y) + smoothness / 2 * cp.sum_squares(
            x[case.links[:, 0]] - x[case.links[:, 1]]
        )
        limits = [
            x >= np.maximum(low, -99),
            x <= np.minimum(high, 99),
            x[case.constraints[:, 0]] >= x[case.constraints[:, 1]],
        ]
        least = cp.Problem(cp.Minimize(total), limits).solve("CLARABEL")
        result = fit(*data, loss=make_loss(name, 0.3), smoothness=smoothness)
        assert_allclose([result.value, result.lower_bound], least, rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "smoothness"),
    [
        ("chain", "tukey", 0),
        ("forest", "cauchy", 0),
        ("dag", "cauchy", 0),
        ("tied", "cauchy", 0.5),
        ("dag", "welsch", 0.05),
    ],
)
def test_non_convex_fits_match_brute_force(kind, name, smoothness):
    for seed in range(8):
        case, y, w, low, high = data = problem(kind, 6, seed)
        options = {"loss": make_loss(name, 0.7), "smoothness": smoothness}
        total = functools.partial(
            objective, case=case, y=y, weights=w, name=name, parameter=0.7, smoothness=smoothness
        )
        floor, ceiling = np.maximum(low, -7), np.minimum(high, 7)
        for _ in range(6):
            np.maximum.at(floor, case.constraints[:, 0], floor[case.constraints[:, 1]])
            np.minimum.at(ceiling, case.constraints[:, 1], ceiling[case.constraints[:, 0]])
        points = grid_points(case, floor, ceiling, 6)
        assert_allclose(
            fit(case, y, w, floor, ceiling, num_levels=6, **options).value, total(points).min()
        )

        result = fit(*data, **options)
        starts = [np.ravel(result.x), *np.random.default_rng(seed).normal(size=(8, 6))]
        found = [
            local_minimum(case, np.clip(start, floor, ceiling), total, (floor, ceiling))
            for start in starts
        ]
        assert result.lower_bound <= min(map(total, found))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["squared", "cauchy"])
def test_derivatives_match_finite_differences(name):
    y, high = np.array([3.0, 0.2, 1.1, 4.0, 2.4, 5.0]), np.array([9, 0.7, 9, 9, 9, 4.5])

    @jax.jit
    def solve(y, low, high):
        return isotonic_regression(y, loss=make_loss(name, 3.0), bounds=(low, high)).x

    check_grads(solve, (y, np.array([-9, -9, 1.9, -9, -9, -9]), high), order=1, eps=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("max_curvature", [None, 1.0])
def test_minimize_keeps_the_bounds(max_curvature):
    case, y, _, low, high = problem("chain", 6, 3)
    bounds, loss = (np.maximum(low, -4), np.minimum(high, 4)), losses.cauchy(0.7)
    result = minimize(
        lambda x: loss(x, y).sum(), case.order, bounds=bounds, max_curvature=max_curvature
    )
    expected = fit(
        case, y, np.ones(6), *bounds, loss=loss, num_levels=None if max_curvature else 32
    )
    assert result.converged
    assert ((low <= result.x) & (result.x <= high)).all()
    assert_allclose([result.value, result.lower_bound], expected.value, rtol=2e-6)


def test_bounds_that_contradict_the_order_name_two_entries():
    bounds = np.array([[0, 2, 0, 0.0], [9, 9, 9, 1]])
    with pytest.raises(ValueError, match=r"x\[1\] must be at least 2.0, and x\[3\].* at most 1.0"):
        project(np.zeros(4), bounds=bounds)
    assert_array_equal(project(np.zeros(4), orders.chain(4, False), bounds=bounds), [2, 2, 0, 0])
    assert np.isnan(jax.jit(lambda b: project(np.zeros(4), bounds=b))(bounds)).all()

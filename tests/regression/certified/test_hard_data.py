"""Far outliers and ranges of many scales."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import isotonic_regression, losses, orders
from isojax.separable import choose_levels
from reference import FORMULAS, random_case

pytestmark = pytest.mark.slow


def on_the_data(y, order, scale):
    """The least Tukey loss of a fit whose values are among the observations."""
    costs = FORMULAS["tukey"](np.sort(y) - y[:, None], scale)
    return costs[np.arange(len(y)), choose_levels(costs, order)].sum()


@pytest.mark.parametrize("kind", ["chain", "tied", "forest"])
def test_a_small_budget_never_gives_a_false_bound(kind):
    """The budget cannot hold fine cells over the whole range."""
    rng, converged = np.random.default_rng(0), 0
    for trial in range(120):
        case, share = random_case(kind, 60, rng), [0, 0.1, 0.35, 0.6][trial % 4]
        order = case.order
        signal = isotonic_regression(rng.random(60) + np.arange(60) / 60, order).x
        noise, far = [(1e-4, rng.random(60)), (0.5, 9999), (1e-4, -99)][trial % 3]
        y = np.where(rng.random(60) < share, far, signal + noise * rng.normal(size=60))
        fit = isotonic_regression(y, order, loss=losses.tukey(noise / 3), max_cells=2**13)
        assert fit.lower_bound <= on_the_data(y, order, noise / 3)
        assert case.holds(fit.x)
        converged += bool(fit.converged)
        if trial % 3 == 0:
            ample = isotonic_regression(y, order, loss=losses.tukey(noise / 3), max_cells=2**21)
            assert ample.converged
            assert fit.lower_bound <= ample.value
    assert converged >= 40


def test_a_code_for_missing_values_that_outvotes_the_data():
    rng = np.random.default_rng(1)
    y = np.linspace(0, 1, 200) + rng.normal(size=200)
    y[rng.random(200) < 0.25] = 9999
    fit = isotonic_regression(y, loss=losses.tukey(0.1))
    assert fit.converged
    assert fit.x[-20] == 9999
    assert fit.lower_bound <= on_the_data(y, None, 0.1)


def test_floats_too_coarse_for_the_scale_do_not_pass_for_convergence():
    y = 1e15 + np.random.default_rng(2).integers(0, 9, 200) / 8
    fit = isotonic_regression(y, loss=losses.tukey(0.1))
    assert fit.lower_bound <= on_the_data(y, None, 0.1)
    assert fit.converged == (fit.gap <= 1e-6 * fit.value)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_far_outlier_does_not_disturb_a_smooth_fit(dtype):
    y = np.linspace(0, 1, 50) + 0.03 * np.random.default_rng(3).normal(size=50)
    fits = [
        isotonic_regression(
            np.where(np.arange(50) == 25, size, y).astype(dtype),
            loss=losses.tukey(0.2),
            smoothness=1.0,
        )
        for size in (3, 1e4, 1e30)
    ]
    for fit in fits:
        assert fit.converged
        assert fit.lower_bound <= fits[0].value
        assert_allclose(fit.x, fits[0].x, atol=1e-4)


def test_huber_keeps_a_tight_bound_among_huge_values():
    fit = isotonic_regression([0, 1.1e30, 1e30, 0.9e30], loss=losses.huber(1.0))
    assert_allclose([fit.value, fit.lower_bound], 2e29, rtol=1e-13)


def test_ratings_with_many_ties_converge_on_a_grid():
    rng, (u, v) = np.random.default_rng(0), np.meshgrid(*[np.linspace(0, 1, 32)] * 2)
    y = np.round(2 * (u + v + 0.1 * rng.normal(size=u.shape)))
    y = np.where(rng.random(y.shape) < 0.1, rng.integers(0, 5, y.shape), y)
    options = {"order": orders.grid(y.shape), "loss": losses.tukey(1.0)}
    fit = isotonic_regression(y, **options)
    on_ratings = isotonic_regression(y, **options, num_levels=5, bounds=(0, 4))
    assert fit.converged
    assert_allclose(fit.value, on_ratings.value, rtol=1e-6)


def test_a_hopeless_fit_by_cuts_gives_up_with_a_true_gap():
    rng = np.random.default_rng(0)
    points = rng.random((300, 2))
    y = np.where(rng.random(300) < 0.3, rng.random(300), points.mean(axis=1)) * 1e6
    order = orders.from_points(points)
    with pytest.warns(RuntimeWarning, match="not certified optimal"):
        fit = isotonic_regression(y, order, loss=losses.tukey(3.0), max_cells=300 * 64)
    assert not fit.converged and 0 <= fit.lower_bound <= on_the_data(y, order, 3.0)
    upper, lower = orders.edges(order).T
    assert (fit.x[upper] >= fit.x[lower]).all()

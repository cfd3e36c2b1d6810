"""The front function: fits on a grid, arguments and bad input."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from isojax import isotonic_regression, local, losses, orders
from reference import (
    FORMULAS,
    KINDS,
    corrupted_line,
    feasible_levels,
    make_loss,
    objective,
    random_case,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "smoothness"),
    [("chain", name, 0.0) for name in FORMULAS]
    + [(kind, "cauchy", 0.0) for kind in KINDS[1:]]
    + [(kind, "tukey", 0.1) for kind in KINDS],
)
def test_grid_optimum_matches_brute_force(kind, name, smoothness):
    rng = np.random.default_rng(0)
    for trial in range(12):
        case = random_case(kind, 6, rng)
        y, w = rng.normal(size=6), rng.exponential(size=6) * (np.arange(6) != trial)
        shape, bounds = case.order.shape, (-1, 1) if trial % 2 else None
        fit = isotonic_regression(
            y.reshape(shape),
            case.order,
            loss=make_loss(name, 0.7),
            weights=w.reshape(shape),
            bounds=bounds,
            smoothness=smoothness,
            num_levels=5,
        )
        grid = np.linspace(*(bounds or (y[w > 0].min(), y[w > 0].max())), 5)
        points = np.r_[grid[feasible_levels(case, 6, 5)], [np.ravel(fit.x)]]
        values = objective(points, case, y, w, name, 0.7, smoothness)
        assert case.holds(fit.x)
        assert fit.converged
        assert fit.lower_bound <= values[:-1].min()
        assert_allclose([fit.value, fit.lower_bound, values[-1]], values[:-1].min(), rtol=1e-13)


def test_smoothness_matches_a_dense_dynamic_program():
    _, y = corrupted_line(40, 0.3, 0)
    grid, best = np.linspace(0, 1, 77), np.zeros(77)
    jump = np.where(grid[:, None] <= grid, 0.5 / 2 * (grid[:, None] - grid) ** 2, np.inf)
    for target in y:
        best = (best + jump).min(axis=1) + FORMULAS["cauchy"](grid - target, 0.05)
    fit = isotonic_regression(
        y,
        orders.chain(40, False),
        loss=losses.cauchy(0.05),
        bounds=(0, 1),
        smoothness=0.5,
        num_levels=77,
    )
    assert_allclose(fit.value, best.min(), rtol=1e-13)


def test_a_redundant_edge_is_penalized_and_a_duplicate_is_not():
    order = orders.from_edges(3, [(1, 0), (2, 1), (2, 0), (2, 0)])
    fit = isotonic_regression([0.0, 4.0, 8.0], order, smoothness=1.0, num_levels=9)
    assert_allclose([*fit.x, fit.value], [3, 4, 5, 12])


@pytest.mark.slow
@pytest.mark.parametrize("num_levels", [None, 46])
def test_ties_and_bounds_under_a_non_convex_loss(num_levels):
    options = {"loss": losses.truncated(1), "num_levels": num_levels}
    assert_allclose(
        isotonic_regression([0, 0, 9], orders.from_points([1, 1, 1]), **options).x, 0, atol=1e-15
    )
    fit = isotonic_regression([9, 9, 1], bounds=(0, 5), **options)
    assert_allclose([fit.value, fit.x[2]], 1)


def test_a_callable_loss_may_close_over_a_batched_value():
    _, y = corrupted_line(20, 0.3, 1)

    def fits(scale):
        own = isotonic_regression(
            y, loss=lambda x, y: optax.losses.huber_loss(x, y, delta=scale), num_levels=50
        )
        return own.value, isotonic_regression(y, loss=losses.huber(scale), num_levels=50).value

    assert_allclose(*jax.jit(jax.vmap(fits))(jnp.array([0.01, 0.3])))


@pytest.mark.slow
def test_an_infinite_loss_forbids_a_level_and_nan_is_an_error():
    def poisson(x, y):
        return x - y * jnp.log(x)

    assert_allclose(isotonic_regression([3, 1], loss=poisson, bounds=(0, 4), num_levels=5).x, 2)
    assert_allclose(isotonic_regression([3, 1], loss=poisson, bounds=(0, 4)).x, 2)
    for num_levels in (5, None):
        with pytest.raises(ValueError, match="loss is NaN"):
            isotonic_regression([3, 1], loss=poisson, bounds=(-4, 4), num_levels=num_levels)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_levels": 1},
        {"num_levels": 3},
        {"loss": losses.absolute()},
        {"loss": losses.cauchy(1)},
    ],
)
def test_nothing_or_one_point(options):
    for y in ([], [7]):
        fit = isotonic_regression(y, **options)
        assert (fit.x.tolist(), fit.value, fit.gap, fit.converged) == (y, 0, 0, True)


@pytest.mark.slow
@pytest.mark.parametrize("num_levels", [None, 9])
def test_bad_values_under_a_trace_spoil_only_their_own_fit(num_levels):
    def fit(y, w, scale):
        return isotonic_regression(y, weights=w, loss=losses.cauchy(scale), num_levels=num_levels)

    y, w, scale = np.tile([3.0, 2, 1], (5, 1)), np.ones((5, 3)), np.ones(5)
    y[1, 1], w[2, 1], w[3], scale[4] = np.nan, -1, 0, -1
    fits = jax.vmap(fit)(y, w, scale)
    assert_allclose(fits.x[0], 2)
    assert np.isnan(fits.x[1:]).all()
    assert fits.converged.tolist() == [True] + [False] * 4
    assert (fits.lower_bound[1:] == -np.inf).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "cauchy"}, "loss must be a callable"),
        ({"loss": losses.cauchy}, "loss must map"),
        ({"loss": lambda x, y: jnp.sum(x - y)}, "no sum or mean"),
        ({"num_levels": 0}, "num_levels must be"),
        ({"num_levels": 2.5}, "num_levels must be"),
        ({"num_levels": 10**9}, "Reduce num_levels"),
        ({"smoothness": -1}, "smoothness must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"loss": losses.cauchy(1), "max_cells": 3}, "max_cells must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        isotonic_regression([1.0, 2.0], **options)


def test_too_large_a_cut_is_refused():
    with pytest.raises(ValueError, match=r"limit is 30,000,000\. Reduce num_levels"):
        isotonic_regression(np.zeros((100, 100)), orders.grid((100, 100)), num_levels=1000)


def test_the_local_baseline_is_stationary_but_not_optimal():
    _, y = corrupted_line(200, 0.5, 0)
    order, loss = orders.chain(200, False), losses.cauchy(0.01)
    fit = local.majorize_minimize(y, order, loss=loss)
    residual, block = np.asarray(fit.x) - y, np.unique(fit.x, return_inverse=True)[1]
    assert_allclose(np.bincount(block, residual / (1 + (residual / 0.01) ** 2)), 0, atol=1e-11)
    assert fit.lower_bound == -np.inf
    assert fit.value > 1.001 * isotonic_regression(y, order, loss=loss, num_levels=1000).value


@pytest.mark.slow
@pytest.mark.parametrize("name", ["squared", "absolute", "huber"])
def test_a_far_target_outside_the_bounds_keeps_its_pull(name):
    y, loss = np.float32([1, 1e9, 0, 0]), make_loss(name, 1.0)
    fit = isotonic_regression(y, loss=loss, weights=[1, 3, 1, 1], bounds=(0, 1), num_levels=5)
    assert_allclose(fit.x, 1)


def test_a_penalty_with_no_edge_to_act_on_warns():
    with pytest.warns(UserWarning, match="smoothness has no effect"):
        fit = isotonic_regression([2, 0, 1], orders.unordered(3), smoothness=100, num_levels=3)
    assert fit.x.tolist() == [2, 0, 1]


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*still falls")
@pytest.mark.parametrize("num_levels", [100, None])
def test_a_default_range_that_misses_the_optimum_warns(num_levels):
    def log_rate(x, y):
        return jnp.exp(x) - y * x

    options = {"loss": log_rate, "num_levels": num_levels}
    with pytest.warns(RuntimeWarning, match="least y, but the loss still falls"):
        isotonic_regression([15, 22, 20, 24], **options)
    fit = isotonic_regression([5, 12, 10, 20], bounds=(0, None), **options)
    assert_allclose(fit.x, np.log([5, 11, 11, 20]), atol=0.11)
    if num_levels is None:
        # An optimum that is no further from the data than they are wide is found with no bounds.
        assert_allclose(isotonic_regression([5, 12, 10, 20], **options).x, fit.x)


@pytest.mark.slow
def test_a_few_points_take_no_more_memory_than_they_can_use():
    for options in ({}, {"smoothness": 1.0}):
        fit = functools.partial(
            isotonic_regression, loss=losses.cauchy(0.1), max_cells=2**29, **options
        )
        memory = jax.jit(fit).lower(np.zeros(10)).compile().memory_analysis()
        assert memory.temp_size_in_bytes < 200e6


def test_the_limits_on_a_grid_are_those_in_the_manual():
    def fit(n, num_levels):
        return jax.eval_shape(lambda y: isotonic_regression(y, num_levels=num_levels), np.zeros(n))

    assert fit(2**20, 2**13).x.shape == (2**20,)
    with pytest.raises(ValueError, match=f"limit is {2**33:,}"):
        fit(2**20, 2**13 + 1)
    with pytest.raises(ValueError, match=f"{2**31:,} levels, and the limit is {2**27:,}"):
        fit(4, 2**31)

"""Inputs whose rounding or clipping is apt to give a false certificate or derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import isotonic_regression, losses, orders, penalties
from isojax._src.engine.regression.certified import chain_search
from reference import FORMULAS

pytestmark = pytest.mark.slow


def test_a_flat_huber_block_has_the_derivative_of_its_least_optimum():
    def fit(y, scale):
        return isotonic_regression(y, loss=losses.huber(scale)).x

    in_y, in_scale = jax.jacfwd(fit, (0, 1))(jnp.array([5.0, 1]), 0.1)
    assert_allclose(in_y, [[0, 1], [0, 1]])
    assert_allclose(in_scale, [1, 1])

    for y, direction in np.random.default_rng(0).normal(size=(100, 2, 100)):
        difference = (fit(y + 1e-7 * direction, 0.1) - fit(y - 1e-7 * direction, 0.1)) / 2e-7
        assert_allclose(jax.jvp(fit, (y, 0.1), (direction, 0.0))[1], difference, atol=1e-5)


def test_a_huge_custom_loss():
    loss = losses.custom(lambda x, y: (x - y) ** 2 / 2, max_curvature=1, centered=True)
    fit = isotonic_regression(np.float32([1e15, 0, 0]), loss=loss)
    assert fit.converged
    assert fit.lower_bound <= 1e30 / 3
    assert_allclose(fit.value, 1e30 / 3, rtol=1e-4)


def test_a_block_mean_between_two_floats():
    y, weights = np.float32([[10000, 9999.99], [1, 0.09]])
    for loss in (losses.huber(1), losses.squared()):
        fit = isotonic_regression(y, loss=loss, weights=weights)
        assert 0 < fit.lower_bound <= 0.09 / 1.09 * float(y[0] - y[1]) ** 2 / 2


def test_smoothness_beside_a_far_outlier():
    y = [
        -2.0692811,
        -1.4159008,
        -0.7161508,
        5020807,
        0.34911346,
        0.60751593,
        0.62390554,
        0.74037397,
    ]
    weights = [
        4.233933,
        88.5214,
        0.54262215,
        0.0141801,
        0.116208665,
        0.38548985,
        43.579483,
        0.99392575,
    ]
    fit = isotonic_regression(
        np.float32(y), loss=losses.absolute(), weights=weights, smoothness=3.709731e-6
    )
    assert 71180 < fit.lower_bound <= 71195.54


def test_heavy_points_do_not_excuse_the_gap_of_light_ones(monkeypatch):
    # The chain search would find the optimum, and leave nothing to excuse.
    monkeypatch.setattr(chain_search, "MAX_ENTRIES", 0)
    y = [9917.846, 9926.423, 9967.167, 9967.777, 9971.636, 10005.23]
    y += [10007.524, 10009.989, 10039.636, 9956.597, 10099.926, 10164.352]
    weights = [
        0.836,
        0.0182,
        672000,
        0.000299,
        47000,
        5.01e-6,
        1.47,
        0.00645,
        4.54e-5,
        0.000231,
        0.000115,
        116,
    ]
    fit = isotonic_regression(
        np.float32(y), loss=losses.cauchy(0.05), weights=weights, max_cells=288
    )
    assert fit.lower_bound <= 4.285e-6
    # The starved search misses the optimum by a tenth, and must not call that rounding.
    assert 4.285e-6 < fit.value < 5e-6
    assert not fit.converged
    wide = isotonic_regression(np.float64(np.float32(y)), loss=losses.cauchy(0.05), weights=weights)
    assert wide.converged
    assert fit.lower_bound <= float(wide.value) <= 4.285e-6


def test_heavy_points_do_not_round_away_light_ones_under_smoothness():
    y = np.float32([-9.6853e-4, 0.020057, 0.036525, 0.056893, 0.072655, 0.096708, 0.115441, 1000])
    weights = np.float32([1023.2, 8.687e-4, 3.772e-4, 160.9, 1.15e-3, 525271, 6.66e-6, 1.2789e-3])
    fit = isotonic_regression(y, weights=weights, loss=losses.absolute(), smoothness=0.8)
    # The heavy points stay, and the light ones lie about evenly between them.
    x = np.float64([y[0], 0.0189, 0.0377, y[3], 0.0761, y[5], 0.0983, 0.0999])
    feasible = weights @ np.abs(x - y) + 0.4 * np.sum(np.diff(x) ** 2)
    assert float(fit.lower_bound) <= feasible
    assert fit.converged


def test_wide_cells_do_not_round_away_narrow_ones_under_smoothness():
    y = np.float32([201.536, 6.672e-6, 4.396e-6, -1.520e-5, 1.733e-6, 6.238e-6, 1000, -1.399e-7])
    scale, smoothness = 4.351e-7, 8.815e-4
    fit = isotonic_regression(y, loss=losses.welsch(scale), smoothness=smoothness)
    # Two points are followed, and the fit climbs evenly between them.
    x = np.interp(range(8), [2, 5], y[[2, 5]])
    feasible = -(scale**2) / 2 * np.expm1(-(((x - y) / scale) ** 2)).sum()
    feasible += smoothness / 2 * np.sum(np.diff(x) ** 2)
    assert float(fit.lower_bound) <= feasible
    assert fit.converged


def test_a_fit_lands_on_a_heavy_kink_and_not_one_float_from_it():
    y = np.float32([[0, -2125046272, 0, 0], [1, 5205508608, -3876309760, -2]])
    weights = np.float32([[1.5e-4, 0.04, 1.3e-6, 0.64], [1.1e-6, 0.0068, 10924, 0.43]])
    order = orders.grid(y.shape, (True, False))
    fit = isotonic_regression(y, order, loss=losses.absolute(), weights=weights, smoothness=1106)
    constant = np.sum(weights * np.abs(np.float64(y) - y[1, 2]))
    assert float(fit.lower_bound) <= constant
    assert float(fit.value) <= constant * (1 + 1e-4)
    assert fit.converged


def test_the_least_huber_optimum_is_not_a_float_below_a_heavy_point():
    # The floats are 1/256 apart here, and the first point leaves less room than that.
    y = np.float32([58846, 58847, 58848])
    fit = isotonic_regression(
        y, loss=losses.huber(1.3 / 256), weights=np.float32([1, 100, 1]), smoothness=0.005
    )
    assert fit.x[1] == y[1]


def test_a_smooth_huber_fit_follows_what_ends_its_flat_stretch():
    @jax.vmap
    def moved(y, low):
        def fit(shift):
            loss, bounds = losses.huber(0.004), (low + shift, None)
            return isotonic_regression(y + shift, loss=loss, smoothness=0.05, bounds=bounds).x

        return jax.jvp(fit, (jnp.float32(0),), (jnp.float32(1),))[1]

    # Any level between the two is optimal. The least is far nearer to zero than the search's start.
    small = np.random.default_rng(0).uniform(0, 0.01, 50)
    y = np.float32(np.c_[np.full(100, 3), np.r_[small, small - 1]])
    assert_allclose(moved(y, np.float32(np.r_[small - 1, small])), 1, rtol=1e-4)


def test_a_target_next_to_the_rounded_mean_of_an_earlier_cut():
    y = [56228566.63, -139031787.47, 0, -116493554.33, -2, -1, 2, 1]
    edges = [[7, 5], [6, 4], [0, 3], [7, 1], [0, 1], [2, 1], [6, 3], [6, 1], [6, 5], [7, 4]]
    fit = isotonic_regression(y, orders.from_edges(8, edges))
    assert (fit.x.tolist(), fit.lower_bound) == (y, 0)


@pytest.mark.parametrize("outlier", [-5e8, -5e10, -5e12])
def test_the_tilt_of_a_vast_cell_does_not_overturn_a_bound(outlier):
    y, low = np.float32([20, 40, outlier, 80, 100]), np.float32([-np.inf, 0, 0, 0, 0])
    penalty, loss = penalties.quadratic(np.float32([0, 3000, 400, 0])), losses.tukey(0.002)
    fit = isotonic_regression(y, loss=loss, penalty=penalty, bounds=(low, None))
    # The three entries that the penalty joins can follow only one target, and reject the other two.
    least = 2 * FORMULAS["tukey"](np.float64(1), 0.002)
    assert float(fit.lower_bound) <= least
    assert fit.converged
    assert_allclose(fit.value, least, rtol=1e-4)

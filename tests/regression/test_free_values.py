"""Values that the objective leaves open come from the points that the fit follows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from isojax import isotonic_regression, local, losses, orders
from reference import KINDS, random_case

pytestmark = pytest.mark.slow

Y = np.array([50.0, 1, 2, 3, -999, 4, 5, 6])


def own(x, y):
    return jnp.minimum((x - y) ** 2, 0.25) / 2


@pytest.mark.parametrize(
    "options",
    [
        {"loss": losses.tukey(0.5)},
        {"loss": losses.welsch(0.1)},
        {"loss": losses.truncated(0.5), "num_levels": 1050},
        {"loss": own, "num_levels": 1050},
        {"loss": losses.cauchy(0.5), "weights": abs(Y) < 9},
    ],
)
def test_a_rejected_point_at_an_end_follows_its_neighbour(options):
    expected = [1, 1, 2, 3, 3, 4, 5, 6]
    assert_allclose(isotonic_regression(Y, **options).x, expected, atol=1e-12)


def test_the_local_method_follows_the_same_rule():
    fit = local.majorize_minimize([50, 1, 2], loss=losses.tukey(0.5), weights=[0, 1, 1])
    assert_array_equal(fit.x, [1, 1, 2])


@pytest.mark.parametrize("kind", KINDS)
def test_the_rule_on_every_order(kind):
    rng = np.random.default_rng(0)
    for _ in range(20):
        case = random_case(kind, 12, rng)
        y, w = rng.permutation(12) * 1.0, np.r_[1, rng.random(11) < 0.6]
        shape = case.order.shape
        fit = isotonic_regression(
            y.reshape(shape), case.order, loss=losses.tukey(0.3), weights=w.reshape(shape)
        )
        x, above = np.ravel(fit.x), np.eye(12)
        above[tuple(case.constraints.T)] = 1
        above = np.linalg.matrix_power(above, 12) > 0
        followed = (w > 0) & (abs(x - y) < 0.3)
        below = np.where(above & followed, x, -np.inf).max(axis=1)
        # A value from above must also stay under the free values in between.
        upper = np.where(above.T & (below > -np.inf), below, np.inf).min(axis=1)
        expected = np.where(below > -np.inf, below, upper)
        assert case.holds(x)
        assert_array_equal(x[np.isfinite(expected)], expected[np.isfinite(expected)])
        assert np.isin(x, x[followed]).all()


def test_a_point_related_to_no_other_follows_the_least_with_its_derivative():
    def fit(y):
        order = orders.from_edges(4, [(1, 0), (2, 1)])
        return isotonic_regression(y, order, loss=losses.tukey(0.5), weights=[2, 1, 2, 0]).x

    y = jnp.array([1.0, -99, 2, 7])
    assert_array_equal(fit(y), [1, 1, 2, 1])
    assert_array_equal(jax.jacfwd(fit)(y), np.eye(4)[[0, 0, 2, 0]])


def test_rejected_points_stay_smooth_between_their_bounds():
    low, high = np.array([0.0, 0, 0, 0, 10]), np.array([10.0, 10, 0, 10, 10])
    order = orders.from_edges(5, [(1, 0), (3, 2), (4, 3)])
    options = {"loss": losses.tukey(1.0), "smoothness": 1.0, "bounds": (low, high)}
    fit = isotonic_regression([0, 0, 100, 100, 100], order, num_levels=21, **options)
    assert fit.x.tolist() == [0, 0, 0, 5, 10]


@pytest.mark.parametrize("loss", [losses.squared(), losses.huber(9.0), losses.expectile(0.5)])
def test_a_masked_entry_follows_its_neighbour_whatever_the_bounds(loss):
    y, high = np.array([np.nan, 2, 1, np.nan, 5, np.nan]), np.r_[[np.inf] * 5, 99]
    for bounds in (None, (None, high)):

        def fit(shift, bounds=bounds):
            return isotonic_regression(y + shift, loss=loss, weights=y > 0, bounds=bounds).x

        assert_allclose(jax.jvp(fit, (0.0,), (1.0,)), [[1.5, 1.5, 1.5, 1.5, 5, 5], [1] * 6])

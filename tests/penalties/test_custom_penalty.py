"""A user's own penalty on a grid, against brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import isotonic_regression, losses, orders, penalties
from reference import FORMULAS, feasible_levels, grid_points, random_case, slow

TABLE = np.linspace(-1, 1, 5)


def same_sign(upper, lower):
    return jnp.where(upper * lower >= 0, 0, jnp.inf)


def gentle(upper, lower):
    return jnp.where(jnp.abs(upper - lower) <= 0.5, 0, jnp.inf)


def looked_up(costs, upper, lower):
    return costs[tuple(jnp.round(2 * end + 2).astype(int) for end in (upper, lower))]


def random_submodular(rng):
    """Mixed differences that are not positive, within a band that may miss some levels."""
    mixed = rng.exponential(size=(5, 5)) * (rng.random((5, 5)) < 0.5)
    costs = rng.normal(size=(5, 1)) + rng.normal(size=5) - mixed.cumsum(0).cumsum(1) / 4
    first, last = np.sort(np.sort(rng.integers(-2, 7, (2, 5))), axis=0)
    is_allowed = (first[:, None] <= np.arange(5)) & (np.arange(5) <= last[:, None])
    is_allowed &= (rng.random((5, 1)) < 0.9) & (rng.random(5) < 0.9)
    return np.where(is_allowed | (rng.random() < 0.3), costs / 20, np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "ordered"),
    [("chain", False), ("lattice", False), ("forest", True), ("dag", True)],
)
def test_any_submodular_table_against_brute_force(kind, ordered):
    rng, feasible = np.random.default_rng(0), 0
    for _ in range(100):
        case, y = random_case(kind, 6, rng).for_penalty(ordered), rng.uniform(-1, 1, 6)
        costs, levels = random_submodular(rng), feasible_levels(case, 6, 5)
        values = FORMULAS["cauchy"](TABLE[levels] - y, 0.3).sum(axis=1)
        values += costs[levels[:, case.links[:, 0]], levels[:, case.links[:, 1]]].sum(axis=1)
        arguments = y.reshape(case.order.shape), case.order
        options = {
            "loss": losses.cauchy(0.3),
            "penalty": penalties.custom(jax.tree_util.Partial(looked_up, costs)),
            "ordered": ordered,
            "bounds": (-1, 1),
            "num_levels": 5,
        }
        if values.min() == np.inf:
            with pytest.raises(ValueError, match="no feasible point"):
                isotonic_regression(*arguments, **options)
            continue
        fit, feasible = isotonic_regression(*arguments, **options), feasible + 1
        assert fit.converged and case.holds(fit.x) and fit.lower_bound <= values.min()
        assert_allclose(fit.value, values.min(), rtol=1e-12)
    assert 50 < feasible < 100


@pytest.mark.slow
@pytest.mark.parametrize("function", [same_sign, gentle])
@pytest.mark.parametrize("kind", ["forest", "lattice"])
def test_constraints_with_bounds_for_each_entry(kind, function):
    rng = np.random.default_rng(1)
    for _ in range(20):
        case, y = random_case(kind, 6, rng).for_penalty(False), rng.uniform(-1, 1, 6)
        low, high = np.r_[-1, rng.choice([-1, -0.2], 5)], np.r_[1, rng.choice([0.3, 1], 5)]
        x, shape = grid_points(case, low, high, 5), case.order.shape
        forbidden = function(x[:, case.links[:, 0]], x[:, case.links[:, 1]]).sum(axis=1)
        fit = isotonic_regression(
            y.reshape(shape),
            case.order,
            penalty=penalties.custom(function),
            ordered=False,
            bounds=(low.reshape(shape), high.reshape(shape)),
            num_levels=5,
        )
        assert_allclose(fit.value, (((x - y) ** 2).sum(axis=1) / 2 + forbidden).min(), rtol=1e-12)


def truncated(upper, lower):
    return jnp.minimum(jnp.abs(upper - lower), 1)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (truncated, {"num_levels": 9}, "not submodular on the grid.*near a = "),
        slow(lambda a, b: jnp.where(a == b, jnp.inf, 0), {"num_levels": 9}, "not submodular"),
        slow(lambda a, b: jnp.log(a - b), {"num_levels": 9}, r"penalty is -inf at \(0, 0\)"),
        (gentle, {}, "Pass num_levels"),
        (gentle, {"num_levels": 5000}, "Reduce num_levels"),
        (lambda a, b: (a - b).sum(), {"num_levels": 9}, "one real number for each edge"),
    ],
)
def test_a_function_that_cannot_serve_is_an_error(function, options, message):
    penalty = penalties.custom(function)
    with pytest.raises(ValueError, match=message):
        isotonic_regression([0.0, 4.0, 1.0], penalty=penalty, ordered=False, **options)


@pytest.mark.slow
def test_under_a_trace_it_spoils_the_fit():
    def fit(y):
        penalty = penalties.custom(truncated)
        return isotonic_regression(y, penalty=penalty, ordered=False, num_levels=5)

    # Within a range of 1, the truncation never shows.
    fits = jax.vmap(fit)(jnp.array([[0.0, 4.0], [0.0, 1.0]]))
    assert_allclose(fits.x, [[np.nan, np.nan], [0.5, 0.5]])
    assert fits.converged.tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_does_not_refute_a_convex_function(dtype):
    y = (1000 + np.random.default_rng(2).random((3, 4))).astype(dtype)
    options = {"order": orders.grid((3, 4)), "ordered": False, "num_levels": 50}
    own = penalties.custom(lambda upper, lower: 0.1 * jnp.abs(upper - lower))
    fits = [isotonic_regression(y, penalty=p, **options) for p in (own, penalties.absolute(0.1))]
    assert_allclose(fits[0].value, fits[1].value, rtol=1e-5)


@pytest.mark.slow
def test_a_penalty_that_pushes_beyond_the_data_needs_bounds():
    y, rising = [0.0, 3, 3, 3], penalties.custom(lambda a, b: jnp.where(a - b >= 0.99, 0, jnp.inf))
    with pytest.raises(ValueError, match="Pass bounds"):
        isotonic_regression(y, penalty=rising, num_levels=4)
    assert not jax.jit(lambda: isotonic_regression(y, penalty=rising, num_levels=4))().converged
    fit = isotonic_regression(y, penalty=rising, num_levels=5, bounds=(0, 4))
    assert fit.converged and fit.x.tolist() == [0, 2, 3, 4]

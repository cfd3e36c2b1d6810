"""`minimize` with `max_curvature`: the continuous optimum of a black box."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import isojax
from experiments._support import data
from isojax import isotonic_regression, losses, minimize_quadratic, orders
from isojax._src.engine.submodular import knots
from reference import corrupted_line, local_minimum, random_case

pytestmark = pytest.mark.slow

# These tests are of the method for a black box. Sums of terms have tests of their own.
minimize = functools.partial(isojax.minimize, method="frank_wolfe")


def smoothed(x, y):
    return losses.cauchy(0.1)(x, y).mean() + 0.01 * (jnp.diff(x) ** 2).sum()


def test_it_agrees_with_regression_and_notices_a_false_promise():
    order, rows = (
        orders.chain(25, False),
        np.array([corrupted_line(25, 0.25, seed)[1] for seed in range(3)]),
    )
    solve = jax.jit(
        jax.vmap(lambda y, bound: minimize(smoothed, order, args=(y,), max_curvature=bound))
    )
    fits = solve(rows, np.array([0.08, 0.08, 0.07]))
    for row in (0, 1):
        exact = isotonic_regression(
            rows[row],
            order,
            loss=losses.cauchy(0.1),
            weights=1 / 25,
            smoothness=0.02,
            bounds=(0, 1),
        )
        assert fits.converged[row]
        assert fits.lower_bound[row] <= exact.value
        assert_allclose(fits.value[row], exact.value, rtol=1e-6)
    assert (fits.lower_bound[2], fits.converged[2]) == (-np.inf, False)


def families(x, y, mix, xp=jnp):
    """Wells, a concave function of a positive sum, and convex functions of differences."""
    x = x.ravel()
    return (
        -xp.cos(9 * (x - y)).sum() / 81
        + xp.sqrt(0.1 + mix @ x) / 9
        + xp.cosh(xp.diff(x)).sum() / 20
    )


@pytest.mark.parametrize(("kind", "max_steps"), [("chain", 1000), ("tied", 2), ("forest", 1000)])
def test_the_bound_lies_below_many_local_minima(kind, max_steps):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        case, args = random_case(kind, 6, rng), tuple(rng.random((2, 6)))
        fit = minimize(
            families, case.order, args=args, max_curvature=np.full(6, 1.16), max_steps=max_steps
        )
        value = functools.partial(families, y=args[0], mix=args[1], xp=np)
        least = min(
            value(local_minimum(case, start, value, (0, 1))) for start in rng.random((20, 6))
        )
        assert case.holds(fit.x)
        assert -np.inf < fit.lower_bound <= least
        assert max_steps == 2 or (fit.converged and fit.value <= least + 1e-6 * abs(least))


def quadratic(x, A, c):
    return x @ A @ x / 2 + c @ x


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_quadratics_match_their_relaxation(dtype):
    rng = np.random.default_rng(0)
    for _ in range(6):
        couplings = np.triu(rng.random((5, 5)), 1)
        A = np.diag(rng.normal(2, 2, 5)) - couplings - couplings.T
        A, c = A.astype(dtype), (-A @ rng.random(5)).astype(dtype)
        fit = minimize(quadratic, orders.unordered(5), args=(A, c), max_curvature=np.diag(A))
        relaxed = minimize_quadratic(A.astype(float), c.astype(float), relaxation="full")
        assert fit.converged
        assert float(fit.lower_bound) <= relaxed.value
        assert_allclose(fit.value, relaxed.value, rtol=1e-6 if dtype == np.float64 else 3e-4)


@pytest.mark.parametrize("method", ["frank_wolfe", "auto"])
def test_rounding_far_from_the_optimum_does_not_end_the_search(method):
    minimize = functools.partial(isojax.minimize, method=method)

    def steep(x):
        return 1e4 * x[0] + (x[1] - 0.3) ** 2 + 0.001

    fit = minimize(steep, orders.unordered(2), bounds=np.float32([0, 1]), max_curvature=2.0)
    assert fit.converged
    assert 0.001 * (1 - 2e-4) <= fit.lower_bound <= 0.001
    # Where the windows cannot narrow, as every point of the diagonal is optimal, it does.
    fit = minimize(lambda x: x[1] - x[0], orders.chain(2), max_curvature=0.0)
    assert fit.converged
    assert fit.value == 0


def test_the_rounding_of_many_tilts_leaves_the_optimum_in_the_windows():
    # A tilted problem is then solved exactly, and its gap is all rounding.
    order, y = orders.chain(100, False), data.observations(100, 0.25, 0.03, 0, 1)[0]
    fit = minimize(smoothed, order, args=(np.asarray(y),), max_curvature=0.05, tol=0.02)
    exact = isotonic_regression(
        y, order, loss=losses.cauchy(0.1), weights=0.01, smoothness=0.02, bounds=(0, 1)
    )
    assert fit.converged
    assert fit.lower_bound <= exact.value


def steps_squared(x):
    return (jnp.diff(x) ** 2).sum()


def test_a_true_curvature_is_believed_and_a_false_one_is_named():
    solve = functools.partial(minimize, steps_squared, orders.chain(8))
    for bounds in np.float32([[100, 101], [0, 1]]):
        for curvature in (4.004, 8.0):
            fit = solve(bounds=bounds, max_curvature=curvature)
            assert fit.converged
            assert -1e-4 <= fit.lower_bound <= fit.value == 0
        with pytest.warns(RuntimeWarning, match="curves more than max_curvature"):
            assert solve(bounds=bounds, max_curvature=3.0).lower_bound == -np.inf


def test_terms_that_cancel_inside_the_function_refute_nothing():
    def cancelling(x, y):
        return (x * x - 2 * x * y + y * y).sum()

    y = np.float32([0.2, 0.7])
    with pytest.warns(RuntimeWarning, match="rounding of fun in float32"):
        fit = minimize(cancelling, orders.chain(2), args=(y + 1e-3,), max_curvature=2.0, tol=0)
    assert -1e-4 < fit.lower_bound <= 0


def test_a_perfect_fit_converges_at_the_spacing_of_the_floats():
    y = np.array([0.2, 0.7])
    fit = minimize(lambda x: ((x - y) ** 2).sum(), orders.chain(2), max_curvature=2.0)
    assert fit.converged
    assert fit.lower_bound <= 0
    assert_allclose(fit.x, y, atol=1e-15)


def wells_on_a_slope(x, y, mix):
    return jnp.log1p(100 * (x - y) ** 2).sum() / 2 + 20 * jnp.sqrt(1 + mix @ x)


def test_a_search_that_runs_out_of_cells_converges_with_more():
    args = tuple(np.random.default_rng(0).random((2, 30)))
    solve = functools.partial(
        minimize, wells_on_a_slope, orders.unordered(30), args=args, max_curvature=100.0
    )
    with pytest.warns(RuntimeWarning, match="ran out of cells. Raise max_cells"):
        short = solve()
    ample = solve(max_cells=30 * 4096)
    assert ample.converged
    assert short.lower_bound <= ample.lower_bound <= short.value


def squares(x, y):
    return ((x - y) ** 2).sum()


def test_few_distinct_bounds_make_few_levels(monkeypatch):
    monkeypatch.setattr(knots, "_MAX_KNOTS", 2000)
    y, high = np.linspace(0, 1, 40), np.where(np.arange(40) < 20, 0.3, 0.9)
    fit = minimize(squares, orders.chain(40), args=(y,), bounds=(0, high), max_curvature=2.0)
    assert fit.converged and fit.lower_bound <= squares(np.minimum(y, high), y)
    assert_allclose(fit.x, np.minimum(y, high), atol=1e-8)
    with pytest.raises(ValueError, match="each distinct bound is a level"):
        minimize(squares, orders.chain(40), args=(y,), bounds=(y - 1, y + 1), max_curvature=2.0)


def test_a_cut_past_the_limit_is_refused():
    # Each of 150 points lies below each of 150 others.
    t = np.linspace(0, 1, 150)
    order = orders.from_points(np.r_[np.c_[t, -t], np.c_[t, -t] + 2])
    with pytest.raises(ValueError, match="arcs, and the limit is"):
        minimize(squares, order, args=(np.zeros(300),), max_curvature=2.0, num_levels=2000)

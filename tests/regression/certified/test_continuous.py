"""Fits without a grid: the certificate is sound and tight, whatever the units."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import harsh
from isojax import isotonic_regression, losses, orders
from isojax._src.engine.regression.certified import chain_search
from isojax.separable import choose_levels
from reference import (
    FORMULAS,
    KINDS,
    convex_minimum,
    corrupted_line,
    local_minimum,
    make_loss,
    objective,
    random_case,
    slow,
)


def fit_flat(case, y, w, loss, **options):
    shape = case.order.shape
    return isotonic_regression(
        y.reshape(shape), case.order, loss=loss, weights=w.reshape(shape), **options
    )


def check_certificate(kind, name, dtype, smoothness, seed):
    """Compares with feasible points from a fine grid and from local starts, in units of 1."""
    rng = np.random.default_rng(seed)
    case, unit = random_case(kind, 12, rng), 2.0 ** rng.choice([-30, 0, 30])
    y = np.round(rng.normal(size=12), rng.choice([0, 1, 9])).astype(dtype)
    w = rng.choice([0, 1, 1, 1, 0.1, 7], 12).astype(dtype) + (np.arange(12) == 0)
    scale = rng.choice([0.03125, 0.25, 0.875])
    bounds = (-0.5, 1.0) if rng.random() < 0.3 else (float(y.min()), float(y.max()))
    degree = 1 if name in ("absolute", "quantile") else 2
    fit = fit_flat(
        case,
        y * dtype(unit),
        w,
        make_loss(name, scale if name == "quantile" else scale * unit),
        bounds=(bounds[0] * unit, bounds[1] * unit),
        smoothness=smoothness * unit ** (degree - 2),
    )
    x = np.ravel(fit.x).astype(float) / unit
    value, bound = float(fit.value) / unit**degree, float(fit.lower_bound) / unit**degree
    total = functools.partial(
        objective, case=case, y=y, weights=w, name=name, parameter=scale, smoothness=smoothness
    )

    grid = np.linspace(*bounds, 2001 if kind in KINDS[:3] else 201)
    costs = w[:, None] * FORMULAS[name](grid - y[:, None], scale)
    starts = [x, grid[np.ravel(choose_levels(costs.reshape(*case.order.shape, -1), case.order))]]
    starts += list(rng.uniform(*bounds, (3, 12)))
    best = min(
        total(point)
        for point in starts[:2] + [local_minimum(case, s, total, bounds) for s in starts]
    )
    assert fit.x.dtype == dtype
    assert case.holds(x)
    assert bounds[0] <= x.min() <= x.max() <= bounds[1]
    assert_allclose(value, total(x), rtol=100 * np.finfo(dtype).eps, atol=1e-16)
    assert fit.converged
    assert bound <= best
    assert value - bound <= (1e-6 if dtype == np.float64 else 1e-4) * value + 1e-20


@pytest.mark.parametrize(
    ("kind", "name", "dtype", "smoothness"),
    [
        ("chain", "cauchy", np.float64, 0),
        slow("chain", "truncated", np.float32, 0),
        slow("chain", "cauchy", np.float64, 0.5),
        slow("tied", "welsch", np.float64, 0),
        ("forest", "tukey", np.float64, 0),
        ("dag", "cauchy", np.float64, 0),
        slow("lattice", "truncated", np.float64, 0),
        slow("forest", "cauchy", np.float32, 0),
        slow("dag", "tukey", np.float32, 0),
        slow("tied", "absolute", np.float64, 2),
        slow("forest", "cauchy", np.float64, 0.1),
    ],
)
def test_the_bound_is_sound_and_tight(kind, name, dtype, smoothness):
    for seed in range(40 if kind == "chain" and not smoothness else 12):
        check_certificate(kind, name, dtype, smoothness, seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "dtype"),
    [
        ("chain", "cauchy", np.float64),
        ("chain", "truncated", np.float32),
        ("tied", "welsch", np.float64),
    ],
)
def test_so_is_that_of_the_general_search_on_a_plain_chain(kind, name, dtype, monkeypatch):
    monkeypatch.setattr(chain_search, "MAX_ENTRIES", 0)
    for seed in range(40 if kind == "chain" else 12):
        check_certificate(kind, name, dtype, 0, seed)


CONVEX_COSTS = {
    "squared": lambda r: cp.square(r) / 2,
    "absolute": cp.abs,
    "quantile": lambda r: cp.maximum(-0.3 * r, 0.7 * r),
    "huber": lambda r: cp.huber(r, 0.3) / 2,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "smoothness"),
    [(kind, name, 0) for kind in KINDS for name in ("quantile", "huber")]
    + [
        ("tied", "squared", 0),
        ("dag", "absolute", 0),
        ("chain", "squared", 1e4),
        ("lattice", "huber", 3),
    ],
)
def test_convex_losses_match_a_convex_program(kind, name, smoothness):
    rng = np.random.default_rng(0)
    for _ in range(3):
        case = random_case(kind, 60, rng)
        y, w = np.linspace(0, 2, 60) + rng.standard_t(2, 60), rng.integers(0, 4, 60)

        def cost(x, y=y, w=w, links=case.links):
            return w @ CONVEX_COSTS[name](x - y) + smoothness / 2 * cp.sum_squares(
                x[links[:, 0]] - x[links[:, 1]]
            )

        fit = fit_flat(case, y, w, make_loss(name, 0.3), smoothness=smoothness)
        assert case.holds(fit.x)
        assert fit.converged
        assert_allclose([fit.value, fit.lower_bound], convex_minimum(case, 60, cost)[1], rtol=1e-9)


def test_medians_and_quantiles_are_exact_and_least():
    assert_array_equal(
        isotonic_regression([1, 9, 2], loss=losses.absolute(), weights=[1, 2, 1]).x, [1, 9, 9]
    )
    y = np.arange(10, 0, -1) / 7
    for weight in (1, 0.1, 1 / 3):
        for level in range(1, 10):
            fit = isotonic_regression(y, loss=losses.quantile(level / 10), weights=weight)
            assert_array_equal(fit.x, level / 7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["squared", "absolute", "huber", "cauchy"])
def test_units_do_not_matter(name):
    _, y = corrupted_line(200, 0.4, 0)
    order = orders.chain(200, False)
    expected = isotonic_regression(y, order, loss=make_loss(name, 0.02)).x
    for factor, shift in ((1e-9, 0), (1e9, 0), (1e-150, 0), (1, 1e9)):
        fit = isotonic_regression(y * factor + shift, order, loss=make_loss(name, 0.02 * factor))
        assert fit.converged
        assert_allclose((fit.x - shift) / factor, expected, atol=1e-12 + 1e-15 * shift, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["huber", "cauchy"])
def test_a_huge_outlier_is_as_harmless_as_a_moderate_one(name, dtype):
    _, y = corrupted_line(200, 0.1, 1)
    for place, sign in ((100, 1), (100, -1), (0, 1), (199, -1)):
        fits = [
            isotonic_regression(
                np.where(np.arange(200) == place, sign * size, y).astype(dtype),
                orders.chain(200, False),
                loss=make_loss(name, 0.05),
            )
            for size in (1e4, 1e12)
        ]
        assert fits[1].converged
        assert_allclose(*(np.delete(fit.x, place) for fit in fits), atol=1e-5)


@pytest.mark.slow
def test_float32_is_sound_on_a_long_chain():
    y, order, loss = (
        np.float32(corrupted_line(100_000, 0.5, 0)[1]),
        orders.chain(100_000, False),
        losses.cauchy(0.01),
    )
    single, double = (
        isotonic_regression(y.astype(t), order, loss=loss) for t in (np.float32, np.float64)
    )
    assert single.converged
    assert double.converged
    assert float(single.lower_bound) <= double.lower_bound
    assert single.gap <= 1e-4 * single.value


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cauchy", "truncated"])
def test_tied_optima_converge(name):
    """Each pair conflicts, and following either point is equally good."""
    y = np.arange(200.0) + np.tile([1, -1], 100)
    fit = isotonic_regression(y, loss=make_loss(name, 0.01))
    least = FORMULAS[name](np.linspace(0, 1e-3, 10_001) - [[0], [1]], 0.01).sum(axis=0).min()
    assert fit.converged
    assert fit.lower_bound <= 100 * least
    assert_allclose(fit.value, 100 * least, rtol=1e-9)


@pytest.mark.slow
def test_a_component_of_no_weight_converges_with_smoothness():
    order, y = orders.from_edges(12, [(1, 0), (3, 2), (4, 2)]), np.eye(12)[1]
    weights = np.arange(12) < 2
    fit = isotonic_regression(y, order, loss=losses.cauchy(1e6), weights=weights, smoothness=1.0)
    assert fit.converged
    assert_allclose(fit.x[:2], [1 / 3, 2 / 3])


@pytest.mark.slow
def test_a_fit_pinned_to_a_bound_gets_a_tight_gap():
    y = np.append(np.linspace(0.9, 0.1, 11), -0.01)
    fit = isotonic_regression(
        y, loss=losses.cauchy(0.25), weights=np.append(np.ones(11), 900), bounds=(0, 1)
    )
    assert_array_equal(fit.x, 0)
    assert fit.gap <= 1e-6 * fit.value


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "dag"])
def test_each_round_cuts_the_gap_about_sixteenfold(kind):
    """Also where windows meet at a level, as most do among many small blocks."""
    points = np.random.default_rng(0).random((250, 2))
    y = points.mean(axis=1) + 0.05 * np.random.default_rng(1).normal(size=250)
    order = orders.from_points(points) if kind == "dag" else None
    y = y if order else y[np.argsort(points.mean(axis=1))]
    fit = isotonic_regression(y, order, loss=losses.cauchy(0.05), tol=16.0**-10)
    assert fit.converged
    # Two rounds reach the scale.
    assert fit.num_steps <= 2 + 10


@pytest.mark.slow
def test_ordered_data_are_returned_as_they_are():
    y = np.linspace(-1, 1, 200) ** 3
    fit = isotonic_regression(y, loss=losses.cauchy(0.01))
    assert_array_equal(fit.x, y)
    assert fit.converged


@pytest.mark.slow
def test_an_exhausted_budget_gives_a_true_gap():
    y, order, loss = corrupted_line(200, 0.5, 0)[1], orders.chain(200, False), losses.cauchy(0.001)
    short, full = (
        isotonic_regression(y, order, loss=loss, max_cells=cells) for cells in (3200, None)
    )
    assert full.converged
    assert not short.converged
    assert short.lower_bound <= full.lower_bound <= short.value
    assert (np.diff(short.x) <= 0).all()


@pytest.mark.slow
def test_a_missing_value_spoils_the_derivative():
    gradient = jax.grad(lambda y: isotonic_regression(y, loss=losses.huber(1.0)).x.sum())
    assert np.isnan(jax.jit(gradient)(jnp.array([3, np.nan, 1]))).all()


@pytest.mark.slow
def test_a_callable_is_proven_with_or_without_its_curvature():
    def own(x, y):
        return 0.01**2 / 2 * jnp.log1p(((x - y) / 0.01) ** 2)

    y, order = corrupted_line(200, 0.5, 2)[1], orders.chain(200, False)
    known, plain, promised = (
        isotonic_regression(y, order, loss=loss)
        for loss in (losses.cauchy(0.01), own, losses.custom(own, max_curvature=1, centered=True))
    )
    assert_allclose([plain.x, promised.x], [known.x] * 2, atol=1e-9)
    assert plain.converged and promised.converged
    assert max(plain.lower_bound, promised.lower_bound) <= known.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "smoothness"),
    [
        ("chain", "squared", None),
        ("dag", "huber", None),
        ("tied", "cauchy", None),
        ("chain", "welsch", 0.3),
    ],
)
def test_implicit_derivatives_match_finite_differences(kind, name, smoothness):
    rng = np.random.default_rng(3)
    order = random_case(kind, 12, rng).order

    @jax.jit
    def fit(y, w, scale, high, penalty):
        result = isotonic_regression(
            y,
            order,
            loss=make_loss(name, scale),
            weights=w,
            bounds=(None, high),
            smoothness=0 if penalty is None else penalty,
            tol=1e-10,
        )
        return result.x, result.value

    arguments = (
        np.linspace(-1, 1, 12) + 0.4 * rng.normal(size=12),
        rng.uniform(0.5, 2, 12),
        0.9,
        0.4,
        smoothness,
    )
    check_grads(fit, arguments, order=1, modes=["rev"], eps=1e-5)


@pytest.mark.parametrize("options", [{"loss": losses.absolute()}, {"num_levels": 5}])
def test_a_missing_derivative_is_an_error(options):
    with pytest.raises(TypeError, match="derivative"):
        jax.grad(lambda y: isotonic_regression(y, **options).x.sum())(jnp.array([2.0, 1.0]))


@pytest.mark.slow
def test_a_perfect_fit_of_a_custom_loss_converges():
    y = np.float32([-0.208, 23.451, 48.369, 72.984, 98.222, 121.785, 146.045, 171.236])
    loss = losses.custom(lambda x, y: (x - y) ** 2 / 2, max_curvature=1, centered=True)
    fit = isotonic_regression(y, loss=loss)
    assert fit.converged
    assert fit.lower_bound == fit.value == 0


@pytest.mark.slow
def test_a_block_on_the_concave_part_of_its_loss_reaches_its_bound():
    setting = harsh.Setting("chain", "cauchy", "float64", "quadratic", boxed=True)
    assert harsh.check_derivatives(setting, 2077209337, 100) > 0.85

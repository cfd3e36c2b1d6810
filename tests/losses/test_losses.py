import decimal

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from isojax import isotonic_regression, losses, project
from reference import FORMULAS, convex_minimum, make_loss, random_case


@pytest.mark.parametrize("name", FORMULAS)
def test_value_and_gradient_follow_the_formula(name):
    r, loss, formula = np.linspace(-3, 3, 200), make_loss(name, 0.3), FORMULAS[name]
    np.testing.assert_allclose(loss(r + 1, 1), formula(r, 0.3), rtol=1e-12)
    difference = (formula(r + 1e-6, 0.3) - formula(r - 1e-6, 0.3)) / 2e-6
    np.testing.assert_allclose(jax.vmap(jax.grad(loss))(r, 0 * r), difference, atol=1e-8)
    np.testing.assert_allclose(loss.slope(r), difference, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2_000, 20_000])
def test_cauchy_is_right_to_rounding_at_every_magnitude(size):
    r = np.logspace(-100, 150, size)
    np.testing.assert_allclose(losses.cauchy(1.0)(r, 0), np.log1p(r * r) / 2, rtol=1e-15)
    np.testing.assert_allclose(
        losses.cauchy(1.0)(np.float32(1e30), np.float32(0)), np.log(1e30), rtol=1e-6
    )


def test_jit_can_tell_every_loss_apart():
    structures = [jax.tree.structure(make_loss(name, 0.5)) for name in FORMULAS]
    assert [structures.count(structure) for structure in structures] == [1] * len(structures)


def test_integers_do_not_wrap():
    assert losses.absolute()(np.uint8(1), np.uint8(3)) == 2


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, [1, -2], "auto"])
def test_bad_parameters_are_refused(bad):
    with pytest.raises(ValueError, match="scale must"):
        losses.cauchy(bad)
    with pytest.raises(ValueError, match="level must"):
        losses.quantile(bad)


def test_the_deviances_are_right_to_rounding():
    y = np.array([0, 0.3, 1])[:, None]
    p = np.r_[1e-30, 0.01, 0.2, 0.3 + 1e-9, 0.44, 0.9, 1 - 1e-12][None]

    def exact(p, y, *others):
        p, y = decimal.Decimal(p), decimal.Decimal(y)
        p, y = (1 - p, 1 - y) if others else (p, y)
        return float(p - y - (y * (p / y).ln() if y else 0))

    with decimal.localcontext(prec=60):
        counts, rest = np.vectorize(exact)(p, y), np.vectorize(exact)(p, y, True)
    np.testing.assert_allclose(losses.poisson()(p, y), counts, rtol=4e-15)
    np.testing.assert_allclose(losses.bernoulli()(p, y), counts + rest, rtol=4e-15)
    assert losses.poisson()(0.0, 1.0) == losses.bernoulli()(1.0, 0.0) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("name", ["poisson", "bernoulli"])
def test_counts_and_outcomes_fit_as_least_squares_does(name):
    y, loss = (
        np.random.default_rng(0).random(40) < np.linspace(-0.2, 1.2, 40),
        getattr(losses, name)(),
    )
    fit = isotonic_regression(y, loss=loss)
    np.testing.assert_allclose(fit.x, optimize.isotonic_regression(y).x)
    assert fit.converged
    assert 0 <= fit.gap < 1e-12
    assert np.isfinite(jax.grad(lambda y: isotonic_regression(y, loss=loss).x[20])(1.0 * y)).all()
    with pytest.raises(ValueError, match=rf"for the {name} loss, but y\[1\] is -1"):
        isotonic_regression([1, -1], loss=loss)
    assert np.isnan(
        jax.jit(lambda y: isotonic_regression(y, loss=loss).x)(np.array([1, -1.0]))
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "cost", "smoothness"),
    [
        (
            losses.expectile(0.8),
            lambda x, y: 0.8 * cp.pos(y - x) ** 2 + 0.2 * cp.pos(x - y) ** 2,
            0,
        ),
        (
            losses.custom(lambda x, y: jnp.abs(x - y) ** 1.5, convex=True),
            lambda x, y: cp.abs(x - y) ** 1.5,
            0,
        ),
        (
            losses.custom(lambda x, y: jnp.abs(x + y + 9), convex=True),
            lambda x, y: cp.abs(x + y + 9),
            0,
        ),
        (losses.poisson(), lambda x, y: cp.kl_div(y, x), 2.0),
    ],
)
def test_other_convex_losses_match_a_convex_program(loss, cost, smoothness):
    rng = np.random.default_rng(1)
    case, y = random_case("chain", 30, rng), rng.poisson(np.arange(30) / 8) * 1.0
    fit = isotonic_regression(y, loss=loss, smoothness=smoothness)
    least = convex_minimum(
        case, 30, lambda x: cp.sum(cost(x, y)) + smoothness / 2 * cp.sum_squares(cp.diff(x))
    )[1]
    assert fit.converged
    np.testing.assert_allclose([fit.value, fit.lower_bound], least, rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["squared", "huber", "tukey"])
def test_an_entry_of_no_weight_may_be_nan(name):
    def total(y, w):
        fit = isotonic_regression(y, loss=make_loss(name, 9.0), weights=w)
        return fit.x.sum() + fit.value + project(y, weights=w).sum()

    y, w = np.array([[3, np.nan, 1, 5], [1, 0, 1, 1]])
    np.testing.assert_allclose(total(y, w), total(np.nan_to_num(y, nan=77), w))
    assert np.isfinite(jax.jit(jax.grad(total, (0, 1)))(y, w)).all()
    with pytest.raises(ValueError, match=r"y\[1\] is nan"):
        total(y, w + 1)

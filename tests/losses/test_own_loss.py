"""A user's own loss: its proof, its promises, its parameters for each entry and its derivatives."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy import special, stats
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import harsh_losses
from isojax import fit_curve, isotonic_regression, losses, minimize, orders, penalties
from isojax.sklearn import IsotonicRegressor
from reference import FORMULAS, corrupted_line, counting_compilations, random_case, slow

S = 0.03
Y = corrupted_line(100, 0.4, 0)[1][::-1].copy()
LOSSES = {
    "student": lambda x, y: -stats.t.logpdf(y, 3.0, x, S),
    "barron": lambda x, y: 3 * (1 - (((x - y) / S) ** 2 / 3 + 1) ** -0.5),
    "mixture": lambda x, y: -jnp.logaddexp(*(stats.norm.logpdf(y, x, s) for s in (S, 10 * S))),
    "capped": lambda x, y: jnp.minimum(jnp.abs(x - y) / S, 3.0),
    "huber": lambda x, y: jnp.where(abs(x - y) <= S, (x - y) ** 2 / 2, S * (abs(x - y) - S / 2)),
    "shifted": lambda x, y: jnp.log1p(((x - y - 0.5) / S) ** 2),
}


def dense_minimum(loss, y, *args, low=-0.1, high=1.6):
    levels = np.sort(np.r_[np.linspace(low, high, 20_001), y.clip(low, high)])
    costs = np.asarray(loss(*np.broadcast_arrays(levels, *(v[:, None] for v in (y, *args)))))
    best = np.zeros(len(levels))
    for row in costs:
        best = np.minimum.accumulate(best + row)
    return best[-1]


def assert_optimal(fit, dense):
    assert fit.converged and fit.lower_bound <= dense
    assert_allclose(fit.value, dense, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_a_plain_function_is_certified_with_no_bounds(name):
    assert_optimal(isotonic_regression(Y, loss=LOSSES[name]), dense_minimum(LOSSES[name], Y))


@pytest.mark.slow
def test_logaddexp_of_python_numbers_is_certified():
    def loss(x, y):
        return (x - y) ** 2 + 0.1 * jnp.logaddexp(jnp.where(x > y + 0.2, 1.0, 2.0), 0.0)

    y = np.random.default_rng(0).random(10)
    fit, dense = isotonic_regression(y, loss=loss, bounds=(-0.1, 1.6)), dense_minimum(loss, y)
    # An optimum lies at a jump, which the dense levels miss.
    assert fit.converged and fit.lower_bound <= fit.value <= dense


def censored(x, y, is_censored, sigma):
    return -jnp.where(is_censored, stats.norm.logsf(y, x, sigma), stats.norm.logpdf(y, x, sigma))


@pytest.mark.slow
def test_censored_data_with_noise_that_varies():
    y, args = np.minimum(Y, 0.7), (Y > 0.7, np.linspace(0.05, 0.2, len(Y)))
    fit = isotonic_regression(y, loss=censored, loss_args=args, bounds=(0, 1))
    assert_optimal(fit, dense_minimum(censored, y, *args, low=0, high=1))
    # The likelihood of a censored point rises for ever.
    with pytest.warns(RuntimeWarning, match="Pass bounds"):
        assert isotonic_regression(y, loss=censored, loss_args=args).lower_bound == -np.inf


TREES = {
    "pole": ("add", 0, ("pole", 1, ("residual", 0)), ("cauchy", 0, ("shifted", 2))),
    "jump": ("jump", 3, ("shifted", 0)),
    "barrier": ("barrier", 1, ("residual", 0)),
    "false_slopes": ("cauchy", 0, ("stop_gradient", 0, ("false_slope", 0, ("shifted", 1)))),
    "overflow": ("welsch", 0, ("exp", 1, ("exp", 2, ("residual", 3)))),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [*zip(TREES, ["float32", "float64"] * 3, strict=False)])
def test_a_bound_is_never_false(name, dtype):
    share = harsh_losses.check_certificates(harsh_losses.Setting(TREES[name], dtype), 874548, 30)
    assert share > (0.75 if name == "jump" else 0.9)


@pytest.mark.slow
def test_an_operation_with_no_rule_gives_a_fit_with_no_bound():
    def loss(x, y):
        return special.gammaln(2 + (x - y) ** 2)

    with pytest.warns(UserWarning, match="uses lgamma"):
        fit = isotonic_regression([1.0, 3.0, 2.0], loss=loss)
    assert fit.lower_bound == -np.inf
    assert_allclose(fit.x, [1, 2.5, 2.5])


def narrow(x, y):
    return jnp.log(1 + ((x - y) / 0.01) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "promises", "broken"),
    [
        (narrow, {"max_curvature": 1, "centered": True}, "max_curvature=1.0"),
        (narrow, {"convex": True}, "convex=True"),
        (LOSSES["shifted"], {"centered": True}, "centered=True"),
    ],
)
def test_a_false_promise_is_not_believed(function, promises, broken):
    y, loss = np.random.default_rng(0).random(30), losses.custom(function, **promises)
    with pytest.warns(RuntimeWarning, match=f"refute its promise {broken}"):
        fit = isotonic_regression(y, loss=loss)
    assert_optimal(fit, dense_minimum(function, y))


@pytest.mark.slow
def test_a_promised_curvature_without_bounds_proves_only_a_range_that_holds_the_optimum():
    def solve(offset):
        loss = losses.custom(lambda x, y, offset: (x - y - offset) ** 2 / 2, max_curvature=1)
        return isotonic_regression([1.0, 3.0, 2.0], loss=loss, loss_args=(np.full(3, offset),))

    fit = solve(1.0)
    assert fit.converged
    assert_allclose(fit.x, [2, 3.5, 3.5], atol=1e-6)
    with pytest.warns(RuntimeWarning, match="Pass bounds"):
        assert solve(100.0).lower_bound == -np.inf


def test_under_a_trace_a_false_promise_leaves_no_bound():
    def fit(power):
        loss = losses.custom(lambda x, y: jnp.abs(x - y) ** power, convex=True)
        return isotonic_regression(jnp.array([1.0, 3.0, 2.0, 7.0]), loss=loss)

    fits = jax.vmap(fit)(jnp.array([1.5, 0.5]))
    assert fits.converged.tolist() == [True, False] and fits.lower_bound[1] == -np.inf


def log_cosh(x, y):
    return jnp.logaddexp(x - y, y - x) - jnp.log(2.0).astype(x.dtype)


@pytest.mark.slow
def test_rounding_does_not_refute_a_true_promise():
    loss, rng = (
        losses.custom(log_cosh, convex=True, centered=True, max_curvature=1),
        np.random.default_rng(0),
    )
    with warnings.catch_warnings(action="error"):
        for size, offset in ((1e-4, 0), (1e-2, 0), (1, 1e4), (1e6, 0)):
            y = np.float32(offset + size * rng.normal(size=200))
            assert isotonic_regression(y, loss=loss).converged


def scaled_cauchy(x, y, scale):
    return scale**2 / 2 * jnp.log1p(((x - y) / scale) ** 2)


@pytest.mark.parametrize(
    ("kind", "name", "options"),
    [
        ("forest", "cauchy", {"num_levels": 40}),
        ("tied", "quantile", {}),
        slow("chain", "cauchy", {}),
        slow("tied", "tukey", {}),
        slow("lattice", "huber", {"penalty": penalties.absolute(0.01)}),
        slow("dag", "welsch", {}),
    ],
)
def test_a_parameter_for_each_entry(kind, name, options):
    rng = np.random.default_rng(1)
    case = random_case(kind, 8, rng).for_penalty(True)
    y, parameter = rng.random(8), 10 ** rng.uniform(-1.5, -0.1, 8)
    loss = getattr(losses, name)(parameter.reshape(case.order.shape))
    fit = isotonic_regression(y.reshape(case.order.shape), case.order, loss=loss, **options)
    x, weight = np.ravel(fit.x), 0.01 * ("penalty" in options)

    def objective(x):
        jumps = x[..., case.links[:, 0]] - x[..., case.links[:, 1]]
        return FORMULAS[name](x - y, parameter).sum(axis=-1) + weight * abs(jumps).sum(axis=-1)

    assert fit.converged and case.holds(x)
    assert_allclose(
        [fit.value, loss(fit.x, y.reshape(fit.x.shape)).sum()],
        [objective(x), FORMULAS[name](x - y, parameter).sum()],
    )
    # No other choice among the fit's own values and the targets may be better.
    values = np.unique(x if "num_levels" in options else np.r_[x, y])
    points = np.where(rng.random((200_000, 8)) < 0.6, x, rng.choice(values, (200_000, 8)))
    upper, lower = case.constraints.T
    assert fit.value <= objective(
        points[(points[:, upper] >= points[:, lower]).all(axis=1)]
    ).min() * (1 + 1e-6)


@pytest.mark.slow
def test_loss_args_follow_their_entries_in_a_curve():
    rng = np.random.default_rng(2)
    scale, shuffled = rng.uniform(0.01, 0.2, len(Y)), rng.permutation(len(Y))
    x, y, args = shuffled.astype(float), Y[shuffled], (scale[shuffled],)
    dense = dense_minimum(scaled_cauchy, Y, scale)
    assert_optimal(fit_curve(x, y, loss=scaled_cauchy, loss_args=args).solution, dense)
    assert_optimal(fit_curve(-x, y, increasing=False, loss=losses.cauchy(*args)).solution, dense)


def test_bad_parameters_for_each_entry():
    y = [1.0, 2.0, 3.0]
    for options, message in [
        ({"loss": losses.huber([1.0, 2.0])}, r"shape of y, \(3,\), not \(2,\)"),
        ({"loss": losses.huber(1.0), "loss_args": (y,)}, "for a loss of your own"),
        ({"loss": scaled_cauchy, "loss_args": np.ones(3)}, "must be a tuple"),
        (
            {"loss": scaled_cauchy, "loss_args": ([1.0, 2.0],)},
            r"loss_args\[0\] must have the shape",
        ),
        ({"loss": scaled_cauchy, "loss_args": ([1, np.nan, 1],)}, r"loss_args\[0\]\[1\] is nan"),
        ({"loss": scaled_cauchy}, r"must map \(prediction, target\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            isotonic_regression(y, **options)
    with pytest.raises(ValueError, match="parameter for each row"):
        IsotonicRegressor(losses.huber(y)).fit(y, y)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class StudentT:
    freedom: float

    def __call__(self, x, y, scale):
        return -stats.t.logpdf(y, self.freedom, x, scale)


@pytest.mark.slow
def test_derivatives_in_leaves_and_loss_args():
    weights = np.r_[0.0, np.ones(11)]

    def fit(y, freedom, scale):
        args = (scale.at[0].set(np.nan),)
        found = isotonic_regression(
            y, loss=StudentT(freedom), loss_args=args, weights=weights, tol=1e-9
        )
        return found.x, found.value

    check_grads(jax.jit(fit), (Y[::9], 3.0, jnp.linspace(0.05, 0.2, 12)), 1, ["rev"], eps=1e-6)


@pytest.mark.slow
def test_a_new_leaf_does_not_compile():
    for freedom in (3.0, 4.0):
        with counting_compilations() as compilations:
            fit = isotonic_regression(Y, loss=StudentT(freedom), loss_args=(S,), num_levels=9)
        assert_allclose(fit.value, StudentT(freedom)(fit.x, Y, S).sum())
    assert compilations == []


class Power(NamedTuple):
    power: float

    def __call__(self, x, y):
        return (x - y) ** 2 if self.power == 2 else abs(x - y)


def test_a_pytree_that_branches_on_its_leaf_stays_static():
    assert isotonic_regression([3.0, 0.0, 0.0], loss=Power(2.0), num_levels=4).x.tolist() == [1] * 3


@pytest.mark.slow
def test_a_loss_with_a_rule_for_reverse_mode_only():
    @jax.custom_vjp
    def square(u):
        return u * u

    square.defvjp(lambda u: (u * u, u), lambda u, cotangent: (2 * u * cotangent,))
    loss = losses.custom(lambda x, y: square(x - y), convex=True)
    gradient = jax.grad(lambda y: isotonic_regression(y, loss=loss).x[0])(jnp.array([3.0, 1, 5]))
    assert_allclose(gradient, [0.5, 0.5, 0])


@pytest.mark.slow
def test_a_block_on_a_kink_moves_with_it():
    def fit(y, shift):
        loss = losses.custom(lambda x, y: jnp.abs(x - y - shift) + (x - y) ** 2 / 10, convex=True)
        return isotonic_regression(y, loss=loss).x

    in_y, in_shift = jax.jacrev(fit, (0, 1))(jnp.array([5.0, 2.0, 1.0]), 0.25)
    assert_allclose(in_y, [[0, 1, 0]] * 3, atol=1e-9)
    assert_allclose(in_shift, [1] * 3, atol=1e-9)


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (losses.quantile, {}),
        (losses.cauchy, {"num_levels": 7}),
        slow(losses.quantile, {"smoothness": 3.0, "tol": 1e-9}),
        slow(losses.quantile, {"penalty": penalties.absolute(0.4), "ordered": False}),
    ],
)
def test_the_value_of_every_fit_has_a_derivative(loss, options):
    def value(y, weights, parameter):
        return isotonic_regression(y, loss=loss(parameter), weights=weights, **options).value

    arguments = Y[::9], np.random.default_rng(3).uniform(0.5, 2, 12), 0.3
    check_grads(jax.jit(value), arguments, 1, ["fwd", "rev"], eps=1e-5, atol=1e-4, rtol=1e-4)


def test_forward_mode_gives_nan_for_a_missing_derivative():
    def fit(y):
        return isotonic_regression(y, num_levels=5).x

    assert np.isnan(jax.jacfwd(fit)(jnp.array([2.0, 1.0]))).all()


@pytest.mark.slow
def test_the_minimum_has_a_derivative_in_its_args():
    def solve(y, high=1.0):
        def fun(x, y):
            return ((x - y) ** 2).sum()

        return minimize(fun, orders.chain(2), args=(y,), bounds=(0.0, high), num_levels=3)

    y = jnp.array([0.1, 0.8])
    assert_allclose(jax.grad(lambda y: solve(y).value)(y), [0.2, -0.4])
    with pytest.raises(TypeError, match="Only the value"):
        jax.grad(lambda y: solve(y).x.sum())(y)
    with pytest.raises(TypeError, match="in its bounds"):
        jax.grad(lambda high: solve(y, high).value)(1.0)


@pytest.mark.slow
def test_a_second_derivative_of_the_minimum_is_right_or_refused():
    def value(a, **options):
        return minimize(
            lambda x, a: ((x - a) ** 2).sum(), orders.chain(1), args=(a,), **options
        ).value

    assert jax.hessian(lambda a: value(a, num_levels=3))(0.5) == 2
    with pytest.raises(TypeError, match="no second derivative"):
        jax.hessian(lambda a: value(a, max_curvature=2))(0.5)
    assert_allclose(jax.grad(lambda a: value(a, max_curvature=2))(1.5), 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is not certified")
@pytest.mark.parametrize(("place", "dtype"), [(1e15, np.float64), (1e6, np.float32)])
def test_a_far_jump_is_not_taken_for_rounding(place, dtype):
    def loss(x, y):
        return jnp.where(x > place, x - place - 5, jnp.minimum(jnp.abs(x - y), 0.5))

    assert isotonic_regression(np.zeros(1, dtype), loss=loss).lower_bound <= -4.875


def test_padding_costs_no_proof():
    loss = losses.custom(lambda x, y: (x - y) ** 2 / 2 + 0.8 * jnp.abs(x), convex=True)
    fit = isotonic_regression([1.0, 3], loss=loss, penalty=penalties.absolute(0.2), ordered=False)
    assert fit.converged
    assert_allclose([*fit.x, fit.lower_bound], [0.4, 2, 2.92])


def test_a_grid_that_may_miss_the_optimum_proves_nothing():
    def two_wells(x, y):
        return jnp.minimum((x - y) ** 2, (x - y - 8) ** 2 - 10)

    with pytest.warns(RuntimeWarning, match="greatest y, but the loss still falls"):
        assert not isotonic_regression([0.0, 2, 1], loss=two_wells, num_levels=11).converged
    fit = isotonic_regression([0.0, 2, 2], loss=two_wells, num_levels=11, bounds=(0, 10))
    assert fit.converged and fit.x.tolist() == [8, 10, 10]


def price_of_all_but_zero(prediction, target):
    return (prediction - target) ** 2 / 2 + (prediction != 0).astype(float)


@pytest.mark.slow
def test_an_optimum_at_a_jump_is_found_and_proven():
    fit = isotonic_regression([0.3, -0.2, 0.1, 2], loss=price_of_all_but_zero, bounds=(-1, 2))
    assert fit.converged and fit.x.tolist() == [0, 0, 0, 2]
    # The zeros are a run, and the values on each side of it are a least-squares fit.
    y = np.linspace(-3, 3, 40) + np.random.default_rng(0).normal(size=40) / 2
    plain = scipy.optimize.isotonic_regression(y).x
    best = np.where(np.abs(plain) > 2**0.5, plain, 0)
    fit = isotonic_regression(y, loss=price_of_all_but_zero, bounds=(-5, 6.1))
    assert fit.converged
    assert_allclose(fit.x, best, rtol=1e-9)


PRICES = {
    "unequal": lambda x, edge: (x != edge).astype(float),
    "apart": lambda x, edge: (jnp.abs(x - edge) > 0).astype(float),
    "relative": lambda x, edge: jnp.where(x / edge > 1, 1.0, 0.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("price", PRICES)
def test_a_value_at_a_jump_moves_with_the_jump(price):
    def fit(y, share, factor):
        def loss(prediction, target, share):
            edge = factor**2 * share * target
            return (prediction - target) ** 2 / 2 + PRICES[price](prediction, edge)

        options = {"loss_args": (share,), "bounds": (-1, 9), "weights": np.array([1, 1, 1, 0])}
        x = isotonic_regression(y, loss=loss, **options).x[:3]
        return x, x

    def by_hand(y, share, factor):
        # The third target is too far from its jump to go there.
        x = jnp.where(np.arange(4) < 2, factor**2 * share * y, y)[:3]
        return x, x

    arguments = jnp.array([0.3, 1.0, 7.0, 0.0]), jnp.array([0.4, 0.5, 0.3, 0.0]), 1.1
    found, expected = (jax.jacrev(f, (0, 1, 2), has_aux=True)(*arguments) for f in (fit, by_hand))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), found, expected)


@pytest.mark.slow
def test_the_search_stays_within_the_domain_of_a_loss():
    def gamma_deviance(prediction, target):
        return target / prediction + jnp.log(prediction)

    with pytest.warns(RuntimeWarning, match="Pass bounds"):
        fit = isotonic_regression([3, 1], loss=gamma_deviance)
    assert_allclose(fit.x, [2, 2])
    assert isotonic_regression([3, 1], loss=gamma_deviance, bounds=(0.1, 9)).converged
    with pytest.raises(ValueError, match="within the range of y"):
        isotonic_regression([3, -1], loss=gamma_deviance)

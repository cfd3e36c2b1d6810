import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from sklearn.isotonic import IsotonicRegression

from isojax import fit_curve, isotonic_regression, losses, orders
from isojax.sklearn import IsotonicRegressor

QUERIES = np.linspace(-3, 3, 61) + 0.013


def sample(seed, sign=1):
    rng = np.random.default_rng(seed)
    x = np.round(rng.normal(size=40), 1)
    return x, sign * x + rng.normal(size=40), rng.integers(0, 4, 40) * 1.0


@pytest.mark.devices
@pytest.mark.parametrize("increasing", [True, False])
def test_sharded_batches_match_scikit_learn(increasing):
    def predict(x, y, w):
        return fit_curve(x, y, weights=w, increasing=increasing)(QUERIES)

    batch = np.array([sample(seed, 2 * increasing - 1) for seed in range(6)]).swapaxes(0, 1)
    rows = PartitionSpec("fits")
    sharded = jax.shard_map(
        jax.vmap(predict), mesh=Mesh(jax.devices(), "fits"), in_specs=rows, out_specs=rows
    )
    theirs = IsotonicRegression(increasing=increasing, out_of_bounds="clip")
    expected = [theirs.fit(*row).predict(QUERIES) for row in batch.swapaxes(0, 1)]
    assert_allclose(jax.jit(sharded)(*batch), expected, atol=1e-12)


@pytest.mark.parametrize("interpolation", ["linear", "step", "centered"])
@pytest.mark.parametrize("increasing", [True, False])
def test_the_curve_and_its_inverse_match_the_estimator_and_a_search(interpolation, increasing):
    x, y, w = sample(7, 2 * increasing - 1)
    options = {"increasing": increasing, "interpolation": interpolation}
    curve = fit_curve(x, y, weights=w, bounds=(-0.7, None), **options)
    model = IsotonicRegressor(y_min=-0.7, **options).fit(x, y, w)
    assert_allclose(
        [curve(QUERIES), model.to_jax()(QUERIES)], [model.predict(QUERIES)] * 2, atol=1e-12
    )

    fine, levels = np.linspace(model.X_min_, model.X_max_, 20_001), np.arange(-9, 31) / 10
    values = model.predict(fine)
    reached = (values[:, None] - levels) * (2 * increasing - 1) >= 0
    expected = np.where(
        (values.min() <= levels) & (levels <= values.max()), fine[reached.argmax(axis=0)], np.nan
    )
    assert_allclose(
        [curve.inverse(levels), model.inverse_transform(levels)], [expected] * 2, atol=3e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("loss", [losses.tukey(1.0), losses.absolute()])
def test_any_loss_is_certified(loss):
    x, y, w = sample(1)
    solution = jax.jit(lambda *data: fit_curve(*data, loss=loss, weights=w).solution)(x, y)
    assert solution.converged
    assert_allclose(
        solution.value, isotonic_regression(y, orders.from_points(x), loss=loss, weights=w).value
    )


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["linear", "centered"])
def test_derivatives_match_finite_differences(interpolation):
    x, y, w = sample(2)

    @jax.jit
    def predict(y, w, queries):
        curve = fit_curve(x, y, weights=w, interpolation=interpolation)
        return curve(queries), curve.inverse(0.2)

    check_grads(predict, (y, w + 0.5, QUERIES), order=1, eps=1e-6)


@pytest.mark.slow
def test_knots_that_nearly_tie_have_derivatives_in_float32():
    def at(x, y):
        return fit_curve(x, y)(np.float32(2e-20))

    x = np.float32([1e-20, 3e-20, 1])
    for derivative in (jax.grad(at), jax.jacfwd(at), jax.hessian(at)):
        assert not jax.jit(derivative)(x, np.float32([0, 0, 1])).any()
    assert_allclose(jax.jit(jax.grad(at))(x, np.float32([0, 1, 2])), [-2.5e19, -2.5e19, 0], 1e-6)


def test_a_masked_entry_may_be_nan():
    x, y, w = np.array([[2, np.nan, 1, 3, 9], [4, np.nan, 0, 6, np.nan], [1, 0, 1, 1, 0]])
    assert_allclose(fit_curve(x, y, weights=w)([1.5, 99]), [2, 6])
    gradients = jax.grad(lambda y, w: fit_curve(x, y, weights=w)(1.5), (0, 1))(y, w)
    assert_allclose(gradients, [[0.5, 0, 0.5, 0, 0], [0] * 5])


def test_bad_input():
    with pytest.raises(ValueError, match=r"x\[1\] is nan"):
        fit_curve([1, np.nan], [1, 2])
    with pytest.raises(ValueError, match="share a shape"):
        fit_curve([1, 2], [1])
    curve = jax.jit(fit_curve)(np.array([1, np.nan]), np.ones(2))
    assert np.isnan(curve(1.0))
    assert not curve.solution.converged
    with pytest.raises(ValueError, match="batch of curves"):
        jax.vmap(fit_curve)(np.eye(2), np.eye(2))(0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*equal in float32")
def test_points_that_float32_merges_warn_only_if_the_curve_changes():
    jax.config.update("jax_enable_x64", False)
    x = np.array([0.1, 0.3, 0.5, 1 - 1e-9, 1 - 1e-10, 1 - 1e-11])
    for build in (
        fit_curve,
        lambda x, y: fit_curve(-x, y, increasing=False),
        lambda x, y: IsotonicRegressor().fit(x, y).to_jax(),
        lambda x, y: IsotonicRegressor().fit(np.c_[x, x], y).to_jax(),
    ):
        with pytest.warns(UserWarning, match="equal in float32.*jax_enable_x64"):
            build(x, [0, 0, 0, 0.2, 0.6, 1])
        # These three points are pooled in any precision.
        build(x, [0, 0, 0, 1, 0.6, 0.2])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("x", "y", "weights", "level", "expected"),
    [
        ([10, 20, 40], [0, 6 / 9, 3 / 9], [3, 9, 9], 0.5, 20),
        ([10, 20, 40], [0, 6 / 9, 3 / 9], [3, 9, 9], 0.5 + 1e-12, np.nan),
        ([10, 20, 40], [0.2, 0.1, 1], [1, 1, 1], 0.15, 10),
        ([1, 2, 3, 4, 5], [-1, 0.3, -0.1, -0.2, 1], [1] * 5, 0, 2),
    ],
)
def test_a_plateau_reaches_a_level_that_it_misses_by_rounding(sign, x, y, weights, level, expected):
    y, increasing = sign * np.array(y), sign > 0
    curve = fit_curve(x, y, weights=weights, increasing=increasing)
    model = IsotonicRegressor(increasing=increasing).fit(x, y, weights)
    found = curve.inverse(sign * level), model.inverse_transform([sign * level])[0]
    assert_allclose(found, expected)

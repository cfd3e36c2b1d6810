"""A row is set aside only on evidence, and what says nothing changes nothing."""

import itertools
import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import isojax
from isojax._src.estimator import host_index
from isojax.sklearn import IsotonicRegressor
from reference import slow

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def noise(n, seed=0):
    return 0.1 * np.random.default_rng(seed).normal(size=n)


def fitted(y, x=None, loss="tukey", **options):
    x = np.arange(len(y)) if x is None else x
    model = IsotonicRegressor(loss, **options).fit(x, y)
    return model, model.predict(x)


def test_replicates_that_agree_are_kept():
    controls = np.r_[1, 2, 3, 2, np.repeat([80, 95, 100, 100], 4) + noise(16)]
    assert_allclose(fitted(controls, np.repeat(range(5), 4))[1][0], 2, atol=1e-3)
    top = np.r_[1 + noise(12), 80, 81, 79]
    assert_allclose(fitted(top, np.repeat(range(5), 3))[1][-1], 80, atol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "y",
    [
        10.0 ** np.arange(5),
        100.0 ** np.arange(6),
        100 * np.arange(30) / (0.5 + np.arange(30)),
        np.array([0, 0, 0, 0.1, 0.2, 0.8, 2.7, 9, 30, 100]),
        np.r_[np.zeros(40), 3, 7, 16, 35],
        np.r_[np.zeros(97), 9, 9, 9],
        np.r_[np.zeros(20), 1e6, 1e6],
        np.r_[np.repeat([0, 10, 20, 30], 15), 40],
    ],
    ids=["tens", "hundreds", "steep start", "decay", "onset", "late step", "pair", "stairs"],
)
def test_a_curve_may_go_on_as_it_has_come(y, sign):
    y = y[::sign]
    assert_allclose(fitted(y, increasing=sign)[1], y, atol=1e-9 * y.max())
    assert not fitted(y + noise(len(y)), increasing=sign)[0].set_aside_.any()


@pytest.mark.parametrize(
    ("y", "row", "value"),
    [
        ([*range(10, 19), 1900], 9, 18),
        ([10, -999, *range(12, 20)], 1, 11),
        ([*range(2000), 99999], 2000, 1999),
        ([5] * 9 + [900], 9, 5),
        ([3] * 5 + [4] * 4 + [9000], 9, 4),
    ],
)
def test_a_lone_typo_is_set_aside_with_a_warning(y, row, value):
    with pytest.warns(UserWarning, match=rf"row {row} .*set_aside=False") as caught:
        model, fit = fitted(y)
    assert np.flatnonzero(model.set_aside_).tolist() == [row] and caught[0].filename == __file__
    assert_allclose(fit[row], value)


def test_rows_on_the_course_are_kept_although_more_rows_oppose_them():
    """Two large mammals, and then three far larger animals with small brains."""
    body = np.r_[np.geomspace(0.01, 500, 60), 2500, 6500, 9000, 12000, 80000]
    brain = np.r_[5 * body[:60] ** 0.8 * np.exp(3 * noise(60)), 3000, 5500, 70, 50, 150]
    model, fit = fitted(brain, body)
    assert not model.set_aside_.any()
    assert_allclose(fit[60:62], [3000, 5500])


def test_the_warning_names_the_row_as_it_was_given():
    x, y = [np.nan, 9, *range(9)], [0, 1900, *range(10, 19)]
    with pytest.warns(UserWarning, match="row 1 "):
        IsotonicRegressor("tukey").fit(x, y, [0] + [1] * 10)


def test_the_same_rows_are_typos_in_a_dirty_table_and_true_in_a_clean_one():
    y = np.r_[10 + np.arange(38) + noise(38), 480, 490]
    assert not fitted(y)[0].set_aside_.any()
    y[3:38:6] *= 10
    model, fit = fitted(y)
    assert np.flatnonzero(model.set_aside_).tolist() == [38, 39] and fit.max() < 48


@pytest.mark.parametrize("features", [1, slow(2)])
def test_every_row_is_fitted_on_request(features):
    X = np.random.default_rng(0).random((40, features))
    X[-1], y = 1, np.r_[X[:-1].sum(axis=1) + noise(39), 900]
    model, fit = fitted(y, X, scale=0.5, noise="constant", set_aside=False)
    every = isojax.isotonic_regression(
        y, isojax.orders.from_points(X), loss=isojax.losses.tukey(0.5)
    )
    assert_allclose([fit[-1], model.value_], [900, every.value], rtol=1e-5)
    assert not model.set_aside_.any()
    assert not pickle.loads(pickle.dumps(model)).set_aside
    with pytest.warns(UserWarning, match="row 39 "):
        assert fitted(y, X)[1][-1] < 3
    with pytest.raises(ValueError, match="set_aside must be True or False"):
        fitted(y, X, set_aside="no")


@pytest.mark.parametrize("unit", [1, 1e-7])
@pytest.mark.parametrize("kind", ["local", "constant"])
def test_the_typos_do_not_set_the_scale(kind, unit):
    idle = unit * np.array([5, 5, 5, 900, 5, 5, 5, 5, 5, 5, 900, 5, 5, 5])
    model, fit = fitted(idle, noise=kind)
    assert_allclose(fit, 5 * unit)
    assert np.flatnonzero(model.outliers_).tolist() == [3, 10]
    stepped = unit * np.array([3, 3, 3, 3, 9000, 3, 3, 3, 4, 4, 4, 4])
    fit = fitted(stepped, loss="huber", noise=kind)[1] / unit
    assert 3 - 1e-9 <= fit.min() <= fit.max() <= 5


def test_a_long_idle_meter_is_read_through_its_typos():
    rng = np.random.default_rng(0)
    truth, is_typo = 100.0 + np.cumsum(rng.random(500) < 0.02), rng.random(500) < 0.15
    model, fit = fitted(np.where(is_typo, 10 * truth, truth))
    assert_allclose(fit, truth, atol=1)
    assert_array_equal(model.outliers_, is_typo)


@pytest.mark.parametrize("loss", ["tukey", "squared"])
def test_wiggles_are_noise_but_a_run_of_typos_is_not(loss):
    x = np.arange(200)
    y = x / 20 + np.sin(x / 8) + noise(200) / 100
    assert not fitted(y, loss=loss)[0].outliers_.any()
    y[100:106] += 50
    marks = fitted(y, loss=loss)[0].outliers_
    # The typos pull least squares away from the next true row too.
    assert marks[100:106].all() and marks.sum() <= 6 + (loss == "squared")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_corners_and_long_tails_are_kept(seed):
    cube = np.repeat([*itertools.product([0, 1], repeat=3)], 4, axis=0)
    assert_allclose(fitted(10 * cube.prod(axis=1) + noise(32, seed), cube)[1][-1], 10, atol=0.2)
    X = np.random.default_rng(seed).lognormal(size=(200, 2))
    assert_allclose(fitted(X.sum(axis=1), X)[1], X.sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("loss", ["squared", slow("tukey")])
def test_a_step_in_one_feature_stays_sharp(loss):
    X, new = np.random.default_rng(0).random((2, 1000, 4))
    model, _ = fitted(5 * (X[:, 0] > 0.5) + X[:, 1] + noise(1000), X, loss)
    errors = model.predict(new) - 5 * (new[:, 0] > 0.5) - new[:, 1]
    assert not model.set_aside_.any() and np.quantile(np.abs(errors), 0.99) < 0.25


@pytest.mark.parametrize("features", [1, slow(2)])
@pytest.mark.parametrize("loss", ["tukey", "squared"])
def test_a_constant_column_or_a_copy_changes_nothing(loss, features):
    rng = np.random.default_rng(1)
    X, new = rng.lognormal(0, 3, (2, 60, features))
    y = X.sum(axis=1) ** 0.7 * np.exp(3 * noise(60)) * rng.choice([1] * 9 + [10], 60)
    plain, _ = fitted(y, X, loss)
    for widen, directions in (
        (lambda X: np.c_[np.ones(60), X], [0] + [1] * features),
        (lambda X: np.c_[X, X[:, 0]], True),
        (lambda X: np.c_[X, -np.log(X[:, 0])], [1] * features + [-1]),
    ):
        wide, _ = fitted(y, widen(X), loss, increasing=directions)
        assert_allclose(wide.predict(widen(new)), plain.predict(new), rtol=1e-9)
        assert_allclose(wide.to_jax()(widen(new)), plain.predict(new), rtol=1e-9)
        assert_array_equal(wide.outliers_, plain.outliers_)


@pytest.mark.parametrize("loss", ["squared", slow("tukey")])
def test_a_free_feature_is_not_memorized(loss):
    X = np.random.default_rng(0).random((300, 2))
    truth = X[:, 0] + np.sin(6 * X[:, 1])
    _, fit = fitted(truth + noise(300), X, loss, increasing=[1, 0])
    assert np.std(fit - truth) < 0.06


@pytest.mark.slow
def test_quantiles_stay_apart_along_a_free_feature():
    X = np.random.default_rng(0).random((300, 2))
    y = X[:, 0] + np.sin(6 * X[:, 1]) + 3 * noise(300)
    low, high = fitted(y, X, "quantile", quantile=[0.1, 0.9], increasing=[1, 0])[1].T
    assert 0.65 < np.mean((low <= y) & (y <= high)) < 0.95 and np.mean(high - low) > 0.4


def test_rows_that_a_free_feature_lets_be_compared_keep_their_fit():
    X, y = [[0, 0], [1, 0], [0, 1], [1, 1], [0, 2], [0, 2]], [3, 1, 0, 9, 4, 6]
    assert_allclose(fitted(y, X, "squared", increasing=[1, 0])[1], [2, 2, 0, 9, 5, 5])


def test_too_many_rows_are_refused_before_any_screening(monkeypatch):
    monkeypatch.delattr(host_index, "along")
    X = np.random.default_rng(0).random((50_001, 3))
    with pytest.raises(ValueError, match="the limit is 50,000"):
        fitted(X.sum(axis=1), X)


@pytest.mark.parametrize("dtype", [pl.Int128, pl.UInt128])
def test_integers_of_128_bits_are_numbers(dtype):
    column = pl.Series("count", [1, 3, 2], dtype)
    frame = pl.DataFrame([column, pl.Series("size", [0.5, 1.0, 2.0])])
    for X in (column, frame):
        model = IsotonicRegressor().fit(X, column, sample_weight=column)
        assert_allclose(model.predict(X), [1, 3, 2])
    assert_allclose(isojax.project(column), [1, 2.5, 2.5])
    assert_allclose(isojax.fit_curve(column, column)(2.5), 2.5)
    huge = pl.Series([2**100 + 1, 2**100], dtype=dtype)
    assert isojax.orders.from_points(huge) == isojax.orders.from_points([1, 0])

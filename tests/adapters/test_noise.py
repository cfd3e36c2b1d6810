"""Noise that varies: the fit that allows for it, and the rows that count as outliers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import fit_curve, losses
from isojax.sklearn import IsotonicRegressor
from reference import slow


def growing(n, features, seed, typos=0.0):
    """Noise of a tenth of the mean, which grows 55-fold; and some values multiplied by ten."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, features))
    truth, is_typo = np.exp(4 * X.mean(axis=1)), rng.random(n) < typos
    return X, truth * (1 + 0.1 * rng.normal(size=n)) * np.where(is_typo, 10, 1), truth, is_typo


@pytest.mark.parametrize("features", [1, slow(2)])
def test_each_row_gets_the_scale_of_the_noise_near_it(features):
    X, y, truth, is_typo = growing(1000, features, 0, 0.1)
    model = IsotonicRegressor("tukey", noise="local").fit(X, y)
    ratios = model.scale_ / (4 * 0.1 * truth)
    assert 0.7 < np.quantile(ratios, 0.1) < np.quantile(ratios, 0.9) < 2
    assert np.median(abs(model.predict(X) / truth - 1)) < 0.05
    assert model.outliers_[is_typo].mean() > 0.95 and model.outliers_[~is_typo].mean() < 0.01


def test_the_local_fit_is_the_optimum_for_its_scales_and_weights():
    X, y, _, _ = growing(200, 1, 1, 0.1)
    model = IsotonicRegressor("huber", scale=0.5, noise="local").fit(X, y)
    weights = (0.5 / model.scale_) ** 2
    rest = weights * ~model.set_aside_
    curve = fit_curve(X[:, 0], y, loss=losses.huber(model.scale_), weights=rest)
    assert_allclose([np.log(weights).mean(), model.value_], [0, curve.solution.value], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["auto", "cv"])
def test_one_typo_at_the_noisy_end_does_not_beat_three_good_rows(scale):
    x, rng = np.repeat(np.linspace(0, 1, 60), 4), np.random.default_rng(2)
    y = 30 * np.exp(-4 * x) * (1 + 0.2 * rng.normal(size=240))
    y[::10] *= 10
    model = IsotonicRegressor("tukey", scale, increasing=False, noise="local").fit(x, y)
    assert 20 < model.predict([0])[0] < 40
    assert model.outliers_[:4].tolist() == [True, False, False, False]


@pytest.mark.parametrize("loss", ["huber", slow("tukey")])
def test_local_noise_costs_little_where_it_is_constant(loss):
    rng, errors = np.random.default_rng(3), np.zeros(2)
    for x in rng.random((20, 200)):
        y = x + 0.1 * rng.normal(size=200)
        for index, noise in enumerate(("constant", "local")):
            errors[index] += (
                (IsotonicRegressor(loss, noise=noise).fit(x, y).predict(x) - x) ** 2
            ).sum()
    assert errors[1] < 1.15 * errors[0]


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_few_clean_rows_are_outliers_and_nearly_all_typos_are(loss):
    X, y, _, _ = growing(2000, 1, 4)
    y = y if loss == "squared" else np.random.default_rng(4).poisson(1 + 399 * X[:, 0])
    assert IsotonicRegressor(loss).fit(X, y).outliers_.mean() < 0.01
    is_typo = np.arange(2000) % 20 == 0
    marks = IsotonicRegressor(loss).fit(X, y * np.where(is_typo, 10, 1)).outliers_
    assert marks[is_typo].mean() > 0.95 and marks[~is_typo].mean() < 0.1


@pytest.mark.parametrize("size", [10, 60])
def test_each_group_is_judged_by_its_own_noise(size):
    rng, group = np.random.default_rng(6), np.arange(1200) // size
    x, level = rng.random(1200), 10 ** rng.uniform(0, 3, 1200)[group]
    X, y = np.c_[x, group], level * (2 + x + 0.2 * rng.normal(size=1200))
    model = IsotonicRegressor(increasing=[True, None])
    assert model.fit(X, y).outliers_.mean() < 0.01
    middles = np.lexsort((x, group))[size // 2 :: size]
    y[middles] *= 10
    assert model.fit(X, y).outliers_[middles].mean() > 0.95


def test_outliers_do_not_depend_on_the_sequence_of_tied_rows():
    x = np.repeat(np.arange(4.0), 1000)
    y = x + np.random.default_rng(7).standard_exponential(4000)
    marks, rows = IsotonicRegressor().fit(x, y).outliers_, np.lexsort((y, x))
    assert marks.any()
    assert (IsotonicRegressor().fit(x[rows], y[rows]).outliers_ == marks[rows]).all()


@pytest.mark.parametrize("loss", ["squared", "bernoulli", "poisson"])
def test_a_rare_event_is_no_outlier(loss):
    x, draws = np.random.default_rng(5).random((2, 2000))
    assert not IsotonicRegressor(loss).fit(x, draws < x / 10).outliers_.any()


def test_a_share_is_judged_by_its_number_of_trials():
    x, y = np.arange(9), np.array([0.2, 0.2, 0.2, 0.2, 0.5, 0.2, 0.2, 0.2, 0.2])
    few, many = (IsotonicRegressor("bernoulli").fit(x, y, np.full(9, n)) for n in (10, 100))
    assert not few.outliers_.any() and np.flatnonzero(many.outliers_).tolist() == [4]


@pytest.mark.filterwarnings("ignore:The fit leaves out")
def test_noise_is_checked():
    with pytest.raises(ValueError, match="noise must be one of"):
        IsotonicRegressor(noise="auto").fit([1, 2], [1, 2])
    for y in ([3.0], [3.0] * 100, [3.0] * 99 + [4.0]):
        assert_allclose(IsotonicRegressor("huber").fit(range(len(y)), y).predict([0]), 3)

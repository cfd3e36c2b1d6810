"""The estimator follows no typo with no option set, and keeps what is no typo."""

import jax.numpy as jnp
import numpy as np
import pytest
from mapie.regression import CrossConformalRegressor
from numpy.testing import assert_allclose, assert_array_equal

from isojax import isotonic_regression, losses
from isojax.sklearn import IsotonicRegressor
from reference import slow

pytestmark = pytest.mark.filterwarnings("ignore:The fit leaves out")
X, LINE = np.arange(10.0), np.arange(10.0, 20)
NOISE = 0.1 * np.random.default_rng(0).normal(size=60)


def with_typo(row, value):
    return np.where(row == X, value, LINE)


def capped(x, y):
    return jnp.minimum((x - y) ** 2, 4.0)


@pytest.mark.parametrize("loss", ["tukey", "huber", "absolute", slow("cauchy"), slow(capped)])
@pytest.mark.parametrize(("row", "value"), [(8, 1800), (1, -999)])
def test_a_tie_does_not_go_to_the_typo(loss, row, value):
    y = with_typo(row, value)
    model = IsotonicRegressor(loss).fit(X, y)
    # Huber's loss lets any row pull by one scale, which is 1.5 here.
    assert_allclose(model.predict(X), LINE, atol=2.5 if loss == "huber" else 1.01)
    assert np.flatnonzero(model.outliers_).tolist() == [row] and model.converged_


@pytest.mark.parametrize("loss", ["tukey", "huber", "absolute"])
def test_mirrored_data_give_the_mirrored_fit(loss):
    rng = np.random.default_rng(1)
    for n in (6, 10, 30, 100):
        x = rng.integers(0, n, n).astype(float)
        y = (5 + x / n + 0.2 * rng.normal(size=n)) * rng.choice([1, 1, 1, 10, 0.1], n)
        fit = IsotonicRegressor(loss).fit(x, y).predict(x)
        assert_allclose(IsotonicRegressor(loss).fit(-x, -y).predict(-x), -fit)
        assert_allclose(IsotonicRegressor(loss, increasing=False).fit(x, -y).predict(x), -fit)


def test_a_spike_is_set_aside_and_the_certificate_is_about_the_rest():
    model = IsotonicRegressor("tukey", 2.0, noise="constant").fit(X, with_typo(9, 1900))
    assert_allclose(model.predict([9]), 18)
    assert np.flatnonzero(model.set_aside_).tolist() == [9] and model.outliers_[9]
    y = np.r_[LINE[[0, 2, 1, 3, 4, 5, 6, 7, 8]], 1900]
    rest = isotonic_regression(y[:9], loss=losses.tukey(2.0))
    assert_allclose(model.fit(X, y).value_, rest.value)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (np.arange(60), NOISE + 50 * (np.arange(60) >= 54)),
        (np.arange(60), NOISE + 9 * np.maximum(np.arange(60) - 52, 0)),
        (np.arange(60) // 6, NOISE + 50 * (np.arange(60) >= 54)),
        (X, NOISE[:10] + 50 * (X >= 7)),
        (X, 3**X),
        (np.r_[:9, 100], np.r_[:9, 100] + NOISE[:10]),
    ],
    ids=["step", "hockey stick", "last group", "short step", "exponential", "far row"],
)
def test_what_is_no_typo_is_kept(x, y):
    model = IsotonicRegressor("tukey").fit(x, y)
    assert not model.set_aside_.any()
    assert_allclose(model.predict(x), y, atol=0.4)


def test_weights_count_as_repeated_rows_do_whatever_their_unit():
    y = with_typo(9, 1900)
    for count, end in ((1, 18), (3, 1900)):
        counts = np.r_[[1] * 9, count]
        repeated = IsotonicRegressor("tukey").fit(np.repeat(X, counts), np.repeat(y, counts))
        assert_allclose(repeated.predict(X), [*LINE[:9], end])
        for unit in (1, 5, 1e-3, 1e30):
            weighted = IsotonicRegressor("tukey").fit(X, y, unit * counts)
            assert_allclose(weighted.predict(X), [*LINE[:9], end])
    assert not IsotonicRegressor("tukey").fit(X, 50.0 * (X > 4), np.full(10, 0.01)).outliers_.any()


@pytest.mark.slow
def test_groups_are_guarded_each_on_its_own():
    y = np.r_[with_typo(9, 1900), 100 * LINE, with_typo(0, -500)]
    table = np.c_[np.tile(X, 3), np.repeat(range(3), 10)]
    model = IsotonicRegressor("tukey", increasing=[True, None]).fit(table, y)
    assert np.flatnonzero(model.outliers_).tolist() == [9, 20] and model.converged_
    assert_allclose(model.predict(table)[[9, 19, 20]], [18, 1900, 11])


def surface(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 3))
    truth = 1 + X[:, 0] ** 2 + X[:, 1] * X[:, 2]
    return X, truth, truth + 0.1 * rng.normal(size=n), rng


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["tukey", "huber"])
def test_several_features_reject_typos_that_the_order_cannot(loss):
    (X, _, y, rng), (new, truth, _, _) = surface(250, 0), surface(500, 1)
    factor = rng.choice([1, 10, 0.1], 250, p=[0.8, 0.1, 0.1])
    model = IsotonicRegressor(loss).fit(X, y * factor)
    assert model.outliers_[factor != 1].mean() > 0.95 and model.outliers_[factor == 1].mean() < 0.02
    assert np.mean((model.predict(new) - truth) ** 2) ** 0.5 < 0.09 and model.converged_


@pytest.mark.slow
def test_a_corner_that_the_baseline_misses_is_no_typo():
    X, rng = surface(250, 2)[::3]
    is_high = (X[:, :2] > 0.6).all(axis=1) | (X[:, 0] > 0.9)
    model = IsotonicRegressor("tukey").fit(X[:, :2], 5 * is_high + 0.1 * rng.normal(size=250))
    assert model.set_aside_.mean() < 0.04


@pytest.mark.parametrize("loss", ["squared", slow("absolute")])
def test_predictions_in_several_features_are_continuous_and_accurate(loss):
    (X, _, y, _), (new, truth, _, _) = surface(250, 0), surface(500, 1)
    model = IsotonicRegressor(loss).fit(X, y)
    assert_allclose(model.predict(X * (1 - 1e-9)), model.predict(X), atol=1e-5)
    assert_allclose(np.sum(getattr(losses, loss)()(model.predict(X), y)), model.value_)
    assert np.mean((model.predict(new) - truth) ** 2) ** 0.5 < 0.09
    square = [[0.1, 0], [0.2, 0], [0.1, 1], [0.2, 1]]
    assert abs(model.fit(square, [0, 10, 10, 20]).predict(np.float32([[0.1, 0]]))) < 1e-3


def test_directions_are_chosen_jointly_and_typos_do_not_sway_them():
    rng = np.random.default_rng(0)
    for _ in range(5):
        a = rng.random(200)
        b = a + 0.05 * rng.normal(size=200)
        y = (2 + 3 * a - b + 0.02 * rng.normal(size=200)) * rng.choice([1] * 8 + [10, 0.1], 200)
        model = IsotonicRegressor(increasing="auto").fit(np.c_[a, b], y)
        assert model.increasing_.tolist() == [True, False]


def test_directions_as_other_libraries_write_them():
    (X, _, _, rng), (new, *_) = surface(250, 0), surface(500, 1)

    def truth(X):
        return X[:, 0] - X[:, 1] + np.sin(6 * X[:, 2])

    y = truth(X) + 0.05 * rng.normal(size=250)
    model = IsotonicRegressor(increasing=np.array([1, -1, 0])).fit(X, y)
    assert [*map(repr, model.increasing_)] == ["True", "False", "0"]
    assert np.mean((model.predict(new) - truth(new)) ** 2) ** 0.5 < 0.1
    assert (model.predict(new + np.array([0.01, -0.01, 0])) >= model.predict(new)).all()
    assert_allclose(model.to_jax()(new), model.predict(new))
    fits = [IsotonicRegressor(increasing=d).fit(X[:, :2], y) for d in ([1, -1], [True, False])]
    assert_array_equal(*(fit.predict(new[:, :2]) for fit in fits))
    with pytest.raises(ValueError, match=r"occur only once.*direction 0"):
        IsotonicRegressor(increasing=[True, False, None]).fit(X, y)


def test_data_that_run_against_the_direction_warn():
    with pytest.warns(UserWarning, match="Change increasing"):
        assert_allclose(IsotonicRegressor().fit(X, 9 - X).predict(X), 4.5)


@pytest.mark.slow
def test_conformal_intervals_cover_new_rows():
    (X, _, y, _), (new, _, observed, _) = surface(250, 0), surface(2000, 1)
    conformal = CrossConformalRegressor(IsotonicRegressor(), confidence_level=0.9, random_state=0)
    low, high = conformal.fit_conformalize(X, y).predict_interval(new)[1][..., 0].T
    assert 0.87 < np.mean((low <= observed) & (observed <= high)) < 0.97

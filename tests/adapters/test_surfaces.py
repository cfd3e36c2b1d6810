"""The search of knots through a tree of boxes gives what a pass over all the knots gives."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from isojax._src.engine.curves import host_blend
from isojax._src.engine.curves.blend import Blend
from isojax.sklearn import IsotonicRegressor


def shortfalls(rows, blend):
    """How far each row is from lying above each knot, and from lying below it."""
    gaps = (rows[:, None] - blend.knots[None]) / blend.widths
    more, less, rises, falls = gaps.clip(0), (-gaps).clip(0), blend.signs >= 0, blend.signs <= 0
    return (less * rises + more * falls).sum(axis=2), (more * rises + less * falls).sum(axis=2)


def unfinished(count, signs, rng):
    """Knots with many equal features, values with plateaus, and a baseline that is often wrong."""
    signs, widths = np.array(signs), rng.uniform(0.5, 2, len(signs))
    knots = np.unique(rng.integers(0, 12, (count, len(signs))) / 11, axis=0)
    values = np.round(3 * (knots @ signs) + np.sin(9 * knots @ (signs == 0)))
    index = np.outer([0, 1], np.ones(len(signs))), np.outer([0, 1], signs * rng.random(len(signs)))
    link = np.array([-2.0, 2.0]), np.array([-9.0, 9.0])
    return Blend(knots, values, None, signs, widths, None, index, link)


@pytest.mark.parametrize("count", [1, 2, 17, 700])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1, 1), (-1, 0, 1), (1,) * 9])
def test_the_slopes_the_kept_knots_and_the_values(count, signs):
    rng = np.random.default_rng(count)
    given = unfinished(count, signs, rng)
    found, (below, above) = host_blend.finished(given), shortfalls(given.knots, given)
    rise, least = given.values[None] - given.values[:, None], np.ptp(np.r_[given.values, -9, 9]) * 5
    needs = [
        np.divide(side * rise, distance, out=0 * rise, where=distance > 0).max(
            axis=1, initial=least
        )
        for side, distance in ((-1, above), (1, below))
    ]
    is_level = (rise == 0) & ~np.eye(len(rise), dtype=bool)
    is_kept = ~((is_level & (below == 0)).any(axis=1) & (is_level & (above == 0)).any(axis=1))
    assert_array_equal(found.knots, given.knots[is_kept])
    assert_allclose(found.slopes, 2 * np.transpose(needs)[is_kept], rtol=1e-13)
    assert_array_equal(host_blend.values_at(found, given.knots), given.values)

    # Slopes that are too gentle make the two demands cross.
    rows = rng.random((300, len(signs)))
    for factor in (1, 1e-3):
        blend = Blend(**vars(found) | {"slopes": factor * found.slopes})
        below, above = shortfalls(rows, blend)
        floor = (blend.values - blend.slopes[:, 0] * below).max(axis=1)
        ceiling = (blend.values + blend.slopes[:, 1] * above).min(axis=1)
        baseline = np.interp(rows @ blend.index[1][1], *blend.link)
        values = host_blend.values_at(blend, rows)
        assert_allclose(values, np.median([floor, ceiling, baseline], axis=0), atol=1e-12)
        assert_array_equal(host_blend.values_at(blend, rows[:1]), values[:1])


@pytest.mark.parametrize("step", [False, True])
def test_the_least_and_the_greatest_extension(step):
    rng = np.random.default_rng(0)
    blend, rows = unfinished(700, (1, -1, 1), rng), rng.integers(-1, 13, (300, 3)) / 11
    below, above = shortfalls(rows, blend)
    least = np.where(below == 0, blend.values, blend.values.min()).max(axis=1)
    greatest = np.where(above == 0, blend.values, blend.values.max()).min(axis=1)
    expected = least if step else (least + greatest) / 2
    assert_array_equal(host_blend.extension_at(blend, rows, step), expected)


def test_outliers_belong_to_the_last_fit_whenever_they_are_read():
    x = np.arange(200.0)
    y = x + np.random.default_rng(0).normal(size=200)
    model = IsotonicRegressor("absolute")
    assert not model.fit(x, y).outliers_.any()
    y[50] = 1e4
    model.fit(x, y)
    y[:] = 0
    stored = pickle.dumps(model.set_params(loss="squared"))
    for each in (model, pickle.loads(stored)):
        assert np.flatnonzero(each.outliers_).tolist() == [50]

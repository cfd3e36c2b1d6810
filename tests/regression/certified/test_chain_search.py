"""Plain chains get the optimum whichever search finishes them, in and out of `jit` alike."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from isojax import isotonic_regression, losses, orders
from isojax._src.engine.regression.certified import chain_search
from reference import FORMULAS, counting_compilations, make_loss

pytestmark = pytest.mark.slow


def dirty_line(n, share, noise, span, seed=0):
    rng = np.random.default_rng(seed)
    clean = np.linspace(0, span, n) + noise * rng.normal(size=n)
    return np.where(rng.random(n) < share, span * rng.random(n), clean)


def grid_minimum(name, y, weights, rank):
    """The least loss on 4,001 levels at a scale of 1, where entries of one rank are tied."""
    levels = np.linspace(y[weights > 0].min(), y[weights > 0].max(), 4001)
    costs, message = weights[:, None] * FORMULAS[name](levels - y[:, None], 1.0), 0
    for value in np.unique(rank):
        message = np.minimum.accumulate(message + costs[rank == value].sum(axis=0))
    return message[-1]


@pytest.mark.parametrize(
    ("name", "dtype", "is_tied"),
    [
        ("cauchy", np.float64, False),
        ("tukey", np.float32, True),
        ("truncated", np.float64, True),
        ("welsch", np.float32, False),
    ],
)
def test_ordinary_data_are_certified(name, dtype, is_tied):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        n = rng.integers(2, 256)
        y = dirty_line(n, rng.choice([0, 0.3, 0.6]), 0.4, rng.choice([0, 5, 20]), seed).astype(
            dtype
        )
        weights = rng.choice([0, 1, 1, 0.1, 7], n).astype(dtype) + (np.arange(n) == 0)
        rank = np.sort(rng.integers(0, n // 2, n)) if is_tied else np.arange(n)
        order = orders.from_points(rank[:, None]) if is_tied else None
        fit = isotonic_regression(y, order, loss=make_loss(name, 1.0), weights=weights)
        least, x = grid_minimum(name, y.astype(float), weights, rank), np.asarray(fit.x, float)
        assert fit.converged
        assert (np.diff(x) >= 0).all()
        assert (np.diff(x)[np.diff(rank) == 0] == 0).all()
        assert_allclose(fit.value, weights @ FORMULAS[name](x - y, 1.0), rtol=1e-5)
        assert float(fit.lower_bound) <= least
        assert float(fit.value) <= least * (1 + (1e-6 if dtype == np.float64 else 1e-4))


def truncated_minimum(y, rank):
    """The exact optimum at a scale of 1: least squares on the best of all the sets of inliers."""
    least = len(y) / 2
    for is_kept in map(np.array, itertools.product([False, True], repeat=len(y))):
        if is_kept.any():
            _, node, counts = np.unique(rank[is_kept], return_inverse=True, return_counts=True)
            means = np.bincount(node, y[is_kept]) / counts
            x = optimize.isotonic_regression(means, weights=counts).x[node]
            least = min(least, (((x - y[is_kept]) ** 2).sum() + (~is_kept).sum()) / 2)
    return least


def test_tied_entries_and_tied_optima_match_brute_force():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        # Targets on a coarse lattice make many choices cost exactly the same.
        y, rank = rng.integers(-4, 5, 7) / 2, np.sort(rng.integers(0, 6, 7))
        order = orders.from_points(rank[:, None])
        fit = isotonic_regression(y, order, loss=losses.truncated(1.0), weights=np.ones(7))
        least, x = truncated_minimum(y, rank), np.asarray(fit.x)
        assert fit.converged
        assert (np.diff(x) >= 0).all()
        assert (np.diff(x)[np.diff(rank) == 0] == 0).all()
        assert fit.lower_bound <= least
        assert_allclose(FORMULAS["truncated"](x - y, 1.0).sum(), least, rtol=1e-6)


def test_every_way_through_the_stages_gives_the_same_fit_under_jit():
    """Cauchy's loss ties two isolated points exactly, and each search breaks ties its own way."""

    def fit(y):
        return isotonic_regression(y, loss=losses.cauchy(1.0))

    traced = jax.jit(fit)
    for y in (
        *(dirty_line(250, 0.3, 3, 80, seed) for seed in range(8)),
        np.r_[-1, 1e-30, np.linspace(0.1, 1.3, 248)],
        np.r_[dirty_line(249, 0.3, 3, 80), 1e12],
    ):
        ours, theirs = fit(y), traced(y)
        assert ours.converged
        assert ours.num_steps == theirs.num_steps
        assert_allclose(ours.x, theirs.x, rtol=1e-12, atol=1e-12)
    # This optimum costs less than rounding the other points would, so every stage runs in vain.
    y = np.r_[-1, 2e-22, 1e-22, np.linspace(0.1, 1.3, 247)]
    with pytest.warns(RuntimeWarning, match="not certified"):
        ours, theirs = fit(y), traced(y)
    assert ours.num_steps == theirs.num_steps
    assert_allclose([ours.x, theirs.x], [np.r_[-1, 1.5e-22, 1.5e-22, y[3:]]] * 2, rtol=1e-12)
    assert ours.lower_bound <= 2.5e-45


def test_a_large_exact_tie_converges():
    fit = isotonic_regression(np.repeat([2.0, -2.0], 500), loss=losses.tukey(1.0))
    assert fit.converged
    assert fit.lower_bound <= 500 / 6
    assert_allclose(fit.value, 500 / 6, rtol=1e-12)


def test_the_two_searches_agree_on_a_long_chain(monkeypatch):
    y, loss = dirty_line(40_000, 0.5, 3, 80), losses.cauchy(1.0)
    default = isotonic_regression(y, loss=loss)
    monkeypatch.setattr(chain_search, "MAX_ENTRIES", 0)
    general = isotonic_regression(y, loss=loss)
    assert default.converged
    assert general.converged
    assert max(default.lower_bound, general.lower_bound) <= min(default.value, general.value)


def test_a_long_chain_that_is_in_order_or_nearly():
    line, loss = dirty_line(16_000, 0, 0, 20), losses.truncated(1.0)
    for y in (line, 1000 * line):
        fit = isotonic_regression(y, loss=loss)
        assert fit.converged
        assert (fit.x == y).all()
    # No residual comes near the scale, so the optimum is that of least squares.
    y = dirty_line(16_000, 0, 1e-3, 20)
    fit, expected = isotonic_regression(y, loss=loss), optimize.isotonic_regression(y).x
    assert fit.converged
    assert fit.lower_bound <= ((expected - y) ** 2).sum() / 2
    assert_allclose(fit.x, expected, rtol=0, atol=1e-12)


def test_tied_targets_are_taken_as_they_are_only_if_they_cost_nothing():
    rank = np.arange(5000) // 2
    y, weights, order = rank / 250, np.ones(5000), orders.from_points(rank[:, None])
    y[[0, 7]], weights[[0, 7]] = 9.0, 0
    fit = isotonic_regression(y, order, loss=losses.truncated(1.0), weights=weights)
    assert fit.num_steps == 1
    assert (fit.x == rank / 250).all()
    y[100] += 1e-3
    fit = isotonic_regression(y, order, loss=losses.truncated(1.0), weights=weights)
    assert_allclose(fit.x[100:102], y[100:102].mean(), rtol=1e-12)


def test_an_ample_budget_changes_nothing():
    loss = losses.cauchy(1.0)
    for n in (90, 100):
        y = dirty_line(n, 0.3, 3, 80)
        with counting_compilations() as compilations:
            fits = [isotonic_regression(y, loss=loss, max_cells=cells) for cells in (None, 2**24)]
        assert jax.tree.all(jax.tree.map(np.array_equal, *fits))
    assert not compilations


def test_bounds_beyond_all_the_targets_give_a_proven_constant():
    y = np.array([7.0, 8, 25, 6])
    fit = isotonic_regression(y, loss=losses.cauchy(1.0), bounds=(2, 5))
    assert fit.converged and fit.x.tolist() == [5] * 4
    assert_allclose(fit.lower_bound, np.log1p((y - 5) ** 2).sum() / 2)

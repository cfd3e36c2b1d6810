"""Wide ranges of dirty data converge by default, to the optimum of a dense dynamic program."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments._support import dirt
from isojax import isotonic_regression, losses, orders
from reference import FORMULAS, corrupted_line, make_loss, random_case

pytestmark = pytest.mark.slow


def dense_minimum(case, y, name, scale):
    """The least loss on a forest, among levels around every target."""
    levels = np.unique(y[:, None] + scale * np.linspace(-0.6, 0.6, 7))
    costs = dict(enumerate(FORMULAS[name](levels - y[:, None], scale)))
    edges = [tuple(edge) for edge in case.links]
    for upper, lower in case.constraints:
        if (
            upper > lower
            and (case.constraints == (lower, upper)).all(axis=1).any()
            and upper in costs
        ):
            first = case.constraints[case.constraints[:, 0] == upper, 1]
            first = min(j for j in first if (case.constraints == (j, upper)).all(axis=1).any())
            costs[first] = costs[first] + costs.pop(upper)
    while edges:
        degree = np.bincount(np.ravel(edges))
        upper, lower = edges.pop(
            next(i for i, edge in enumerate(edges) if degree[list(edge)].min() == 1)
        )
        if degree[lower] == 1:
            costs[upper] = costs[upper] + np.minimum.accumulate(costs.pop(lower))
        else:
            costs[lower] = costs[lower] + np.minimum.accumulate(costs.pop(upper)[::-1])[::-1]
    return sum(row.min() for row in costs.values())


@pytest.mark.parametrize(
    ("kind", "name", "dtype", "max_cells"),
    [
        ("chain", "truncated", np.float64, None),
        ("chain", "cauchy", np.float32, None),
        ("chain", "tukey", np.float32, 4000),
        ("tied", "welsch", np.float64, None),
        ("forest", "tukey", np.float64, None),
        ("forest", "truncated", np.float32, 4000),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit is not certified")
def test_the_certificate_holds_against_a_dense_program(kind, name, dtype, max_cells):
    converged = 0
    for seed, spoiling in enumerate(dirt.KINDS * 2):
        rng = np.random.default_rng(seed)
        case = random_case(kind, 120, rng)
        ranks = np.argsort(
            np.argsort(isotonic_regression(rng.random(120) + np.arange(120), case.order).x)
        )
        y = dirt.readings(120, [0.2, 0.5][seed // 7], spoiling, seed)[1][ranks].astype(dtype)
        fit = isotonic_regression(y, case.order, loss=make_loss(name, 3.0), max_cells=max_cells)
        least = dense_minimum(case, y.astype(float), name, 3.0)
        assert case.holds(fit.x)
        assert float(fit.lower_bound) <= least
        # Even a starved search ends near the optimum, with a bound that says something.
        assert float(fit.value) <= least * (1 + (1e-4 if fit.converged else 0.1))
        assert float(fit.lower_bound) >= 0.5 * least
        converged += bool(fit.converged)
    assert converged >= (10 if max_cells else 2 * len(dirt.KINDS))


@pytest.mark.parametrize("name", ["truncated", "tukey", "welsch", "cauchy"])
def test_every_kind_of_dirt_converges_under_jit(name):
    fit = jax.jit(lambda y: isotonic_regression(y, loss=make_loss(name, 3.0)))
    for kind, share in [
        ("uniform", 0.05),
        ("uniform", 0.6),
        *((kind, 0.3) for kind in dirt.KINDS),
    ]:
        truth, y = dirt.readings(10_000, share, kind)
        result = fit(y)
        assert result.converged
        assert np.mean((abs(result.x - truth) < 6)[abs(y - truth) < 3]) > 0.97


def test_a_scale_far_below_the_noise_converges_alike_in_and_out_of_jit():
    def fit(y):
        return isotonic_regression(y, orders.chain(400, False), loss=losses.truncated(0.003))

    batch = np.array(
        [corrupted_line(400, share, seed)[1] for share in (0, 0.5) for seed in range(9)]
    )
    fits = jax.jit(jax.vmap(fit))(batch)
    assert fits.converged.all()
    assert_allclose([fit(y).value for y in batch], fits.value, rtol=1e-12)


def test_a_large_fit_over_many_scales_converges():
    truth, y = dirt.readings(33_000, 0.4)
    fit = isotonic_regression(y, loss=losses.cauchy(3.0))
    assert fit.converged
    assert fit.value < FORMULAS["cauchy"](truth - y, 3.0).sum()
    # The final bisection must leave each block stationary.
    residual, block = np.asarray(fit.x) - y, np.unique(fit.x, return_inverse=True)[1]
    assert_allclose(np.bincount(block, residual / (1 + (residual / 3) ** 2)), 0, atol=1e-7)


def test_pure_noise_on_a_chain_and_on_a_tree_beats_a_grid():
    rng, nodes = np.random.default_rng(0), np.arange(1, 300)
    tree = orders.from_edges(300, np.c_[nodes, (nodes - 1) // 2])
    for order, scale, levels in ((orders.chain(1000), 0.1, 100), (tree, 0.01, 300)):
        solve = functools.partial(
            isotonic_regression, rng.random(order.shape), order, loss=losses.cauchy(scale)
        )
        assert solve().converged
        assert solve().value <= solve(num_levels=levels).value


@pytest.mark.parametrize("shape", ["random", "caterpillar"])
def test_large_forests_converge(shape):
    n, rng = 5000, np.random.default_rng(0)
    child = np.arange(1, n)
    parent = rng.integers(0, child) if shape == "random" else (child - 1) // 2 * 2
    order = orders.from_edges(n, np.c_[child, parent])
    # The readings rise with the index, so the truth respects the order, and is a rival point.
    truth, y = dirt.readings(n, 0.3)
    for name in ("tukey", "cauchy"):
        fit = isotonic_regression(y, order, loss=make_loss(name, 3.0))
        x = np.asarray(fit.x)
        assert fit.converged and (x[child] >= x[parent]).all()
        assert_allclose(fit.value, FORMULAS[name](x - y, 3.0).sum())
        assert fit.value < FORMULAS[name](truth - y, 3.0).sum()


def test_two_features_with_codes_converge():
    rng = np.random.default_rng(0)
    X = rng.random((500, 2))
    y = np.where(
        rng.random(500) < 0.15,
        rng.choice([-9999, 9999], 500),
        X.sum(axis=1) + rng.normal(0, 0.05, 500),
    )
    for loss in (losses.tukey(0.2), losses.cauchy(0.05)):
        fit = isotonic_regression(y, orders.from_points(X), loss=loss)
        assert fit.converged and fit.value < loss(X.sum(axis=1), y).sum()
        assert np.median(np.abs(fit.x - X.sum(axis=1))) < 0.05


@pytest.mark.parametrize("name", FORMULAS)
def test_smoothness_with_far_outliers_converges(name):
    y = np.linspace(0, 1, 1000) + 0.1 * np.random.default_rng(0).normal(size=1000)
    y[[0, 300, 500, -1]] = -1e6, 1e6, -1e6, 1e6
    line, loss = np.linspace(0, 1, 1000), make_loss(name, 0.3)

    def total(x, smoothness):
        return FORMULAS[name](x - y, 0.3).sum() + smoothness / 2 * (np.diff(x) ** 2).sum()

    for smoothness in (0.01, 3.0, 1000.0):
        fit = isotonic_regression(y, loss=loss, smoothness=smoothness)
        x = np.asarray(fit.x)
        assert fit.converged and (np.diff(x) >= 0).all()
        assert_allclose(fit.value, total(x, smoothness))
        rivals = line, x + 1e-3, x - 1e-3, 0.999 * x, 1.001 * x, 0.99 * x + 0.01 * line
        assert fit.lower_bound <= min(total(rival, smoothness) for rival in rivals)
        assert fit.value < total(line, smoothness)


@pytest.mark.parametrize("ties", [1, 2])
def test_a_fit_that_gives_up_warns_and_is_no_worse_than_the_local_method(ties):
    y, loss = dirt.readings(300, 0.3)[1], losses.cauchy(3.0)
    solve = functools.partial(
        isotonic_regression, order=orders.from_points(np.arange(300)[:, None] // ties)
    )
    with pytest.warns(RuntimeWarning, match="not certified optimal.*max_cells"):
        fit = solve(y, loss=loss, max_cells=16 * 300)
    x = np.asarray(solve(y, loss=losses.absolute()).x)
    for _ in range(200):
        x = np.asarray(solve(y, weights=1 / (1 + ((x - y) / 3) ** 2)).x)
    assert fit.lower_bound <= fit.value <= FORMULAS["cauchy"](x - y, 3.0).sum() * (1 + 1e-9)
    traced = jax.jit(lambda y: solve(y, loss=loss, max_cells=16 * 300))(y)
    assert_allclose(traced.value, fit.value, rtol=1e-9)


def test_progress_shows_the_rounds_and_the_gap(capfd):
    fit = isotonic_regression(dirt.readings(50, 0.3)[1], loss=losses.tukey(3.0), progress=True)
    jax.effects_barrier()
    shown = capfd.readouterr().err.split("\r")[-1]
    assert f"{fit.num_steps} rounds" in shown
    assert float(shown.partition("relative gap ")[2].strip("]\n ")) < 1e-6

import functools
import itertools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import isojax
from isojax import cone, isotonic_regression, losses, oracles, orders, solvers, submodular
from reference import corrupted_line, feasible_levels, random_case

# These tests are of the method for a black box. Sums of terms have tests of their own.
minimize = functools.partial(isojax.minimize, method="frank_wolfe")
ORDER, LOSS = orders.chain(25, False), losses.cauchy(0.1)
DATA = np.array([corrupted_line(25, 0.25, seed)[1] for seed in range(3)])


def smoothed(x, y):
    return LOSS(x, y).mean() + 0.01 * (jnp.diff(x) ** 2).sum()


def exact(y, num_levels):
    return isotonic_regression(
        y, ORDER, loss=LOSS, weights=1 / 25, smoothness=0.02, bounds=(0, 1), num_levels=num_levels
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "subgradient"}, {"method": "subgradient", "step_rule": optax.sgd(100.0)}],
)
def test_finds_and_certifies_the_dynamic_programs_optimum(options):
    fits = jax.jit(jax.vmap(lambda y: minimize(smoothed, ORDER, args=(y,), tol=1e-4, **options)))(
        DATA
    )
    expected = jax.vmap(lambda y: exact(y, 32))(DATA)
    assert_allclose(fits.x, expected.x)
    assert (fits.lower_bound <= expected.value).all()
    assert (fits.gap <= 1e-4 * fits.value).all()
    assert fits.converged.all()


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("tied", np.float64), ("lattice", np.float32), ("forest", np.float64)],
)
@pytest.mark.slow
def test_other_orders_and_float32(kind, dtype):
    rng = np.random.default_rng(0)
    case = random_case(kind, 12, rng)
    y = rng.random(case.order.shape).astype(dtype)

    def fun(x, y):
        return LOSS(x, y).sum() + 0.05 * (jnp.diff(x.ravel()[case.links]) ** 2).sum()

    fit = minimize(fun, case.order, args=(y,), num_levels=9)
    expected = isotonic_regression(
        y.astype(float), case.order, loss=LOSS, smoothness=0.1, bounds=(0, 1), num_levels=9
    )
    assert fit.x.dtype == dtype
    assert fit.converged
    assert float(fit.lower_bound) <= expected.value
    assert_allclose(fit.x, expected.x, atol=1e-6)


@pytest.mark.slow
def test_degree_two_beats_the_grid_and_claims_no_bound():
    fit = minimize(smoothed, ORDER, args=(DATA[0],), taylor_degree=2, max_steps=50)
    best = exact(DATA[0], None)
    assert (np.diff(fit.x) <= 0).all()
    assert 0 <= fit.value - best.lower_bound < (exact(DATA[0], 32).value - best.value) / 50
    assert (fit.lower_bound, fit.converged) == (-np.inf, False)


@pytest.mark.slow
def test_a_function_that_is_not_submodular_gets_no_bound():
    def fun(x, matrix, c):
        return x @ matrix @ x + c @ x

    rng = np.random.default_rng(1)
    for _ in range(10):
        fit = minimize(
            fun,
            orders.unordered(4),
            args=(rng.random((4, 4)), rng.normal(size=4)),
            num_levels=4,
            max_steps=30,
        )
        assert (fit.lower_bound, fit.converged) == (-np.inf, False)


@pytest.mark.slow
def test_the_driver_traces_the_same_steps_as_a_hand_loop():
    solver = solvers.frank_wolfe(oracles.discretize(lambda x: smoothed(x, DATA[0]), ORDER))
    last, (values, bounds) = solvers.run(solver, max_steps=60, trace=lambda s: s.certificate[1:3])
    step = jax.jit(solver.step)
    assert_allclose(step(step(solver.init())).certificate.lower_bound, bounds[1])
    assert (np.diff(values) <= 0).all()
    assert bounds[0] < bounds[-1] == last.certificate.lower_bound
    assert last.certificate.num_steps < 60


@pytest.mark.slow
def test_an_undefined_value_is_an_error_or_nan():
    def fun(x, shift):
        return jnp.log(x + shift).sum()

    with pytest.raises(ValueError, match="fun is NaN or infinite"):
        minimize(fun, orders.chain(2), args=(-0.5,))
    fit = jax.jit(lambda shift: minimize(fun, orders.chain(2), args=(shift,)))(-0.5)
    assert np.isnan(fit.x).all()
    assert not fit.converged


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (jnp.sin, {}, "real scalar"),
        (jnp.sum, {"method": "newton"}, "method must be one of"),
        (jnp.sum, {"bounds": (0, None)}, r"bounds\[1\] must be finite"),
        (jnp.sum, {"num_levels": 1}, "num_levels must be"),
        (jnp.sum, {"num_levels": 10**9}, "Reduce num_levels"),
        (jnp.sum, {"taylor_degree": -1}, "taylor_degree must be"),
        (jnp.sum, {"cell_solver": "sdp"}, "needs taylor_degree=2"),
        (jnp.sum, {"step_rule": optax.sgd(1)}, "only to method='subgradient'"),
        (jnp.sum, {"max_cells": 99}, "max_cells needs max_curvature"),
        (jnp.sum, {"max_cells": 2**24, "max_curvature": 1}, "max_cells must be at most"),
        (jnp.sum, {"args": np.ones(2)}, "args must be a tuple"),
    ],
)
def test_bad_options_are_refused(fun, options, message):
    with pytest.raises(ValueError, match=message):
        minimize(fun, orders.chain(2), **options)


@pytest.mark.slow
def test_the_plain_methods_take_the_papers_steps():
    oracle = oracles.discretize(lambda x: smoothed(x, DATA[0]), ORDER, num_levels=8)
    one_pass = jax.jit(lambda survival: submodular.greedy(oracle.value, survival, ORDER))
    solver, dual, best = solvers.frank_wolfe(oracle, plain=True), np.zeros((25, 7)), np.inf
    state, step = solver.init(), jax.jit(solver.step)
    for t in range(4):
        dual += 2 / (t + 2) * (one_pass(cone.project(-dual, ORDER)).subgradient - dual)
        state = step(state)
    assert_allclose(state.mean_subgradient, dual, atol=1e-12)

    solver = solvers.subgradient(oracle, plain=True)
    state, step = solver.init(), jax.jit(solver.step)
    for _ in range(4):
        best, state = min(best, one_pass(state.survival[::-1]).best_value), step(state)
        assert_allclose(state.certificate.value, best)
    fit = minimize(smoothed, ORDER, args=(DATA[0],), num_levels=8, method="plain_frank_wolfe")
    assert_allclose(fit.value, exact(DATA[0], 8).value)


def test_the_papers_choices_of_k_and_t():
    assert solvers.guarantee(5, 0.1, 2) == (200, 40_000)
    assert solvers.guarantee(5, 0.01, 2, higher_bound=4) == (100, 4_000_000)
    # With q = 3, the expansion's error (n L₃ / 2k)³ / 6 is then half the accuracy.
    assert solvers.guarantee(4, 1e-3, 2, higher_bound=3, taylor_degree=2) == (20, 16 * 8000**2)


@pytest.mark.slow
def test_progress_shows_the_steps(capfd):
    fit = minimize(smoothed, ORDER, args=(DATA[0],), num_levels=4, progress=True)
    jax.effects_barrier()
    assert re.search(rf"{fit.num_steps} steps.*relative gap", capfd.readouterr().err)


def weighted_squares(x, y, weights):
    return weights @ (x - y) ** 2 + 3 * (jnp.diff(x) ** 2).sum()


@pytest.mark.slow
def test_one_steep_term_does_not_hide_the_others_in_float32():
    order, rng = orders.chain(8), np.random.default_rng(0)
    for trial in range(20):
        # A steep term that is zero at a level leaves the minimum far below the largest value.
        y, weights = np.round(31 * rng.random(8)) / 31, np.ones(8)
        y, weights[trial % 8] = (y, 10 ** rng.uniform(3, 8)) if trial else (np.arange(8) / 7, 1e5)
        fit = minimize(weighted_squares, order, args=(np.float32(y), np.float32(weights)))
        least = isotonic_regression(
            y, weights=2 * weights, smoothness=6.0, bounds=(0, 1), num_levels=32
        ).value
        assert fit.converged
        assert float(fit.lower_bound) <= least
        assert_allclose(fit.value, least if trial else 0.35157, rtol=1e-4)


def stiff(x, stiffness):
    return stiffness * (x[1] - x[0]) ** 2 + (x[0] - 0.3) ** 2 + 0.01


@pytest.mark.slow
def test_a_gap_that_is_left_is_explained():
    order = orders.chain(2)
    # No narrowing removes a steep term that couples the variables.
    with pytest.warns(RuntimeWarning, match="rounding of fun in float32.*jax_enable_x64"):
        assert not minimize(stiff, order, args=(np.float32(1e7),)).converged
    with pytest.warns(RuntimeWarning, match="not submodular.*entries 0 and 1"):
        assert minimize(stiff, order, args=(np.float32(-9),)).lower_bound == -np.inf
    with pytest.warns(RuntimeWarning, match="ran out of steps. Raise max_steps"):
        assert not minimize(smoothed, ORDER, args=(DATA[0],), max_steps=1).converged


@pytest.mark.slow
def test_rounding_that_shows_only_in_narrow_windows_is_not_put_down_to_the_steps():
    def cancelling(x, y, weights):
        smoothness = (3 * (jnp.diff(x) ** 2).sum() + 1e4 * x.sum()) - 1e4 * x.sum()
        return (weights * (x - y) ** 2).sum() + smoothness + 0.01

    args = np.float32([1, 4, 21, 20]) / 31, np.float32([1e5, 1, 1, 1])
    with pytest.warns(RuntimeWarning, match="rounding of fun in float32"):
        assert not minimize(cancelling, orders.chain(4), args=args, max_steps=100).converged


@pytest.mark.slow
def test_a_minimum_near_zero_stops_at_rounding():
    def lowered(x, y, constant):
        return (
            LOSS(x, y).sum() + 30 * (jnp.diff(x) ** 2).sum() + 10 * ((x - y) ** 2).sum() - constant
        )

    solve = jax.jit(lambda *args: minimize(lowered, ORDER, args=args, num_levels=16))
    for seed in range(12):
        y = np.float32(corrupted_line(25, 0.25, seed)[1])
        plain = solve(y, np.float32(0))
        near_zero = solve(y, plain.value - np.float32(0.001))
        assert near_zero.num_steps <= plain.num_steps + 20
        assert 0 < near_zero.lower_bound <= near_zero.value
        assert (near_zero.x == plain.x).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["frank_wolfe", "auto"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_far_levels_do_not_use_up_the_steps(dtype, method):
    def coupled(x, y, couplings):
        squares = (x[..., :, None] - x[..., None, :]) ** 2
        return ((x - y) ** 2).sum(axis=-1) + (couplings * squares).sum(axis=(-2, -1))

    rng, order = np.random.default_rng(0), orders.unordered(4)
    for levels in [[0, 0.5, 1, 1e6], [-1e4, 0, 1, 1e9]] * 40:
        args = dtype(rng.random(4)), dtype(60 * rng.uniform(-1, 1, (4, 4)).clip(0))
        fit = minimize(
            coupled, order, args=args, levels=dtype(levels), max_steps=150, method=method
        )
        least = coupled(np.array([*itertools.product(levels, repeat=4)]), *args).min()
        assert fit.converged
        assert float(fit.lower_bound) <= least
        assert_allclose(fit.value, least, rtol=1e-5)


class Averaging(NamedTuple):
    certificate: solvers.Certificate
    mean_subgradient: jax.Array


def averaging(oracle, passes_order=True):
    """The paper's Frank-Wolfe method, from the public pieces alone."""

    def init():
        proof, shape = (
            solvers.start_certificate(oracle),
            (*oracle.order.shape, oracle.num_levels - 1),
        )
        return Averaging(proof, jnp.zeros(shape, proof.value.dtype))

    def step(state):
        proof, mean = state
        order = oracle.order if passes_order else None
        found = submodular.greedy(oracle.value, cone.project(-mean, oracle.order), order)
        mean += 2 / (proof.num_steps + 2).astype(mean.dtype) * (found.subgradient - mean)
        return Averaging(solvers.update_certificate(oracle, proof, found, mean), mean)

    return solvers.Solver(init, step)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "tied", "lattice"])
def test_a_solver_of_ones_own_certifies_the_optimum_of_brute_force(kind):
    def fun(x, y, weights):
        return weights @ LOSS(x.ravel(), y) + 0.01 * (jnp.diff(x.ravel()) ** 2).sum()

    for seed in range(6):
        rng = np.random.default_rng(seed)
        case, y, weights = random_case(kind, 6, rng), rng.integers(0, 5, 6) / 4, np.ones(6)
        # The first term is steep enough to need narrowing.
        weights[0] = 10 ** (6 * (seed % 2))
        args, points = (np.float32(y), np.float32(weights)), feasible_levels(case, 6, 5) / 4
        fit = minimize(fun, case.order, args=args, num_levels=5, solver=averaging, max_steps=3000)
        losses_at = 0.1**2 / 2 * np.log1p(((points - y) / 0.1) ** 2) @ weights
        least = (losses_at + 0.01 * (np.diff(points) ** 2).sum(axis=1)).min()
        assert fit.converged
        assert float(fit.lower_bound) <= least
        assert_allclose(fit.value, least, rtol=1e-4)


@pytest.mark.slow
def test_a_solver_that_breaks_the_rules_is_refused_or_ends():
    solve = functools.partial(minimize, jnp.sum, orders.chain(2), max_steps=5)
    with pytest.raises(ValueError, match=r"must be a solvers\.Solver"):
        solve(solver=lambda oracle: oracle)
    with pytest.raises(ValueError, match="must have a certificate"):
        solve(solver=lambda _: solvers.Solver(tuple, tuple))
    with pytest.raises(ValueError, match="takes the place of method"):
        solve(solver=averaging, method="subgradient")
    with pytest.warns(RuntimeWarning, match="must keep the result"):
        idle = solve(solver=lambda oracle: averaging(oracle)._replace(step=lambda state: state))
    assert idle.lower_bound == -np.inf
    careless = functools.partial(averaging, passes_order=False)
    with pytest.warns(RuntimeWarning, match="did not pass oracle.order"):
        fit = minimize(lambda x: x[0] - x[1], orders.from_points([1, 1]), solver=careless)
    assert fit.x[0] == fit.x[1]
    assert fit.lower_bound == -np.inf

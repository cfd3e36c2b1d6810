"""Vector code gives the answers of scalar code, in few trips of loops. It runs on any platform."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression as scipy_fit

import harsh
import isojax
from isojax import cone, isotonic_regression, losses, orders, penalties, project
from isojax._src.core.numerics import loops
from reference import slow
from trips import Counts, counted, vector_code


def on_cpu(function, *arguments):
    with jax.default_device("cpu"):
        return jax.jit(function)(*arguments)


def patterns(size, dtype=np.float64):
    """Data that could take a round for each entry, and some ordinary data."""
    rng, t = np.random.default_rng(0), np.arange(size)
    growth = np.geomspace(*np.finfo(dtype).max ** np.array([-0.45, 0.45]), size)
    rows = {
        "ramp": t,
        "falling ramp": -t,
        "ramp with a drop": np.where(t < size - 1, t, -(size**2) / 8),
        "sawtooth": t // 7 - t % 7,
        "growing sawtooth": t * (-1.0) ** t + t / 2,
        "exponential growth": growth,
        "exponential growth between zeros": growth * (t % 2 == 0),
        "exponential approach to zero": -growth[::-1],
        "slow exponential growth": 1.01**t,
        "noise": t / size + rng.normal(size=size),
        "heavy tails": rng.standard_cauchy(size),
        "outcomes": rng.random(size) < t / size,
        "constant": 0.1 + 0 * t,
    }
    return np.array([*rows.values()], dtype)


def assert_close(actual, expected):
    tolerance = 64 * np.finfo(expected.dtype).eps
    assert_allclose(actual, expected, rtol=tolerance, atol=tolerance * np.median(abs(expected)))


def test_the_counter_counts_a_batch_by_its_longest_instance():
    def halve(x):
        x = loops.while_loop(lambda x: x > 1, lambda x: x / 2, x)
        return loops.scan(lambda x, _: (x + 1, None), x, length=5)[0]

    starts = np.array([8.0, 1024.0])
    x, counts = counted(jax.vmap(halve), starts)(starts)
    assert x.tolist() == [6, 6] and counts == Counts(trips=15, host_calls=0)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)])
def test_the_projection_and_its_gradient(dtype):
    def both(y):
        x, pull_back = jax.vjp(project, y)
        return x, pull_back(jnp.arange(len(y), dtype=dtype))[0]

    y = patterns(4000, dtype)
    (x, gradient), counts = counted(jax.vmap(both), y)(y)
    assert counts.trips <= 64 and not counts.host_calls
    for found, row in zip(x, y, strict=True):
        assert_close(found, scipy_fit(row.astype(float)).x.astype(dtype))
    # Among outcomes, blocks tie at means such as 1/3, and rounding decides whether they pool.
    expected = on_cpu(jax.vmap(both), y)[1]
    assert_allclose(np.delete(gradient, 11, 0), np.delete(expected, 11, 0), rtol=1e-4)


def test_ties_and_zero_weights_have_the_blocks_of_pooling():
    def jacobian(y, weights):
        return jax.jacfwd(lambda y: project(y, weights=weights))(y), project(y, weights=weights)

    # Every mean of up to six of these is exact, so that rounding breaks no tie.
    rng = np.random.default_rng(0)
    y, weights = 60.0 * rng.integers(0, 3, (500, 6)), 1.0 * (rng.random((500, 6)) < 0.8)
    weights[~weights.any(axis=1), 3] = 1
    (found, x), _ = counted(jax.vmap(jacobian), y, weights)(y, weights)
    expected, scalar = on_cpu(jax.vmap(jacobian), y, weights)
    assert_allclose(x, scalar, rtol=1e-15)
    assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.slow
def test_a_curve():
    def values(x, y):
        return isojax.fit_curve(x, y)(jnp.linspace(0, 4000, 50))

    y = patterns(4000)
    x = np.broadcast_to(np.arange(4000.0) // 1.5, y.shape)
    found, counts = counted(jax.vmap(values), x, y)(x, y)
    assert counts.trips <= 128 and not counts.host_calls
    for one, other in zip(found, on_cpu(jax.vmap(values), x, y), strict=True):
        assert_close(one, other)


CONVEX = {
    "median": {"loss": losses.absolute()},
    "total variation": {"penalty": penalties.absolute(3.0), "ordered": False},
    "huber with a hinge": {
        "loss": losses.huber(1.0),
        "penalty": penalties.hinge(2.0),
        "ordered": False,
    },
    "bounds for each entry": {"bounds": (np.linspace(-9, 9, 4000), None)},
}


@pytest.mark.parametrize("name", ["median", *map(slow, [*CONVEX][1:])])
def test_convex_fits(name):
    fit, y = jax.vmap(lambda y: isotonic_regression(y, **CONVEX[name])), patterns(4000)
    (found, counts), expected = counted(fit, y)(y), on_cpu(fit, y)
    assert counts.trips <= 256 and not counts.host_calls
    assert found.converged.all()
    assert_allclose(found.value, expected.value, rtol=1e-12, atol=1e-20)
    for one, other in zip(found.x, expected.x, strict=True):
        assert_allclose(one, other, rtol=1e-11, atol=1e-11 * np.median(abs(other)) + 1e-12)


GRIDS = {
    "the paper's": {"num_levels": 1000},
    "total variation": {"num_levels": 33, "penalty": penalties.absolute(1e-3), "ordered": False},
    "smooth": {"num_levels": 33, "smoothness": 0.1},
    "ties": {"num_levels": 300, "order": orders.from_points(np.arange(200) // 3)},
    "no order": {"num_levels": 33, "order": orders.unordered(200)},
}


@pytest.mark.parametrize("name", ["the paper's", *map(slow, [*GRIDS][1:])])
def test_fits_on_a_grid(name):
    options = {"loss": losses.cauchy(0.05), "bounds": (0, 1), **GRIDS[name]}
    fit = jax.vmap(lambda y: isotonic_regression(y, **options))
    y = np.linspace(0, 0.5, 200)[None] + np.random.default_rng(0).random((4, 200)) / 2
    (found, counts), expected = counted(fit, y)(y), on_cpu(fit, y)
    assert counts.trips <= 1000 and not counts.host_calls
    assert found.converged.all()
    assert_array_equal(found.x, expected.x)


@pytest.mark.parametrize("shape", [(125, 32), slow((32, 125))])
def test_the_cone(shape):
    matrices = patterns(4000).reshape(-1, *shape)[:, :, ::-1]
    found, counts = counted(jax.vmap(cone.project), matrices)(matrices)
    assert counts.trips <= 4000 and not counts.host_calls
    for one, other in zip(found, on_cpu(jax.vmap(cone.project), matrices), strict=True):
        assert_close(one, other)


@pytest.mark.slow
def test_dykstra():
    def approach(matrix):
        return cone.dykstra(matrix, num_steps=5).matrix

    matrix = np.random.default_rng(0).normal(size=(40, 9))
    with vector_code():
        found = approach(matrix)
    assert_allclose(found, on_cpu(approach, matrix), atol=1e-14)


@pytest.mark.slow
def test_the_steps_of_minimize():
    def solve(y):
        def fun(x):
            return losses.cauchy(0.1)(x, y).sum() + (x.mean() - 0.5) ** 2 * -0.1

        return isojax.minimize(fun, orders.chain(6), num_levels=9)

    y = np.random.default_rng(0).random((3, 6))
    (found, counts), expected = counted(jax.vmap(solve), y)(y), on_cpu(jax.vmap(solve), y)
    assert found.converged.all() and not counts.host_calls
    assert_array_equal(found.x, expected.x)


@pytest.mark.slow
def test_a_surface_makes_no_trip_for_each_knot():
    X, rows = np.split(np.random.default_rng(0).random((340, 3)), [300])
    model = isojax.sklearn.IsotonicRegressor().fit(X, X.sum(axis=1) + np.sin(40 * X[:, 0]))
    found, counts = counted(model.to_jax(), rows)(rows)
    assert counts.trips <= 64
    assert_allclose(found, model.predict(rows), rtol=1e-12)


def test_kept_parameters_are_ordered_and_only_a_cascade_calls_the_host():
    def step(params, update):
        mended, _ = isojax.keep_ordered(orders.chain(300)).update(update, (), params)
        return optax.apply_updates(params, mended)

    rng = np.random.default_rng(0)
    params, small = np.float32(np.sort(rng.normal(size=300))), np.float32(rng.normal(0, 0.1, 300))
    run = counted(step, params, small)
    x, counts = run(params, small)
    assert (np.diff(x) >= 0).all() and counts.trips <= 64 and not counts.host_calls
    assert_allclose(x, scipy_fit(params + small).x, atol=1e-5)

    # These land in turn on odd and on even multiples of 2⁻²³, so each entry pushes the next.
    params = np.float32(1.5 + 2.0**-23 * (np.arange(300) % 2))
    large = np.float32(-2.0 - np.arange(300) / 300)
    x, counts = run(params, large)
    assert (np.diff(x) >= 0).all() and counts.trips <= 64 and counts.host_calls == 1
    assert_allclose(x, on_cpu(step, params, large), atol=2.0**-22)


@pytest.mark.slow
@pytest.mark.parametrize("setting", harsh.VECTORIZED, ids=str)
def test_harsh_problems(setting):
    assert harsh.has_vector_code(setting)
    assert harsh.check_vector_code(setting, 0, setting.batch) > 0.995

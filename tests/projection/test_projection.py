import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression as scipy_fit

from isojax import orders, project
from reference import KINDS, convex_minimum, random_case


@pytest.mark.parametrize(
    ("y", "options", "expected"),
    [
        ([5, 6, 7, 2], {"order": orders.from_points([1, 1, 1, 2])}, [5, 5, 5, 5]),
        ([9, 4, 0], {"order": orders.from_points([3, 1, 2]), "weights": [1, 3, 1]}, [9, 3, 3]),
        ([1, 2, 3], {"order": orders.from_points(np.float32([1e-7, 2e-7, 3e-7]))}, [1, 2, 3]),
        ([1, 50, -50, 4], {"weights": [1, 0, 0, 1]}, [1, 1, 1, 4]),
        ([9, 1, 4, -9], {"weights": [0, 1, 1, 0]}, [1, 1, 4, 4]),
        ([2, 1, 5], {}, [1.5, 1.5, 5]),
        ([2, 1, 5], {"bounds": (2, None)}, [2, 2, 5]),
        ([1.6e308, 1.2e308], {}, [1.4e308, 1.4e308]),
        ([1.6e308, -1.6e308], {"weights": [1.5e308, 0.5e308]}, [0.8e308, 0.8e308]),
        (
            [[1.6e308, 1.2e308], [1.7e308, 1.7e308]],
            {"order": orders.grid((2, 2))},
            [[1.4e308] * 2, [1.7e308] * 2],
        ),
        ([], {}, []),
        ([7], {}, [7]),
        (
            [0, 5, 1, 3],
            {"order": orders.from_points([(0, 0), (1, 0), (0, 1), (1, 1)])},
            [0, 4, 1, 4],
        ),
    ],
)
def test_known_answers(y, options, expected):
    assert_allclose(project(y, **options), expected, rtol=1e-15)


def test_chains_match_scipy():
    rng = np.random.default_rng(0)
    for slope in (-1, 0, 0.1, 10):
        y, w = slope * np.arange(500) + rng.normal(size=500), rng.exponential(size=500)
        assert_allclose(project(y), scipy_fit(y).x, atol=1e-11)
        expected = scipy_fit(y, weights=w, increasing=False).x
        assert_allclose(project(y, orders.chain(500, False), weights=w), expected, atol=1e-11)


def test_long_chains_match_scipy_on_ties_patterns_and_extremes():
    rng, t = np.random.default_rng(5), np.arange(777)
    for y in (
        *(np.round(t / 100 + rng.normal(size=777), digits) for digits in (0, 1)),
        *((t // period - t % period) * 1.0 for period in (2, 7, 8, 64, 65)),
        rng.standard_cauchy(777),
    ):
        expected = scipy_fit(y).x
        for unit in (1, 1e-290, 1.7e308 / np.abs(y).max()):
            assert_allclose(project(y * unit) / unit, expected, atol=1e-12)
    steps = np.repeat([0.1, 0.3, 0.7], 259)
    assert_array_equal(jax.jvp(project, (steps,), (t * 1.0,)), (steps, t))


def test_very_long_weighted_chains_match_scipy_on_ties_patterns_and_extremes():
    rng, t = np.random.default_rng(6), np.arange(2**16 + 3)
    noisy, plain = t / 100 + rng.normal(size=len(t)), rng.uniform(0.5, 1.99, len(t))
    gaps, wild = plain * (rng.random(len(t)) < 0.7), 10 ** rng.uniform(-40, 0, len(t))
    for y in (noisy, np.round(noisy), t // 65 - t % 65 * 1.0, rng.standard_cauchy(len(t))):
        for w in (plain, gaps, wild):
            expected = scipy_fit(y[w > 0], weights=w[w > 0]).x
            for unit in (1, 1e-290, 1.7e308 / np.abs(y).max()):
                x = np.asarray(project(y * unit, weights=w)) / unit
                assert_allclose(x[w > 0], expected, rtol=1e-12, atol=1e-11)
                assert (np.diff(x) >= 0).all()
    for ordered in (np.sort(noisy), np.round(np.sort(noisy)) / 10):
        assert_array_equal(project(ordered, weights=plain), ordered)


@pytest.mark.parametrize("kind", ["forest", "lattice"])
def test_light_entries_of_tiny_data_are_not_lost_to_underflow(kind):
    rng = np.random.default_rng(0)
    order = random_case(kind, 120, rng).order
    y, w = rng.normal(size=order.shape), 10 ** rng.uniform(-40, 0, order.shape)
    tiny = np.asarray(project(y * 2.0**-960, order, weights=w))
    assert_allclose(tiny * 2.0**960, project(y, order, weights=w), rtol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_every_order_matches_a_quadratic_program(kind):
    rng = np.random.default_rng(1)
    for trial in range(6):
        case = random_case(kind, 120, rng)
        y = np.round(rng.normal(size=120), trial)
        w = rng.uniform(0.1, 3, 120) * (rng.random(120) > 0.3 * (trial % 2))
        x = np.ravel(
            project(y.reshape(case.order.shape), case.order, weights=w.reshape(case.order.shape))
        )
        _, least = convex_minimum(case, 120, lambda v, y=y, w=w: w @ cp.square(v - y))
        assert case.holds(x)
        assert_allclose(w @ (x - y) ** 2, least, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "tied", "dag", "forest", "lattice"])
def test_derivatives_match_finite_differences(kind):
    rng = np.random.default_rng(2)
    order = random_case(kind, 12, rng).order
    y, w = rng.normal(size=order.shape), rng.uniform(0.5, 2, order.shape)
    fit = jax.jit(lambda y, w, low: project(y, order, weights=w, bounds=(low, None)))
    check_grads(fit, (y, w, -0.3), order=2 if kind == "chain" else 1, eps=1e-6)


def test_blocks_come_from_the_solver_not_from_nearby_values():
    assert_array_equal(jax.jacrev(project)(jnp.array([1e-9, 2e-9, 3e-9])), np.eye(3))
    assert_array_equal(jax.jacfwd(project)(jnp.ones(3), orders.unordered(3)), np.eye(3))


def test_composes_with_vmap_grad_and_scan():
    fits = jax.jit(jax.vmap(project))(jnp.array([[4, 2, 7], [3, 2, 1]]))
    assert_array_equal(fits, [[3, 3, 7], [2, 2, 2]])

    def unrolled(rows):
        return jax.lax.scan(lambda x, row: (project(x + row), None), jnp.zeros(5), rows)[
            0
        ] @ jnp.arange(5.0)

    batch = np.random.default_rng(3).normal(size=(2, 3, 5))
    check_grads(jax.jit(jax.vmap(unrolled)), (batch,), order=1, eps=1e-6)
    assert_allclose(
        jax.vmap(jax.grad(unrolled))(batch), jax.grad(lambda b: jax.vmap(unrolled)(b).sum())(batch)
    )


def test_a_long_ramp_with_a_deep_drop():
    y = np.append(np.arange(1e6), -1e12)
    assert_allclose(project(y), y.mean(), rtol=1e-9)


def test_float32_does_not_drift_in_a_long_block():
    y = np.float32(100 + np.random.default_rng(4).normal(size=300_000))
    x = project(y)
    assert x.dtype == np.float32
    assert (np.diff(x) >= 0).all()
    assert_allclose(x, scipy_fit(y.astype(float)).x, rtol=3e-7)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_accumulated_in_float32(dtype):
    x = project(jnp.repeat(jnp.array([3, 1], dtype), 5000))
    assert x.dtype == dtype
    assert (x == 2).all()


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([3, np.nan, 1], {}, r"y\[1\] is nan"),
        ([3, np.inf, 1], {}, r"y\[1\] is inf"),
        ([3, 2, 1], {"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
        ([3, 2, 1], {"weights": [0, 0, 0]}, "all zero"),
        ([3, 2, 1], {"bounds": (2, 1)}, "low <= high"),
        ([3, 2, 1], {"bounds": (np.nan, 1)}, r"bounds\[0\]"),
    ],
)
def test_bad_values_raise_or_give_nan_under_a_trace(y, options, message):
    with pytest.raises(ValueError, match=message):
        project(y, **options)
    assert np.isnan(jax.jit(project)(jnp.array(y), **options)).all()
    gradient = jax.jit(jax.grad(lambda y, **options: project(y, **options).sum()))
    assert np.isnan(gradient(jnp.array(y, float), **options)).all()


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([[1, 2]], {}, "orders.grid"),
        ([1, 2], {"order": orders.chain(3)}, "order is for shape"),
        ([1, 2], {"order": [(0, 1)]}, "isojax.orders"),
        ([1, 2], {"weights": [1]}, "shape of y"),
        ([1, 2], {"bounds": 1}, "a pair"),
        ([1, 2], {"bounds": ([0, 0, 0], 1)}, "scalar or have shape"),
        ([1j, 2], {}, "real numbers"),
        (np.ma.array([1, 2], mask=[0, 1]), {}, "masked"),
    ],
)
def test_bad_shapes_and_types_raise(y, options, message):
    with pytest.raises(ValueError, match=message):
        project(y, **options)


@pytest.mark.parametrize(
    "y",
    [
        np.array([0, 2000, 1000, 4000]) + 1_700_000_000_000,
        np.r_[0, 1.7e9 + np.arange(99)],
        1e-50 * np.arange(4),
    ],
)
def test_digits_lost_to_float32_warn(y):
    with (
        jax.enable_x64(False),
        pytest.warns(UserWarning, match="y loses.*jax_enable_x64") as caught,
    ):
        project(y)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_ordinary_float64_does_not_warn():
    noise = np.random.default_rng(0).normal(size=4)
    with jax.enable_x64(False):
        for y in (noise, 300 + noise, [0.1] * 4, [0.3, 0.1 + 0.2] * 2, [*noise[1:], 1.234e30]):
            assert project(y).dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["forest", "lattice", "dag"])
def test_heavy_points_do_not_hide_light_ones(kind):
    rng = np.random.default_rng(0)
    for _ in range(30):
        order = random_case(kind, 12, rng).order
        y, w = np.float32(
            [100 + rng.normal(size=order.shape), 10 ** rng.uniform(-6, 6, order.shape)]
        )
        assert_allclose(
            project(y, order, weights=w), project(y.astype(float), order, weights=w), rtol=1e-6
        )

"""`minimize` reads a sum of terms in one or two variables, and solves it exactly."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import harsh_terms
from isojax import isotonic_regression, losses, minimize, orders, penalties, submodular
from reference import counting_compilations, slow

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
Y, W = np.array([0.9, 0.1, 0.7, 0.2]), np.array([0.5, 2.0, 0.1])
EDGES, DIFFERENCES = np.array([[0, 2], [1, 2], [3, 0]]), np.diff(np.eye(4), axis=0)
FREE, LEVELS = orders.unordered(4), np.linspace(0, 1, 5)


def least(fun, order, levels=LEVELS):
    points = np.array([*itertools.product(levels, repeat=4)]).reshape(-1, *order.shape)
    breaches = jax.vmap(lambda x: submodular.order_penalty(x, order))(points)
    return jax.jit(jax.vmap(fun))(points[np.asarray(breaches) == 0]).min()


def how(fun, order, capsys, **options):
    """What `progress` says of a function. Nothing is compiled."""
    jax.eval_shape(lambda: minimize(fun, order, progress=True, **options))
    return capsys.readouterr().err


def assert_exact(fun, order=FREE):
    fit = minimize(fun, order, num_levels=5)
    assert fit.converged and fit.num_steps == 1 and submodular.order_penalty(fit.x, order) == 0
    optimum = least(fun, order)
    assert_allclose(fit.value, optimum, rtol=0, atol=1e-14)
    assert optimum - 1e-12 < fit.lower_bound <= optimum


def wells(x):
    return losses.cauchy(0.2)(x.ravel(), Y).sum() * 20


SUMS = {
    "diff": lambda x: W @ jnp.diff(x) ** 2,
    "roll": lambda x: jnp.abs(x - jnp.roll(x, 1)).mean(),
    "reshape": lambda x: (jnp.diff(x.reshape(2, 2), axis=0) ** 2).sum(),
    "edges": lambda x: (W * jnp.abs(x[EDGES[:, 0]] - x[EDGES[:, 1]])).sum(),
    "rows of edges": lambda x: x[EDGES].max(axis=1).sum() - x[EDGES].prod(axis=1).sum(),
    "outer": lambda x: jnp.triu((x[:, None] - x[None]) ** 2).sum() / 4,
    "matrix": lambda x: jnp.abs(DIFFERENCES @ x).sum() / 3 + (DIFFERENCES @ x**2).sum(),
    "dot": lambda x: jnp.vdot(jnp.diff(x), jnp.diff(x)),
    "where": lambda x: jnp.where(x[1:] == x[:-1], 0, 0.3).sum(),
    "vmap and jit": lambda x: jax.vmap(jax.jit(lambda a, b: jnp.sin(5 * a * b)))(
        x[1:], x[:-1]
    ).sum(),
    "optax": lambda x: optax.huber_loss(x[1:], x[:-1]).sum() + optax.log_cosh(x, Y).sum(),
    "constant terms": lambda x: jnp.exp(jnp.pad(jnp.diff(x), 1, constant_values=2)).sum() - 3,
}


@pytest.mark.parametrize("name", [n if n in ("diff", "roll", "where") else slow(n) for n in SUMS])
def test_ordinary_sums_are_solved_exactly(name):
    assert_exact(lambda x: wells(x) + SUMS[name](x))


@pytest.mark.parametrize("size", [4, 5000])
@pytest.mark.parametrize(
    "name", [name for name in losses.__all__ if name not in ("Loss", "custom")]
)
def test_every_loss_is_read(name, size, capsys):
    build, y = getattr(losses, name), np.linspace(0, 1, size)
    loss = build(*[0.3] * build.__code__.co_argcount)
    said = how(lambda x: loss(x, y).sum(), orders.chain(size), capsys, bounds=(0.1, 0.9))
    assert "a dynamic program" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    "order",
    [
        orders.chain(4, increasing=False),
        orders.from_points([2, 0, 1, 2]),
        orders.from_edges(4, EDGES),
        orders.grid((2, 2), [True, False]),
    ],
    ids=["chain", "tied", "tree", "lattice"],
)
@pytest.mark.parametrize("name", ["outer", "none"])
def test_the_order_joins_the_terms(order, name):
    assert_exact(lambda x: wells(x) + SUMS.get(name, jnp.sum)(x.ravel()), order)


@pytest.mark.slow
def test_a_term_need_not_be_defined_where_the_order_is_broken():
    def fun(x):
        masked = jnp.where(np.array([True, False, True, True]), jnp.sqrt(x - 9.0 * (Y == 0.1)), 0)
        return wells(x) + ((x[2:] - x[:-2]) ** 1.5).sum() + masked.sum()

    assert_exact(fun, orders.chain(4))


@pytest.mark.parametrize(
    ("fun", "reason"),
    [
        (lambda x: jnp.sqrt(1 + x.sum()), "reduce_sum joins three"),
        (lambda x: (jnp.diff(x, 2) ** 2).sum(), "sub joins three"),
        (lambda x: jnp.sort(x) @ Y, "no rule for its operation sort"),
        (lambda x: jnp.asarray(Y)[(x > 0.5).astype(int)].sum(), "indexes by values"),
        (lambda x: (jax.debug.print("{}", x), x.sum())[1], "side effect"),
    ],
)
def test_anything_else_is_a_black_box_and_the_reason_is_given(fun, reason, capsys):
    said = how(fun, FREE, capsys)
    assert "black box" in said and reason in said


def test_tables_past_the_limit_leave_a_black_box(capsys):
    def fun(x):
        return (jnp.diff(x) ** 2).sum()

    assert "only up to 260 levels" in how(fun, orders.chain(990), capsys, num_levels=261)
    assert "dynamic program" in how(fun, orders.chain(990), capsys, num_levels=260)


def test_a_sparse_matrix_of_weights_leaves_a_sparse_graph(capsys):
    def weighted(weights):
        return lambda x: (weights * jnp.abs(x[:, None] - x[None])).sum()

    assert "dynamic program" in how(weighted(np.eye(20, k=1)), orders.unordered(20), capsys)
    assert "minimum cut" in how(weighted(np.ones((20, 20))), orders.unordered(20), capsys)


@pytest.mark.slow
def test_the_warning_of_a_black_box_says_why_it_is_one():
    with pytest.warns(RuntimeWarning, match="ran out of steps.* black box, as .*reduce_sum"):
        minimize(
            lambda x: wells(x) + 9 * SUMS["diff"](x) + jnp.sqrt(1 + x.sum()), FREE, max_steps=1
        )


@pytest.mark.slow
def test_a_cut_names_the_pair_that_is_not_submodular():
    with pytest.warns(RuntimeWarning, match="not submodular.* entries 1 and 2"):
        fit = minimize(
            lambda x: wells(x) + SUMS["roll"](x) + 1e-6 * x[1] * x[2], FREE, num_levels=5
        )
    assert fit.lower_bound == -np.inf and not fit.converged and np.isfinite(fit.value)


@pytest.mark.parametrize("has_cycle", [False, slow(True)])
def test_an_infinite_term_is_a_constraint(has_cycle):
    def fun(x, gaps):
        ring = jnp.abs(x[0] - x[3]) if has_cycle else 0
        return wells(x) + ring + jnp.where(jnp.diff(x) >= gaps, 0, jnp.inf).sum()

    for gaps in np.array([[0.2, 0.4, -0.3], [0.2, 0.2, 0.4], [-1, 0.9, -0.1]]):
        fit = minimize(fun, FREE, args=(gaps,), num_levels=5)
        assert fit.converged
        assert_allclose(fit.value, least(lambda x, gaps=gaps: fun(x, gaps), FREE))
    for gaps in np.array([[0.4, 0.4, 0.4], [2, 0, 0]]):
        with pytest.raises(ValueError, match="No point of the grid is feasible"):
            minimize(fun, FREE, args=(gaps,), num_levels=5)


@pytest.mark.slow
def test_neighbours_of_one_sign_around_a_ring():
    def fun(x):
        same_sign = jnp.where(x * jnp.roll(x, 1) >= 0, 0, jnp.inf)
        return ((x - np.array([3.0, -1, 2, -3])) ** 2 + same_sign).sum()

    fit = minimize(fun, FREE, levels=np.arange(-3.0, 4))
    assert fit.converged and fit.value == least(fun, FREE, np.arange(-3.0, 4))


@pytest.mark.slow
def test_bad_terms_are_named():
    with pytest.raises(ValueError, match="NaN or infinite"):
        minimize(lambda x: jnp.log(jnp.diff(x)).sum(), FREE, num_levels=5)
    with pytest.raises(ValueError, match="not submodular in entries"):
        minimize(lambda x: jnp.where(x == jnp.roll(x, 1), jnp.inf, 0).sum(), FREE, num_levels=5)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "steepness"), [(np.float64, 1e15), (np.float32, 1e6)])
def test_a_steep_wall_costs_a_cut_no_digits(dtype, steepness):
    def fun(x, y):
        walls = steepness * jnp.maximum(0.3 - jnp.diff(x), 0).sum()
        return ((x - y) ** 2).sum() + walls + 0.1 * (x[0] - x[3]) ** 2

    levels = np.arange(13, dtype=dtype) / 8
    for y in np.random.default_rng(0).random((10, 4), dtype):
        fit = minimize(fun, FREE, args=(y,), levels=levels)
        optimum = least(lambda x, y=y: fun(x, y), FREE, levels)
        assert fit.converged and fit.lower_bound <= optimum


@pytest.mark.slow
def test_many_terms_of_one_variable_keep_a_true_bound_in_float32():
    y = np.random.default_rng(0).random(400_000, np.float32)
    owner = np.arange(len(y)) % 2
    fit = minimize(lambda x, y: ((x[owner] - y) ** 2).sum(), orders.chain(2), args=(y,), tol=1e-3)
    optimum = (
        ((np.linspace(0, 1, 32)[:, None, None] - y.reshape(-1, 2)) ** 2).sum(axis=1).min(axis=0)
    )
    assert fit.x.dtype == np.float32 and fit.converged and float(fit.lower_bound) <= optimum.sum()


@pytest.mark.slow
@pytest.mark.parametrize("setting", harsh_terms.SETTINGS, ids=str)
def test_random_compositions(setting):
    assert harsh_terms.check_certificates(setting, 0, 16) > 0.2


def smoothed(x, y, edges):
    return ((x - y) ** 2).sum() + (jnp.diff(x[edges]) ** 2).sum()


@pytest.mark.slow
def test_new_values_compile_nothing_and_new_edges_take_effect():
    minimize(smoothed, FREE, args=(Y, EDGES), num_levels=5)
    with counting_compilations() as compilations:
        minimize(smoothed, FREE, args=(Y[::-1], EDGES), num_levels=5)
    assert not compilations
    for edges in (EDGES, np.array([[1, 0], [1, 3], [2, 1]])):
        fit = minimize(smoothed, FREE, args=(Y, edges), num_levels=5)
        assert_allclose(fit.value, least(lambda x, edges=edges: smoothed(x, Y, edges), FREE))


def test_under_jit_vmap_and_grad():
    def solve(y):
        fit = minimize(smoothed, FREE, args=(y, EDGES), num_levels=5)
        return fit.value, fit

    batch = np.stack([Y, Y[::-1], np.nan * Y])
    gradients, fits = jax.jit(jax.vmap(jax.grad(solve, has_aux=True)))(batch)
    assert fits.converged.tolist() == [True, True, False] and np.isnan(fits.x[2]).all()
    assert_allclose(fits.value[0], least(lambda x: smoothed(x, Y, EDGES), FREE))
    assert_allclose(gradients[:2], 2 * (batch - fits.x)[:2])


@pytest.mark.devices
@pytest.mark.parametrize("options", [{"num_levels": 5}, {"max_curvature": 6.0}])
def test_under_shard_map(options):
    def solve(y):
        def fun(x):
            return smoothed(x, y, EDGES) + W @ jnp.abs(x[1:] + 1) * y[0] + x.sum()

        return minimize(fun, FREE, **options)

    mesh, rows = Mesh(jax.devices(), "fits"), PartitionSpec("fits")
    batch = np.random.default_rng(0).random((2 * jax.device_count(), 4)) + 1
    fits = jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=rows, out_specs=rows))(batch)
    alone = jax.jit(jax.vmap(solve))(batch)
    assert fits.converged.all()
    assert_allclose([fits.value, fits.lower_bound], [alone.value, alone.lower_bound])


@pytest.mark.slow
def test_an_image_with_bounds_for_each_entry_agrees_with_the_regression():
    rng, order = np.random.default_rng(0), orders.grid((6, 5))
    y, low, loss = rng.random((6, 5)), 0.4 * rng.random((6, 5)), losses.tukey(0.3)

    def fun(x):
        return loss(x, y).sum() + 0.01 * sum(jnp.abs(jnp.diff(x, axis=a)).sum() for a in (0, 1))

    options = {"bounds": (low, 1.0), "num_levels": 9}
    fit = minimize(fun, order, **options)
    other = isotonic_regression(y, order, loss=loss, penalty=penalties.absolute(0.01), **options)
    assert fit.converged and (fit.x >= low).all()
    assert_allclose(fit.value, other.value)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diff", "outer"])
def test_with_no_grid_the_rounds_are_exact(name):
    def fun(x):
        return ((x - Y) ** 2).sum() + SUMS[name](x)

    fit = minimize(fun, orders.chain(4), max_curvature=8)
    rising = scipy.optimize.LinearConstraint(DIFFERENCES, 0)
    best = scipy.optimize.minimize(jax.jit(fun), Y, constraints=rising, tol=1e-14).fun
    assert fit.converged and fit.num_steps < 12 and fit.lower_bound <= best
    assert_allclose(fit.value, best, rtol=1e-9)
    with pytest.warns(RuntimeWarning, match="curves more than max_curvature"):
        assert minimize(fun, orders.chain(4), max_curvature=1).lower_bound == -np.inf


@pytest.mark.slow
def test_with_no_grid_even_a_forest_must_be_submodular():
    with pytest.warns(RuntimeWarning, match="not submodular.* entries 0 and 3"):
        fit = minimize(lambda x: ((x - Y) ** 2).sum() + 0.01 * x[0] * x[3], FREE, max_curvature=2)
    assert_array_equal([fit.lower_bound, fit.converged], [-np.inf, False])

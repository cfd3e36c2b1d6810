"""The solvers under JAX's engine: devices, constants, and the loops that XLA makes of them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import isojax
from isojax import losses, oracles, orders, penalties
from reference import random_case

DAG = random_case("dag", 12, np.random.default_rng(0)).order


def own_loss(x, y):
    return jnp.where(x > y, jnp.log1p((x - y) ** 2), jnp.logaddexp(x - y, y - x) - np.log(2))


VARIATION = {"penalty": penalties.absolute(0.02), "ordered": False}
FITS = {
    "project": isojax.project,
    "gradient": jax.grad(lambda y: (isojax.project(y, DAG) ** 2).sum()),
    "grid": lambda y: isojax.isotonic_regression(y, loss=losses.cauchy(0.1), num_levels=20).x,
    "certified": lambda y: isojax.isotonic_regression(y, loss=losses.cauchy(0.1)).x,
    "smooth": lambda y: isojax.isotonic_regression(y, smoothness=1.0).x,
    "variation": lambda y: (
        isojax.isotonic_regression(y, loss=losses.cauchy(0.1), **VARIATION).value
    ),
    "own": jax.grad(lambda y: isojax.isotonic_regression(y, loss=own_loss).value),
    "minimize": lambda y: (
        isojax.minimize(lambda x: jnp.abs(x - y).sum(), orders.chain(12), num_levels=5).value
    ),
    "taylor": lambda y: oracles.discretize(
        lambda x: jnp.cosh(x - y).sum(), orders.chain(12), num_levels=2, taylor_degree=2
    ).point(np.arange(12) // 6),
}


@pytest.mark.devices
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", FITS)
def test_batches_under_shard_map_give_the_same_answers(name):
    batch, mesh = np.random.default_rng(1).random((4, 12)), Mesh(jax.devices(), "fits")
    spec = PartitionSpec("fits")
    sharded = jax.jit(
        jax.shard_map(jax.vmap(FITS[name]), mesh=mesh, in_specs=spec, out_specs=spec)
    )(batch)
    assert len(sharded.devices()) == jax.device_count()
    np.testing.assert_allclose(sharded, [FITS[name](y) for y in batch], atol=1e-12)


@pytest.mark.devices
def test_a_loss_of_ones_own_keeps_its_proof_under_shard_map():
    def bound(y):
        def loss(x, target):
            return own_loss(x, target) + y[0] * jax.nn.softplus(x - target)

        fit = isojax.isotonic_regression(y, loss=loss, bounds=(0, 1))
        return fit.lower_bound, fit.converged

    batch, mesh = np.random.default_rng(1).random((2, 12)), Mesh(jax.devices(), "fits")
    spec = PartitionSpec("fits")
    sharded = jax.shard_map(jax.vmap(bound), mesh=mesh, in_specs=spec, out_specs=spec)
    bounds, converged = jax.jit(sharded)(batch)
    assert converged.all()
    np.testing.assert_allclose(bounds, [bound(y)[0] for y in batch], rtol=1e-12)


@pytest.mark.devices
@pytest.mark.parametrize(
    ("name", "axes"), [("project", ("x", None)), ("project", (None, "x")), ("grid", (None, "x"))]
)
def test_arrays_that_xla_splits_across_devices(name, axes):
    batch = np.random.default_rng(2).random((4, 12))
    split = NamedSharding(Mesh(jax.devices(), "x"), PartitionSpec(*axes))
    fits = jax.jit(jax.vmap(FITS[name]), in_shardings=split, out_shardings=split)(batch)
    np.testing.assert_allclose(fits, [FITS[name](y) for y in batch])


@pytest.mark.parametrize("n", [1, 2, 3])
def test_tiny_constant_problems_compile(n):
    y, tree = np.arange(n, 0.0, -1), orders.from_edges(n, [(i, 0) for i in range(1, n)])
    fits = jax.jit(
        lambda: (isojax.project(y, tree), isojax.isotonic_regression(y, tree, num_levels=1).x)
    )()
    np.testing.assert_allclose(fits, [np.full(n, y.mean()), np.ones(n)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("chain", {}),
        ("tied", {}),
        ("tied", {"loss": losses.huber(0.1)}),
        ("chain", VARIATION),
        ("lattice", {"loss": losses.absolute()}),
        ("forest", {"num_levels": 16}),
        ("tied", {"loss": losses.tukey(0.1)}),
        ("forest", {"loss": losses.cauchy(0.1)}),
        ("chain", {"loss": losses.absolute(), "smoothness": 1.0}),
        ("forest", {"loss": losses.cauchy(0.1), **VARIATION}),
    ],
)
@pytest.mark.parametrize("size", [1000, 10_000])
def test_no_scalar_loop_copies_an_array(kind, options, size):
    """Such a copy makes a solver quadratic. At the greater size each step is a call of its own."""
    if kind == "tied":
        order = orders.from_points(np.arange(size) // 2)
    else:
        order = random_case(kind, size, np.random.default_rng(3)).order
    fit = jax.jit(lambda y: isojax.isotonic_regression(y, order, **options))
    program = fit.lower(np.zeros(order.shape)).compile().as_text()
    bodies = dict(re.findall(r"^%(\S+) \([^\n]*\{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL))
    loops = re.findall(r" while\(.*body=%([\w.\-]+).*jit\(inside\)", program)
    loops += [step for name in loops for step in re.findall(r"to_apply=%([\w.\-]+)", bodies[name])]
    long_array = r"\[[\d,]*\d{3}[\d,]*\]\S*"
    assert loops
    assert not [name for name in loops if re.search(rf"{long_array} copy\(", bodies[name])]


def test_an_exported_function_can_be_stored():
    def fits(x, y, order, loss):
        return isojax.isotonic_regression(y, order, loss=loss), isojax.fit_curve(x, y)

    x, y = np.arange(4.0), np.array([0.0, 6, 2, 9])
    arguments = x, y, orders.from_edges(4, [(1, 0), (2, 1), (3, 1)]), losses.huber(9.0)
    stored = jax.export.export(jax.jit(fits))(*arguments).serialize()
    solution, curve = jax.export.deserialize(stored).call(*arguments)
    assert solution.converged
    np.testing.assert_allclose([solution.x, curve(x)], [[0, 4, 4, 9]] * 2)
    stored = jax.export.export(jax.jit(lambda curve: curve(2.5)))(curve).serialize()
    assert jax.export.deserialize(stored).call(curve) == 6.5

"""What each platform is given to run, and the calls from an accelerator to its host."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import isojax
from isojax import cone, isotonic_regression, losses, oracles, orders, project, solvers
from isojax._src.core.numerics import accelerators, floats, platforms
from reference import slow
from trips import Counts, counted, vector_code

Y = np.float32(np.random.default_rng(0).random((3, 12)))
TREE = orders.from_edges(12, [(i, (i - 1) // 2) for i in range(1, 12)])
CUBE = orders.grid((2, 2, 3))


@pytest.fixture(autouse=True)
def _float32(_precision):
    with jax.enable_x64(False):
        yield


def stand_in_for_callback(function, likes, *operands):
    shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in likes]
    return jax.ffi.ffi_call("call_to_host", shapes)(*operands)


def lowered(function, platform, y=Y):
    """The program for a platform. JAX lowers a callback only for one that the machine has."""
    with mock.patch.object(accelerators, "by_copy", stand_in_for_callback):
        return jax.jit(function).trace(y).lower(lowering_platforms=(platform,)).as_text()


def has_scalar_code(text):
    return "xla_cpu_small_call" in text


def host_calls(text):
    return text.count("custom_call @call_to_host")


def certified(y):
    return isotonic_regression(y, loss=losses.cauchy(0.1))


def on_grid(y, loss):
    return isotonic_regression(y, loss=loss, num_levels=20).x


ON_DEVICE = {
    "project": jax.grad(lambda y: (project(y) ** 2).sum()),
    "median": lambda y: isotonic_regression(y, loss=losses.absolute()).x,
    "fit_curve": lambda y: isojax.fit_curve(y[::-1], y)(y),
    "grid": lambda y: on_grid(y, losses.truncated(0.2)),
    "cone": lambda y: cone.project(y.reshape(4, 3)),
}
ON_HOST = {
    "forest": lambda y: project(y, TREE),
    "cuts": lambda y: project(y.reshape(2, 2, 3), CUBE),
    "terms": lambda y: isojax.minimize(lambda x: ((x - y) ** 2).sum(), orders.chain(12)).x,
    "local": lambda y: isojax.local.majorize_minimize(y, loss=losses.cauchy(0.1)).x,
    "quadratic": lambda y: isojax.minimize_quadratic(jnp.eye(12), -y).x,
}


@pytest.mark.parametrize("name", ["project", *map(slow, [*ON_DEVICE][1:])])
def test_an_export_gets_the_code_for_its_platform(name):
    function = jax.jit(jax.vmap(ON_DEVICE[name]))
    anywhere = [export.DisabledSafetyCheck.platform()]
    assert has_scalar_code(export.export(function, platforms=["cpu"])(Y).mlir_module())
    for platform in ("cuda", "tpu"):
        exported = export.export(function, platforms=[platform], disabled_checks=anywhere)(Y)
        assert not has_scalar_code(exported.mlir_module())
    # On JAX 0.12, a CPU can compile a TPU's cumulative sum, but not a GPU's.
    assert_allclose(exported.call(Y), function(Y), rtol=1e-5)


@pytest.mark.parametrize("name", ["forest", *map(slow, [*ON_HOST][1:])])
def test_a_batch_takes_one_call_to_the_host(name):
    function = jax.vmap(ON_HOST[name])
    text = lowered(function, "cuda")
    assert host_calls(text) == 1 and not has_scalar_code(text)
    found, counts = counted(function, Y)(Y)
    assert counts.host_calls == 1
    assert_allclose(found, function(Y), rtol=1e-5)


@pytest.mark.slow
def test_a_certified_fit_makes_no_trip_on_the_device_and_keeps_float64():
    def value_and_slopes(y):
        return jax.value_and_grad(lambda y: certified(y).value)(y)

    with jax.enable_x64(True):
        y = np.random.default_rng(1).random((3, 12))
        text = lowered(jax.vmap(value_and_slopes), "cuda", y)
        found, counts = counted(jax.vmap(value_and_slopes), y)(y)
        expected = jax.vmap(value_and_slopes)(y)
    assert host_calls(text) == 1 and "stablehlo.while" not in text
    assert counts == Counts(trips=0, host_calls=1)
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-12, atol=1e-15)


def _squares(x, y):
    return ((x - y) ** 2).sum() + x.max()


ELSEWHERE = {
    "bounds on a forest": jax.grad(lambda y: project(y, TREE, bounds=(y - 1, 1)).sum()),
    "smoothness": jax.grad(lambda y: isotonic_regression(y, smoothness=1.0).x[0]),
    "unimodal": lambda y: isojax.unimodal_regression(y).x,
    "optax on a forest": lambda y: isojax.keep_ordered(TREE).update(y, (), y)[0],
    "dykstra on a forest": lambda y: cone.dykstra(jnp.outer(y, y), TREE, num_steps=2).matrix,
    "levels": lambda y: isojax.separable.choose_levels(jnp.outer(y, y), TREE),
    "taylor": lambda y: oracles.discretize(
        lambda x: _squares(x, y), orders.chain(12), taylor_degree=2
    ).value(jnp.zeros(12, int)),
    "violation": lambda y: isojax.submodular.find_violation(
        lambda x: _squares(x, y), TREE, jax.random.key(0)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ELSEWHERE)
def test_no_scalar_code_is_left_on_the_device(name):
    text = lowered(ELSEWHERE[name], "cuda", Y[0])
    assert host_calls(text) and not has_scalar_code(text)


@pytest.mark.slow
def test_an_export_needs_no_callback():
    function = jax.jit(lambda y: project(y, TREE))
    both = export.export(function, platforms=["cpu", "cuda", "tpu"])(Y[0])
    assert_array_equal(export.deserialize(both.serialize()).call(Y[0]), function(Y[0]))


def test_a_tpu_leaves_elementary_functions_to_its_host():
    def offloads(loss):
        function = jax.jit(lambda y: isotonic_regression(y, loss=loss, num_levels=20))
        text = export.export(function, platforms=["tpu"])(Y[0]).mlir_module()
        return len(re.findall(r'call @.*_xla_compute_type = "host"', text))

    # One call is for the fit, and one for its value.
    assert offloads(losses.cauchy(0.1)) >= 2
    assert offloads(losses.tukey(0.1)) == 0


def test_a_tpu_refuses_float64():
    with jax.enable_x64(True), pytest.raises(ValueError, match="TPU only emulates float64"):
        lowered(project, "tpu", Y[0].astype(float))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["minimize", "step"])
def test_every_matrix_product_keeps_its_digits(way):
    def solve(y):
        def fun(x):
            return x @ -jnp.outer(y, y) @ x + x.max()

        if way == "minimize":
            return isojax.minimize(fun, orders.chain(12), num_levels=4).lower_bound
        solver = solvers.frank_wolfe(oracles.discretize(fun, orders.chain(12), num_levels=4))
        return solver.step(solver.init()).certificate.lower_bound

    text = lowered(solve, "cuda", Y[0])
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 5 and all("HIGHEST" in product for product in products)
    assert not host_calls(text) and not has_scalar_code(text)


def test_a_rough_quotient_is_corrected():
    rng = np.random.default_rng(0)
    numerator = np.float32(rng.integers(-(2**23), 2**23, 20_000))
    denominator = np.float32(10 ** rng.integers(0, 4, 20_000) * rng.integers(1, 1000, 20_000))
    exact = numerator / denominator
    rough = (exact.view(np.int32) + rng.integers(-2, 3, 20_000, np.int32)).view(np.float32)
    assert_array_equal(jax.jit(floats.corrected_quotient)(rough, numerator, denominator), exact)


@pytest.mark.slow
def test_a_random_key_reaches_the_host():
    def solve(key):
        def fun(x):
            return ((x - jax.random.uniform(key, (12,))) ** 2).sum()

        return isojax.minimize(fun, TREE, num_levels=5).x

    key = jax.random.key(0)
    with vector_code():
        found = jax.jit(solve)(key)
    assert_array_equal(found, solve(key))


@pytest.mark.devices
@pytest.mark.parametrize("name", ["project", "forest", "terms", "own index"])
def test_both_paths_under_shard_map(name):
    def own_index(y):
        def loss(x, target):
            return (x - target * jax.lax.axis_index("fits").astype(y.dtype)) ** 2

        return isotonic_regression(y, TREE, loss=loss, bounds=(0, 1), num_levels=5).x

    function = jax.vmap({**ON_DEVICE, **ON_HOST, "own index": own_index}[name])
    mesh, rows = Mesh(jax.devices(), "fits"), PartitionSpec("fits")
    y = np.tile(Y[:2], (jax.device_count(), 1))
    sharded = jax.jit(jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows))
    with vector_code():
        found = sharded(y)
    assert_allclose(found, sharded(y), rtol=1e-5)
    text = lowered(sharded, "cuda", y)
    assert host_calls(text) == (name in ON_HOST)


@pytest.mark.devices
@pytest.mark.parametrize("is_committed", [False, True])
def test_a_plain_call_moves_to_the_cpu_and_back(monkeypatch, is_committed):
    # The second CPU plays the accelerator.
    cpu, accelerator = jax.devices("cpu")[:2]
    monkeypatch.setattr(platforms, "_platform_for", lambda _: "gpu")
    seen = []

    def double(y):
        seen.append((2 * y).device)
        return 2 * y

    with jax.default_device(cpu if is_committed else accelerator):
        y = jax.device_put(Y[0], accelerator if is_committed else None)
        doubled, fit = platforms.sequential(double)(y), certified(y)
    assert seen == [cpu] and fit.converged
    for result in (doubled, *jax.tree.leaves(fit)):
        assert result.device == accelerator and result.committed == is_committed

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from isojax import cone, minimize, orders, submodular
from reference import KINDS, feasible_levels, random_case, slow


def random_function(seed):
    """A submodular function of six levels below 4: a table, and two of the classical examples."""
    rng = np.random.default_rng(seed)
    table, mix = jnp.array(rng.normal(0, 3, (6, 4))), rng.random(6)
    return lambda z: (
        table[np.arange(6), z.ravel()].sum()
        + jnp.sqrt(mix @ z.ravel().astype(float))
        + 0.2 * (jnp.diff(z.ravel().astype(float)) ** 2).sum()
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["chain", "dag", *map(slow, KINDS[1:4])])
def test_the_extension_is_convex_extends_and_has_the_same_minimum(kind):
    rng, fun = np.random.default_rng(0), random_function(1)
    case = random_case(kind, 6, rng)
    shape = (*case.order.shape, 3)

    def guarded(z):
        flat = z.ravel()
        return jnp.where(
            (flat[case.constraints[:, 0]] >= flat[case.constraints[:, 1]]).all(), fun(z), jnp.nan
        )

    extension = jax.jit(
        jax.vmap(jax.value_and_grad(lambda rho: submodular.extension(guarded, rho, case.order)))
    )
    levels = feasible_levels(case, 6, 4)
    values, diracs = (
        jax.vmap(fun)(levels),
        (levels[..., None] > np.arange(3)).reshape(-1, *shape) * 1.0,
    )
    inside = jax.vmap(lambda m: cone.project(m, case.order, box=True))(
        rng.normal(0.5, 1, (40, *shape))
    )
    # The last points are just outside the cone, as an inexact projection leaves them.
    points = np.r_[diracs, inside, inside + 1e-13 * rng.normal(size=inside.shape)]
    h, slopes = extension(points)
    assert_allclose(h[: len(levels)], values, atol=1e-12)
    assert_allclose(h.min(), values.min(), atol=1e-11)
    tangents = h[-80:, None] + np.einsum(
        "ak,abk->ab",
        slopes[-80:].reshape(80, -1),
        (points - points[-80:, None]).reshape(80, -1, 18),
    )
    assert (tangents <= h[None] + 1e-11).all()


def test_greedy_matches_the_definition_across_chunks():
    rng = np.random.default_rng(2)
    rho, mix = -np.sort(-rng.random((70, 20))), rng.normal(size=70)
    cuts = np.r_[1, np.sort(rho.ravel())[::-1], 0]
    values = np.sin((rho >= cuts[:-1, None, None]).sum(axis=2) @ mix)

    def fun(z):
        return jnp.sin(z.astype(float) @ mix)

    result = submodular.greedy(fun, rho)
    assert_allclose(result.value, -np.diff(cuts) @ values)
    assert_allclose([result.best_value, fun(result.best_levels)], values.min())
    # Raising an entry moves thresholds from the value before its step to the value after it.
    slopes = np.diff(values)[np.argsort(np.argsort(-rho.ravel()))].reshape(rho.shape)
    assert_allclose(result.subgradient, slopes, atol=1e-12)
    assert_allclose(jax.grad(lambda r: submodular.extension(fun, r))(rho), slopes, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tied", "dag"])
def test_a_large_penalty_gives_the_constrained_optimum(kind):
    case, fun = random_case(kind, 6, np.random.default_rng(6)), random_function(4)

    def penalized(x, weight):
        return fun(jnp.round(x).astype(int)) + weight * submodular.order_penalty(x, case.order)

    weak, strong = (
        minimize(penalized, orders.unordered(6), args=(w,), bounds=(0, 3), num_levels=4)
        for w in (0.0, 50.0)
    )
    assert not case.holds(weak.x)
    assert case.holds(strong.x)
    assert_allclose(strong.value, jax.vmap(fun)(feasible_levels(case, 6, 4)).min())


def test_the_sampled_check_finds_a_true_violation_and_no_false_one():
    def fun(x, sign):
        return jnp.sin(9 * x).sum() - x.sum() ** 2 / 100 + sign * x[3] * x[4] / 10

    order, key = orders.chain(8), jax.random.key(0)
    assert not submodular.find_violation(lambda x: fun(x, -1), order, key).found
    found, x, y, _ = submodular.find_violation(lambda x: fun(x, 1), order, key)
    assert found
    assert (np.diff([x, y]) >= 0).all()
    assert fun(np.minimum(x, y), 1) + fun(np.maximum(x, y), 1) > fun(x, 1) + fun(y, 1)


def test_appendix_b_can_be_off_by_more_than_twice_the_error():
    """The pass is sorted by the iterate, so its errors do not telescope over the optimum."""

    def error(z):
        return -((-1.0) ** z.sum().astype(float))

    iterate, optimum = np.array([[0.8], [0.6], [0.4], [0.2]]), np.array([1.0, 0, 1, 0])
    assert_allclose(submodular.greedy(error, iterate).subgradient[:, 0] @ optimum, 4)

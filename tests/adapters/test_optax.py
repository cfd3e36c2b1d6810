import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse
from scipy.optimize import isotonic_regression as scipy_fit
from scipy.sparse import csgraph

from isojax import keep_ordered, orders
from reference import random_case, slow


def test_training_chosen_leaves_reaches_the_isotonic_fit():
    y = np.random.default_rng(0).normal(size=20) + np.arange(20) / 5
    optimizer = optax.chain(
        optax.sgd(0.5), optax.masked(keep_ordered(orders.chain(20)), {"knots": True, "free": False})
    )
    params = {"knots": jnp.zeros(20), "free": jnp.zeros(3)}

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(
            {"knots": params["knots"] - y, "free": params["free"] + y[:3]}, state, params
        )
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=60)
    np.testing.assert_allclose(params["knots"], scipy_fit(y).x, atol=1e-12)
    np.testing.assert_allclose(params["free"], -y[:3])


@pytest.mark.parametrize(
    ("kind", "dtype"), [("chain", np.float32), ("lattice", np.float64), ("forest", jnp.bfloat16)]
)
def test_the_rounded_sum_is_exactly_feasible(kind, dtype):
    rng = np.random.default_rng(1)
    case = random_case(kind, 60, rng)
    transform = keep_ordered(case.order, bounds=(-0.25, 0.375))
    for _ in range(30):
        params, updates = jnp.array(rng.normal(size=(2, *case.order.shape)), dtype)
        x = optax.apply_updates(params, transform.update(updates, (), params)[0])
        assert case.holds(x)
        assert -0.25 <= x.min() <= x.max() <= 0.375


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("chain", np.float32),
        slow("chain", jnp.bfloat16),
        slow("chain", np.float16),
        slow("tied", np.float32),
        slow("lattice", np.float32),
        slow("forest", np.float64),
    ],
)
def test_long_blocks_stay_in_order_after_a_step_from_an_unsorted_start(kind, dtype):
    rng = np.random.default_rng(2)
    case = random_case(kind, 2000, rng)
    # Tied entries start equal, and so must stay equal.
    arcs = sparse.coo_array((np.ones(len(case.constraints)), case.constraints.T), (2000, 2000))
    _, node = csgraph.connected_components(arcs, connection="strong")
    for offset, bounds in ((0, (-9, 9)), (0.75, (-9, 9)), (1.5, (-1, 1.25)), (-1.5, (-1.25, 1))):
        start = rng.normal(size=case.order.shape)
        params = jnp.array(start.ravel()[node].reshape(start.shape), dtype)
        updates = jnp.array(offset + 0.1 * rng.normal(size=start.shape), dtype)
        kept, _ = keep_ordered(case.order, bounds=bounds).update(updates, (), params)
        x = np.float64(optax.apply_updates(params, kept))
        assert case.holds(x)
        assert bounds[0] <= x.min() <= x.max() <= bounds[1]
        if kind == "chain":
            expected = scipy_fit(np.float64(params + updates)).x.clip(*bounds)
            np.testing.assert_allclose(x, expected, atol=2000 * float(jnp.finfo(dtype).eps))


@pytest.mark.slow
def test_tied_entries_that_start_apart_keep_the_order_and_the_bounds():
    rng, feature = np.random.default_rng(3), np.arange(600) // 3
    transform = keep_ordered(orders.from_points(feature), bounds=(0.7, 0.8))
    params, updates = np.float32(rng.normal([[0], [0.75]], size=(2, 600)))
    x = optax.apply_updates(params, transform.update(updates, (), params)[0]).reshape(-1, 3)
    assert (x.max(axis=1)[:-1] <= x.min(axis=1)[1:]).all()
    assert np.float32(0.7) <= x.min() <= x.max() <= np.float32(0.8)


def test_misuse_is_named():
    with pytest.raises(ValueError, match=r"params\['bias'\] has shape.*optax.masked"):
        keep_ordered(orders.chain(2)).init({"bias": jnp.zeros(3)})
    with pytest.raises(ValueError, match="needs the parameters"):
        keep_ordered(orders.chain(2)).update(jnp.zeros(2), ())
    with pytest.raises(ValueError, match=r"updates\['knots'\] must be finite"):
        keep_ordered(orders.chain(2)).update(
            {"knots": jnp.array([0, jnp.nan])}, (), {"knots": jnp.zeros(2)}
        )
    with pytest.raises(ValueError, match=r"params\['knots'\] must be finite"):
        keep_ordered(orders.chain(2)).update(
            {"knots": jnp.zeros(2)}, (), {"knots": jnp.array([0, jnp.nan])}
        )

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import isotonic_regression as scipy_fit

from isojax import keep_ordered, orders
from reference import random_case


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

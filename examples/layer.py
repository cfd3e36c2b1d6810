"""A monotone layer, trained through `project`. Usage: python examples/layer.py [FILE.png]"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import isojax

# A single-index model: y is an unknown increasing function of an unknown direction in X.
rng = np.random.default_rng(0)
X, truth = rng.normal(size=(1000, 3)), np.array([0.6, 0.0, 0.8])
y = np.tanh(4 * (X @ truth)) + np.maximum(X @ truth - 1, 0) + rng.normal(0, 0.2, 1000)
knots = jnp.linspace(-3, 3, 31)


def index(params: dict[str, jax.Array]) -> jax.Array:
    return X @ params["direction"] / jnp.linalg.norm(params["direction"])


def error(params: dict[str, jax.Array]) -> jax.Array:
    return jnp.mean((jnp.interp(index(params), knots, isojax.project(params["heights"])) - y) ** 2)


def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
    params, state = carry
    value, gradient = jax.value_and_grad(error)(params)
    updates, state = optimizer.update(gradient, state)
    return (optax.apply_updates(params, updates), state), value


optimizer, params = optax.adam(0.03), {"direction": jnp.ones(3), "heights": knots / 3}
(params, _), errors = jax.lax.scan(step, (params, optimizer.init(params)), length=300)
print(f"mean squared error from {errors[0]:.3f} to {errors[-1]:.3f}; the noise alone gives 0.040")

figure = Figure(figsize=(5, 4), layout="constrained")
axes = figure.subplots()
axes.plot(index(params), y, ".", color="0.7", label="data")
axes.plot(knots, isojax.project(params["heights"]), color="#0072B2", label="monotone layer")
axes.set(xlabel="learnt index", ylabel="y")
axes.legend()
figure.savefig(sys.argv[1] if sys.argv[1:] else "layer.png")

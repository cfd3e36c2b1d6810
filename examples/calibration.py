"""A calibration layer inside a jitted step. Usage: python examples/calibration.py [FILE.png]"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import isojax

# A logistic model of outcomes whose true link is not logistic, so that its scores mislead.
rng = np.random.default_rng(0)
X = rng.normal(size=(12_000, 3)).astype(np.float32)
y = rng.random(12_000) < 0.1 + 0.6 / (1 + np.exp(-6 * (X @ [0.8, 0.6, 0] - 0.5)))
train, held_out, test = zip(np.split(X, 3), np.split(y.astype(np.float32), 3), strict=True)
optimizer = optax.adam(0.05)


def logits(params: jax.Array, X: Any) -> jax.Array:
    return X @ params[1:] + params[0]


@jax.jit
def step(params: jax.Array, state: Any) -> tuple[jax.Array, Any, isojax.Curve]:
    """Trains the model a little, and calibrates it on other data."""
    gradient = jax.grad(
        lambda p: optax.sigmoid_binary_cross_entropy(logits(p, train[0]), train[1]).mean()
    )
    updates, state = optimizer.update(gradient(params), state)
    params = optax.apply_updates(params, updates)
    layer = isojax.fit_curve(
        logits(params, held_out[0]), held_out[1], loss=isojax.losses.bernoulli()
    )
    return params, state, layer


params = jnp.zeros(4)
state = optimizer.init(params)
for _ in range(100):
    params, state, layer = step(params, state)

figure = Figure(figsize=(5, 4.5), layout="constrained")
axes, scores, brier = figure.subplots(), logits(params, test[0]), {}
axes.plot([0, 1], [0, 1], ":", color="0.5")
for name, forecast, colour in (
    ("logistic", jax.nn.sigmoid(scores), "#D55E00"),
    ("calibrated", layer(scores), "#0072B2"),
):
    bins, brier[name] = np.argsort(scores).reshape(16, -1), np.mean((forecast - test[1]) ** 2)
    label = f"{name}: Brier score {brier[name]:.3f}"
    axes.plot(
        np.asarray(forecast)[bins].mean(axis=1),
        test[1][bins].mean(axis=1),
        ".-",
        color=colour,
        label=label,
    )
assert brier["calibrated"] < brier["logistic"]
axes.set(xlabel="forecast", ylabel="observed frequency", title="Reliability on new data")
axes.legend()
figure.savefig(sys.argv[1] if sys.argv[1:] else "calibration.png")

"""Learns the scale and the degrees of freedom of Student-t noise, by gradient steps through a fit.

The parameters maximize the likelihood of held-out points, which depends on them both directly and
through the fitted values. The likelihood of the fitted points would not serve: a fit can pass
through many of them exactly, and so it rewards a scale of zero.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import stats

import isojax


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class StudentT:
    """A loss that is a pytree, so its leaves are traced and have derivatives."""

    log_scale: Any
    log_freedom: Any

    def __call__(self, prediction: jax.Array, target: jax.Array) -> jax.Array:
        scale, freedom = jnp.exp(self.log_scale), jnp.exp(self.log_freedom)
        return -stats.t.logpdf(target, freedom, prediction, scale)


def held_out_loss(loss: Any, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Fits the even points, and predicts each odd one by the mean of its two neighbours."""
    fit = isojax.isotonic_regression(y[::2], loss=loss)
    return loss((fit.x[:-1] + fit.x[1:]) / 2, y[1::2]).mean(), fit.converged


def main() -> None:
    t = np.linspace(0, 1, 4001)
    y = jnp.asarray(t**2 + 0.1 * np.random.default_rng(0).standard_t(3, len(t)))
    loss: Any = StudentT(*jnp.log(jnp.array([0.5, 10.0])))
    optimizer = optax.adam(0.1, b1=0.5)
    state = optimizer.init(loss)

    @jax.jit
    def step(loss: Any, state: Any) -> tuple[Any, Any, jax.Array]:
        gradient, converged = jax.grad(held_out_loss, has_aux=True)(loss, y)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(loss, updates), state, converged

    for _ in range(80):
        loss, state, converged = step(loss, state)
    scale, freedom = np.exp([loss.log_scale, loss.log_freedom])
    print(f"Scale: {scale:.3f}, truly 0.1. Degrees of freedom: {freedom:.1f}, truly 3.")
    print(f"The last fit is certified optimal: {converged}")


if __name__ == "__main__":
    main()

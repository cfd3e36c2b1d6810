"""An exact change of units, after which costs neither underflow nor overflow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.losses.base import Loss
from isojax._src.numerics import floats
from isojax._src.regression.problem import Problem


class Units(NamedTuple):
    """The powers of two by which the lengths, and the weights of the losses, were multiplied."""

    length: Array
    weight: Array

    def restore(self, value: Array, loss: Loss) -> Array:
        """An objective value in the original units."""
        # The barrier stops XLA from first multiplying the factors, which may overflow.
        value = lax.optimization_barrier(value / self.length) / self.weight
        return lax.optimization_barrier(value) / self.length ** (loss.degree - 1)


def normalized(problem: Problem) -> tuple[Problem, Units]:
    """The same problem in safe units. Its bounds must be finite."""
    # An entry of no weight must not set the units, or overflow in them.
    y = jnp.where(problem.weights > 0, problem.y, problem.low)
    loss, length, factor = problem.loss.normalized(y, problem.low, problem.high)
    weight = floats.inverse_unit(problem.weights.max())
    penalty = problem.penalty.rescaled(length, weight * factor, loss.degree)
    scaled = problem._replace(
        y=y * length,
        weights=problem.weights * weight,
        loss=loss,
        penalty=penalty.capped(problem.high * length - problem.low * length),
        low=problem.low * length,
        high=problem.high * length,
        own=jax.tree.map(lambda end: end * length, problem.own),
        box=jax.tree.map(lambda end: end * length, problem.box),
    )
    return scaled, Units(length, weight * factor)

"""The derivative of a fit, by implicit differentiation.

At an optimum, the slopes in each block sum to zero. The derivative is the move of the blocks that
keeps those sums zero as the problem changes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.losses.convex import Squared
from isojax._src.numerics.transforms import allows_forward_mode
from isojax._src.regression import newton
from isojax._src.regression.problem import Problem, weighted


def _gradient_at_edge(problem: Problem, x: Array) -> newton.Gradient:
    """The gradient to differentiate near `x`, which differs from the true one for Huber's loss.

    If all the residuals of a block are in the straight parts of that loss, its objective is flat,
    and the fit is the least optimum. That lies exactly one scale from some target, and so moves
    with it. Rounding may leave that residual just beyond the scale, so it is treated as quadratic
    here.
    """
    if problem.loss.steepest is None:
        return Problem.gradient
    at, y, scale = lax.stop_gradient((problem.at(x), problem.y, problem.loss.steepest))
    beyond, label = jnp.abs(at - y) - scale, problem.at(problem.blocks(x))
    nearest = jax.ops.segment_min(jnp.where(problem.weights > 0, beyond, jnp.inf), label, len(x))
    is_edge = (nearest[label] > 0) & (beyond <= 4 * jnp.finfo(x.dtype).eps * (jnp.abs(at) + scale))

    def gradient(problem: Problem, x: Array) -> Array:
        # For those points the loss is the squared one.
        outer = problem._replace(weights=jnp.where(is_edge, 0, problem.weights))
        inner = problem._replace(weights=problem.weights - outer.weights, loss=Squared())
        return outer.gradient(x) + inner.without_penalty().gradient(x)

    return gradient


def _gradient_across_kinks(problem: Problem, x: Array) -> newton.Gradient:
    """The gradient to differentiate near `x`, for a loss that may have convex kinks.

    A block that rests on a kink moves with it. So there the slope is replaced by that of a very
    short chord across the kink, whose huge derivatives hold the block to it.
    """
    loss, at, y = lax.stop_gradient((problem.loss, problem.at(x), problem.y))
    if not allows_forward_mode(lambda at: loss.value(at, y), at):
        return Problem.gradient
    eps = jnp.finfo(x.dtype).eps
    size = jnp.abs(at) + jnp.abs(y)
    reach = 16 * eps * jnp.where(size > 0, size, eps)

    def bend(steps: int) -> Array:
        return loss.derivative(at + steps * reach, y) - loss.derivative(at - steps * reach, y)

    # Curvature bends a loss in proportion to the distance, and a kink does not.
    steepness = jnp.abs(loss.derivative(at + reach, y)) + jnp.abs(loss.derivative(at - reach, y))
    is_kink = (bend(1) > bend(64) / 2) & (bend(1) > steepness * eps**0.5)

    def gradient(problem: Problem, x: Array) -> Array:
        at, weights = problem.at(x), jnp.where(is_kink, problem.weights, 0)
        rise = problem.loss.value(at + reach, problem.y) - problem.loss.value(at - reach, problem.y)
        others = problem._replace(weights=problem.weights - weights)
        return others.gradient(x) + problem.by_node(weighted(weights, rise / (2 * reach)))

    return gradient


def _held_at_jumps(problem: Problem, x: Array, gradient: newton.Gradient) -> newton.Gradient:
    """The gradient with a very stiff spring that holds each block to a jump on which it rests.

    No derivative shows how a jump moves with its target, so that is found by a difference.
    """
    loss, at, y = lax.stop_gradient((problem.loss, problem.at(x), problem.y))
    eps, size = jnp.finfo(x.dtype).eps, jnp.abs(at) + jnp.abs(y)
    size = jnp.where(size > 0, size, eps)
    step = eps**0.4 * size
    if (here := loss.jump_within(y, at - 16 * step, at + 16 * step)) is None:
        return gradient
    speed = (loss.jump_within(y + step, at - 16 * step, at + 16 * step) - here) / (y + step - y)  # type: ignore[operator]
    sides = [loss.value(here + side * 4 * eps * size, y) for side in (-1, 1)]
    height = jnp.minimum(jnp.maximum(*sides) - loss.value(at, y), 1 / eps)
    rests = (jnp.abs(here - at) <= 4 * eps * size) & (height > eps**0.5 * jnp.abs(sides[0]))
    stiffness, speed = jnp.where(rests, height / (eps * size * size), 0), jnp.where(rests, speed, 0)

    def held(problem: Problem, x: Array) -> Array:
        stretch = (problem.at(x) - at) - speed * (problem.y - y)
        return gradient(problem, x) + problem.by_node(problem.weights * stiffness * stretch)

    return held


@jax.custom_jvp
def differentiable(problem: Problem, x: Array) -> Array:
    """Returns the optimum `x`, and gives it its derivative in the problem."""
    return x


@differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (problem, x), (change, _) = primals, tangents
    x = differentiable(problem, x)
    _, pinned, rests = jax.jvp(lambda p: p.resting(x)[::-1], (problem,), (change,), has_aux=True)
    pinned = jnp.where(rests, pinned, 0)
    gradient = (_gradient_at_edge if problem.loss.is_smooth else _gradient_across_kinks)(problem, x)
    gradient = _held_at_jumps(problem, x, gradient)
    _, force = jax.jvp(gradient, (problem, x), (change, pinned))
    return x, pinned + newton.response(problem, x, force, gradient)

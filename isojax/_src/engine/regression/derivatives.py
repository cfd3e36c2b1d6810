"""The derivative of a fit, by implicit differentiation.

At an optimum, the slopes in each block sum to zero. The derivative is the move of the blocks that
keeps those sums zero as the problem changes.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.numerics.closures import allows_forward_mode
from isojax._src.core.numerics.transforms import jvp_of_moving, varying_like
from isojax._src.engine.intervals.arithmetic import Interval
from isojax._src.engine.intervals.interpreter import switching_operand
from isojax._src.engine.losses.convex import Squared
from isojax._src.engine.losses.custom import CustomLoss
from isojax._src.engine.regression.problem import Problem, weighted

Gradient = Callable[[Problem, Array], Array]


def newton_step(
    problem: Problem, x: Array, force: Array, gradient: Gradient, damping: Array | None = None
) -> Array:
    """How the blocks of `x` move to cancel a change `force` in the gradient.

    A block that rests on a bound stays where it is, and so does one on which the objective is flat.
    A descent gives each node a little `damping`, so that a flat or concave block takes a long step.
    """
    size, labels = problem.graph.size, problem.blocks(x)
    separable = problem.without_penalty()
    _, curvature = jax.jvp(lambda v: gradient(separable, v), (x,), (jnp.ones_like(x),))
    curvature, force = (jax.ops.segment_sum(v, labels, size) for v in (curvature, force))
    inside = ~problem.resting(x)[0]
    if problem.penalty.curvature is None:
        free = inside & (curvature > 0)
        return jnp.where(free, -force / jnp.where(free, curvature, 1), 0)[labels]

    upper, lower = (labels[end] for end in problem.graph.edges())
    stiffness = jnp.where(upper != lower, problem.penalty.curvature, 0)
    diagonal = curvature.at[upper].add(stiffness).at[lower].add(stiffness)
    if damping is not None:
        diagonal = jnp.maximum(diagonal, 0) + jax.ops.segment_sum(damping, labels, size)
    free = inside & (diagonal > 0)
    # With a unit diagonal, the system is well scaled and its fixed blocks drop out.
    unit = jnp.where(free, lax.rsqrt(jnp.where(free, diagonal, 1)), 0)
    coupling = stiffness * unit[upper] * unit[lower]

    def hessian(v: Array) -> Array:
        return v.at[upper].add(-coupling * v[lower]).at[lower].add(-coupling * v[upper])

    def solve(_: object, right: Array) -> Array:
        size_of = jnp.maximum(jnp.abs(right).max(), jnp.finfo(x.dtype).tiny)
        tol = 16 * jnp.finfo(x.dtype).eps
        # Under `shard_map`, JAX 0.12 needs the absolute tolerance to vary as the right side does.
        zero = varying_like(jnp.zeros_like(size_of), size_of)
        return size_of * jax.scipy.sparse.linalg.cg(hessian, right / size_of, tol=tol, atol=zero)[0]

    return (unit * lax.custom_linear_solve(hessian, -unit * force, solve, symmetric=True))[labels]


def _gradient_at_edge(problem: Problem, x: Array) -> Gradient:
    """The gradient to differentiate near `x`, which differs from the true one for Huber's loss.

    If all the residuals of a block are in the straight parts of that loss, its objective is flat,
    and the fit is the least optimum. That lies exactly one scale from some target, and so moves
    with it. Rounding may leave that residual just beyond the scale, so it is treated as quadratic
    here.
    """
    if problem.loss.linear_beyond is None:
        return Problem.gradient
    at, y, scale = lax.stop_gradient((problem.at(x), problem.y, problem.loss.linear_beyond))
    beyond, label = jnp.abs(at - y) - scale, problem.at(problem.blocks(x))
    nearest = jax.ops.segment_min(jnp.where(problem.weights > 0, beyond, jnp.inf), label, len(x))
    is_edge = (nearest[label] > 0) & (beyond <= 4 * jnp.finfo(x.dtype).eps * (jnp.abs(at) + scale))

    def gradient(problem: Problem, x: Array) -> Array:
        # For those points the loss is the squared one.
        outer = problem._replace(weights=jnp.where(is_edge, 0, problem.weights))
        inner = problem._replace(weights=problem.weights - outer.weights, loss=Squared())
        return outer.gradient(x) + inner.without_penalty().gradient(x)

    return gradient


def _gradient_across_kinks(problem: Problem, x: Array) -> Gradient:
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


def _held_at_jumps(problem: Problem, x: Array, gradient: Gradient) -> Gradient:
    """The gradient with a very stiff spring that holds each block to a jump on which it rests."""
    loss, at, y = lax.stop_gradient((problem.loss, problem.at(x), problem.y))
    eps, size = jnp.finfo(x.dtype).eps, jnp.abs(at) + jnp.abs(y)
    size = jnp.where(size > 0, size, eps)
    reach = 4 * eps * size
    if (here := loss.jump_within(y, at - reach, at + reach)) is None:
        return gradient
    below, above = loss.value(here - reach, y), loss.value(here + reach, y)
    height = jnp.minimum(jnp.maximum(below, above) - loss.value(at, y), 1 / eps)
    rests = (problem.weights > 0) & (height > eps**0.5 * jnp.abs(jnp.minimum(below, above)))
    # The operand may have a kink at the jump, so it is read a little way to the cheaper side.
    cells, aside = Interval(at - reach, at + reach), jnp.where(below < above, -2, 2) * reach
    # Every other entry copies one that has weight, as its own derivatives need not be finite.
    spare = jnp.where(rests.any(), rests, problem.weights > 0).argmax()
    source = jnp.where(rests, jnp.arange(len(y)), spare)

    def operand(problem: Problem, at: Array) -> Array:
        assert isinstance(problem.loss, CustomLoss)
        arrays = cells, at + aside, (problem.y, *problem.loss.args)
        return switching_operand(problem.loss.function, *jax.tree.map(lambda v: v[source], arrays))

    _, slope = jax.jvp(functools.partial(operand, problem), (at,), (jnp.ones_like(at),))
    rests &= jnp.isfinite(slope) & (slope != 0)
    stiffness = lax.stop_gradient(problem.weights) * height / (eps * size * size)
    stiffness, slope = jnp.where(rests, stiffness, 0), lax.stop_gradient(jnp.where(rests, slope, 1))

    def held(problem: Problem, x: Array) -> Array:
        stretch = jnp.where(rests, operand(problem, problem.at(x)) / slope, 0)
        return gradient(problem, x) + problem.by_node(stiffness * stretch)

    return held


@jax.custom_jvp
def differentiable(problem: Problem, x: Array) -> Array:
    """Returns the optimum `x`, and gives it its derivative in the problem."""
    return x


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(
    primals: tuple[Problem, Array], tangents: tuple[Problem, Array]
) -> tuple[Array, Array]:
    (problem, x), (change, _) = primals, tangents
    x = differentiable(problem, x)
    (rests, _), (_, pinned) = jvp_of_moving(lambda p: p.resting(x), (problem,), (change,))
    pinned = jnp.where(rests, pinned, 0)
    gradient = (_gradient_at_edge if problem.loss.is_smooth else _gradient_across_kinks)(problem, x)
    gradient = _held_at_jumps(problem, x, gradient)
    _, force = jvp_of_moving(gradient, (problem, x), (change, pinned))
    return x, pinned + newton_step(problem, x, force, gradient)

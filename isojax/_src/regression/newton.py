"""Second-order steps over the blocks of a fit: Newton's method, and implicit derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.losses import base as _losses
from isojax._src.numerics.loops import while_loop
from isojax._src.orders.order import at_entries, node_sum
from isojax._src.projection.project import project_entries
from isojax._src.regression import problem as _problem
from isojax._src.regression.problem import Problem

_MAX_NEWTON_STEPS = 200


def _gradient_at_edge(problem: Problem, x: Array) -> Callable[[Problem, Array], Array]:
    """The gradient near `x`, with a flat block of the Huber loss held by the points at its edge.

    Such a block lies one scale from some target, and rounding may leave that residual beyond it.
    """
    if not isinstance(problem.loss, _losses.Huber):
        return _problem.gradient
    at, scale = jax.lax.stop_gradient((at_entries(x, problem.owner), problem.loss.scale))
    beyond = jnp.abs(at - jax.lax.stop_gradient(problem.y)) - scale
    label = at_entries(_problem.block_labels(problem, x), problem.owner)
    nearest = jax.ops.segment_min(jnp.where(problem.weights > 0, beyond, jnp.inf), label, len(x))
    rounding = 4 * jnp.finfo(x.dtype).eps * (jnp.abs(at) + scale)
    is_edge = (nearest[label] > 0) & (beyond <= rounding)

    def gradient(problem: Problem, x: Array) -> Array:
        # For those points the loss is the squared one.
        outer = problem._replace(weights=jnp.where(is_edge, 0, problem.weights))
        inner = problem._replace(
            weights=problem.weights - outer.weights, loss=_losses.Squared(), smoothness=None
        )
        return _problem.gradient(outer, x) + _problem.gradient(inner, x)

    return gradient


def _response(
    problem: Problem, x: Array, force: Array, gradient: Callable[..., Array] = _problem.gradient
) -> Array:
    """How the blocks move to cancel a change `force` of the gradient.

    A block at a bound stays, and so does one on which the objective is flat.
    """
    size, labels = problem.graph.size, _problem.block_labels(problem, x)
    separable = problem._replace(smoothness=None)
    _, curvature = jax.jvp(lambda v: gradient(separable, v), (x,), (jnp.ones_like(x),))
    curvature = jax.ops.segment_sum(curvature, labels, size)
    force = jax.ops.segment_sum(force, labels, size)
    inside = (problem.low < x) & (x < problem.high)
    if problem.smoothness is None:
        free = inside & (curvature > 0)
        return jnp.where(free, -force / jnp.where(free, curvature, 1), 0)[labels]

    upper, lower = (labels[end] for end in problem.graph.edges())
    stiffness = jnp.where(upper != lower, problem.smoothness, 0)
    diagonal = curvature.at[upper].add(stiffness).at[lower].add(stiffness)
    free = inside & (diagonal > 0)
    # With a unit diagonal, the system is well scaled and its fixed blocks drop out.
    unit = jnp.where(free, jax.lax.rsqrt(jnp.where(free, diagonal, 1)), 0)
    coupling = stiffness * unit[upper] * unit[lower]

    def hessian(v: Array) -> Array:
        return v.at[upper].add(-coupling * v[lower]).at[lower].add(-coupling * v[upper])

    def solve(_: Any, right: Array) -> Array:
        size_of = jnp.maximum(jnp.abs(right).max(), jnp.finfo(x.dtype).tiny)
        tol = 16 * jnp.finfo(x.dtype).eps
        return size_of * jax.scipy.sparse.linalg.cg(hessian, right / size_of, tol=tol)[0]

    return (unit * jax.lax.custom_linear_solve(hessian, -unit * force, solve, symmetric=True))[
        labels
    ]


@jax.custom_jvp
def differentiable(problem: Problem, x: Array) -> Array:
    """The optimum `x` of a smooth loss, with the derivative that keeps its blocks stationary."""
    return x


@differentiable.defjvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (problem, x), (change, _) = primals, tangents
    x = differentiable(problem, x)
    pinned = jnp.where(x <= problem.low, change.low, jnp.where(x >= problem.high, change.high, 0))
    gradient = _gradient_at_edge(problem, x)
    _, force = jax.jvp(gradient, (problem, x), (change, pinned))
    return x, pinned + _response(problem, x, force, gradient)


def newton(problem: Problem, x: Array) -> Array:
    """A local minimum near `x`, for a smooth loss with a smoothness penalty.

    A projected gradient step finds the blocks, and a projected Newton step moves them.
    """
    graph = problem.graph
    metric = node_sum(problem.weights, problem.owner, graph.size) + 2 * _problem.edge_curvature(
        problem
    )
    eps = jnp.finfo(x.dtype).eps

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, count, idle = state
        value, slope = _problem.objective(problem, x), _problem.gradient(problem, x)
        move = jax.lax.cond(
            count % 2 == 0,
            lambda: -slope / jnp.where(metric > 0, metric, 1),
            lambda: _response(problem, x, slope),
        )
        move = jnp.where(jnp.isfinite(move), move, 0)

        def attempt(trial: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            moved, _ = project_entries(graph, None, x + trial[2] * move, metric)
            moved = jnp.clip(moved, problem.low, problem.high)
            return moved, _problem.objective(problem, moved), trial[2] / 4

        def is_worse(trial: tuple[Array, Array, Array]) -> Array:
            return ~(trial[1] <= value + 4 * eps * jnp.abs(value))

        first = x, jnp.array(jnp.inf, x.dtype), jnp.ones((), x.dtype)
        trial = while_loop(lambda t: is_worse(t) & (t[2] > 1e-4), attempt, first)
        gains = trial[1] < value - eps * jnp.abs(value)
        return jnp.where(is_worse(trial), x, trial[0]), count + 1, jnp.where(gains, 0, idle + 1)

    start = x, jnp.int32(0), jnp.int32(0)
    return while_loop(lambda s: (s[2] < 4) & (s[1] < 2 * _MAX_NEWTON_STEPS), step, start)[0]

"""Newton's method over the blocks of a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.numerics.loops import while_loop
from isojax._src.numerics.transforms import varying_like
from isojax._src.regression.problem import Problem

_MAX_STEPS = 400
# The descent stops after this many steps in a row that gain nothing: two of each kind.
_MAX_IDLE_STEPS = 4
# A block on which the loss is straight gets this share of its weight as curvature. Its Newton step
# is then far too long. The line search cuts a step by quarters, down to the share `_SHORTEST`.
_DAMPING = 1e-9
_SHORTEST = 1e-14

Gradient = Callable[[Problem, Array], Array]


class _Descent(NamedTuple):
    x: Array
    steps: Array
    idle: Array


class _Trial(NamedTuple):
    x: Array
    value: Array
    length: Array


def response(problem: Problem, x: Array, force: Array, gradient: Gradient) -> Array:
    """The Newton step: how the blocks of `x` move to cancel a change `force` in the gradient.

    A block that rests on a bound stays where it is, and so does one on which the objective is flat.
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
    free = inside & (diagonal > 0)
    # With a unit diagonal, the system is well scaled and its fixed blocks drop out.
    unit = jnp.where(free, lax.rsqrt(jnp.where(free, diagonal, 1)), 0)
    coupling = stiffness * unit[upper] * unit[lower]

    def hessian(v: Array) -> Array:
        return v.at[upper].add(-coupling * v[lower]).at[lower].add(-coupling * v[upper])

    def solve(_: Any, right: Array) -> Array:
        size_of = jnp.maximum(jnp.abs(right).max(), jnp.finfo(x.dtype).tiny)
        tol = 16 * jnp.finfo(x.dtype).eps
        # Under `shard_map`, JAX 0.12 needs the absolute tolerance to vary as the right side does.
        zero = varying_like(jnp.zeros_like(size_of), size_of)
        return size_of * jax.scipy.sparse.linalg.cg(hessian, right / size_of, tol=tol, atol=zero)[0]

    return (unit * lax.custom_linear_solve(hessian, -unit * force, solve, symmetric=True))[labels]


def local_minimum(problem: Problem, x: Array) -> Array:
    """A local minimum near `x`, for a smooth loss with a quadratic penalty.

    A projected gradient step finds the blocks, and a projected Newton step moves them.
    """
    mass, eps = problem.by_node(problem.weights), jnp.finfo(x.dtype).eps
    metric = mass + 2 * problem.edge_curvature()
    damping = _DAMPING * mass + 16 * eps * problem.edge_curvature()

    def damped(problem: Problem, x: Array) -> Array:
        return problem.gradient(x) + damping * x

    def step(state: _Descent) -> _Descent:
        value, slope = problem.objective(state.x), problem.gradient(state.x)
        move = lax.cond(
            state.steps % 2 == 0,
            lambda: -slope / jnp.where(metric > 0, metric, 1),
            lambda: response(problem, state.x, slope, damped),
        )
        move = jnp.where(jnp.isfinite(move), move, 0)

        def attempt(trial: _Trial) -> _Trial:
            moved = problem.project(None, state.x + trial.length * move, metric)
            return _Trial(moved, problem.objective(moved), trial.length / 4)

        def is_worse(trial: _Trial) -> Array:
            return ~(trial.value <= value + 4 * eps * jnp.abs(value))

        first = _Trial(state.x, jnp.array(jnp.inf, x.dtype), jnp.ones((), x.dtype))
        trial = while_loop(lambda t: is_worse(t) & (t.length > _SHORTEST), attempt, first)
        idle = jnp.where(trial.value < value - eps * jnp.abs(value), 0, state.idle + 1)
        return _Descent(jnp.where(is_worse(trial), state.x, trial.x), state.steps + 1, idle)

    def goes_on(state: _Descent) -> Array:
        # The projection of a Newton step can split a block by a few floats, which would give it a
        # wrong derivative. So the last step is a gradient step, which joins the block again.
        is_gaining = (state.idle < _MAX_IDLE_STEPS) & (state.steps < _MAX_STEPS)
        return is_gaining | (state.steps % 2 == 0)

    return while_loop(goes_on, step, _Descent(x, jnp.int32(0), jnp.int32(0))).x

"""The local method that the paper compares with. It finds a stationary point and proves nothing."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks as _inputs
from isojax._src.interface.solution import Solution, checked_solution
from isojax._src.losses import base as _losses
from isojax._src.losses.builders import Loss
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.loops import while_loop
from isojax._src.numerics.xla_hints import sequential, without_derivative
from isojax._src.orders.order import Order, at_entries, spread
from isojax._src.projection.project import project_entries
from isojax._src.regression import free_values as _free_values
from isojax._src.regression import problem as _problem
from isojax._src.regression.problem import Problem


def _iterate(problem: Problem, max_steps: int) -> tuple[Array, Array]:
    graph, owner, y, weights, loss = problem[:5]
    assert isinstance(loss, _losses.Builtin)
    eps = jnp.finfo(y.dtype).eps

    def improve(at: Array) -> Array:
        residual = at - y
        slope = loss.slope(residual)
        # Any larger curvature still majorizes, so a floor keeps the weights from all vanishing.
        curvature = jnp.maximum(jnp.where(residual == 0, 1, slope / residual), eps * eps)
        x, _ = project_entries(graph, owner, at - slope / curvature, weights * curvature)
        return jnp.clip(x, problem.low, problem.high)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = improve(at_entries(state[0], owner))
        return x, jnp.abs(x - state[0]).max() > 64 * eps * jnp.abs(x).max(), state[2] + 1

    start = improve(y), jnp.array(True), jnp.int32(1)
    x, _, steps = while_loop(lambda state: state[1] & (state[2] < max_steps), step, start)
    return (x if loss.convex else _free_values.settle(problem, x)[0]), steps


@functools.partial(jax.jit, static_argnames="max_steps")
def _solve(arguments: tuple[Any, ...], max_steps: int) -> Solution:
    problem, valid = _problem.build(*arguments)
    iterate = sequential(lambda problem: _iterate(problem, max_steps))
    x, steps = without_derivative(iterate, "majorize_minimize has no derivative.")(problem)
    value = _problem.objective(problem, x)
    return checked_solution(spread(arguments[1], x), value, value - jnp.inf, False, steps, valid)


@interruptible
def majorize_minimize(
    y: ArrayLike,
    order: Order | None = None,
    *,
    loss: Loss,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    max_steps: int = 100_000,
) -> Solution:
    """Iteratively reweighted least squares, started from the observations.

    The loss is concave in `r²`, so its tangent in `r²` lies above it, and each step projects with
    that tangent's weights. It stops when `x` moves only by rounding, and `num_steps` is then
    below `max_steps`. With no bound, `lower_bound` is `-inf` and `converged` is False.

    The arguments are those of `isotonic_regression`. The loss is `squared` or one with a scale.

    >>> from isojax import losses
    >>> print(majorize_minimize([1.0, 3.0, 2.0], loss=losses.cauchy(1.0)).x.round(3))
    [1.  2.5 2.5]
    """
    values = _inputs.finite_array("y", y)
    dtype = _inputs.working_dtype(values)
    if not isinstance(loss, _losses.Squared | _losses.Scaled):
        raise ValueError("loss must be squared, huber, cauchy, welsch, tukey or truncated.")
    order = _inputs.order_for("y", values.shape, order)
    weights, limits = _inputs.weights_for(values, weights), _inputs.bounds_pair(bounds, dtype)
    if not values.size:
        return _problem.empty_solution(values)
    arguments = values, order, _problem.as_loss(loss, dtype), weights, limits, None
    return _solve(arguments, _inputs.integer("max_steps", max_steps, 1))

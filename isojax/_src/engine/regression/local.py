"""The local method that the paper's section 6 compares with: majorization-minimization."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.solution import Solution, checked_solution, empty_solution
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.numerics.loops import while_loop
from isojax._src.core.numerics.platforms import accurately, sequential
from isojax._src.core.numerics.transforms import without_derivative
from isojax._src.core.orders.order import Order, spread
from isojax._src.engine.losses.base import LossFunction
from isojax._src.engine.losses.convex import Squared
from isojax._src.engine.losses.residual import Scaled
from isojax._src.engine.regression import convex, free_values
from isojax._src.engine.regression.arguments import Arguments, checked_arguments
from isojax._src.engine.regression.problem import Problem

DEFAULT_STEPS = 100_000


class _Iterate(NamedTuple):
    x: Array
    is_moving: Array
    steps: Array


def reweighted(problem: Problem, start: Array, max_steps: int) -> tuple[Array, Array]:
    """Reweighted least squares from one value for each entry: the fit, and the steps taken.

    A penalty must have a kink.
    """
    eps = jnp.finfo(start.dtype).eps

    def improve(at: Array) -> Array:
        residual, slope = at - problem.y, problem.loss.derivative(at, problem.y)
        # Any larger curvature still majorizes, so a floor keeps the weights from all vanishing.
        curvature = jnp.maximum(jnp.where(residual == 0, 1, slope / residual), eps * eps)
        targets, weights = at - slope / curvature, problem.weights * curvature
        if not problem.penalty.is_present:
            return problem.project(problem.owner, targets, weights)
        majorant = problem._replace(y=targets, weights=weights, loss=Squared())
        return convex.solve(majorant, convex.by_bisection).x

    def step(state: _Iterate) -> _Iterate:
        is_first = state.steps == 0
        x = improve(jnp.where(is_first, start, problem.at(state.x)))
        is_moving = jnp.abs(x - state.x).max() > 64 * eps * jnp.abs(x).max()
        return _Iterate(x, is_first | is_moving, state.steps + 1)

    # The first step is within the loop, so that the projection is compiled once.
    first = _Iterate(jnp.zeros(problem.graph.size, start.dtype), jnp.array(True), jnp.int32(0))
    x, _, steps = while_loop(lambda s: s.is_moving & (s.steps < max_steps), step, first)
    return x, steps


@functools.partial(jax.jit, static_argnames="max_steps")
def _solve(arguments: Arguments, max_steps: int) -> Solution:
    @sequential
    def descend(problem: Problem) -> tuple[Array, Array]:
        x, steps = reweighted(problem, problem.y, max_steps)
        return (x if problem.loss.convex else free_values.settle(problem, x)), steps

    problem, valid = arguments.build()
    x, steps = without_derivative(descend, "majorize_minimize has no derivative.")(problem)
    value = accurately(Problem.objective)(problem, x)
    return checked_solution(spread(arguments.order, x), value, value - jnp.inf, False, steps, valid)


@interruptible
def majorize_minimize(
    y: ArrayLike,
    order: Order | None = None,
    *,
    loss: LossFunction,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    max_steps: int = DEFAULT_STEPS,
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
    if not isinstance(loss, Squared | Scaled):
        raise ValueError("loss must be squared, or have a scale as huber and cauchy do.")
    arguments = checked_arguments(y, order, loss, weights, bounds)
    if not arguments.y.size:
        return empty_solution(arguments.y.shape, checks.working_dtype(arguments.y))
    return _solve(arguments, checks.integer("max_steps", max_steps, 1))

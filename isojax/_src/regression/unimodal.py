"""Unimodal regression: the best of all the ways to join a rising fit to a falling one.

One pass gives the least cost of every prefix, and one from the other end that of every suffix.
Their sums show the best place for the peak (Stout, 2008).
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.interface import checks
from isojax._src.interface.notices import warn
from isojax._src.interface.solution import (
    Solution,
    checked_solution,
    default_tolerance,
    empty_solution,
    is_within,
    rounding,
)
from isojax._src.levels import choose, slope_heap
from isojax._src.losses.base import LossFunction
from isojax._src.losses.convex import Squared
from isojax._src.numerics import floats
from isojax._src.numerics.loops import indices, running, scan
from isojax._src.numerics.transforms import sequential
from isojax._src.orders.order import structure_of
from isojax._src.projection.project import weighted_range
from isojax._src.regression import algorithms
from isojax._src.regression.arguments import Arguments, checked_arguments
from isojax._src.regression.problem import Problem, normalized, weighted

_SQUARED = Squared()


def _reversed_if(condition: Array, values: Array) -> Array:
    return jnp.where(condition, values[::-1], values)


def _steps(problem: Problem, num_levels: int | None) -> tuple[Array, Array]:
    """What each entry adds to the least cost of those before it, and the size of its terms."""
    y, weights, loss = problem.y, problem.weights, problem.loss
    if num_levels is None:
        start, saved = slope_heap.descents(y, weights, loss.pieces)  # type: ignore[arg-type]
        added = weighted(weights, loss.value(jnp.where(weights > 0, start, y), y))
        return added - saved, added
    levels = floats.linspace(problem.low, problem.high, num_levels)

    def step(excess: Array, entry: tuple[Array, Array, tuple[Array, ...]]) -> tuple[Array, Array]:
        """`excess` is the least cost with no value above each level, less the least of all."""
        target, weight, per_entry = jax.tree.map(lambda each: each[None], entry)
        costs = weighted(weight, loss.with_per_entry(per_entry).value(levels, target))
        best = running(jnp.minimum, excess + costs)
        return jnp.where(best < jnp.inf, best - best[-1], best), best[-1]

    added = scan(step, jnp.zeros_like(levels), (y, weights, loss.per_entry))[1]
    return added, jnp.abs(added)


def _running_total(values: Array) -> Array:
    """The sums before each place. They are taken in pairs, so that a long one does not drift."""
    return jnp.pad(lax.associative_scan(jnp.add, values), ((1, 0), (0, 0)))


def _best_split(problem: Problem, num_levels: int | None) -> tuple[Array, Array]:
    """How many entries rise in the best fit, and a lower bound on the cost of any fit."""
    problem, units = normalized(problem.with_finite_bounds())

    def from_one_end(is_flipped: Array) -> Array:
        turned = functools.partial(_reversed_if, is_flipped)
        y, weights = turned(problem.y), turned(problem.weights)
        own = problem._replace(y=y, weights=weights, loss=problem.loss.map_entries(turned))
        return _running_total(jnp.stack(_steps(own, num_levels), axis=1))

    prefixes, suffixes = lax.map(from_one_end, jnp.array([False, True]))
    costs, sizes = (prefixes + suffixes[::-1]).T
    costs = jnp.where(costs == costs, costs, jnp.inf)
    bound = jnp.where(costs < jnp.inf, costs - rounding(sizes), costs).min()
    return costs.argmin().astype(jnp.int32), units.restore(bound, problem.loss)


@functools.partial(jax.jit, static_argnames="num_levels")
def _solve(arguments: Arguments, num_levels: int | None) -> Solution:
    problem, is_valid = arguments.build()
    split, bound = sequential(lambda problem: _best_split(problem, num_levels))(problem)
    rises = indices(len(problem.y)) < split
    tol = jnp.asarray(default_tolerance(problem.y.dtype), problem.y.dtype)
    # Both sides need the grid of all the entries.
    bounds = arguments.bounds if num_levels is None else weighted_range(problem.y, problem.weights)

    def side(is_falling: Array) -> tuple[Solution, Array]:
        turned = functools.partial(_reversed_if, is_falling)
        weights = jnp.where(rises != is_falling, problem.weights, 0)
        # A side with no weight is fitted to all the entries, and then left unused.
        is_empty = ~(weights > 0).any()
        own = arguments._replace(
            y=turned(problem.y),
            weights=turned(jnp.where(is_empty, problem.weights, weights)),
            loss=arguments.loss.map_entries(turned),
            bounds=bounds,
        )
        found, _ = algorithms.run(own, tol, algorithms.choose(own, num_levels))
        value = jnp.where(is_empty, 0, found.value)
        return dataclasses.replace(found, x=turned(found.x), value=value), ~is_empty

    sides, is_used = jax.vmap(side)(jnp.array([False, True]))
    x = jnp.where((rises & is_used[0]) | ~is_used[1], sides.x[0], sides.x[1])
    value = sides.value.sum()
    fixed = lax.stop_gradient(value)
    slack = lax.stop_gradient(jnp.where(is_used, sides.value - sides.lower_bound, 0)).sum()
    bound = jnp.maximum(jnp.minimum(bound, fixed) - slack, problem.loss.least)
    converged = is_within(fixed, bound, tol, 2 * slack)
    is_valid &= floats.all_finite(lax.stop_gradient(sides.x))
    return checked_solution(x, value, bound + (value - fixed), converged, 1, is_valid)


def unimodal_regression(
    y: ArrayLike,
    *,
    loss: LossFunction = _SQUARED,
    weights: ArrayLike | None = None,
    num_levels: int | None = None,
) -> Solution:
    """The values that rise and then fall, and minimize `sum(weights * loss(x, y))`.

    The place of the peak is found exactly, in O(n log n), or on a grid in O(n · num_levels). It
    works under `jit` and `vmap`, and has the derivatives of `isotonic_regression`, with the peak
    held in its place.

    Args:
      y: The observations, of shape (n,). One of zero weight may be NaN.
      loss: `squared`, `absolute`, `quantile`, `expectile` or `huber`; or with `num_levels`, any.
      weights: Non-negative, and not all zero.
      num_levels: Restricts `x` to this many evenly spaced values, from the least `y` to the
        greatest. Static.

    >>> print(unimodal_regression([1.0, 3.0, 2.0, 7.0, 4.0, 6.0]).x)
    [1.  2.5 2.5 7.  5.  5. ]
    """
    if len(shape := checks.observations(y, weights)[0].shape) != 1:
        raise ValueError(f"y must have shape (n,), not {shape}. Use jax.vmap for a batch.")
    arguments = checked_arguments(y, None, loss, weights, None)
    if num_levels is not None:
        num_levels = checks.integer("num_levels", num_levels, 1)
        choose.check_size(structure_of(arguments.order), shape[0], num_levels)
    elif arguments.loss.pieces is None:
        raise ValueError(
            "Without num_levels, unimodal_regression takes only the squared, absolute, quantile, "
            "expectile and huber losses. Pass num_levels to fit this loss on a grid."
        )
    if not shape[0]:
        return empty_solution(shape, checks.working_dtype(arguments.y))
    solution = _solve(arguments, num_levels)
    if not checks.is_traced(solution.x) and jnp.isnan(solution.x).any():
        raise ValueError("loss is NaN or -inf within the range of y.")
    if not checks.is_traced(solution.x) and not solution.converged:
        warn(
            f"The fit is not certified optimal: its gap is {solution.gap:.3g}, of "
            f"{solution.value:.6g}, as rounding hides which peak is best. Use float64, or bring "
            "the weights and the values nearer in size.",
            RuntimeWarning,
        )
    return solution

"""Unimodal regression: the best of all the ways to join a rising fit to a falling one.

One pass gives the least cost of every prefix, and one from the other end that of every suffix.
Their sums show the best position for the peak (Stout, 2008).
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.notices import warn
from isojax._src.core.interface.solution import (
    Solution,
    checked_solution,
    default_tolerance,
    empty_solution,
    is_within,
    rounding,
)
from isojax._src.core.kernels import choose
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import as_int, indices, running, scan, while_loop
from isojax._src.core.numerics.platforms import sequential
from isojax._src.core.orders.order import structure_of
from isojax._src.engine.kernels import slope_heap
from isojax._src.engine.losses.base import LossFunction
from isojax._src.engine.losses.convex import Squared
from isojax._src.engine.regression import algorithms, convex
from isojax._src.engine.regression.arguments import Arguments, checked_arguments
from isojax._src.engine.regression.problem import Problem, normalized, weighted

_SQUARED = Squared()
# The most splits whose costs are added up from their fits, in O(n) each. Ordinary data need none.
_MAX_TRIED = 64


def _reversed_if(condition: Array, values: Array) -> Array:
    return jnp.where(condition, values[::-1], values)


def _turned(problem: Problem, is_flipped: Array) -> Problem:
    turn = functools.partial(_reversed_if, is_flipped)
    loss = problem.loss.map_entries(turn)
    return problem._replace(y=turn(problem.y), weights=turn(problem.weights), loss=loss)


def _costs(problem: Problem, x: Array) -> Array:
    """The entries' losses at `x`, less the constants that targets beyond the bounds add."""
    return weighted(problem.weights, problem.loss.within(x, problem.y, problem.low, problem.high))


class _PrefixPass(NamedTuple):
    """What a pass from one end finds for each entry.

    Attributes:
      least: A lower bound on what the entry adds to the least cost of those before it.
      most: An estimate of that from above, on which no proof rests.
      root: The entry's value in the best fit that ends with it. A grid has none.
    """

    least: Array
    most: Array
    root: Array | None


def _pass_by_heap(problem: Problem, has_bounds: bool) -> _PrefixPass:
    target, weights, pieces = problem.clip(problem.y), problem.weights, problem.loss.pieces
    assert pieces is not None
    steepest = functools.reduce(jnp.maximum, map(jnp.abs, pieces.heights))
    pieces = pieces.confined(problem.y - target) if has_bounds else pieces
    start, root, saved = slope_heap.descents(target, weights, pieces)
    added = _costs(problem, jnp.where(weights > 0, start, target))
    # The heap biases each slope upwards by the rounding of the steepest, and so saves too much.
    bias = rounding(weighted(weights, steepest * (start - root)))
    # A further entry cannot lower the cost, so no step is negative.
    step = jnp.maximum(added - saved, 0)
    return _PrefixPass(jnp.maximum(step - rounding(added), 0), step + rounding(added) + bias, root)


def _pass_on_grid(problem: Problem, num_levels: int) -> _PrefixPass:
    levels, loss = floats.linspace(problem.low, problem.high, num_levels), problem.loss

    def step(excess: Array, entry: tuple[Array, Array, tuple[Array, ...]]) -> tuple[Array, Array]:
        """`excess` is the least cost with no value above each level, less the least of all."""
        y, weight, per_entry = jax.tree.map(lambda each: each[None], entry)
        own = problem._replace(y=y, weights=weight, loss=loss.with_per_entry(per_entry))
        best = running(jnp.minimum, excess + _costs(own, levels))
        return jnp.where(best < jnp.inf, best - best[-1], best), best[-1]

    added = scan(step, jnp.zeros_like(levels), (problem.y, problem.weights, loss.per_entry))[1]
    return _PrefixPass(jnp.where(added < jnp.inf, added - rounding(added), added), added, None)


def _running_total(values: Array) -> Array:
    """The sum before each index. Terms are added in pairs, so that a long sum does not drift."""
    return jnp.pad(lax.associative_scan(jnp.add, values), (1, 0))


def _joined(costs: Array) -> Array:
    """The cost of each split, from those of the prefixes and of the suffixes."""
    total = costs[0] + costs[1, ::-1]
    return jnp.where(jnp.isnan(total), jnp.inf, total)


class _Splits(NamedTuple):
    """What is known of the splits. Split k lets k entries rise.

    Attributes:
      least: For each end and each count of entries from that end, a lower bound on their cost.
      is_tried: Whether each split's cost has been added up from its fit.
      best: The split of least cost among those.
      cost: Its cost.
      excess: The most by which the spacing of the floats has raised any of those costs.
    """

    least: Array
    is_tried: Array
    best: Array
    cost: Array
    excess: Array

    @property
    def doubtful(self) -> Array:
        """The lower bounds of the splits that have not been tried."""
        return jnp.where(self.is_tried, jnp.inf, _joined(self.least))


def _tried(problem: Problem, passes: _PrefixPass, splits: _Splits, split: Array) -> _Splits:
    """Adds up the cost of one split from its fit, and bounds longer prefixes and suffixes by it.

    A heavy entry's step is a small difference of large terms, whose rounding can hide what the
    light entries cost. The losses of a fit have no such differences.
    """
    index = indices(len(problem.y))

    def from_one_end(row: tuple[Array, Array, _PrefixPass]) -> tuple[Array, Array, Array]:
        is_flipped, count, (steps, _, root) = row
        assert root is not None
        own, is_inside = _turned(problem, is_flipped), index < count
        own = own._replace(weights=jnp.where(is_inside, own.weights, 0))
        x = own.clip(running(jnp.minimum, jnp.where(is_inside, root, jnp.inf), reverse=True))
        cost, excess = _costs(own, x).sum(), convex.excess_of_floats(own, x)
        longer = cost - rounding(cost) + _running_total(jnp.where(is_inside, 0, steps))
        return cost, excess, jnp.where(indices(len(longer)) < count, -jnp.inf, longer)

    counts = jnp.stack([split, len(index) - split])
    costs, excesses, least = lax.map(from_one_end, (jnp.array([False, True]), counts, passes))
    return _Splits(
        least=jnp.fmax(splits.least, least),
        is_tried=splits.is_tried.at[split].set(True),
        best=jnp.where(costs.sum() < splits.cost, split, splits.best),
        cost=jnp.fmin(costs.sum(), splits.cost),
        excess=jnp.fmax(excesses.sum(), splits.excess),
    )


def _best_split(
    problem: Problem, num_levels: int | None, has_bounds: bool
) -> tuple[Array, Array, Array]:
    """How many entries rise in the best fit, a lower bound on any fit, and its `excess`."""
    problem, units = normalized(problem)

    def from_one_end(is_flipped: Array) -> _PrefixPass:
        own = _turned(problem, is_flipped)
        return _pass_on_grid(own, num_levels) if num_levels else _pass_by_heap(own, has_bounds)

    passes = lax.map(from_one_end, jnp.array([False, True]))
    least, most = (jax.vmap(_running_total)(steps) for steps in passes[:2])
    estimates, zero = _joined(most), jnp.zeros((), most.dtype)
    is_tried = jnp.zeros(len(estimates), bool)
    splits = _Splits(least, is_tried, as_int(estimates.argmin()), zero + jnp.inf, zero)

    def is_in_doubt(splits: _Splits) -> Array:
        count = splits.is_tried.sum(dtype=jnp.int32)
        cost = jnp.where(count > 0, splits.cost, estimates.min())
        # The other half of the tolerance is left for the rounding of the two fits.
        is_open = splits.doubtful.min() < cost * (1 - default_tolerance(cost.dtype) / 2)
        return is_open & (count < _MAX_TRIED)

    def try_next(splits: _Splits) -> _Splits:
        split = jnp.where(splits.is_tried.any(), as_int(splits.doubtful.argmin()), splits.best)
        return _tried(problem, passes, splits, split)

    if num_levels is None:
        splits = while_loop(is_in_doubt, try_next, splits)
    bound = _joined(splits.least).min()
    if has_bounds:
        nearest = problem.clip(problem.y)
        whole, within = problem.entry_losses(nearest), _costs(problem, nearest)
        constant = jnp.where(whole > within, whole - within, 0).sum()
        bound += constant - rounding(constant)
    bound, excess = (units.restore(part, problem.loss) for part in (bound, splits.excess))
    return splits.best, bound, excess


@functools.partial(jax.jit, static_argnames=("num_levels", "has_bounds"))
def _solve(arguments: Arguments, num_levels: int | None, has_bounds: bool) -> Solution:
    problem, is_valid = arguments.build()
    if num_levels is None:
        bounds, problem = arguments.bounds, problem.with_search_bounds()
    else:
        # The two sides and the search share one grid. A missing bound is the end of the data, even
        # if the loss's domain ends beyond it.
        ends = zip(arguments.bounds, problem.limits(), strict=True)
        low, high = (jnp.where(jnp.isinf(given), given, end) for given, end in ends)
        problem = problem._replace(low=low, high=high).with_finite_bounds()
        bounds = problem.limits()
    search = sequential(lambda problem: _best_split(problem, num_levels, has_bounds))
    split, bound, excess = search(problem)
    rises = indices(len(problem.y)) < split
    tol = jnp.asarray(default_tolerance(problem.y.dtype), problem.y.dtype)

    def side(is_falling: Array) -> tuple[Solution, Array]:
        weights = jnp.where(rises != is_falling, problem.weights, 0)
        # A side with no weight is fitted to all the entries, and then left unused.
        is_empty = ~(weights > 0).any()
        turned = functools.partial(_reversed_if, is_falling)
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
    bound = jnp.maximum(jnp.minimum(bound, fixed) - jnp.maximum(slack, excess), problem.loss.least)
    converged = is_within(fixed, bound, tol, 2 * slack)
    is_valid &= floats.all_finite(lax.stop_gradient(sides.x))
    return checked_solution(x, value, bound + (value - fixed), converged, 1, is_valid)


def unimodal_regression(
    y: ArrayLike,
    *,
    loss: LossFunction = _SQUARED,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    num_levels: int | None = None,
) -> Solution:
    """The values that rise and then fall, and minimize `sum(weights * loss(x, y))`.

    The position of the peak is found exactly, in O(n log n), or on a grid in O(n · num_levels). It
    works under `jit` and `vmap`, and has the derivatives of `isotonic_regression`, with the peak
    held fixed.

    Args:
      y: The observations, of shape (n,). One of zero weight may be NaN.
      loss: `squared`, `absolute`, `quantile`, `expectile` or `huber`; or with `num_levels`, any.
      weights: Non-negative, and not all zero.
      bounds: Scalars `(low, high)`, either of which may be None.
      num_levels: Restricts `x` to `linspace(low, high, num_levels)`. A missing bound is then the
        least or the greatest `y`, so give bounds if an outlier would stretch the grid. Static.

    >>> print(unimodal_regression([1.0, 3.0, 2.0, 7.0, 4.0, 6.0]).x)
    [1.  2.5 2.5 7.  5.  5. ]
    """
    values, _ = checks.observations(y, weights)
    if len(shape := values.shape) != 1:
        raise ValueError(f"y must have shape (n,), not {shape}. Use jax.vmap for a batch.")
    limits = checks.bounds_pair(bounds, checks.working_dtype(values))
    arguments = checked_arguments(y, None, loss, weights, limits)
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
    solution = _solve(arguments, num_levels, bounds is not None)
    if not checks.is_traced(solution.x) and jnp.isnan(solution.x).any():
        searched = "within the range of y" if bounds is None else "between the bounds"
        raise ValueError(f"loss is NaN or -inf {searched}. Pass bounds within its domain.")
    if not checks.is_traced(solution.x) and not solution.converged:
        warn(
            f"The fit is not certified optimal: its gap is {solution.gap:.3g}, of "
            f"{solution.value:.6g}, as rounding hides which peak is best. Use float64, or bring "
            "the weights and the values nearer in size.",
            RuntimeWarning,
        )
    return solution

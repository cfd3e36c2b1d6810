"""Convex losses, with no penalty or with one that has a kink, solved to rounding."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.interface.solution import rounding
from isojax._src.core.kernels.blocks import correct_chain, means
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.loops import running
from isojax._src.core.numerics.platforms import in_vector_code
from isojax._src.engine.kernels import slope_heap, taut_string
from isojax._src.engine.kernels.bisection import bisect, rising_to_targets
from isojax._src.engine.losses.custom import CustomLoss
from isojax._src.engine.projection.project import weighted_range
from isojax._src.engine.regression.problem import Fit, Problem, normalized
from isojax._src.paper.divide_and_conquer import project_entries

# Gives the least minimizer, and the number of rounds that it took.
Method = Callable[[Problem], tuple[Array, Array]]


def excess_of_floats(problem: Problem, x: Array) -> Array:
    """How far above the optimum a minimizer can cost, if it is right to a few units of rounding."""
    if problem.loss.is_piecewise_linear:
        return jnp.zeros((), x.dtype)
    return problem.cost_of_rounding(x, 2 * jnp.finfo(x.dtype).eps * jnp.abs(x))


def _fit_near(problem: Problem, x: Array, steps: Array) -> Fit:
    """The `Fit` of a minimizer that is right to a few units of rounding."""
    fixed, at = lax.stop_gradient((problem, x))
    return Fit(x, fixed.objective(at) - excess_of_floats(fixed, at), jnp.array(True), steps)


def solve_for_means(problem: Problem) -> Fit:
    """The fit of a loss whose blocks take their means: the projection, with its derivatives."""
    if problem.own_bounds is not None:
        x = problem.project(problem.owner, problem.y, problem.weights)
        return _fit_near(problem, x, jnp.int32(1))
    graph, owner, y, weights = problem.graph, problem.owner, problem.y, problem.weights
    x, labels = project_entries(graph, owner, y, weights)
    if graph.kind == "chain" and (x.dtype == jnp.float64 or owner is not None):
        relative = weights * floats.inverse_unit(weights.max())
        corrected = correct_chain(*lax.stop_gradient((x, labels, owner, y, relative)))
        x = corrected + (x - lax.stop_gradient(x))
    return _fit_near(problem, floats.clip(x, problem.low, problem.high), jnp.int32(1))


def by_bisection(problem: Problem) -> tuple[Array, Array]:
    """Bisection on the nodes' slopes, each of which is biased upwards by its own rounding.

    A sum of slopes that is zero but for rounding then comes out positive. So where the objective of
    a block is flat, bisection finds the least optimum.
    """
    # Equal weights and the steepest slopes become powers of two, so their sums cancel exactly.
    unit = floats.inverse_unit(problem.weights.max())
    weights, heaviest = problem.weights * unit, problem.weights.max() * unit
    weights = jnp.where(weights == heaviest, 1, weights / heaviest)
    steepest = jax.tree.map(jnp.max, problem.loss.linear_beyond)
    limit = floats.ceiling(weights.dtype)
    # A loss that fits means is strictly convex, and so needs no bias.
    one, bias = jnp.ones_like(unit), 0 if problem.loss.fits_mean else 2 * jnp.finfo(unit.dtype).eps
    shrink = one if steepest is None else steepest * floats.inverse_unit(jnp.asarray(steepest))
    kink = problem.penalty.rescaled(one, unit / (heaviest * shrink), 1).capped(1).kink

    def slope(x: Array, shift: Array) -> Array:
        slopes = problem.loss.derivative(problem.at(x), problem.y, problem.at(shift))
        if steepest is not None:
            power = jnp.sign(slopes) / floats.inverse_unit(jnp.asarray(steepest))
            slopes = jnp.where(jnp.abs(slopes) == steepest, power, slopes / shrink)
        slopes = weights * jnp.clip(slopes, -limit, limit)
        slopes += bias * jnp.abs(slopes)
        if not isinstance(problem.loss, CustomLoss):
            slopes = rising_to_targets(slopes, problem.at(x), problem.y, weights)
        return problem.by_node(slopes)

    return bisect(problem.graph, slope, *problem.limits(), kink=kink)


def by_heap(problem: Problem) -> tuple[Array, Array]:
    """One pass along a chain, for a loss whose derivative is piecewise linear."""
    weights = problem.weights * floats.inverse_unit(problem.weights.max())
    x = slope_heap.least_optimum(problem.y, weights, problem.loss.pieces, problem.owner)  # type: ignore[arg-type]
    if problem.owner is not None:
        # A node with no entry follows the one before it.
        x = running(jnp.maximum, jax.ops.segment_max(x, problem.owner, problem.graph.size))
    return problem.clip(x), jnp.int32(1)


def by_taut_string(problem: Problem) -> tuple[Array, Array]:
    """One pass along a chain, for least squares with a kink."""
    y, weights, size = problem.y, problem.weights, problem.graph.size
    centre = jnp.clip(0, *weighted_range(y, weights))
    if problem.owner is not None:
        y, weights = means(y, weights, problem.owner, size)
    x = taut_string.solve(y, weights, problem.penalty.kink, centre, problem.graph.binds)  # type: ignore[arg-type]
    return problem.clip(x), jnp.int32(1)


def _to_nearest_floats(problem: Problem, x: Array) -> Array:
    """Lowers each block by one float, where that clearly costs less.

    A user's loss has no slope between two floats, so bisection ends on the one above its minimizer.
    """
    lower, label = problem.clip(jnp.nextafter(x, -jnp.inf)), problem.blocks(x)
    before, after = problem.entry_losses(x), problem.entry_losses(lower)
    pull = problem.penalty.gradient(problem.graph, x)
    by_edges = jnp.where(lower < x, pull * (lower - x), jnp.inf)
    change = problem.by_label(after - before + rounding(before), label)
    change += jax.ops.segment_sum(by_edges, label, len(x))
    return jnp.where(change[label] < 0, lower, x)


def solve(problem: Problem, method: Method) -> Fit:
    """The least optimum, by one of the three methods above. Only bisection is vector code."""
    method = by_bisection if in_vector_code() else method
    given, problem = problem, problem.with_search_bounds()
    if problem.loss.is_piecewise_linear:
        return _fit_near(problem, *method(problem))
    scaled, units = normalized(problem)
    x, rounds = method(scaled)
    x = problem.clip(x / units.length)
    x = _to_nearest_floats(problem, x) if isinstance(problem.loss, CustomLoss) else x
    fit = _fit_near(problem, x, rounds)
    if problem.loss.centered:
        return fit
    # A fit that has run to the end of a search far beyond the data may have no optimum. An entry of
    # no weight does not count, as it can be moved among the others at no cost.
    data, x = given.with_finite_bounds(), problem.at(fit.x)
    escapes = ((x == problem.low) & (x < data.low)) | ((x == problem.high) & (x > data.high))
    escapes &= problem.weights > 0
    return fit._replace(bound=jnp.where(escapes.any(), -jnp.inf, fit.bound))

"""The stages of a certified fit, for non-convex losses, users' losses and quadratic penalties.

Each stage is compiled on its own. Outside a trace, `solve` runs as plain Python, so a stage that a
fit does not need is never compiled. Under a trace, the same lines become one program.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.core.interface.solution import is_within, rounding
from isojax._src.core.numerics.loops import only_if
from isojax._src.core.numerics.transforms import can_trace, stage
from isojax._src.engine.losses.convex import Absolute
from isojax._src.engine.regression import convex
from isojax._src.engine.regression.certified import chain_search, general_search, improve
from isojax._src.engine.regression.certified.general_search import GeneralSearch
from isojax._src.engine.regression.certified.progress import Progress
from isojax._src.engine.regression.problem import Fit, Problem, Units, normalized


class Stages(NamedTuple):
    """Which stages a problem has. It is static under `jit`."""

    general: GeneralSearch
    has_chain_search: bool
    has_local_method: bool
    shows_progress: bool


class _ScaledProblem(NamedTuple):
    """The problem in safe units, and whether its finite bounds are known to hold an optimum."""

    problem: Problem
    units: Units
    holds_optimum: Array


def solve(problem: Problem, tol: Array, stages: Stages) -> Fit:
    """The optimum to a relative gap of `tol`. It is NaN if the loss is undefined somewhere."""
    search = stages.general
    searched, progress = _start(problem, tol, search)

    if stages.has_chain_search:
        on_chain = partial(
            chain_search.search,
            searched.problem,
            tol,
            max_cells=search.max_cells,
            shows_progress=stages.shows_progress,
        )
        progress = only_if(progress.is_open, on_chain, progress)

    # The general search takes any problem that is still open.
    in_general = partial(
        general_search.run,
        searched.problem,
        tol,
        search=search,
        shows_progress=stages.shows_progress,
    )
    progress = only_if(progress.is_open, in_general, progress)

    # The best point lies on levels, so it is moved to a stationary point nearby.
    fit = _polish(problem, searched, progress, search)

    # A gap may be left only because the floats near the optimum are too far apart.
    excuse = partial(_excuse_rounding, searched, progress.bound, search=search)
    fit = only_if(progress.is_at_floats, excuse, fit)

    # A search that gave up should still be no worse than the local method.
    if stages.has_local_method:
        gave_up = jnp.where(fit.is_exact, False, progress.is_open)
        fit = only_if(gave_up, partial(_or_local_method, problem, search=search), fit)
    return fit


@stage(static="search")
def _start(problem: Problem, tol: Array, search: GeneralSearch) -> tuple[_ScaledProblem, Progress]:
    """The problem to search, and what is known of it before the first round."""
    problem, holds_optimum = problem.for_search()
    problem, units = normalized(problem)
    problem, is_whole, progress = search.start(problem, tol)
    return _ScaledProblem(problem, units, holds_optimum & is_whole), progress


@stage(static="search")
def _polish(
    problem: Problem, searched: _ScaledProblem, progress: Progress, search: GeneralSearch
) -> Fit:
    """The polished point and the bound, in the original units."""
    x, (scaled, units, holds_optimum) = progress.x, searched
    # JAX may be unable to differentiate a user's loss twice.
    if problem.loss.is_smooth or can_trace(lambda x: jax.jvp(scaled.gradient, (x,), (x,)), x):
        is_due = (progress.rounds > 0) & ~jnp.isnan(x[0])
        x = only_if(is_due, lambda x: search.polish(scaled, x, progress.bracket), x)
    x = problem.clip(improve.least_optimum(scaled, x) / units.length)
    is_proven = problem.loss.is_proven & holds_optimum
    bound = jnp.where(is_proven, units.restore(progress.bound, problem.loss), -jnp.inf)
    return Fit(x, bound, jnp.array(False), jnp.maximum(progress.rounds, 1))


@stage(static="search")
def _excuse_rounding(
    searched: _ScaledProblem, bound: Array, fit: Fit, search: GeneralSearch
) -> Fit:
    """Calls the fit exact if the spacing of the floats near it explains all of its gap."""
    problem, x = searched.problem, fit.x * searched.units.length
    eps, value = jnp.finfo(x.dtype).eps, problem.objective(x)
    step = eps * jnp.abs(x) + eps**2
    # Floats that are too coarse to resolve the loss's scale can hide whole minima between them.
    radius = jnp.asarray(problem.loss.convex_radius, x.dtype).min()
    step = jnp.where(16 * step < radius, step, 0)
    allowed = search.cost_of_rounding(problem, x, step) + 2 * rounding(value)
    is_exact = jnp.isfinite(allowed) & is_within(value, bound, 0, allowed)
    return fit._replace(is_exact=searched.holds_optimum & is_exact)


@stage(static="search")
def _or_local_method(problem: Problem, fit: Fit, search: GeneralSearch) -> Fit:
    """The better of this fit and the local method's answer, started from the median fit."""
    problem = problem.with_search_bounds()
    median, _ = convex.by_bisection(problem.without_penalty()._replace(loss=Absolute()))
    found = search.local_minimum(problem, median)
    is_better = problem.objective(found) < problem.objective(fit.x)
    return fit._replace(x=jnp.where(is_better, found, fit.x))

"""The algorithms of `minimize`: by terms, on a grid, in its cells, and with no grid.

`run`, at the end, discretizes the function, calls one of them, and gives the value its derivative.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from isojax._src.core.interface.bounds import by_node, split_bounds, tightened
from isojax._src.core.interface.checks import Bounds
from isojax._src.core.interface.envelope_theorem import (
    at_moving_minimizer,
    with_derivative_of_value,
)
from isojax._src.core.interface.solution import Solution, checked_solution
from isojax._src.core.numerics import closures
from isojax._src.core.numerics.platforms import sequential, vectorized
from isojax._src.core.orders.order import (
    Order,
    collect,
    graph_of,
    of_first_entries,
    spread,
    structure_of,
)
from isojax._src.engine.submodular import adaptive, exact_rounds, narrowing, solvers, violations
from isojax._src.engine.submodular.certificate import Certificate, values_of_levels
from isojax._src.engine.submodular.knots import initial_knots
from isojax._src.engine.terms import exact, host_structure, tabulate
from isojax._src.engine.terms.host_structure import Structure
from isojax._src.paper import discretize
from isojax._src.paper.discretize import Oracle

# A function may round its own long sums far more than its tables do, but not by this factor.
_MISREADING = 256


class Shortfall(NamedTuple):
    """Why a gap may be left. The first true cause is reported; if none is, the cells ran out."""

    is_not_submodular: Array
    curves_too_much: Array | bool
    is_only_rounding: Array
    is_out_of_steps: Array | bool
    # Two nodes whose mixed second difference is positive, or -1s.
    pair: Array | tuple[int, int] = exact.NO_PAIR
    # Whether a term is `+inf` at the best point, and whether the terms failed to add up there.
    is_infeasible: Array | bool = False
    is_misread: Array | bool = False


class MinimizeArguments(NamedTuple):
    """The checked arguments of `minimize` that may be traced."""

    fun: closures.Traced
    order: Order
    bounds: Bounds
    levels: Array | None
    tol: Array
    curvature: Array | None
    step_rule: optax.GradientTransformation | None
    # Where the terms of `fun` belong, or None if it is a black box.
    structure: Structure | None


class Options(NamedTuple):
    """The checked arguments of `minimize` that are static."""

    num_levels: int
    taylor_degree: int | None
    cell_solver: str
    method: str
    solver: Callable[[Oracle], solvers.Solver] | None
    max_steps: int
    max_cells: int | None
    progress: bool
    num_bounds: int


_Outcome = tuple[Solution, Shortfall]
Algorithm = Callable[[Oracle, MinimizeArguments, Options], _Outcome]


def _audited(oracle: Oracle, found: Solution, shortfall: Shortfall, rounding: Array) -> _Outcome:
    """The outcome, with no bound if further values show that the oracle is not submodular.

    A solver that stops early has seen too little of the function to refute its own bound.
    """
    refuted, pair = violations.audit(oracle, found.x, rounding)
    found = dataclasses.replace(found, lower_bound=jnp.where(refuted, -jnp.inf, found.lower_bound))
    refuted |= shortfall.is_not_submodular
    return found, shortfall._replace(is_not_submodular=refuted, pair=pair)


def _solver_for(
    arguments: MinimizeArguments, options: Options
) -> Callable[[Oracle], solvers.Solver]:
    plain = options.method.startswith("plain_")
    if not options.method.endswith("subgradient"):
        return options.solver or functools.partial(solvers.frank_wolfe, plain=plain)
    return functools.partial(solvers.subgradient, step_rule=arguments.step_rule, plain=plain)


def by_terms(oracle: Oracle, arguments: MinimizeArguments, options: Options) -> _Outcome:
    """A sum of terms in one or two variables is tabulated on the grid, and solved exactly."""
    fun, order = arguments.fun, arguments.order
    assert arguments.structure is not None
    values = of_first_entries(order, values_of_levels(oracle))
    best = exact.on_grid(tabulate.reading_of(fun, arguments.structure, order), values)

    levels = spread(order, best.levels)
    value, no = oracle.value(levels), jnp.array(False)
    is_refuted, is_infeasible = best.pair[0] >= 0, best.value == jnp.inf
    difference = jnp.abs(value - best.value)
    is_misread = ~(difference <= _MISREADING * best.rounding)
    bound = jnp.minimum(value, best.value) - best.rounding
    bound = jnp.where(is_refuted | is_misread, -jnp.inf, bound)
    proof = Certificate(levels, value, bound, best.rounding, is_refuted, jnp.int32(1))
    converged = solvers.is_converged(proof, arguments.tol)
    value = jnp.where(jnp.isfinite(best.value) & jnp.isfinite(value), value, jnp.nan)
    found = Solution(oracle.point(levels), value, bound, converged, proof.num_steps)
    return found, Shortfall(is_refuted, no, ~no, no, best.pair, is_infeasible, is_misread)


def on_grid(oracle: Oracle, arguments: MinimizeArguments, options: Options) -> _Outcome:
    """Runs a solver of the discrete problem until its gap closes.

    If steep cells hold the solver up, `narrowing` starts it again without them.
    """
    solver, tol = _solver_for(arguments, options), arguments.tol
    proof, is_noisy = narrowing.solve(oracle, solver, tol, options.max_steps, options.progress)
    x, converged = oracle.point(proof.levels), solvers.is_converged(proof, tol)
    found = Solution(x, proof.value, proof.lower_bound, converged, proof.num_steps)
    # Only rounding makes a solver with a bound stop early. Any other gap is put down to the steps.
    is_stalled = (proof.num_steps < options.max_steps) | is_noisy
    is_stalled &= jnp.isfinite(proof.lower_bound)
    shortfall = Shortfall(proof.refuted, False, is_stalled, is_out_of_steps=~is_stalled)
    return _audited(oracle, found, shortfall, proof.rounding)


def in_cells(oracle: Oracle, arguments: MinimizeArguments, options: Options) -> _Outcome:
    """The paper's section 5.1. A Taylor oracle is not exactly submodular, so nothing is proven."""
    solver, no = _solver_for(arguments, options)(oracle), jnp.array(False)
    state, _ = solvers.iterate(solver, options.max_steps, arguments.tol, options.progress)
    proof = state.certificate
    x, no_bound = oracle.point(proof.levels), jnp.full_like(proof.value, -jnp.inf)
    return Solution(x, proof.value, no_bound, no, proof.num_steps), Shortfall(no, no, no, no)


def without_grid(oracle: Oracle, arguments: MinimizeArguments, options: Options) -> _Outcome:
    """Past the paper: ever finer lattices, until the continuous problem's gap closes."""
    fun, order, bounds = arguments.fun, arguments.order, arguments.bounds
    graph = graph_of(order)
    assert arguments.curvature is not None
    # Mixed derivatives are not positive, so tied entries curve by at most the sum of their bounds.
    curvature = collect(order, jnp.broadcast_to(jnp.maximum(arguments.curvature, 0), order.shape))
    bounds = tightened(graph, by_node(order, bounds)) if bounds[0].ndim else bounds
    knots = initial_knots(graph, bounds, options.num_levels, options.num_bounds)
    problem = adaptive.CurvedProblem(
        lambda x: fun(spread(order, x)).astype(x.dtype), graph, curvature, bounds, knots
    )
    rounds = None
    if (structure := arguments.structure) is not None:
        reading = tabulate.reading_of(fun, structure, order)
        widest = host_structure.most_levels(structure, fun) - 1
        rounds = adaptive.ExactRounds(
            functools.partial(exact_rounds.solve, reading, problem), widest
        )
    limits = arguments.tol, options.max_steps, options.max_cells, options.progress
    search, converged, is_only_rounding = adaptive.solve(problem, *limits, rounds)
    bound = jnp.where(search.refuted, -jnp.inf, search.bound)
    found = Solution(spread(order, search.x), search.value, bound, converged, search.steps)
    refuted = search.refutes_submodularity, search.refutes_curvature
    shortfall = Shortfall(*refuted, is_only_rounding, search.is_out_of_steps, search.pair)
    if rounds is not None:
        # Every table of the first round, which spans the box, has been tested in full.
        return found, shortfall
    return _audited(oracle, found, shortfall, search.greatest_rounding)


def _sanitized(arguments: MinimizeArguments) -> tuple[Array, MinimizeArguments]:
    """Whether traced arguments are valid, and harmless ones in their place if they are not."""
    _, order, bounds, levels, tol, curvature, *_ = arguments
    (low, high), _ = split_bounds(order, bounds)
    valid = jnp.isfinite(jnp.stack(bounds)).all() & (low <= high) & (tol >= 0)
    if levels is not None:
        valid &= jnp.isfinite(levels).all() & (levels[1:] > levels[:-1]).all()
    if curvature is not None:
        valid &= jnp.isfinite(curvature).all()
    bounds, curvature = jax.tree.map(lambda array: jnp.where(valid, array, 0), (bounds, curvature))
    return valid, arguments._replace(bounds=bounds, curvature=curvature)


def _minimize(algorithm: Algorithm, arguments: MinimizeArguments, options: Options) -> _Outcome:
    valid, arguments = _sanitized(arguments)
    oracle = discretize.discretize(
        arguments.fun,
        arguments.order,
        bounds=arguments.bounds,
        num_levels=options.num_levels,
        levels=arguments.levels,
        taylor_degree=options.taylor_degree,
        cell_solver=options.cell_solver,
    )
    found, shortfall = algorithm(oracle, arguments, options)
    x, steps, valid = found.x, found.num_steps, valid & ~jnp.isnan(found.value)
    value = arguments.fun(x).astype(x.dtype)
    bound = jnp.minimum(found.lower_bound, value)
    return checked_solution(x, value, bound, found.converged, steps, valid), shortfall


def _with_derivative(
    algorithm: Algorithm, arguments: MinimizeArguments, outcome: _Outcome
) -> _Outcome:
    solution, shortfall = outcome
    # By the envelope theorem, the minimum changes as the objective does at the fixed minimizer.
    if algorithm in (by_terms, on_grid):
        value = arguments.fun(solution.x).astype(solution.value.dtype)
    else:
        value = at_moving_minimizer(arguments.fun, solution.x)
    grid = jax.tree.leaves((arguments.bounds, arguments.levels))
    return with_derivative_of_value(solution, value, grid, "minimize"), shortfall


@functools.partial(jax.jit, static_argnums=(0, 2))
def _solve(algorithm: Algorithm, arguments: MinimizeArguments, options: Options) -> _Outcome:
    has_vector_code = algorithm is on_grid and structure_of(arguments.order).has_vector_code
    solve = vectorized(lambda given: _minimize(algorithm, given, options), when=has_vector_code)
    outcome = solve(arguments)
    return _with_derivative(algorithm, arguments, outcome)


@functools.partial(jax.jit, static_argnums=0)
def _solve_as_traced(
    algorithm: Algorithm, arguments: MinimizeArguments, solve: closures.Traced
) -> _Outcome:
    return _with_derivative(algorithm, arguments, sequential(operator.call)(solve))


def run(algorithm: Algorithm, arguments: MinimizeArguments, options: Options) -> _Outcome:
    """The solution, and why it may not have converged."""
    if options.solver is None:
        return _solve(algorithm, arguments, options)
    # What a user's solver computes shows only once it has been given the oracle.
    solve = closures.trace(lambda: _minimize(algorithm, arguments, options))
    return _solve_as_traced(algorithm, arguments, solve)

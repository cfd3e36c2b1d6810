"""The paper's problem (4): checks the arguments, picks an algorithm, and explains any gap left."""

import operator
import sys
from collections.abc import Callable

import jax
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import callables, checks
from isojax._src.core.interface.notices import warn
from isojax._src.core.interface.solution import Solution, default_tolerance
from isojax._src.core.numerics import closures
from isojax._src.core.numerics.callbacks import interruptible
from isojax._src.core.orders.order import Order, nodes_of_entries, structure_of
from isojax._src.engine.submodular import adaptive, algorithms, solvers
from isojax._src.engine.submodular.algorithms import Shortfall
from isojax._src.engine.submodular.knots import count_bounds
from isojax._src.engine.terms import host_structure
from isojax._src.engine.terms.host_structure import Structure
from isojax._src.paper import discretize


def _entry_of(order: Order, node: int) -> int | tuple[int, ...]:
    """The index of a node's first entry."""
    nodes = nodes_of_entries(order)
    index = tuple(np.argwhere(nodes == node)[0].tolist())
    return index[0] if len(index) == 1 else index


def _named_pair(shortfall: Shortfall, order: Order) -> str:
    first, second = np.asarray(shortfall.pair)
    one, other = sorted([_entry_of(order, first), _entry_of(order, second)])
    return f"entries {one} and {other}"


def _why_no_point(shortfall: Shortfall, order: Order, black_box: str | None) -> str:
    """The cause of a concrete solution that is NaN."""
    if shortfall.is_infeasible and shortfall.pair[0] >= 0:
        return (
            f"fun is not submodular in {_named_pair(shortfall, order)}, so no feasible point was "
            "found. The pairs of values that a term allows must be closed under min and max."
        )
    if shortfall.is_infeasible:
        return "No point of the grid is feasible: fun is +inf at all those that respect the order."
    message = "fun is NaN or infinite at a point of the grid. Check args and bounds."
    if black_box is None:
        return message
    return f"{message} A term may be +inf only if fun is read as a sum, and {black_box}."


def _warn_of(
    shortfall: Shortfall, solution: Solution, order: Order, has_own_solver: bool, way: str | None
) -> None:
    """Names the cause and the mend, for a concrete solution that did not converge."""
    value, bound = float(solution.value), float(solution.lower_bound)
    gap = f"its gap is {value - bound:.3g}, of {value:.6g}"
    if shortfall.pair[0] >= 0:
        reason = (
            "fun is not submodular, so nothing is proven. Its mixed second difference in "
            f"{_named_pair(shortfall, order)} is positive"
        )
    elif shortfall.is_misread:
        reason = (
            "the terms of fun do not add up to its value there, so nothing is proven. If large "
            f"sums cancel in fun, that is the rounding of fun in {solution.value.dtype}. "
            "Otherwise pass method='frank_wolfe'"
        )
    elif has_own_solver and not solution.num_steps:
        reason = "the solver's step must keep the result of solvers.update_certificate in its state"
    elif has_own_solver and shortfall.is_not_submodular:
        reason = (
            "a value lies below the solver's bound, so nothing is proven. Either fun is not "
            "submodular, or the solver did not pass oracle.order to submodular.greedy, or the "
            "weights of its mean subgradient do not sum to 1"
        )
    elif shortfall.is_not_submodular:
        reason = (
            "the values seen show that fun is not submodular, so nothing is proven. No mixed "
            "second derivative may be positive. submodular.find_violation looks for an example"
        )
    elif shortfall.curves_too_much:
        reason = (
            "fun curves more than max_curvature allows, so nothing is proven. Raise max_curvature, "
            "or leave it out if fun has a convex kink. If it is right, fun is not submodular"
        )
    elif shortfall.is_only_rounding:
        mend = "Narrow the bounds, rescale the steepest terms of fun, or raise tol"
        if solution.value.dtype != "float64":
            mend += ', or use float64 with jax.config.update("jax_enable_x64", True)'
        reason = f"{gap}, as the rounding of fun in {solution.value.dtype} hides the rest. {mend}"
    elif shortfall.is_out_of_steps:
        reason = f"{gap}, and it ran out of steps. Raise max_steps or tol"
    else:
        reason = f"{gap}, and it ran out of cells. Raise max_cells or tol, or lower max_curvature"
    how = "" if way is None else f" Here {way}."
    warn(f"The result of minimize is not certified optimal: {reason}.{how}", RuntimeWarning)


def _traced_rule(
    rule: optax.GradientTransformation, survival: jax.ShapeDtypeStruct
) -> optax.GradientTransformation:
    checks.instance("step_rule", rule, solvers.StepRule, "be an optax transformation")
    init = closures.trace(rule.init, survival)
    state = jax.eval_shape(operator.call, init, survival)
    update = closures.trace(rule.update, survival, state, survival)
    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


_METHODS = "auto", "frank_wolfe", "subgradient", "plain_frank_wolfe", "plain_subgradient"


def _check_method(method: str, step_rule: object, solver: object) -> None:
    checks.choice("method", method, _METHODS)
    if step_rule is not None and not method.endswith("subgradient"):
        raise ValueError("step_rule applies only to method='subgradient'.")
    if isinstance(solver, solvers.Solver):
        raise ValueError("solver must be the function that builds a Solver from an oracle.")
    if solver is not None and method not in ("auto", "frank_wolfe"):
        raise ValueError("solver takes the place of method, so give only one of them.")


def _choose(
    curvature: Array | None, order: Order, options: algorithms.Options, has_levels: bool
) -> algorithms.Algorithm:
    """The algorithm for a problem. It refuses the options that do not go with that algorithm."""
    cells = options.max_cells
    if curvature is None:
        if cells is not None:
            raise ValueError("max_cells needs max_curvature. On a grid, set num_levels instead.")
        return algorithms.in_cells if options.taylor_degree else algorithms.on_grid
    if curvature.shape not in ((), order.shape):
        raise ValueError(f"max_curvature has shape {curvature.shape}, not () or {order.shape}.")
    if has_levels:
        raise ValueError("levels cannot be used with max_curvature, which leaves the grid.")
    has_others = options.solver is not None or options.taylor_degree is not None
    if has_others or options.method not in ("auto", "frank_wolfe"):
        raise ValueError(
            "max_curvature needs the default method or 'frank_wolfe', and no solver or "
            "taylor_degree."
        )
    if cells is not None and cells > adaptive.MAX_CELLS:
        raise ValueError(f"max_cells must be at most {adaptive.MAX_CELLS:,}, not {cells:,}.")
    return algorithms.without_grid


def _read(
    fun: closures.Traced, order: Order, algorithm: algorithms.Algorithm, options: algorithms.Options
) -> tuple[Structure | None, str | None]:
    """The structure of `fun`, if it can be solved by its terms; and a clause that says how."""
    if options.method != "auto" or options.solver or algorithm is algorithms.in_cells:
        return None, None
    found = host_structure.structure(fun, order)
    if isinstance(found, str):
        return None, f"fun counts as a black box, as {found}"
    has_tables = found.has_pairs or algorithm is algorithms.without_grid
    limit = host_structure.most_levels(found, fun, has_tables)
    if options.num_levels + options.num_bounds > limit:
        return (
            None,
            f"fun counts as a black box, as its terms can be tabulated only up to {limit:,} levels",
        )
    solver = "a dynamic program" if found.graph.is_forest else "a minimum cut"
    return found, f"fun is a sum of terms in one or two variables, and is solved by {solver}"


@interruptible
def minimize(
    fun: Callable[..., Array],
    order: Order,
    *,
    args: tuple[object, ...] = (),
    bounds: tuple[ArrayLike, ArrayLike] = discretize.UNIT_BOX,
    num_levels: int = discretize.DEFAULT_LEVELS,
    levels: ArrayLike | None = None,
    taylor_degree: int | None = None,
    method: str = "auto",
    max_steps: int = 1000,
    tol: ArrayLike | None = None,
    step_rule: optax.GradientTransformation | None = None,
    solver: Callable[[discretize.Oracle], solvers.Solver] | None = None,
    cell_solver: str = "local",
    max_curvature: ArrayLike | None = None,
    max_cells: int | None = None,
    progress: bool = False,
) -> Solution:
    """Minimizes a submodular `fun(x, *args)` over the ordered points of a grid, or of a box.

    If `fun` is a sum of terms in one or two variables, it is tabulated and solved exactly.
    Otherwise it is a black box, and a step costs `n * num_levels` of its values. The bound holds
    for the grid problem if `fun` is submodular, which terms that form a forest need not be. If any
    value seen refutes that, the bound is `-inf` and `converged` is False. Outside a
    trace, a result that did not converge comes with a warning that names the cause. It works
    under `jit`, and `vmap` over `args` and `bounds`. To record each step, use `solvers.run`.
    `value` has a derivative in `args`, which is that of `fun` at the fixed `x`. It has a second
    derivative only on a grid.

    Args:
      fun: A scalar JAX function, finite on the ordered points of the box. Its values elsewhere
        are never used. On a grid, a term of a sum may also be `+inf`, which forbids a point.
      order: The order, which gives `x` its shape. For none, `orders.unordered(n)`.
      args: More arguments of `fun`. New arrays or floats among them need no new compilation.
      bounds: Finite `(low, high)`, each a scalar or in the order's shape. `x` has the widest
        precision among the arrays in these, `levels` and `args`, or else JAX's default. Each
        connected part of the order has a grid over its own bounds. A level outside an entry's
        bounds stands for the nearer bound, and the order holds among the levels too.
      num_levels: The number of levels of each variable. Static, like the other options.
      levels: A grid of your own, in place of `num_levels` and of the default bounds: one strictly
        rising vector, which may be traced. Bounds that are given leave each entry the levels within
        them. It excludes `taylor_degree` and `max_curvature`.
      taylor_degree: None for the grid `linspace(low, high, num_levels)`, and 0 for the midpoints of
        as many cells. From 1 on, `x` minimizes that Taylor expansion within the best cell; no
        bound is then proven. See `oracles.discretize`.
      method: `"auto"` solves a sum of terms exactly, and is `"frank_wolfe"` for anything else. That
        and `"subgradient"` treat `fun` as a black box, as do the paper's own forms of them,
        `"plain_frank_wolfe"` and `"plain_subgradient"`.
      max_steps: The most steps to take; with `max_curvature`, in each round.
      tol: Stop when `gap <= tol * abs(value)`, or at rounding. By default 1e-6 in float64 and 1e-4
        in float32.
      step_rule: For `"subgradient"`, an optax transformation in place of the default rule.
      solver: Your own method, in place of `method`: a function from an `oracles.Oracle` to a
        `solvers.Solver`. It excludes `max_curvature`.
      cell_solver: For degree 2, `"local"` or `"sdp"`.
      max_curvature: A scalar, or an array in the order's shape, that bounds each ∂²fun/∂xᵢ² from
        above on the box. With it the continuous problem is solved to `tol`, and `num_levels` is
        only where that starts. If a value seen refutes it, the bound is `-inf`. Proven or not, the
        point is then moved to a local minimum, if JAX can differentiate `fun`.
      max_cells: With `max_curvature`, the most cells that one round may search, which the
        variables share equally. By default 512 for each, within 2²¹ in all, or as many as the
        tables of a sum can hold. The first round is always allowed, and more than 32,768 for each
        are not used.
      progress: Whether to show how `fun` was read, the steps and the gap on the standard error.

    >>> from isojax import orders
    >>> def fun(x):
    ...     return (x[0] - x[1]) ** 2 + x[0] - 2 * x[1]
    >>> result = minimize(fun, orders.chain(2), num_levels=3)
    >>> print(result.x, result.value, result.converged)
    [0.5 1. ] -1.25 True
    """
    _check_method(method, step_rule, solver)
    checks.choice("cell_solver", cell_solver, ("local", "sdp"))
    given = jax.tree.leaves(checks.arguments("args", args, "y"))
    for leaf in given:
        if isinstance(leaf, np.ndarray) and (leaf.dtype == np.float64 or np.ma.is_masked(leaf)):
            checks.real_array("An array in args", leaf)
    order = checks.order_type(order)
    limits, num_levels, levels = discretize.checked_grid(order, bounds, num_levels, levels, given)
    dtype, size = limits[0].dtype, structure_of(order).size
    if max_curvature is not None:
        max_curvature = checks.finite_array("max_curvature", max_curvature, dtype)
    tol = checks.non_negative("tol", default_tolerance(dtype) if tol is None else tol)
    options = algorithms.Options(
        num_levels,
        None if taylor_degree is None else checks.integer("taylor_degree", taylor_degree, 0),
        cell_solver,
        method,
        None if solver is None else callables.checked("solver", solver),
        checks.integer("max_steps", max_steps, 1),
        None if max_cells is None else checks.integer("max_cells", max_cells, size),
        bool(progress),
        0 if max_curvature is None else count_bounds(structure_of(order), limits),
    )
    algorithm = _choose(max_curvature, order, options, levels is not None)
    fun = callables.with_jax_arrays(callables.checked("fun", fun))

    def objective(x: Array) -> Array:
        return fun(x, *callables.with_jax_arrays(args, np.ndarray | np.number | float))

    traced = closures.trace(objective, jax.ShapeDtypeStruct(order.shape, dtype))
    if step_rule is not None:
        step_rule = _traced_rule(step_rule, jax.ShapeDtypeStruct((size, num_levels - 1), dtype))
    structure, way = _read(traced, order, algorithm, options)
    if structure is not None and algorithm is algorithms.on_grid:
        algorithm = algorithms.by_terms
    if progress and way is not None:
        print(f"isojax: {way}.", file=sys.stderr)
    arguments = algorithms.MinimizeArguments(
        traced, order, limits, levels, tol, max_curvature, step_rule, structure
    )
    solution, shortfall = algorithms.run(algorithm, arguments, options)
    if checks.is_traced(solution.x):
        return solution
    if np.isnan(np.asarray(solution.x)).any():
        raise ValueError(_why_no_point(shortfall, order, None if structure else way))
    if algorithm is not algorithms.in_cells and not solution.converged:
        _warn_of(shortfall, solution, order, solver is not None, way)
    return solution

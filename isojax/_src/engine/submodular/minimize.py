"""The paper's problem (4): checks the arguments, picks an algorithm, and explains any gap left."""

import operator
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
from isojax._src.core.numerics.loops import indices
from isojax._src.core.orders.order import Order, spread, structure_of
from isojax._src.engine.submodular import adaptive, algorithms, solvers
from isojax._src.engine.submodular.algorithms import Shortfall
from isojax._src.paper import discretize


def _entry_of(order: Order, node: int) -> int | tuple[int, ...]:
    """The index of a node's first entry."""
    nodes = np.asarray(spread(order, indices(structure_of(order).size)))
    index = tuple(np.argwhere(nodes == node)[0].tolist())
    return index[0] if len(index) == 1 else index


def _warn_of(shortfall: Shortfall, solution: Solution, order: Order, has_own_solver: bool) -> None:
    """Names the cause and the mend, for a concrete solution that did not converge."""
    value, bound = float(solution.value), float(solution.lower_bound)
    gap = f"its gap is {value - bound:.3g}, of {value:.6g}"
    if shortfall.pair[0] >= 0:
        one, other = sorted(_entry_of(order, node) for node in np.asarray(shortfall.pair))  # type: ignore[type-var]
        reason = (
            f"fun is not submodular, so nothing is proven. Near the answer, its mixed second "
            f"difference in entries {one} and {other} is positive"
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
    warn(f"The result of minimize is not certified optimal: {reason}.", RuntimeWarning)


def _traced_rule(
    rule: optax.GradientTransformation, survival: jax.ShapeDtypeStruct
) -> optax.GradientTransformation:
    checks.instance("step_rule", rule, solvers.StepRule, "be an optax transformation")
    init = closures.trace(rule.init, survival)
    state = jax.eval_shape(operator.call, init, survival)
    update = closures.trace(rule.update, survival, state, survival)
    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


_METHODS = "frank_wolfe", "subgradient", "plain_frank_wolfe", "plain_subgradient"


def _check_method(method: str, step_rule: object, solver: object) -> None:
    checks.choice("method", method, _METHODS)
    if step_rule is not None and not method.endswith("subgradient"):
        raise ValueError("step_rule applies only to method='subgradient'.")
    if isinstance(solver, solvers.Solver):
        raise ValueError("solver must be the function that builds a Solver from an oracle.")
    if solver is not None and method != "frank_wolfe":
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
    if (options.method, options.solver, options.taylor_degree) != ("frank_wolfe", None, None):
        raise ValueError("max_curvature needs the default method, and no solver or taylor_degree.")
    if cells is not None and cells > adaptive.MAX_CELLS:
        raise ValueError(f"max_cells must be at most {adaptive.MAX_CELLS:,}, not {cells:,}.")
    return algorithms.without_grid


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
    method: str = "frank_wolfe",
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

    A step costs `n * num_levels` values of `fun`. The bound holds for the grid problem if `fun` is
    submodular; if any value seen refutes that, it is `-inf` and `converged` is False. Outside a
    trace, a result that did not converge comes with a warning that names the cause. It works
    under `jit`, and `vmap` over `args` and `bounds`. To record each step, use `solvers.run`.
    `value` has a derivative in `args`, which is that of `fun` at the fixed `x`. It has a second
    derivative only on a grid.

    Args:
      fun: A scalar JAX function, finite on the ordered points of the box. It is called only there.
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
      method: `"frank_wolfe"` or `"subgradient"`; or the paper's own forms of them,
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
        variables share equally. By default 512 for each, within 2²¹ in all. The first round is
        always allowed, and more than 32,768 for each are not used.
      progress: Whether to show the steps and the gap on the standard error.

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
        0 if max_curvature is None else adaptive.count_bounds(structure_of(order), limits),
    )
    algorithm = _choose(max_curvature, order, options, levels is not None)
    fun = callables.with_jax_arrays(callables.checked("fun", fun))

    def objective(x: Array) -> Array:
        return fun(x, *callables.with_jax_arrays(args, np.ndarray | np.number | float))

    traced = closures.trace(objective, jax.ShapeDtypeStruct(order.shape, dtype))
    if step_rule is not None:
        step_rule = _traced_rule(step_rule, jax.ShapeDtypeStruct((size, num_levels - 1), dtype))
    arguments = algorithms.MinimizeArguments(
        traced, order, limits, levels, tol, max_curvature, step_rule
    )
    solution, shortfall = algorithms.run(algorithm, arguments, options)
    if checks.is_traced(solution.x):
        return solution
    if np.isnan(np.asarray(solution.x)).any():
        raise ValueError("fun is NaN or infinite at a point of the grid. Check args and bounds.")
    if algorithm is not algorithms.in_cells and not solution.converged:
        _warn_of(shortfall, solution, order, solver is not None)
    return solution

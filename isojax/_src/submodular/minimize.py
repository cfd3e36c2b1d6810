"""The paper's problem (4): checks the arguments, and joins an oracle to a solver.

`minimize`, at the end, picks one of three algorithms: `_on_grid`, `_in_cells` or `_without_grid`.
`_minimize` builds the oracle and runs that algorithm, and `_solve` adds the derivative.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import callables, checks
from isojax._src.interface.bounds import by_node, split_bounds, tightened
from isojax._src.interface.notices import warn
from isojax._src.interface.solution import Solution, checked_solution, default_tolerance
from isojax._src.numerics import closures
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.loops import indices
from isojax._src.numerics.transforms import refusing, sequential, without_derivative
from isojax._src.orders.order import Order, collect, graph_of, spread, structure_of
from isojax._src.submodular import adaptive, narrowing, oracles, solvers, violations
from isojax._src.submodular.certificate import Certificate


class _Shortfall(NamedTuple):
    """The possible causes. The first that is true is reported; if none is, the cells ran out."""

    is_not_submodular: Array
    curves_too_much: Array | bool
    is_only_rounding: Array
    is_out_of_steps: Array | bool
    # Two nodes whose mixed second difference is positive, or -1s.
    pair: Array | tuple[int, int] = (-1, -1)


def _entry_of(order: Order, node: int) -> int | tuple[int, ...]:
    """The index of a node's first entry."""
    nodes = np.asarray(spread(order, indices(structure_of(order).size)))
    index = tuple(np.argwhere(nodes == node)[0].tolist())
    return index[0] if len(index) == 1 else index


def _warn_of(shortfall: _Shortfall, solution: Solution, order: Order, has_own_solver: bool) -> None:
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
            "or leave it out if fun has a convex kink"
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


class _Arguments(NamedTuple):
    fun: Callable[[Array], Array]
    order: Order
    bounds: Any
    levels: Any
    tol: Any
    curvature: Any
    step_rule: optax.GradientTransformation | None


class _Options(NamedTuple):
    algorithm: Callable[..., "_Outcome"]
    num_levels: int
    taylor_degree: int | None
    cell_solver: str
    method: str
    solver: Callable[[oracles.Oracle], solvers.Solver] | None
    max_steps: int
    max_cells: int | None
    progress: bool


class _Outcome(NamedTuple):
    x: Array
    certificate: Certificate
    converged: Array
    shortfall: _Shortfall


def _audited(oracle: oracles.Oracle, outcome: _Outcome) -> _Outcome:
    """The outcome, with no bound if further values show that the oracle is not submodular.

    A solver that stops early has seen too little of the function to refute its own bound.
    """
    x, proof, converged, shortfall = outcome
    refuted, pair = violations.audit(oracle, x, proof.rounding)
    proof = proof._replace(lower_bound=jnp.where(refuted, -jnp.inf, proof.lower_bound))
    shortfall = shortfall._replace(
        is_not_submodular=shortfall.is_not_submodular | refuted, pair=pair
    )
    return _Outcome(x, proof, converged, shortfall)


def _solver_for(
    arguments: _Arguments, options: _Options
) -> Callable[[oracles.Oracle], solvers.Solver]:
    plain = options.method.startswith("plain_")
    if options.method.endswith("frank_wolfe"):
        return options.solver or functools.partial(solvers.frank_wolfe, plain=plain)
    return functools.partial(solvers.subgradient, step_rule=arguments.step_rule, plain=plain)


def _on_grid(oracle: oracles.Oracle, arguments: _Arguments, options: _Options) -> _Outcome:
    """The paper's section 4: a solver of the discrete problem, run until its gap closes."""
    solver, tol = _solver_for(arguments, options), arguments.tol
    proof = narrowing.solve(oracle, solver, tol, options.max_steps, options.progress)
    is_only_rounding = (proof.num_steps < options.max_steps) & jnp.isfinite(proof.lower_bound)
    shortfall = _Shortfall(proof.refuted, False, is_only_rounding, True)
    x, converged = oracle.point(proof.levels), solvers.is_converged(proof, tol)
    return _audited(oracle, _Outcome(x, proof, converged, shortfall))


def _in_cells(oracle: oracles.Oracle, arguments: _Arguments, options: _Options) -> _Outcome:
    """The paper's section 5.1. A Taylor oracle is not exactly submodular, so nothing is proven."""
    solver = _solver_for(arguments, options)(oracle)
    proof = solvers.iterate(solver, options.max_steps, arguments.tol, options.progress)[
        0
    ].certificate
    proof, no = proof._replace(lower_bound=jnp.full_like(proof.value, -jnp.inf)), jnp.array(False)
    return _Outcome(oracle.point(proof.levels), proof, no, _Shortfall(no, no, no, no))


def _without_grid(oracle: oracles.Oracle, arguments: _Arguments, options: _Options) -> _Outcome:
    """Past the paper: ever finer lattices, until the continuous problem's gap closes."""
    (fun, order, bounds), graph = arguments[:3], graph_of(arguments.order)
    # Mixed derivatives are not positive, so tied entries curve by at most the sum of their bounds.
    curvature = collect(order, jnp.broadcast_to(jnp.maximum(arguments.curvature, 0), order.shape))
    found, converged, is_only_rounding = adaptive.solve(
        lambda x: fun(spread(order, x)).astype(x.dtype),
        graph,
        curvature,
        tightened(graph, by_node(order, bounds)) if bounds[0].ndim else bounds,
        options.num_levels,
        arguments.tol,
        options.max_steps,
        options.max_cells,
        options.progress,
    )
    bound = jnp.where(found.refuted, -jnp.inf, found.bound)
    noise = found.greatest_rounding
    # The point is on no grid, so nothing reads these levels.
    proof = Certificate(found.first, found.value, bound, noise, found.refuted, found.steps)
    shortfall = _Shortfall(
        found.refutes_submodularity,
        found.refutes_curvature,
        is_only_rounding,
        found.is_out_of_steps,
    )
    return _audited(oracle, _Outcome(spread(order, found.x), proof, converged, shortfall))


def _sanitized(arguments: _Arguments) -> tuple[Array, _Arguments]:
    """Whether traced arguments are valid, and harmless ones in their place if they are not."""
    _, order, bounds, levels, tol, curvature, _ = arguments
    (low, high), _ = split_bounds(order, bounds)
    valid = jnp.isfinite(jnp.stack(bounds)).all() & (low <= high) & (tol >= 0)
    if levels is not None:
        valid &= jnp.isfinite(levels).all() & (levels[1:] > levels[:-1]).all()
    if curvature is not None:
        valid &= jnp.isfinite(curvature).all()
    bounds, curvature = jax.tree.map(lambda array: jnp.where(valid, array, 0), (bounds, curvature))
    return valid, arguments._replace(bounds=bounds, curvature=curvature)


def _minimize(arguments: _Arguments, options: _Options) -> tuple[Solution, _Shortfall]:
    """Discretizes the function, and minimizes it by the algorithm that the options call for."""
    valid, arguments = _sanitized(arguments)
    oracle = oracles.discretize(
        arguments.fun,
        arguments.order,
        bounds=arguments.bounds,
        num_levels=options.num_levels,
        levels=arguments.levels,
        taylor_degree=options.taylor_degree,
        cell_solver=options.cell_solver,
    )
    x, proof, converged, shortfall = options.algorithm(oracle, arguments, options)
    value, valid = arguments.fun(x).astype(x.dtype), valid & ~jnp.isnan(proof.value)
    bound = jnp.minimum(proof.lower_bound, value)
    return checked_solution(x, value, bound, converged, proof.num_steps, valid), shortfall


@jax.custom_jvp
def _at_moving_minimizer(fun: Callable[[Array], Array], x: Array) -> Array:
    """`fun(x)` at a minimizer that moves with `fun`, which only a first derivative may ignore."""
    return fun(x).astype(x.dtype)


@_at_moving_minimizer.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    message = "Off a grid, the value of minimize has no second derivative."
    fun, x = without_derivative(lambda *same: same, message)(*primals)
    return jax.jvp(lambda fun: fun(x).astype(x.dtype), (fun,), tangents[:1])


def _solve(arguments: _Arguments, options: _Options) -> tuple[Solution, _Shortfall]:
    solution, shortfall = sequential(lambda arguments: _minimize(arguments, options))(arguments)
    # By the envelope theorem, the minimum changes as the objective does at the fixed minimizer.
    if options.algorithm is _on_grid:
        value = arguments.fun(solution.x).astype(solution.value.dtype)
    else:
        value = _at_moving_minimizer(arguments.fun, solution.x)
    grid = jax.tree.leaves((arguments.bounds, arguments.levels))
    value = refusing(value, grid, "minimize has no derivative in its bounds or its levels.")
    change = jnp.where(jnp.isfinite(value), value - jax.lax.stop_gradient(value), 0)
    return dataclasses.replace(
        solution,
        x=refusing(solution.x, [value], "Only the value of minimize has a derivative, and not x."),
        value=solution.value + change,
        lower_bound=solution.lower_bound + change,
    ), shortfall


_compiled_solve, _compiled_call = jax.jit(_solve, static_argnames="options"), jax.jit(operator.call)


def _traced_rule(rule: Any, survival: jax.ShapeDtypeStruct) -> optax.GradientTransformation:
    if not isinstance(rule, optax.GradientTransformation):
        raise ValueError(f"step_rule must be an optax transformation, not {rule!r}.")
    init = closures.trace(rule.init, survival)
    update = closures.trace(
        rule.update, survival, jax.eval_shape(operator.call, init, survival), survival
    )
    return optax.GradientTransformation(init, update)  # type: ignore[arg-type]


@interruptible
def minimize(
    fun: Callable[..., Array],
    order: Order,
    *,
    args: tuple[Any, ...] = (),
    bounds: tuple[ArrayLike, ArrayLike] = oracles.UNIT_BOX,
    num_levels: int = oracles.DEFAULT_LEVELS,
    levels: ArrayLike | None = None,
    taylor_degree: int | None = None,
    method: str = "frank_wolfe",
    max_steps: int = 1000,
    tol: ArrayLike | None = None,
    step_rule: optax.GradientTransformation | None = None,
    solver: Callable[[oracles.Oracle], solvers.Solver] | None = None,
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
      max_steps: The most steps to take; with `max_curvature`, on each lattice.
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
      max_cells: With `max_curvature`, the most cells in one lattice, which the variables share
        equally. By default 512 for each, within 2²¹ in all. The first lattice is always allowed,
        and more than 32,768 for each are not used.
      progress: Whether to show the steps and the gap on the standard error.

    >>> from isojax import orders
    >>> def fun(x):
    ...     return (x[0] - x[1]) ** 2 + x[0] - 2 * x[1]
    >>> result = minimize(fun, orders.chain(2), num_levels=3)
    >>> print(result.x, result.value, result.converged)
    [0.5 1. ] -1.25 True
    """
    checks.choice(
        "method", method, ("frank_wolfe", "subgradient", "plain_frank_wolfe", "plain_subgradient")
    )
    checks.choice("cell_solver", cell_solver, ("local", "sdp"))
    if step_rule is not None and not method.endswith("subgradient"):
        raise ValueError("step_rule applies only to method='subgradient'.")
    if isinstance(solver, solvers.Solver):
        raise ValueError("solver must be the function that builds a Solver from an oracle.")
    if solver is not None and (method != "frank_wolfe" or max_curvature is not None):
        raise ValueError("solver takes the place of method, and cannot be used with max_curvature.")
    if not isinstance(args, tuple | list):
        raise ValueError(f"args must be a tuple, such as (y,), not a {type(args).__name__}.")
    given = jax.tree.leaves(args)
    for leaf in given:
        if isinstance(leaf, np.ndarray) and (leaf.dtype == np.float64 or np.ma.is_masked(leaf)):
            checks.real_array("An array in args", leaf)
    order = checks.order_type(order)
    limits, num_levels, levels = oracles.checked_grid(order, bounds, num_levels, levels, given)
    if max_curvature is not None:
        max_curvature = checks.finite_array("max_curvature", max_curvature, limits[0].dtype)
        if max_curvature.shape not in ((), order.shape):
            raise ValueError(
                f"max_curvature has shape {max_curvature.shape}, not () or {order.shape}."
            )
        if levels is not None:
            raise ValueError("levels cannot be used with max_curvature, which leaves the grid.")
        if taylor_degree is not None or method != "frank_wolfe":
            raise ValueError("max_curvature needs the default method, and no taylor_degree.")
    if max_cells is not None:
        max_cells = checks.integer("max_cells", max_cells, structure_of(order).size)
        if max_curvature is None:
            raise ValueError("max_cells needs max_curvature. On a grid, set num_levels instead.")
        if max_cells > adaptive.MAX_CELLS:
            raise ValueError(
                f"max_cells must be at most {adaptive.MAX_CELLS:,}, not {max_cells:,}."
            )
    tol = checks.non_negative("tol", default_tolerance(limits[0].dtype) if tol is None else tol)
    options = _Options(
        _without_grid if max_curvature is not None else _in_cells if taylor_degree else _on_grid,
        num_levels,
        None if taylor_degree is None else checks.integer("taylor_degree", taylor_degree, 0),
        cell_solver,
        method,
        None if solver is None else callables.checked("solver", solver),
        checks.integer("max_steps", max_steps, 1),
        max_cells,
        bool(progress),
    )
    dtype, fun = limits[0].dtype, callables.with_jax_arrays(callables.checked("fun", fun))

    def objective(x: Array) -> Any:
        return fun(x, *callables.with_jax_arrays(args, np.ndarray | np.number | float))

    traced = closures.trace(objective, jax.ShapeDtypeStruct(order.shape, dtype))
    if step_rule is not None:
        shape = structure_of(order).size, options.num_levels - 1
        step_rule = _traced_rule(step_rule, jax.ShapeDtypeStruct(shape, dtype))
    arguments = _Arguments(traced, order, limits, levels, tol, max_curvature, step_rule)
    if solver is None:
        solution, shortfall = _compiled_solve(arguments, options)
    else:
        # What a user's solver computes shows only once it has been given the oracle.
        solution, shortfall = _compiled_call(closures.trace(lambda: _solve(arguments, options)))
    if checks.is_traced(solution.x):
        return solution
    if np.isnan(np.asarray(solution.x)).any():
        raise ValueError("fun is NaN or infinite at a point of the grid. Check args and bounds.")
    if options.algorithm is not _in_cells and not solution.converged:
        _warn_of(shortfall, solution, order, solver is not None)
    return solution

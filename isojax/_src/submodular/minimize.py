"""The paper's problem (4): checks the arguments, and joins an oracle to a solver."""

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
from isojax._src.interface.solution import Solution, checked_solution, default_tolerance
from isojax._src.numerics import closures
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.refusal import refusing
from isojax._src.numerics.transforms import sequential, without_derivative
from isojax._src.orders.order import (
    Order,
    collect,
    graph_of,
    spread,
    structure_of,
)
from isojax._src.submodular import adaptive, narrowing, oracles, solvers, violations
from isojax._src.submodular.certificate import Certificate
from isojax._src.submodular.shortfall import Shortfall, warn_of


class _Arguments(NamedTuple):
    fun: Callable[[Array], Array]
    order: Order
    bounds: Any
    levels: Any
    tol: Any
    curvature: Any
    step_rule: optax.GradientTransformation | None


class _Options(NamedTuple):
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
    shortfall: Shortfall


def _named_solver(method: str, step_rule: Any) -> Callable[[oracles.Oracle], solvers.Solver]:
    plain = method.startswith("plain_")
    if method.endswith("frank_wolfe"):
        return functools.partial(solvers.frank_wolfe, plain=plain)
    return functools.partial(solvers.subgradient, step_rule=step_rule, plain=plain)


def _on_grid(oracle: oracles.Oracle, arguments: _Arguments, options: _Options) -> _Outcome:
    solver = options.solver or _named_solver(options.method, arguments.step_rule)
    tol = arguments.tol
    if options.taylor_degree:
        # Its bound proves nothing, and so cannot narrow the levels.
        state, _ = solvers.iterate(solver(oracle), options.max_steps, tol, options.progress)
        proof = state.certificate
    else:
        proof = narrowing.solve(oracle, solver, tol, options.max_steps, options.progress)
    is_only_rounding = (proof.num_steps < options.max_steps) & jnp.isfinite(proof.lower_bound)
    shortfall = Shortfall(proof.refuted, False, is_only_rounding, True)
    return _Outcome(oracle.point(proof.levels), proof, solvers.is_converged(proof, tol), shortfall)


def _without_grid(
    fun: Callable[[Array], Array], arguments: _Arguments, bounds: Any, options: _Options
) -> _Outcome:
    order, graph = arguments.order, graph_of(arguments.order)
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
    proof = Certificate(found.first, found.value, bound, noise, found.refuted, found.steps)
    shortfall = Shortfall(
        found.refutes_submodularity,
        found.refutes_curvature,
        is_only_rounding,
        found.is_out_of_steps,
    )
    return _Outcome(spread(order, found.x), proof, converged, shortfall)


def _minimize(arguments: _Arguments, options: _Options) -> tuple[Solution, Shortfall]:
    fun, order = arguments.fun, arguments.order
    (low, high), _ = split_bounds(order, arguments.bounds)
    valid = jnp.isfinite(jnp.stack(arguments.bounds)).all() & (low <= high) & (arguments.tol >= 0)
    if (levels := arguments.levels) is not None:
        valid &= jnp.isfinite(levels).all() & (levels[1:] > levels[:-1]).all()
    bounds = jax.tree.map(lambda end: jnp.where(valid, end, 0), arguments.bounds)

    oracle = oracles.discretize(
        fun,
        order,
        bounds=bounds,
        num_levels=options.num_levels,
        levels=levels,
        taylor_degree=options.taylor_degree,
        cell_solver=options.cell_solver,
    )
    if arguments.curvature is None:
        x, certificate, converged, shortfall = _on_grid(oracle, arguments, options)
    else:
        valid &= jnp.isfinite(arguments.curvature).all()
        arguments = arguments._replace(curvature=jnp.where(valid, arguments.curvature, 0))
        x, certificate, converged, shortfall = _without_grid(fun, arguments, bounds, options)
    value = fun(x).astype(x.dtype)

    # A Taylor oracle is not exactly submodular, so its bound proves nothing. The others' bounds
    # rest on `fun`, and a solver that stops early has seen too little of it to refute them.
    bound = jnp.full_like(value, -jnp.inf)
    if not options.taylor_degree:
        refuted, pair = violations.audit(oracle, x, certificate.rounding)
        bound = jnp.where(refuted, bound, jnp.minimum(certificate.lower_bound, value))
        refuted |= shortfall.is_not_submodular
        shortfall = shortfall._replace(is_not_submodular=refuted, pair=pair)
    valid &= ~jnp.isnan(certificate.value)
    return checked_solution(x, value, bound, converged, certificate.num_steps, valid), shortfall


@jax.custom_jvp
def _at_moving_minimizer(fun: Callable[[Array], Array], x: Array) -> Array:
    """`fun(x)` at a minimizer that moves with `fun`, which only a first derivative may ignore."""
    return fun(x).astype(x.dtype)


@_at_moving_minimizer.defjvp
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    message = "Off a grid, the value of minimize has no second derivative."
    fun, x = without_derivative(lambda *same: same, message)(*primals)
    return jax.jvp(lambda fun: fun(x).astype(x.dtype), (fun,), tangents[:1])


def _solve(arguments: _Arguments, options: _Options) -> tuple[Solution, Shortfall]:
    solution, shortfall = sequential(lambda arguments: _minimize(arguments, options))(arguments)
    # By the envelope theorem, the minimum changes as the objective does at the fixed minimizer.
    if arguments.curvature is None and not options.taylor_degree:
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
        equally. By default 512 for each, within 2²¹ in all.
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
    if not options.taylor_degree and not solution.converged:
        warn_of(shortfall, solution, order, solver is not None)
    return solution

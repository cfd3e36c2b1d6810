"""General submodular minimization: checks the arguments, and joins an oracle to a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks
from isojax._src.interface.callables import as_pytree
from isojax._src.interface.solution import Solution, checked_solution, default_tolerance
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.compilation import Program, is_tracing
from isojax._src.numerics.transforms import sequential, without_derivative
from isojax._src.orders.order import Order
from isojax._src.submodular import oracles, solvers
from isojax._src.submodular.extension import find_violation

# As many values as a small greedy pass takes.
_AUDIT_SAMPLES = 64
# A greedy pass that reads this many entries takes about a millisecond, even unoptimized.
_SMALL_PASS = 2**15


class _Options(NamedTuple):
    num_levels: int
    taylor_degree: int | None
    cell_solver: str
    method: str
    step_rule: optax.GradientTransformation | None
    max_steps: int
    # The arguments that are not arrays, with None in the place of each that is, and their layout.
    constants: tuple[Any, ...]
    structure: Any


def _minimize(
    fun: Callable[..., Array],
    order: Order,
    arrays: list[Any],
    bounds: Any,
    tol: Array,
    options: _Options,
) -> Solution:
    leaves = [a if c is None else c for a, c in zip(arrays, options.constants, strict=True)]
    args = jax.tree.unflatten(options.structure, leaves)
    valid = jnp.isfinite(jnp.stack(bounds)).all() & (bounds[0] <= bounds[1]) & (tol >= 0)
    oracle = oracles.discretize(
        lambda x: fun(x, *args),
        order,
        bounds=(jnp.where(valid, bounds[0], 0), jnp.where(valid, bounds[1], 0)),
        num_levels=options.num_levels,
        taylor_degree=options.taylor_degree,
        cell_solver=options.cell_solver,
    )
    if options.method == "frank_wolfe":
        solver = solvers.frank_wolfe(oracle)
    else:
        solver = solvers.subgradient(oracle, options.step_rule)
    certificate = solvers.run(solver, max_steps=options.max_steps, tol=tol)[0].certificate
    x = oracle.point(certificate.levels)
    value = jnp.asarray(fun(x, *args)).astype(x.dtype)

    # A Taylor oracle is not exactly submodular, so its bound proves nothing. The others' bounds
    # rest on `fun`, and a solver that stops early has seen too little of it to refute them.
    bound = jnp.full_like(value, -jnp.inf)
    if not options.taylor_degree:
        audit = find_violation(
            lambda z: oracle.value(jnp.minimum(z.astype(jnp.int32), options.num_levels - 1)),
            order,
            jax.random.key(0),
            bounds=(0.0, options.num_levels),
            num_samples=_AUDIT_SAMPLES,
        )
        refuted = audit.found & (audit.excess > 16 * certificate.rounding)
        bound = jnp.where(refuted, bound, jnp.minimum(certificate.lower_bound, value))
    valid &= ~jnp.isnan(certificate.value)
    return checked_solution(
        x, value, bound, solvers.is_converged(certificate, tol), certificate.num_steps, valid
    )


def _solve(arguments: tuple[Any, ...], options: _Options) -> Solution:
    solve = sequential(lambda arguments: _minimize(*arguments, options))  # type: ignore[call-arg]
    return without_derivative(solve, "minimize has no derivative.")(arguments)


_PROGRAM = Program(_solve, "options")


@interruptible
def minimize(
    fun: Callable[..., Array],
    order: Order,
    *,
    args: tuple[Any, ...] = (),
    bounds: tuple[ArrayLike, ArrayLike] = (0.0, 1.0),
    num_levels: int = 32,
    taylor_degree: int | None = None,
    method: str = "frank_wolfe",
    max_steps: int = 1000,
    tol: ArrayLike | None = None,
    step_rule: optax.GradientTransformation | None = None,
    cell_solver: str = "local",
) -> Solution:
    """Minimizes a submodular `fun(x, *args)` over the ordered points of a grid.

    A step costs `n * num_levels` values of `fun`. The bound holds for the grid problem if `fun` is
    submodular; if any value seen refutes that, it is `-inf` and `converged` is False. It works
    under `jit`, and `vmap` over `args` and `bounds`. For a trace, use `isojax.solvers.run`.

    Args:
      fun: A scalar JAX function, finite on the ordered points of the box. It is called only there.
      order: The order, which gives `x` its shape. For none, `orders.unordered(n)`.
      args: More arguments of `fun`. Arrays and floats are traced; anything else is static.
      bounds: Finite scalars `(low, high)`. `x` has the widest precision among the arrays in these
        and `args`, or else JAX's default.
      num_levels: The number of levels of each variable. Static, like the other options.
      taylor_degree: None for the grid `linspace(low, high, num_levels)`, and 0 for the midpoints of
        as many cells. From 1 on, `x` minimizes that Taylor expansion within the best cell; no
        bound is then proven. See `oracles.discretize`.
      method: `"frank_wolfe"` or `"subgradient"`.
      max_steps: The most steps to take.
      tol: Stop when `gap <= tol * abs(value)`, or at rounding. By default 1e-6 in float64 and 1e-4
        in float32.
      step_rule: For `"subgradient"`, an optax transformation in place of the default rule.
      cell_solver: For degree 2, `"local"` or `"sdp"`.

    >>> from isojax import orders
    >>> def fun(x):
    ...     return (x[0] - x[1]) ** 2 + x[0] - 2 * x[1]
    >>> result = minimize(fun, orders.chain(2), num_levels=3)
    >>> print(result.x, result.value, result.converged)
    [0.5 1. ] -1.25 True
    """
    checks.choice("method", method, ("frank_wolfe", "subgradient"))
    checks.choice("cell_solver", cell_solver, ("local", "sdp"))
    if step_rule is not None and method != "subgradient":
        raise ValueError("step_rule applies only to method='subgradient'.")
    if not isinstance(args, tuple | list):
        raise ValueError(f"args must be a tuple, such as (y,), not a {type(args).__name__}.")
    leaves, structure = jax.tree.flatten(tuple(args))
    arrays = [
        leaf if isinstance(leaf, Array | np.ndarray | np.generic | float) else None
        for leaf in leaves
    ]
    for array in arrays:
        if isinstance(array, np.ndarray) and array.dtype == np.float64:
            checks.real_array("An array in args", array)
    limits = checks.finite_bounds(bounds, arrays)
    tol = checks.non_negative("tol", default_tolerance(limits[0].dtype) if tol is None else tol)
    options = _Options(
        checks.integer("num_levels", num_levels, 2),
        None if taylor_degree is None else checks.integer("taylor_degree", taylor_degree, 0),
        cell_solver,
        method,
        step_rule,
        checks.integer("max_steps", max_steps, 1),
        tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)),
        structure,
    )
    arguments = as_pytree("fun", fun), checks.order_type(order), arrays, limits, tol
    is_small = order._graph.size**2 * options.num_levels <= _SMALL_PASS and not taylor_degree
    is_quick = is_small and not is_tracing(arguments) and _PROGRAM.starts_quickly(arguments)
    solution = _PROGRAM(arguments, options, is_quick=is_quick)
    if not checks.is_traced(solution.x) and np.isnan(solution.x).any():
        raise ValueError("fun is NaN or infinite at a point of the grid. Check args and bounds.")
    return solution

"""The two submodular solvers, each a pure `init` and `step`, and the loop that drives them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks
from isojax._src.interface.progress import show_progress
from isojax._src.interface.solution import default_tolerance, is_within
from isojax._src.numerics.callbacks import interruptible
from isojax._src.numerics.loops import indices, while_loop
from isojax._src.projection.cone import check_cone_size
from isojax._src.submodular import frank_wolfe_steps, subgradient_steps
from isojax._src.submodular.certificate import Certificate
from isojax._src.submodular.oracles import Oracle


class Solver(NamedTuple):
    """`init()` gives a state and `step(state)` the next. Every state has a `certificate`.

    That of `subgradient` also has its measures, as `survival`, with one row for each node.
    """

    init: Callable[[], Any]
    step: Callable[[Any], Any]


class _Run(NamedTuple):
    state: Any
    rows: Any


def _check(oracle: Oracle) -> None:
    if not isinstance(oracle, Oracle):
        raise ValueError(f"oracle must be an oracles.Oracle, not a {type(oracle).__name__}.")
    check_cone_size(oracle.order._graph, oracle.num_levels - 1)


def frank_wolfe(oracle: Oracle, *, plain: bool = False) -> Solver:
    """Frank-Wolfe on the dual of the strongly convex problem, with corrective steps.

    A step makes one greedy pass, weighs up to 64 kept subgradients again by Wolfe's method, and
    checks the move with one exact projection or a few. It aims only at the signs of the primal
    point, which are all that the minimizer needs.

    Args:
      oracle: The function.
      plain: The paper's method instead: steps of 2 / (t + 2), with no correction.

    >>> from isojax import oracles, orders
    >>> oracle = oracles.discretize(lambda x: x[1] - 3 * x[0] * x[1], orders.chain(2), num_levels=5)
    >>> solver = frank_wolfe(oracle)
    >>> print(solver.step(solver.init()).certificate.value)
    -2.0
    """
    _check(oracle)
    return Solver(
        *(
            functools.partial(f, oracle, plain)
            for f in (frank_wolfe_steps.init, frank_wolfe_steps.step)
        )
    )


def subgradient(
    oracle: Oracle, step_rule: optax.GradientTransformation | None = None, *, plain: bool = False
) -> Solver:
    """The projected subgradient method. A step makes one greedy pass and one exact projection.

    Args:
      oracle: The function.
      step_rule: Turns a subgradient into a move. By default, step t moves against it by the length
        `sqrt(n k / t)`, whatever the function's scale.
      plain: The paper's method, whose answer is the best value of its greedy passes. Otherwise the
        levels that give the lower bound are tried too.

    >>> from isojax import oracles, orders
    >>> oracle = oracles.discretize(lambda x: x[1] - 3 * x[0] * x[1], orders.chain(2), num_levels=5)
    >>> print(run(subgradient(oracle, plain=True), max_steps=5)[0].certificate.levels)
    [4 4]
    """
    _check(oracle)
    if step_rule is not None and not isinstance(step_rule, optax.GradientTransformation):
        raise ValueError(f"step_rule must be an optax transformation, not {step_rule!r}.")
    init = functools.partial(subgradient_steps.init, oracle, step_rule)
    return Solver(init, functools.partial(subgradient_steps.step, oracle, step_rule, plain))


def is_converged(certificate: Certificate, tol: ArrayLike | None = None) -> Array:
    """Whether `gap <= tol * abs(value)`, or rounding is all that is left of the gap.

    >>> from isojax import oracles, orders
    >>> state, _ = run(frank_wolfe(oracles.discretize(jnp.sum, orders.chain(2))), max_steps=5)
    >>> print(is_converged(state.certificate))
    True
    """
    tol = default_tolerance(certificate.value.dtype) if tol is None else tol
    return is_within(certificate.value, certificate.lower_bound, tol, 2 * certificate.rounding)


@interruptible
def run(
    solver: Solver,
    *,
    max_steps: int,
    tol: ArrayLike | None = None,
    trace: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> tuple[Any, Any]:
    """Steps until the certified gap meets `tol`, a value is not finite, or `max_steps` are done.

    Args:
      solver: The solver.
      max_steps: Static.
      tol: By default 1e-6 in float64 and 1e-4 in float32.
      trace: A function of the state, whose value is recorded after each step.
      progress: Whether to show the steps and the gap on the standard error.

    Returns:
      The last state, and the trace or None. A trace has `max_steps` rows, and repeats its
      last one after the solver stops.

    >>> from isojax import oracles, orders
    >>> solver = frank_wolfe(oracles.discretize(jnp.sum, orders.chain(2)))
    >>> print(run(solver, max_steps=3, trace=lambda state: state.certificate.value)[1])
    [0. 0. 0.]
    """
    limit = checks.integer("max_steps", max_steps, 1)
    tol = None if tol is None else checks.non_negative("tol", tol)

    def goes_on(carry: _Run) -> Array:
        proof = carry.state.certificate
        return (proof.num_steps < limit) & ~is_converged(proof, tol) & ~jnp.isnan(proof.value)

    def observe(state: Any) -> Any:
        return None if trace is None else trace(state)

    def advance(carry: _Run) -> _Run:
        state = solver.step(carry.state)
        proof, step = state.certificate, state.certificate.num_steps - 1
        if progress:
            show_progress(
                "step", step + 1, proof.value, proof.lower_bound, ~goes_on(_Run(state, None))
            )
        return _Run(
            state, jax.tree.map(lambda old, new: old.at[step].set(new), carry.rows, observe(state))
        )

    state = solver.init()
    rows = jax.tree.map(
        lambda row: jnp.repeat(jnp.asarray(row)[None], limit, axis=0), observe(state)
    )
    state, rows = while_loop(goes_on, advance, _Run(state, rows))
    taken = jnp.minimum(indices(limit), state.certificate.num_steps - 1)
    return state, jax.tree.map(lambda row: row[taken], rows)

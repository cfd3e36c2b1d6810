"""The public solvers of a discrete problem, and the loop that drives them.

Each is a pure `init` and `step`. The paper's two are wrapped in `plain`, and our Frank-Wolfe is in
`corrective`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.solution import default_tolerance, is_within
from isojax._src.core.numerics.aliases import PyTree
from isojax._src.core.numerics.callbacks import interruptible, show_progress
from isojax._src.core.numerics.loops import indices, while_loop
from isojax._src.core.orders.order import structure_of
from isojax._src.engine.submodular import corrective
from isojax._src.engine.submodular import plain as papers
from isojax._src.engine.submodular.certificate import Certificate
from isojax._src.paper.cone import check_cone_size
from isojax._src.paper.discretize import Oracle
from isojax._src.paper.subgradient import diminishing_moves

StepRule: TypeAlias = optax.GradientTransformation


class SolverState(Protocol):
    """The state of any solver, which is a pytree."""

    @property
    def certificate(self) -> Certificate: ...


class Solver(NamedTuple):
    """`init()` gives a state and `step(state)` the next. Every state has a `certificate`.

    To write your own, begin with `start_certificate`, and call `update_certificate` once in each
    step. If the state also keeps what it passed there under the name `mean_subgradient`, `minimize`
    can narrow the levels with it where rounding would hide the optimum. It then builds your solver
    again, for an oracle that is confined to those levels.

    The state of `subgradient` also has its measures, as `survival`. Unlike the matrices that you
    pass, it has one row for each node, so tied entries share a row.
    """

    init: Callable[[], Any]
    step: Callable[[Any], Any]


class _Run(NamedTuple):
    state: SolverState
    rows: PyTree
    steps: Array


def _check(oracle: Oracle) -> None:
    checks.instance("oracle", oracle, Oracle, "be an oracles.Oracle")
    check_cone_size(structure_of(oracle.order), oracle.num_levels - 1)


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
    if plain:
        init, step = papers.frank_wolfe_init, papers.frank_wolfe_step
        return Solver(functools.partial(init, oracle), functools.partial(step, oracle))
    return Solver(
        functools.partial(corrective.init, oracle), functools.partial(corrective.step, oracle)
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
    rule = diminishing_moves() if step_rule is None else step_rule
    checks.instance("step_rule", rule, StepRule, "be an optax transformation")
    init = functools.partial(papers.subgradient_init, oracle, rule)
    return Solver(init, functools.partial(papers.subgradient_step, oracle, rule, plain))


def is_converged(certificate: Certificate, tol: ArrayLike | None = None) -> Array:
    """Whether `gap <= tol * abs(value)`, or the gap is only rounding and is small all the same.

    Rounding follows the largest value seen, which may dwarf the minimum. So it excuses a gap only
    within the default tolerance, or at a value of exactly zero, where no relative gap can be met.

    >>> from isojax import oracles, orders
    >>> state, _ = run(frank_wolfe(oracles.discretize(jnp.sum, orders.chain(2))), max_steps=5)
    >>> print(is_converged(state.certificate))
    True
    """
    value, bound = certificate.value, certificate.lower_bound
    default = default_tolerance(value.dtype)
    is_small = is_within(value, bound, default) | (value == 0)
    is_excused = is_only_rounding(certificate) & is_small
    return is_within(value, bound, default if tol is None else tol) | is_excused


def is_only_rounding(certificate: Certificate) -> Array:
    """Whether the gap is down to the allowance for rounding, so that no step could close it."""
    return is_within(certificate.value, certificate.lower_bound, 0, 2 * certificate.rounding)


def first_state(solver: Solver) -> SolverState:
    """`solver.init()`, checked, as the solver may be a user's."""
    state = checks.instance("The solver", solver, Solver, "be a solvers.Solver").init()
    if not isinstance(getattr(state, "certificate", None), Certificate):
        raise ValueError("A solver's state must have a certificate attribute, as a NamedTuple can.")
    return state


def iterate(
    solver: Solver,
    max_steps: ArrayLike,
    tol: ArrayLike | None,
    shows_progress: bool,
    trace: Callable[[SolverState], PyTree] | None = None,
    gives_up: Callable[[Any], Array] | None = None,
) -> tuple[Any, Any]:
    """`run` on checked arguments, which also stops at a state for which `gives_up` is true.

    Without a `trace`, `max_steps` need not be static.
    """

    def goes_on(carry: _Run) -> Array:
        proof = carry.state.certificate
        is_done = is_converged(proof, tol) | is_only_rounding(proof) | jnp.isnan(proof.value)
        if gives_up is not None:
            is_done |= gives_up(carry.state)
        # The steps are counted here too, so that the loop ends whatever a user's solver does.
        return (jnp.maximum(proof.num_steps, carry.steps) < max_steps) & ~is_done

    def observe(state: SolverState) -> PyTree:
        return None if trace is None else trace(state)

    def advance(carry: _Run) -> _Run:
        state = solver.step(carry.state)
        proof, step = state.certificate, carry.steps
        if shows_progress:
            is_last = ~goes_on(_Run(state, None, step + 1))
            show_progress("step", step + 1, proof.value, proof.lower_bound, is_last)
        rows = jax.tree.map(lambda old, new: old.at[step].set(new), carry.rows, observe(state))
        return _Run(state, rows, step + 1)

    state = first_state(solver)
    first = jax.tree.map(jnp.asarray, observe(state))
    rows = jax.tree.map(lambda row: jnp.repeat(row[None], max_steps, axis=0), first)
    state, rows, steps = while_loop(goes_on, advance, _Run(state, rows, jnp.int32(0)))
    last = steps - 1
    return state, jax.tree.map(lambda row: row[jnp.minimum(indices(len(row)), last)], rows)


@interruptible
def run(
    solver: Solver,
    *,
    max_steps: int,
    tol: ArrayLike | None = None,
    trace: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> tuple[Any, Any]:
    """Steps until the gap meets `tol` or is only rounding, or until `max_steps` are done.

    It also stops if a value is not finite. If submodularity is refuted, it goes on improving the
    point. `is_converged` says whether the gap is small.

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
    return iterate(solver, limit, tol, progress, trace)

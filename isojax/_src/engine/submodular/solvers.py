"""The two solvers of the paper's section 4.1, their loop, and the paper's guarantees for them.

Each is a pure `init` and `step`. The projected subgradient method minimizes the extension over the
matrices in the cone S ∩ T whose entries lie in [0, 1]. Frank-Wolfe is in `frank_wolfe_steps`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.solution import default_tolerance, is_within
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.callbacks import interruptible, show_progress
from isojax._src.core.numerics.loops import indices, while_loop
from isojax._src.core.orders.order import collect, graph_of, structure_of
from isojax._src.engine.submodular import corrective
from isojax._src.engine.submodular.certificate import (
    Certificate,
    by_entry,
    certify,
    oracle_pass,
    start_certificate,
)
from isojax._src.paper.cone import check_cone_size, onto_cone
from isojax._src.paper.discretize import Oracle

StepRule: TypeAlias = optax.GradientTransformation


class _SubgradientState(NamedTuple):
    """The certificate, the iterate ρ, the mean subgradient, and the state of the step rule."""

    certificate: Certificate
    survival: Array
    mean_subgradient: Array
    rule: optax.OptState


def _subgradient_init(oracle: Oracle, rule: StepRule | None) -> _SubgradientState:
    certificate, count = start_certificate(oracle), oracle.num_levels
    uniform = jnp.arange(count - 1, 0, -1, dtype=certificate.value.dtype) / count
    survival = jnp.tile(uniform, (structure_of(oracle.order).size, 1))
    rule_state = () if rule is None else rule.init(survival)
    return _SubgradientState(certificate, survival, by_entry(oracle, 0 * survival), rule_state)


def _subgradient_step(
    oracle: Oracle, rule: StepRule | None, plain: bool, state: _SubgradientState
) -> _SubgradientState:
    path = oracle_pass(oracle, state.survival)
    slopes = path.finite_subgradient
    steps = (state.certificate.num_steps + 1).astype(state.survival.dtype)
    if rule is None:
        # A move of set length needs no knowledge of the function's scale.
        direction = slopes * floats.inverse_unit(jnp.abs(slopes).max())
        direction /= jnp.maximum(jnp.linalg.norm(direction), 1e-9)
        move, rule_state = -direction * jnp.sqrt(slopes.size / steps), state.rule
    else:
        move, rule_state = rule.update(slopes, state.rule, state.survival)
    target = jnp.nan_to_num(state.survival + move).astype(slopes.dtype)
    survival = jnp.clip(onto_cone(graph_of(oracle.order), target)[0], 0, 1)
    # Later subgradients count for more, as they come from nearer the optimum.
    average = collect(oracle.order, state.mean_subgradient)
    average += 3 / (steps + 2) * (slopes - average)
    proof = certify(oracle, state.certificate, path, average, path.best_levels if plain else None)
    return _SubgradientState(proof, survival, by_entry(oracle, average), rule_state)


class Solver(NamedTuple):
    """`init()` gives a state and `step(state)` the next. Every state has a `certificate`.

    To write your own, begin with `start_certificate`, and call `update_certificate` once in each
    step. If the state also keeps what it passed there under the name `mean_subgradient`, `minimize`
    can narrow the levels with it where rounding would hide the optimum.

    The state of `subgradient` also has its measures, as `survival`. Unlike the matrices that you
    pass, it has one row for each node, so tied entries share a row.
    """

    init: Callable[[], Any]
    step: Callable[[Any], Any]


class _Run(NamedTuple):
    state: Any
    rows: Any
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
    init, step = corrective.init, corrective.step
    return Solver(functools.partial(init, oracle, plain), functools.partial(step, oracle, plain))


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
    if step_rule is not None:
        checks.instance("step_rule", step_rule, StepRule, "be an optax transformation")
    init = functools.partial(_subgradient_init, oracle, step_rule)
    return Solver(init, functools.partial(_subgradient_step, oracle, step_rule, plain))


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


def first_state(solver: Solver) -> Any:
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
    trace: Callable[[Any], Any] | None = None,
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

    def observe(state: Any) -> Any:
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


class Guarantee(NamedTuple):
    """A number of levels, and of steps of the subgradient method."""

    num_levels: int
    num_steps: int


def guarantee(
    n: int,
    accuracy: float,
    lipschitz: float,
    *,
    higher_bound: float | None = None,
    taylor_degree: int | None = None,
) -> Guarantee:
    """The k and t with which the paper promises an error of at most `accuracy` on [0, 1]ⁿ.

    They are for the worst case, and far more than most problems need. From degree 1 on they rest
    on the paper's appendix B, whose proof has a gap.

    Args:
      n: The number of variables.
      accuracy: The paper's ε.
      lipschitz: L₁, a bound on the first partial derivatives. Alone, it gives section 4.2.
      higher_bound: A bound on the second partial derivatives, L₂², which gives section 4.3. With a
        Taylor degree q - 1 it bounds those of order q, and gives section 5.1.
      taylor_degree: The degree of the oracle's expansion, if it has one.

    >>> guarantee(10, 0.01, 0.1), guarantee(10, 0.01, 0.1, higher_bound=0.25)
    (Guarantee(num_levels=200, num_steps=40000), Guarantee(num_levels=50, num_steps=40000))
    """
    n = checks.integer("n", n, 1)
    accuracy = checks.parameter("accuracy", accuracy)
    ratio = n * checks.parameter("lipschitz", lipschitz) / accuracy
    levels, steps = 2 * ratio, 4 * ratio**2
    if higher_bound is not None:
        higher_bound = checks.parameter("higher_bound", higher_bound)
        levels = n * math.sqrt(higher_bound / accuracy)
    if taylor_degree is not None:
        order = checks.integer("taylor_degree", taylor_degree, 0) + 1
        if higher_bound is None:
            raise ValueError(f"higher_bound must bound the derivatives of order {order}.")
        levels = n / 2 * (2 * higher_bound / math.factorial(order) / accuracy) ** (1 / order)
        steps = 16 * max(ratio, n * math.ceil(levels)) ** 2
    # Rounding must not push a whole number up to the next.
    return Guarantee(max(math.ceil(levels * (1 - 1e-12)), 2), math.ceil(steps * (1 - 1e-12)))

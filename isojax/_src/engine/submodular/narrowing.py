"""Confines the variables to the levels that a minorant leaves possible, and solves again there.

A bound is a sum of differences of the function's values, so its rounding follows the largest value
that the solver has seen. If one term is steep, that rounding can exceed the minimum itself. But
even such a bound rules out the levels at which the steep term is large. Within the windows that
are left, the values are near the minimum, and so the rounding is small beside it.

Steep cells also slow a solver down long before rounding stops it, as they swamp the others in
every norm. So an attempt is cut short once it rules out cells that dwarf all the rest.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.numerics.loops import as_int, indices, only_if, while_loop
from isojax._src.core.orders.order import Graph, collect, graph_of, spread, structure_of
from isojax._src.core.orders.traversal import envelope
from isojax._src.engine.submodular import corrective, solvers
from isojax._src.engine.submodular.certificate import Certificate, start_certificate
from isojax._src.paper.cone import onto_cone
from isojax._src.paper.discretize import Oracle

# The windows are looked at after this many steps, and then whenever the steps have doubled.
_FIRST_LOOK = 4
# An attempt is slow if its gap has fallen by less than this factor since the last look.
_PROGRESS = 4
# A new attempt forgets all the subgradients so far. That pays only if a cell that is ruled out is
# this many times as steep as any that is left.
_DWARFING, _DWARFING_IF_SLOW = 1024, 64
_Windows = tuple[Array, Array]


def narrowed(
    graph: Graph, windows: tuple[Array, Array], start: ArrayLike, gains: Array, slacks: Array
) -> tuple[Array, Array]:
    """Each node's first and last level, without those that separable minorants rule out.

    A minimizer climbs a cell if stopping below it would forgo more than the slack. It stays below a
    cell if climbing it would cost more than the slack. The order then tightens the windows further.

    Args:
      graph: The order.
      windows: The first and last levels so far.
      start: The level at which each row of the gains begins.
      gains: What a minorant falls by in each cell, which does not rise along a row. There is one
        matrix for the first levels, and one for the last.
      slacks: For each minorant, the best value seen less its minimum.
    """
    forgone = jnp.cumsum(jnp.maximum(gains[0], 0)[:, ::-1], axis=1)
    paid = jnp.cumsum(jnp.maximum(-gains[1], 0), axis=1)
    first, last = (
        jnp.clip(start + climbs.sum(axis=1, dtype=windows[0].dtype), *windows)
        for climbs in (forgone > slacks[0], paid <= slacks[1])
    )
    first, last = envelope(graph, first, above=True), envelope(graph, last)
    return jnp.minimum(first, last), last


class _Attempts(NamedTuple):
    """The attempts so far.

    Attributes:
      certificate: Their best point and bound.
      windows: Each node's first and last level in the next attempt.
      goes_on: Whether there is to be one.
      is_whole: Whether it has every level.
      may_cut: Whether it may be cut short.
      was_cut: Whether the last attempt was cut short.
      is_noisy: Whether the last attempt came down to the rounding inside the function.
    """

    certificate: Certificate
    windows: _Windows
    goes_on: Array
    is_whole: Array
    may_cut: Array
    was_cut: Array
    is_noisy: Array


class _Look(NamedTuple):
    """The windows that a solver's minorant allows, its gap, and whether to cut it short."""

    windows: _Windows
    gap: Array
    is_held_up: Array


class _Watched(NamedTuple):
    """A solver's state, and the last look at it."""

    state: Any
    look: _Look

    @property
    def certificate(self) -> Certificate:
        return self.state.certificate


def _merged(old: Certificate, new: Certificate, is_whole: Array) -> Certificate:
    """The better point and the better bound of two attempts."""
    # A narrower attempt that seems to refute submodularity has only come down to the rounding
    # inside the user's function, and its bound is `-inf`.
    is_better = ~(new.value >= old.value)
    return Certificate(
        levels=jnp.where(is_better, new.levels, old.levels),
        value=jnp.where(is_better, new.value, old.value),
        lower_bound=jnp.maximum(new.lower_bound, jnp.where(is_whole, -jnp.inf, old.lower_bound)),
        rounding=jnp.where(is_whole | ~new.refuted, new.rounding, old.rounding),
        refuted=is_whole & new.refuted,
        num_steps=old.num_steps + new.num_steps,
    )


def _look_at(state: Any, oracle: Oracle, attempts: _Attempts, before: _Look) -> _Look:
    """The windows that a solver's minorant leaves, within those of its attempt."""
    order, graph, proof = oracle.order, graph_of(oracle.order), state.certificate
    mean = collect(order, state.mean_subgradient).astype(proof.value.dtype)
    # Ordered levels z, written as zeros and ones, lie in the cone. So if P projects onto
    # it, <w, z> >= -<P(-w), z>: a minorant whose minimum needs no order among the rows.
    # Frank-Wolfe has made that projection already.
    is_projected = isinstance(state, corrective.CorrectiveState)
    gains = state.dual.primal if is_projected else onto_cone(graph, -mean)[0]
    least = oracle.value(spread(order, attempts.windows[0])) - jnp.maximum(gains, 0).sum()
    slack = jnp.minimum(proof.value, attempts.certificate.value) - least + 2 * proof.rounding
    gains, slacks = jnp.stack([gains] * 2), jnp.stack([slack] * 2)
    first, last = narrowed(graph, attempts.windows, 0, gains, slacks)

    cell, steepness = indices(mean.shape[1])[None], jnp.abs(mean)
    is_left = (first[:, None] <= cell) & (cell < last[:, None])
    gap = proof.value - proof.lower_bound
    factor = jnp.where(_PROGRESS * gap > before.gap, _DWARFING_IF_SLOW, _DWARFING)
    is_dwarfed = factor * jnp.where(is_left, steepness, 0).max() < steepness.max()
    return _Look((first, last), gap, is_dwarfed & jnp.isfinite(gap) & attempts.may_cut)


def _watched(solver: solvers.Solver, oracle: Oracle, attempts: _Attempts) -> solvers.Solver:
    """The solver, which now also finds its windows when it stalls, and at doubling intervals."""

    def init() -> _Watched:
        no_gap = jnp.full_like(attempts.certificate.value, jnp.inf)
        no_look = _Look(attempts.windows, no_gap, jnp.array(False))
        return _Watched(solvers.first_state(solver), no_look)

    def step(old: _Watched) -> _Watched:
        state = solver.step(old.state)
        if not hasattr(state, "mean_subgradient"):
            return _Watched(state, old.look)
        count = state.certificate.num_steps
        is_due = (count >= _FIRST_LOOK) & (count & (count - 1) == 0)
        is_due |= solvers.is_only_rounding(state.certificate)
        look_again = functools.partial(_look_at, state, oracle, attempts)
        return _Watched(state, only_if(is_due, look_again, old.look))

    return solvers.Solver(init, step)


def solve(
    oracle: Oracle,
    solver_for: Callable[[Oracle], solvers.Solver],
    tol: Array,
    max_steps: int,
    shows_progress: bool,
) -> tuple[Certificate, Array]:
    """Runs a solver, and runs it again in narrower windows for as long as steep cells hold it up.

    Narrowing needs the solver's state to have the `mean_subgradient` that gave its bound. The
    second result says whether the last attempt came down to the rounding inside the function.
    """
    order, yes, no = oracle.order, jnp.array(True), jnp.array(False)
    lowest = jnp.zeros(structure_of(order).size, jnp.int32)
    whole = lowest, lowest + as_int(oracle.num_levels - 1)

    def attempt(state: _Attempts) -> _Attempts:
        old, (first, last) = state.certificate, state.windows

        def confined(levels: Array) -> Array:
            return jnp.clip(levels, spread(order, first), spread(order, last))

        def gives_up(watched: _Watched) -> Array:
            return watched.look.is_held_up | (watched.certificate.refuted & ~state.is_whole)

        within = oracle._replace(
            value=lambda levels: oracle.value(confined(levels)),
            point=lambda levels: oracle.point(confined(levels)),
        )
        solver, steps = _watched(solver_for(within), oracle, state), max_steps - old.num_steps
        end, _ = solvers.iterate(solver, steps, tol, shows_progress, gives_up=gives_up)
        new = end.certificate._replace(levels=confined(end.certificate.levels))
        merged = _merged(old, new, state.is_whole)

        # At a value of zero any rounding passes for convergence, so it is made as small as can be.
        is_unsure = ~solvers.is_converged(merged, tol) | (merged.value == 0)
        is_gaining = state.is_whole | state.was_cut | (2 * new.rounding < old.rounding)
        windows = end.look.windows
        is_narrower = (windows[1] - windows[0] < last - first).any()
        is_stalled = solvers.is_only_rounding(new)
        is_cut = end.look.is_held_up & ~is_stalled
        narrows = is_narrower & ((is_stalled & is_gaining) | is_cut)
        # An attempt that was cut short has seen too little to tell noise from a true violation. So
        # if the next one is refuted, the search starts again and cuts nothing short.
        restarts = state.was_cut & new.refuted
        return _Attempts(
            certificate=merged,
            windows=jax.tree.map(functools.partial(jnp.where, restarts), whole, windows),
            goes_on=((is_unsure & narrows) | restarts) & (merged.num_steps < max_steps),
            is_whole=restarts,
            may_cut=state.may_cut & ~restarts,
            was_cut=is_cut,
            is_noisy=new.refuted,
        )

    start = _Attempts(start_certificate(oracle), whole, yes, yes, yes, was_cut=no, is_noisy=no)
    done = while_loop(lambda state: state.goes_on, attempt, start)
    return done.certificate, done.is_noisy

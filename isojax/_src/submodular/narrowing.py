"""Confines the variables to the levels that a minorant leaves possible, and solves again there.

A bound is a sum of differences of the function's values, so its rounding follows the largest value
that the solver has seen. If one term is steep, that rounding can exceed the minimum itself. But
even such a bound rules out the levels at which the steep term is large. Within the windows that
are left, the values are near the minimum, and so the rounding is small beside it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.numerics.loops import as_int, while_loop
from isojax._src.orders.order import Graph, collect, graph_of, spread
from isojax._src.orders.traversal import envelope
from isojax._src.projection.cone import onto_cone
from isojax._src.submodular import frank_wolfe_steps, solvers
from isojax._src.submodular.certificate import Certificate, start_certificate
from isojax._src.submodular.oracles import Oracle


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
    """The certificate of all the attempts so far, and each node's window for the next."""

    certificate: Certificate
    first: Array
    last: Array
    goes_on: Array
    is_noisy: Array


def _merged(old: Certificate, new: Certificate) -> Certificate:
    """The better point and the better bound of two attempts."""
    # The first attempt saw every level. A later one that seems to refute submodularity has only
    # come down to the rounding inside the user's function, and its bound is `-inf`.
    is_first, is_better = old.num_steps == 0, ~(new.value >= old.value)
    return Certificate(
        levels=jnp.where(is_better, new.levels, old.levels),
        value=jnp.where(is_better, new.value, old.value),
        lower_bound=jnp.maximum(new.lower_bound, old.lower_bound),
        rounding=jnp.where(is_first | ~new.refuted, new.rounding, old.rounding),
        refuted=is_first & new.refuted,
        num_steps=old.num_steps + new.num_steps,
    )


def solve(
    oracle: Oracle,
    solver_for: Callable[[Oracle], solvers.Solver],
    tol: Array,
    max_steps: int,
    shows_progress: bool,
) -> tuple[Certificate, Array]:
    """Runs a solver, and runs it again in narrower windows for as long as rounding holds it up.

    Narrowing needs the solver's state to have the `mean_subgradient` that gave its bound. The
    second result says whether the last attempt came down to the rounding inside the function.
    """
    order, graph = oracle.order, graph_of(oracle.order)

    def attempt(state: _Attempts) -> _Attempts:
        old, first, last = state[:3]

        def confined(levels: Array) -> Array:
            return jnp.clip(levels, spread(order, first), spread(order, last))

        within = oracle._replace(
            value=lambda levels: oracle.value(confined(levels)),
            point=lambda levels: oracle.point(confined(levels)),
        )
        end, _ = solvers.iterate(solver_for(within), max_steps - old.num_steps, tol, shows_progress)
        new = end.certificate._replace(levels=confined(end.certificate.levels))
        merged = _merged(old, new)
        if not hasattr(end, "mean_subgradient"):
            return _Attempts(merged, first, last, jnp.array(False), new.refuted)

        # Ordered levels z, written as zeros and ones, lie in the cone. So if P projects onto
        # it, <w, z> >= -<P(-w), z>: a minorant whose minimum needs no order among the rows.
        # Frank-Wolfe has made that projection already.
        if isinstance(end, frank_wolfe_steps.State):
            gains = end.dual.primal
        else:
            mean = collect(order, end.mean_subgradient).astype(new.value.dtype)
            gains, _ = onto_cone(graph, -mean)
        least = oracle.value(spread(order, first)) - jnp.maximum(gains, 0).sum()
        slack = merged.value - least + 2 * new.rounding
        windows = narrowed(graph, (first, last), 0, jnp.stack([gains] * 2), jnp.stack([slack] * 2))

        # At a value of zero any rounding passes for convergence, so it is made as small as can be.
        is_unsure = ~solvers.is_converged(merged, tol) | (merged.value == 0)
        is_gaining = (old.num_steps == 0) | (2 * new.rounding < old.rounding)
        is_narrower = (windows[1] - windows[0] < last - first).any()
        goes_on = solvers.is_only_rounding(new) & is_unsure & is_gaining & is_narrower
        return _Attempts(merged, *windows, goes_on & (merged.num_steps < max_steps), new.refuted)

    lowest = jnp.zeros(graph.size, jnp.int32)
    highest = lowest + as_int(oracle.num_levels - 1)
    whole = _Attempts(start_certificate(oracle), lowest, highest, jnp.array(True), jnp.array(False))
    done = while_loop(lambda state: state.goes_on, attempt, whole)
    return done.certificate, done.is_noisy

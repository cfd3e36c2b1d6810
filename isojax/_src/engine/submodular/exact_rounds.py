"""A round of the adaptive search for a sum of terms, whose three problems are solved exactly.

`adaptive` bounds the function on the lattice, and the function tilted up and down, by Frank-Wolfe.
Here each of the three is a dynamic program or a cut, on one set of tables.
"""

import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.interface.solution import rounding
from isojax._src.core.numerics.loops import indices
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import envelope
from isojax._src.engine.kernels import pair_tables
from isojax._src.engine.submodular import adaptive
from isojax._src.engine.submodular.adaptive import AdaptiveState, CurvedProblem
from isojax._src.engine.submodular.certificate import rounding_along
from isojax._src.engine.terms import exact
from isojax._src.engine.terms.tabulate import Reading, Tables


def _crossing_rises(graph: Graph, tables: Tables) -> Array:
    """The rise over each cell, with higher nodes at their last levels and lower ones at first."""
    at_upper, at_lower = jnp.diff(tables.of_edges[:, :, 0]), jnp.diff(tables.of_edges[:, -1, :])
    return jnp.diff(tables.of_nodes) + graph.to_nodes(at_upper, at_lower)


def _tested(
    reading: Reading, problem: CurvedProblem, tables: Tables, state: AdaptiveState
) -> AdaptiveState:
    """Tests the promised curvature, and every mixed difference of the tables."""
    graph = reading.structure.graph
    rises = _crossing_rises(graph, tables)
    values = problem.fun(tables.values[:, 0]) + jnp.pad(jnp.cumsum(rises[::-1].ravel()), (1, 0))
    state = adaptive.with_curvature_tested(problem, tables.values, rises, values, state)
    if not graph.num_edges:
        return state
    mixed = pair_tables.mixed_differences(tables.of_edges)
    excess = jnp.where(jnp.isfinite(mixed), mixed, 0).max(axis=(1, 2))
    noise = jnp.maximum(rounding_along(values), state.rounding)
    state, refutes = adaptive.judged(state, excess.max(), noise)
    pair = exact.nodes_of_edge(graph, excess.argmax(), refutes)
    return state._replace(refutes_submodularity=refutes, pair=pair)


def solve(
    reading: Reading, problem: CurvedProblem, width: int, state: AdaptiveState
) -> AdaptiveState:
    """Solves on windows of up to `width` cells, narrows them, and halves their cells."""
    levels, values = adaptive.windows(problem, state, width)
    tables, nodes = reading.tables(values, levels), indices(len(values))
    is_defined = jnp.isfinite(tables.of_nodes).all() & (tables.of_edges > -jnp.inf).all()
    is_defined &= ((tables.of_edges < jnp.inf) | reading.breaks_order(levels)).all()
    harmless = Tables(values, *(jnp.where(is_defined, part, 0) for part in tables[1:]))
    least_levels = exact.solver_for(reading.structure.graph, harmless.of_edges)

    best = least_levels(harmless.of_nodes)
    x = values[nodes, best]
    value = jnp.where(is_defined, problem.fun(x), jnp.nan)
    least, noise = exact.scored(reading, tables, best)
    if not reading.structure.graph.is_forest:
        noise += exact.rounding_of_cut(tables.of_edges, jnp.inf)
    tilts, dip = adaptive.tilts_and_dip(problem, values)
    # A tilted problem is solved only to rounding. Each cell that its solution wrongly crosses would
    # cost this margin, so the solution errs only towards a wider window.
    margin = jnp.nan_to_num(noise + rounding(tilts.sum()))
    climbed = jnp.pad(jnp.cumsum(tilts + margin, axis=1), ((0, 0), (1, 0)))
    signs = jnp.array([1, -1], values.dtype)
    ends = lax.map(lambda sign: least_levels(harmless.of_nodes + sign * climbed), signs)
    first = envelope(problem.graph, levels[nodes, ends[0]], above=True)
    last = envelope(problem.graph, levels[nodes, ends[1]])

    found = _tested(reading, problem, harmless, state._replace(rounding=noise))
    # The tables must add up to the function.
    found, is_misread = adaptive.judged(found, jnp.abs(least - value), noise)
    return found._replace(
        x=jnp.where(value < state.value, x, state.x),
        value=jnp.minimum(value, state.value),
        bound=jnp.where(found.is_noisy, state.bound, jnp.maximum(least - dip - noise, state.bound)),
        refutes_curvature=found.refutes_curvature | is_misread,
        steps=state.steps + 1,
        first=2 * jnp.minimum(first, last),
        last=2 * last,
        halvings=state.halvings + 1,
    )

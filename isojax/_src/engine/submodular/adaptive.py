"""The continuous minimum of any submodular function of bounded curvature, with a proof.

This is the adaptive scheme that the paper's conclusion (a) asks for. Each connected part of the
order has a lattice of levels, and each variable has a window of it that holds an optimum. A round
solves the strongly convex problem of section 4.1 within the windows. Its one solution bounds the
minimum on the lattice, and the minima of the function tilted up and down, which narrow the windows.
Then the cells are halved. At the end a local descent moves the best point off the lattice.
`docs/certificate.md` has the proof.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.interface.solution import default_tolerance, is_within, rounding
from isojax._src.core.kernels.descent import descend
from isojax._src.core.kernels.paths import values_along
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.callbacks import show_progress
from isojax._src.core.numerics.loops import as_int, indices, while_loop
from isojax._src.core.numerics.transforms import differentiation_for, varying_like
from isojax._src.core.orders.order import Graph
from isojax._src.engine.projection.project import nearest
from isojax._src.engine.submodular import corrective, narrowing
from isojax._src.engine.submodular.certificate import (
    excess_along,
    if_finite,
    least_value,
    rounding_along,
    sums_along,
)
from isojax._src.engine.submodular.shifted_cone import onto_shifted_cone
from isojax._src.paper.cone import check_cone_size, widest_cone
from isojax._src.paper.discretize import MAX_PASS_VALUES
from isojax._src.paper.extension import Path, greedy_path

# Arrays have a fixed size, so a round is compiled for a few numbers of cells in a window, and runs
# at the least of them that holds every window. By default the last is 512.
_WIDTHS = (64, 512, 4096, 32768)
_DEFAULT_WIDTH = 512
_NARROW_WIDTH = 16
MAX_CELLS = 2**23
# The projection weighs each cell by its tilt, which is explained below. A weight is at least this
# fraction of the greatest, so that the projection stays well scaled.
_LEAST_TILT = 1e-4
# A round solves its problems only roughly. A cell's tilt, Mᵢh²/2, is the most by which the
# curvature can change the function's rise over it. The round ends once its gaps are down to one
# tilt for every so many variables. The windows are then only a few cells wider than exact solutions
# would leave them.
_VARIABLES_PER_TILT = 16
# A step of the local descent takes one gradient, and so costs far less than a greedy pass.
_LOCAL_STEPS = 1000


class CurvedProblem(NamedTuple):
    """The function of one value for each node, its curvatures, and the lattice to start from.

    The bounds are scalars, or ordered ones for each node. `knots` has a row for each node, with the
    values of its levels before any halving.
    """

    fun: Callable[[Array], Array]
    graph: Graph
    curvature: Array
    bounds: tuple[Array, Array]
    knots: Array


class AdaptiveState(NamedTuple):
    """The best point and bound so far, and windows that hold an optimum.

    Attributes:
      x: The best point.
      value: The function there.
      bound: A lower bound.
      rounding: The allowance for rounding in the latest round. It falls as the windows narrow.
      greatest_rounding: The greatest such allowance in any round.
      largest_value: The function's largest magnitude in the latest round's windows.
      is_settled: Whether that magnitude has stopped falling, as it does where optima tie.
      is_noisy: Whether the windows have come down to the rounding inside the user's function.
      refutes_submodularity: Whether a value has shown that the function is not submodular.
      refutes_curvature: Whether a second difference has exceeded the promised curvature.
      is_out_of_steps: Whether the latest round was cut short by `max_steps`.
      steps: The steps of Frank-Wolfe in all the rounds.
      first: Each node's lowest level, on the lattice that was halved `halvings` times.
      last: Each node's highest level.
      halvings: The number of rounds taken.
      pair: Two nodes whose mixed second difference refutes submodularity, if known; or -1s.
    """

    x: Array
    value: Array
    bound: Array
    rounding: Array
    greatest_rounding: Array
    largest_value: Array
    is_settled: Array
    is_noisy: Array
    refutes_submodularity: Array
    refutes_curvature: Array
    is_out_of_steps: Array
    steps: Array
    first: Array
    last: Array
    halvings: Array
    pair: Array

    @property
    def refuted(self) -> Array:
        return self.refutes_submodularity | self.refutes_curvature


class _Inner(NamedTuple):
    """The state of Frank-Wolfe within one round.

    `values` and `gaps` have three entries: for the function tilted up, as it is, and tilted down.
    """

    dual: corrective.Dual
    values: Array
    gaps: Array
    search: AdaptiveState


def windows(problem: CurvedProblem, search: AdaptiveState, width: int) -> tuple[Array, Array]:
    """Each node's levels from its first on, and their values. Those past its last repeat that."""
    offsets = jnp.arange(width + 1, dtype=search.first.dtype)
    level = jnp.minimum(search.first[:, None] + offsets[None], search.last[:, None])
    knot, parts = level >> search.halvings, 1 << search.halvings
    a, b = (jnp.take_along_axis(problem.knots, index, 1, mode="clip") for index in (knot, knot + 1))
    fraction = (level % parts).astype(a.dtype) / parts.astype(a.dtype)
    return level, jnp.minimum(a + (b - a) * fraction, b)


def tilts_and_dip(problem: CurvedProblem, values: Array) -> tuple[Array, Array]:
    """Each cell's tilt Mᵢh²/2; and Σ Mᵢh²/8, the most by which H dips below the lattice."""
    tilts = problem.curvature[:, None] * jnp.diff(values) ** 2 / 2
    return tilts, tilts.max(axis=1).sum() / 4


def judged(search: AdaptiveState, excess: Array, noise: Array) -> tuple[AdaptiveState, Array]:
    """Weighs the `excess` by which some values break a promise, and says whether they refute it.

    Terms may cancel inside the user's function, so that its small values round as its large ones
    do. An excess that only the large values' rounding explains ends the search, and refutes
    nothing.
    """
    greatest = jnp.maximum(search.greatest_rounding, noise)
    is_noisy = search.is_noisy | (excess > 16 * noise)
    return search._replace(greatest_rounding=greatest, is_noisy=is_noisy), excess > 16 * greatest


def with_curvature_tested(
    problem: CurvedProblem, table: Array, rises: Array, values: Array, search: AdaptiveState
) -> AdaptiveState:
    """Compares second differences with the curvatures, as each node crosses its window in turn.

    `table` has the windows' values, `rises` the function's change over each cell, and `values` the
    function along the way.
    """
    a, b = jnp.diff(table)[:, :-1], jnp.diff(table)[:, 1:]
    # This is how far the middle level lies below the chord, beyond what the curvature allows.
    excess = (a * rises[:, 1:] - b * rises[:, :-1]) / (a + b)
    excess -= problem.curvature[:, None] * a * b / 2
    excess, largest = jnp.where(a * b > 0, excess, 0).max(initial=0), jnp.abs(values).max()
    search, refutes = judged(search, excess, rounding_along(values))
    is_settled = 2 * largest >= search.largest_value
    return search._replace(largest_value=largest, is_settled=is_settled, refutes_curvature=refutes)


def _round(
    problem: CurvedProblem, tol: Array, max_steps: int, width: int, search: AdaptiveState
) -> AdaptiveState:
    """Runs Frank-Wolfe on windows of up to `width` cells, narrows them, and halves their cells.

    In the symbols of `docs/certificate.md`, τ is `tilt * metric`, where `tilt` is the greatest τ.
    The signs s are `signs`, ρ is `dual.primal / tilt`, and Σ Mᵢh²/8 is `dip`.
    """
    (_, table), size = windows(problem, search, width), problem.graph.size
    tilts, dip = tilts_and_dip(problem, table)
    tilt = tilts.max()
    metric = jnp.maximum(jnp.where(tilt > 0, tilts / tilt, 1), _LEAST_TILT)
    signs, tilts_noise = jnp.array([1, 0, -1], table.dtype), rounding(tilt * metric.sum())
    project = functools.partial(onto_shifted_cone, problem.graph, search.first, metric)

    def point(levels: Array) -> Array:
        return table[indices(size), levels]

    def oracle(levels: Array) -> Array:
        return problem.fun(point(levels))

    def surpluses(dual: corrective.Dual) -> Array:
        """What each tilted minorant gains by climbing each cell: τ (ρ - s)."""
        return metric[None] * (dual.primal[None] - tilt * signs[:, None, None])

    def least_tilted(path: Path, sign: Array) -> Array:
        """The least tilted value on the path. A running sum drifts, so it only finds the step."""
        best = as_int(
            jnp.argmin(
                path.values + sign * tilt * jnp.pad(sums_along(path.position, metric), (1, 0))
            )
        )
        return path.values[best] + sign * tilt * jnp.where(path.position < best, metric, 0).sum()

    def step(inner: _Inner) -> _Inner:
        path, old = greedy_path(oracle, inner.dual.primal), inner.search
        dual = corrective.corrected(inner.dual, if_finite(path.subgradient), project, metric)
        values = jnp.minimum(inner.values, jax.vmap(functools.partial(least_tilted, path))(signs))
        bounds = path.values[0] - jnp.maximum(surpluses(dual), 0).sum(axis=(1, 2))
        # The average holds the subgradients of this round's earlier passes, with their rounding.
        noise = jnp.maximum(rounding_along(path.values), old.rounding)
        old, refutes = judged(old, excess_along(path, dual.average), noise)

        new = old._replace(
            x=jnp.where(least_value(path) < old.value, point(path.best_levels), old.x),
            value=jnp.minimum(least_value(path), old.value),
            bound=jnp.maximum(bounds[1] - dip - noise, old.bound),
            rounding=noise,
            refutes_submodularity=refutes,
            steps=old.steps + 1,
        )
        return _Inner(dual, values, jnp.maximum(values - bounds, 0) + noise + tilts_noise, new)

    def is_rough(inner: _Inner) -> Array:
        noise = inner.search.rounding + tilts_noise
        enough = jnp.maximum(tilt * max(size / _VARIABLES_PER_TILT, 1), 2 * noise)
        return (inner.gaps.max() > enough) & _is_open(problem, inner.search, tol)

    def goes_on(inner: _Inner) -> Array:
        return is_rough(inner) & (inner.search.steps < search.steps + max_steps)

    unknown, fresh = jnp.full(3, jnp.inf, table.dtype), search._replace(rounding=0 * tilt)
    start = _Inner(corrective.start(metric), unknown, unknown, fresh)
    inner = while_loop(goes_on, step, start)
    ends, tilted = (search.first, search.last), surpluses(inner.dual)[::2]
    first, last = narrowing.narrowed(problem.graph, ends, search.first, tilted, inner.gaps[::2])
    values = values_along(oracle, jnp.repeat(indices(size)[::-1], width), size)
    rises = jnp.diff(values).reshape(size, width)[::-1]
    found = with_curvature_tested(problem, table, rises, values, inner.search)
    return found._replace(
        bound=jnp.where(found.is_noisy, search.bound, found.bound),
        is_out_of_steps=is_rough(inner),
        first=2 * first,
        last=2 * last,
        halvings=search.halvings + 1,
    )


def _most_halvings(knots: Array) -> int:
    """Levels must differ as floats."""
    return jnp.finfo(knots.dtype).nmant - knots.shape[1].bit_length()


def _is_closed(problem: CurvedProblem, search: AdaptiveState, tol: Array) -> Array:
    """Whether the gap is within `tol` of the value, or is all that floats allow."""
    info, magnitude = jnp.finfo(search.value.dtype), jnp.abs(search.value)
    # Rounding follows the largest value in the windows, so it excuses only a gap that is small.
    excused = jnp.minimum(4 * search.rounding, default_tolerance(info.dtype) * magnitude)
    # No lattice is finer than the floats, so a perfect fit is missed by about this much.
    spacing = 2 * info.eps * jnp.abs(problem.knots).max(axis=1)
    excused += (problem.curvature * spacing * spacing).sum()
    # No relative gap can be met at a value of zero. If the windows cannot narrow, as optima tie,
    # the function's size within them takes the place of the value.
    at_zero = jnp.maximum(tol.astype(info.dtype) * search.largest_value, 4 * search.rounding)
    excused += jnp.where((magnitude == 0) & search.is_settled, at_zero, 0)
    return is_within(search.value, search.bound, tol, excused)


def _is_open(problem: CurvedProblem, search: AdaptiveState, tol: Array) -> Array:
    has_failed = search.refuted | search.is_noisy | jnp.isnan(search.value)
    return ~_is_closed(problem, search, tol) & ~has_failed


def _widths(graph: Graph, first_cells: int, max_cells: int | None) -> list[int]:
    """The numbers of cells for each node at which rounds are compiled. The last is the limit."""
    if max_cells is None:
        widest = min(_DEFAULT_WIDTH, MAX_PASS_VALUES // graph.size)
    else:
        widest = min(max_cells // graph.size, _WIDTHS[-1])
    check_cone_size(graph, first_cells)
    widest = max(min(widest, widest_cone(graph)), first_cells)
    return [width for width in _WIDTHS if 2 * width <= widest] + [widest]


def _descended(problem: CurvedProblem, search: AdaptiveState) -> AdaptiveState:
    """Moves the best point to a local minimum, if JAX can differentiate the function."""
    if (derivative := differentiation_for(problem.fun, search.x)) is None:
        return search
    # In these units, which change no digit, each connected part is about 1 wide.
    unit = floats.inverse_unit(problem.knots[:, -1] - problem.knots[:, 0])
    low, high = (end * unit for end in problem.bounds)

    def model(point: Array) -> tuple[Array, Array]:
        x = point / unit
        return problem.fun(x), jnp.nan_to_num(derivative(problem.fun)(x) / unit)

    def project(target: Array) -> Array:
        return nearest(problem.graph, None, target, jnp.ones_like(target), (low, high))

    spacing = jnp.finfo(unit.dtype).eps * jnp.maximum(-low, high).max()
    x = descend(model, project, search.x * unit, _LOCAL_STEPS, spacing) / unit
    value = problem.fun(x)
    is_better = jnp.isfinite(value) & (value < search.value)
    x, value = jnp.where(is_better, x, search.x), jnp.where(is_better, value, search.value)
    return search._replace(x=x, value=value)


class Result(NamedTuple):
    """The end of the search, whether it converged, and whether rounding is what stopped it."""

    search: AdaptiveState
    converged: Array
    is_only_rounding: Array


class ExactRounds(NamedTuple):
    """`solve(width, search)` takes a round with no Frank-Wolfe, on up to `widest` cells a node."""

    solve: Callable[[int, AdaptiveState], AdaptiveState]
    widest: int


def _rounds(
    problem: CurvedProblem,
    tol: Array,
    max_steps: int,
    max_cells: int | None,
    exact: ExactRounds | None,
) -> dict[int, Callable[[AdaptiveState], AdaptiveState]]:
    """The round for each width at which one is compiled, from the narrowest to the widest."""
    widths = _widths(problem.graph, problem.knots.shape[1] - 1, max_cells)
    iterative = {
        width: functools.partial(_round, problem, tol, max_steps, width) for width in widths
    }
    if exact is None:
        return dict(iterative)
    # A table grows with the square of the width, so a narrow round repays its compilation.
    narrow = {min(width, exact.widest) for width in (min(_NARROW_WIDTH, widths[0]), *widths)}
    # Frank-Wolfe would take hours on a problem too large for tables, so it must be asked for.
    wide = {w: each for w, each in iterative.items() if w > exact.widest and max_cells is not None}
    return {**{width: functools.partial(exact.solve, width) for width in sorted(narrow)}, **wide}


def solve(
    problem: CurvedProblem,
    tol: Array,
    max_steps: int,
    max_cells: int | None,
    shows_progress: bool,
    exact: ExactRounds | None,
) -> Result:
    """Refines until the gap is within `tol`."""
    fun, graph, _, bounds, knots = problem
    # The number of a level can need as many bits as a float's mantissa has.
    integer = jnp.dtype(f"int{jnp.finfo(knots.dtype).bits}")
    first, last = ((knots < end.reshape(-1, 1)).sum(axis=1, dtype=integer) for end in bounds)

    by_width = _rounds(problem, tol, max_steps, max_cells, exact)
    widths, rounds = list(by_width), list(by_width.values())

    def widest(search: AdaptiveState) -> Array:
        return (search.last - search.first).max()

    def goes_on(search: AdaptiveState) -> Array:
        can_halve = search.halvings <= _most_halvings(knots)
        return _is_open(problem, search, tol) & (widest(search) <= widths[-1]) & can_halve

    def step(search: AdaptiveState) -> AdaptiveState:
        search = lax.switch((jnp.array(widths, integer) < widest(search)).sum(), rounds, search)
        if shows_progress:
            show_progress("step", search.steps, search.value, search.bound, ~goes_on(search))
        return search

    zero, no = jnp.zeros((), knots.dtype), jnp.array(False)
    start = AdaptiveState(
        x=knots[indices(graph.size), first],
        value=zero + jnp.inf,
        bound=zero - jnp.inf,
        rounding=zero,
        greatest_rounding=zero,
        largest_value=zero + jnp.inf,
        is_settled=no,
        is_noisy=no,
        refutes_submodularity=no,
        refutes_curvature=no,
        is_out_of_steps=no,
        steps=jnp.int32(0),
        first=first,
        last=last,
        halvings=jnp.zeros((), integer),
        pair=jnp.full(2, -1, jnp.int32),
    )
    # Under `shard_map`, every round must give results that vary alike.
    start = jax.tree.map(lambda part: varying_like(part, fun(start.x).astype(part.dtype)), start)
    search = _descended(problem, while_loop(goes_on, step, start))
    # Each bound rested on the curvatures, so a value below one refutes them.
    is_beaten = search.bound > search.value + 16 * search.greatest_rounding
    search = search._replace(refutes_curvature=search.refutes_curvature | is_beaten)
    is_only_rounding = is_within(search.value, search.bound, 0, 4 * search.rounding)
    is_only_rounding |= search.is_noisy | (search.halvings > _most_halvings(knots))
    return Result(search, _is_closed(problem, search, tol), is_only_rounding)

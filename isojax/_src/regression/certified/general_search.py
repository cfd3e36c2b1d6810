"""The rounds of the certified solver. `docs/certificate.md` has the proof.

Each round takes four steps:

1. Narrow each node's window, by solving the problems whose slopes are tilted up and down.
2. Record the minimizer of the lowered problem. It gives a feasible value and a lower bound.
3. Fix each component whose share of the gap is small.
4. Split the cells that matter, within the windows that are left.

If no cell can be split and a gap remains, the levels are neighbouring floats, which the lowered
problem cannot tell apart. A last round then finds the best of them, without lowering.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface.solution import rounding
from isojax._src.levels.ragged_table import Penalty
from isojax._src.regression.certified import narrowing, split_cells
from isojax._src.regression.certified.budget import Budget
from isojax._src.regression.certified.narrowing import Narrowed
from isojax._src.regression.certified.progress import BOX_CELLS, Box, Progress, repeat
from isojax._src.regression.certified.tabulate import Resolution, Tabulation, lowered_at
from isojax._src.regression.certified.windows import (
    Windows,
    initial,
    overlapping,
    without_flat_cells,
)
from isojax._src.regression.problem import Problem

# Tied optima can take a round for each way of breaking the tie. Most fits take a dozen.
_MAX_ROUNDS = 200
# A cell whose dip is this many times below the mean waits, so that the worst have room to catch up.
_LEAD = 1024
# While the gap is this share of the value, a wide window is no sign of a tie.
_COARSE_GAP = 0.1
# A tilted problem's rounding may take one part in this many of the tolerance.
_ROUNDING_PARTS = 1024


class _Fixed(NamedTuple):
    """The nodes that have left the search, and the share of the gap that is lost for good."""

    nodes: Array
    gap: Array


class _Standing(NamedTuple):
    """What the rounds so far have found, and what the next one needs."""

    progress: Progress
    fixed: _Fixed
    # The box around the latest point, which for a fixed node is that of its last round.
    latest_box: Box
    resolution: Resolution


class _State(NamedTuple):
    windows: Windows
    standing: _Standing
    is_active: Array
    narrowing_memory: Tabulation
    splitting_memory: split_cells.Memory

    @property
    def progress(self) -> Progress:
        return self.standing.progress


def start(problem: Problem, x: Array, bound: ArrayLike) -> Progress:
    """The progress that a feasible point and a known bound amount to."""
    least = jnp.array(problem.loss.least, x.dtype)
    return Progress.at(x, jnp.fmin(problem.objective(x), jnp.inf), jnp.fmax(bound, least))


def _least_size(progress: Progress) -> Array:
    """The least magnitude that the optimum can have."""
    return jnp.maximum(jnp.maximum(progress.bound, -progress.value), 0)


def _allowance(progress: Progress, tol: Array) -> Array:
    """Half the gap that is allowed, whichever value between the bounds is the optimum."""
    size = _least_size(progress)
    return jnp.maximum(tol * size - 2 * rounding(size), rounding(size) / 8) / 2


def _ordinary_error(progress: Progress) -> Array:
    """The rounding of a sum like the objective, for which the reported bound allows anyway."""
    return rounding(_least_size(progress)) / 8


def _resolution(
    problem: Problem, progress: Progress, tol: Array, x: Array, gap: Array
) -> Resolution:
    """What the next round needs, given the last one's point and its own gap."""
    whole = progress.value - progress.bound
    lead = jnp.where(jnp.isfinite(gap), gap / _LEAD, 0)
    threshold = jnp.maximum(_allowance(progress, tol), lead) / problem.num_present()
    fine = affordable = jnp.full_like(gap, jnp.inf)
    if problem.smoothness is not None:
        # Dips must not add up to more than the gap. And in cells much wider than the fit's steps,
        # they lose more than leaving out the cells' squares does.
        fine = jnp.sqrt(8 * whole / problem.edge_curvature().sum())
        fine = jnp.fmin(fine, 2 * jnp.subtract(*problem.graph.at_edges(x)).mean())
        # The bound starts at zero, but the optimum is seldom far smaller than the value.
        guess = jnp.nan_to_num(jnp.abs(progress.value), posinf=0) / _ROUNDING_PARTS
        affordable = tol * jnp.maximum(_least_size(progress), guess) / _ROUNDING_PARTS
        affordable += _ordinary_error(progress)
    is_coarse = whole > _COARSE_GAP * jnp.abs(progress.value)
    return Resolution(threshold, is_coarse, fine, affordable, lowers=jnp.array(True))


def _lower_bound(
    problem: Problem, table: Array, standing: _Standing, narrowed: Narrowed, lowered: Array
) -> Array:
    """The least lowered loss. Its terms may be of both signs, and far larger than their sum."""
    bound = lowered.sum() - 2 * rounding(jnp.minimum(lowered, 0).sum()) - standing.fixed.gap
    if problem.smoothness is None:
        return bound
    upper, lower = problem.graph.edges()
    penalty = Penalty(
        table, problem.smoothness, standing.resolution.fine, narrowed.first, narrowed.last
    )
    return (
        bound + penalty.of_edges((upper, lower), narrowed.best[upper], narrowed.best[lower]).sum()
    )


def _point(
    problem: Problem, table: Array, standing: _Standing, narrowed: Narrowed
) -> tuple[Array, Box]:
    """The values at the best levels, and the box around them."""

    def value_at(level: Array) -> Array:
        return problem.clip(jnp.take(table, level, mode="clip"))

    below = value_at(jnp.maximum(narrowed.best - BOX_CELLS, narrowed.first))
    above = value_at(jnp.minimum(narrowed.best + BOX_CELLS, narrowed.last))
    keep = functools.partial(jnp.where, standing.fixed.nodes)
    return value_at(narrowed.best), jax.tree.map(keep, standing.latest_box, Box(below, above))


def _record(
    standing: _Standing, is_solved: Array, x: Array, value: Array, bound: Array
) -> Progress:
    before = standing.progress

    def better(new: Array, old: Array) -> Array:
        return jnp.where(is_solved & (value <= before.value), new, old)

    bound = jnp.where(is_solved & standing.resolution.lowers, bound, -jnp.inf)
    return before._replace(
        x=better(x, before.x),
        value=better(value, before.value),
        bound=jnp.fmax(bound, before.bound),
        box=jax.tree.map(better, standing.latest_box, before.box),
        rounds=before.rounds + 1,
    )


def _fix(
    problem: Problem, standing: _Standing, narrowed: Narrowed, dips: Array, tol: Array
) -> tuple[_Fixed, Narrowed, Array]:
    """Closes the windows of each component that is near enough, and gives the components."""
    if problem.smoothness is not None:
        # The penalty joins all the nodes, whatever their windows.
        return standing.fixed, narrowed, jnp.zeros_like(narrowed.best)
    label = overlapping(problem.graph, narrowed.first, narrowed.last)
    share = _allowance(standing.progress, tol) / problem.num_present()
    excess = dips - jnp.where(problem.weights > 0, share, 0)
    done = (problem.by_label(excess, label) <= 0)[label]
    gap = standing.fixed.gap + jnp.where(problem.at(done), dips, 0).sum()
    first, last = (jnp.where(done, narrowed.best, end) for end in (narrowed.first, narrowed.last))
    return (
        _Fixed(standing.fixed.nodes | done, gap),
        narrowed._replace(first=first, last=last),
        label,
    )


class _Assessment(NamedTuple):
    standing: _Standing
    # With the windows of the fixed nodes closed.
    narrowed: Narrowed
    # Each node's component.
    label: Array
    # At least what an optimum costs beyond the least lowered loss.
    slack: Array


def _assess(
    problem: Problem, windows: Windows, standing: _Standing, narrowed: Narrowed, tol: Array
) -> _Assessment:
    """Steps 2 and 3."""
    if problem.smoothness is not None:
        lost = jnp.maximum(narrowed.error - 2 * _ordinary_error(standing.progress), 0)
        standing = standing._replace(fixed=standing.fixed._replace(gap=standing.fixed.gap + lost))
    lowered = lowered_at(problem, windows, narrowed.best, standing.resolution)
    bound = _lower_bound(problem, windows.table, standing, narrowed, lowered)
    x, box = _point(problem, windows.table, standing, narrowed)
    losses = problem.entry_losses(x)
    value = losses.sum() + problem.penalty(x)
    progress = _record(standing._replace(latest_box=box), narrowed.is_solved, x, value, bound)

    standing = standing._replace(progress=progress)
    fixed, narrowed, label = _fix(problem, standing, narrowed, losses - lowered, tol)
    following = _resolution(problem, progress, tol, x, value - bound - fixed.gap)
    slack = progress.value - bound + rounding(progress.value)
    return _Assessment(_Standing(progress, fixed, box, following), narrowed, label, slack)


def _round(
    problem: Problem, tol: Array, spacing: split_cells.Spacing, budget: Budget, state: _State
) -> _State:
    windows, resolution = without_flat_cells(problem, state.windows), state.standing.resolution
    narrowed, memory = narrowing.narrow(
        problem, windows, resolution, state.narrowing_memory, budget
    )
    standing, narrowed, label, slack = _assess(problem, windows, state.standing, narrowed, tol)
    narrowed, memory = narrowing.by_marginals(problem, windows, resolution, narrowed, memory, slack)
    kept = windows._replace(first=narrowed.first, last=narrowed.last)
    refined = split_cells.refine(
        problem,
        kept,
        narrowed.best,
        label,
        memory.priority,
        spacing,
        state.splitting_memory,
        budget,
    )

    progress, following = standing.progress, standing.resolution
    # A dip may come from a cell that was just dropped, so narrowing alone can tighten the bound.
    dropped = (kept.last - kept.first < windows.last - windows.first).sum(dtype=jnp.int32)
    changes = refined.is_altered | (dropped > 0) | (following.threshold < resolution.threshold)
    following = following._replace(lowers=changes, fine=jnp.where(changes, following.fine, jnp.inf))
    is_sound = narrowed.is_solved & memory.is_defined
    work = progress.work + refined.cells.astype(jnp.float32)
    work += narrowing.pairs_of_cells(problem, refined.windows)
    progress = progress._replace(
        x=jnp.where(memory.is_defined, progress.x, jnp.nan),
        work=work,
        exact=is_sound & ~resolution.lowers,
        is_cramped=narrowed.is_cramped | refined.is_cramped | (work > float(budget.patience)),
    )
    has_room = refined.fits & ~progress.is_cramped & (work < float(budget.work))
    return _State(
        windows=refined.windows,
        standing=standing._replace(progress=progress, resolution=following),
        is_active=is_sound & resolution.lowers & has_room,
        narrowing_memory=memory,
        splitting_memory=refined.memory,
    )


def _first(
    problem: Problem, levels: Array, progress: Progress, tol: Array, budget: Budget
) -> tuple[split_cells.Spacing, _State]:
    windows, zero = initial(problem, levels, budget), jnp.zeros((), problem.y.dtype)
    fixed = _Fixed(jnp.zeros(problem.graph.size, bool), zero)
    resolution = _resolution(problem, progress, tol, progress.x, zero)
    return split_cells.spacing_of(problem, levels), _State(
        windows=windows,
        standing=_Standing(progress, fixed, progress.box, resolution),
        is_active=jnp.array(True),
        narrowing_memory=narrowing.empty_memory(problem, budget),
        splitting_memory=split_cells.empty_memory(problem, windows),
    )


def refine(
    problem: Problem,
    levels: Array,
    progress: Progress,
    tol: Array,
    budget: Budget,
    shows_progress: bool,
) -> Progress:
    """Refines the first levels until the gap is within `tol`, or rounding or the budget ends it."""
    spacing, state = _first(problem, levels, progress, tol, budget)
    one_round = functools.partial(_round, problem, tol, spacing, budget)
    return repeat(one_round, state, tol, _MAX_ROUNDS, shows_progress)

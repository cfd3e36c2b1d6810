"""The certified search for any problem. `docs/certificate.md` has the proof.

Each round takes four steps:

1. Narrow each node's window, by solving the problems whose slopes are tilted up and down.
2. Record the minimizer of the lowered problem. It gives a feasible value and a lower bound.
3. Freeze each component whose share of the gap is small. With a quadratic penalty on a forest,
   narrow the windows further instead, now that the gap is known.
4. Split the cells that matter, within the windows that are left.

If no cell can be split and a gap remains, the levels are neighbouring floats, which the lowered
problem cannot tell apart. A last round then finds the best of them, without lowering.

How the three problems of a round are solved is left to a `RoundSolver`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from isojax._src.interface.solution import rounding
from isojax._src.numerics.transforms import stage
from isojax._src.regression.certified import split_cells, windows
from isojax._src.regression.certified.polish import onto_jumps
from isojax._src.regression.certified.progress import BRACKET_CELLS, Bracket, Progress, repeat
from isojax._src.regression.certified.round_solvers.base import Narrowed, RoundSolver
from isojax._src.regression.certified.tabulate import Resolution, Tabulation, lowered_at
from isojax._src.regression.certified.windows import Windows
from isojax._src.regression.problem import Problem

# Tied optima can take a round for each way of breaking the tie. Most fits take a dozen.
_MAX_ROUNDS = 200
# A cell is not split while its dip is this many times below the mean dip. That leaves the budget to
# the cells that make up the gap.
_NEGLIGIBLE_DIP = 1024
# While the gap is above this share of the value, a wide window is no sign of a tie.
_COARSE_GAP = 0.1
# The lowered losses are cut off at this many times the sum of the sizes of the objective's terms.
_HEIGHT = 4


class _State(NamedTuple):
    """What one round hands to the next.

    Attributes:
      windows: The levels, and each node's window among them.
      progress: The best point and bound so far.
      resolution: How fine the next round's cells need to be.
      is_frozen: The nodes that have left the search.
      lost_gap: The share of the gap that is taken off every later bound: the dips of the frozen
        nodes, and the rounding of the tilted problems.
      latest_bracket: The bracket around the latest point. A frozen node keeps its last one.
      work: The number of cells in all the rounds, and as many more as their cuts were worth.
      can_go_on: Whether another round is possible, and within the budget.
      narrowing_memory: Working arrays for step 1, which every round uses again.
      splitting_memory: Working arrays for step 4.
    """

    windows: Windows
    progress: Progress
    resolution: Resolution
    is_frozen: Array
    lost_gap: Array
    latest_bracket: Bracket
    work: Array
    can_go_on: Array
    narrowing_memory: Tabulation
    splitting_memory: split_cells.Memory


def _allowance(progress: Progress, tol: Array) -> Array:
    """Half the gap that is allowed, whichever value between the bounds is the optimum."""
    size = progress.least_magnitude
    return jnp.maximum(tol * size - 2 * rounding(size), rounding(size) / 8) / 2


def _resolution(
    problem: Problem,
    solver: RoundSolver,
    progress: Progress,
    tol: Array,
    x: Array,
    dips: Array,
    size: Array,
) -> Resolution:
    """What the next round needs, given the last point, its dips and the size of its terms."""
    negligible = jnp.where(jnp.isfinite(dips), dips / _NEGLIGIBLE_DIP, 0)
    threshold = jnp.maximum(_allowance(progress, tol), negligible) / problem.num_present()
    gap = progress.value - progress.bound
    is_coarse = ~jnp.isfinite(gap) | (gap > _COARSE_GAP * jnp.abs(progress.value))
    fine, affordable = solver.limits_for_penalty(problem, progress, tol, x)
    height = None if problem.loss.is_finite or problem.loss.convex else _HEIGHT * size
    return Resolution(threshold, is_coarse, fine, affordable, height, lowers=jnp.array(True))


def _point(problem: Problem, state: _State, narrowed: Narrowed) -> tuple[Array, Array, Bracket]:
    """The values at the best levels; those values moved to jumps beside them; and their bracket."""

    def value_at(level: Array) -> Array:
        return problem.clip(jnp.take(state.windows.table, level, mode="clip"))

    def around(cells: int) -> Bracket:
        below = value_at(jnp.maximum(narrowed.best - cells, narrowed.first))
        return Bracket(below, value_at(jnp.minimum(narrowed.best + cells, narrowed.last)))

    x, keep_frozen = value_at(narrowed.best), functools.partial(jnp.where, state.is_frozen)
    bracket = jax.tree.map(keep_frozen, state.latest_bracket, around(BRACKET_CELLS))
    return x, onto_jumps(problem, x, around(1)), bracket


class _Found(NamedTuple):
    """A round's own point, its objective and bound, each entry's dip, and the size of its terms."""

    x: Array
    value: Array
    bound: Array
    dips: Array
    size: Array


def _record(
    problem: Problem, solver: RoundSolver, state: _State, narrowed: Narrowed
) -> tuple[_State, _Found]:
    """Step 2."""
    before, resolution = state.progress, state.resolution
    # The reported bound allows for the ordinary rounding of the objective anyway.
    lost_gap = state.lost_gap + jnp.maximum(narrowed.error - 2 * before.ordinary_error, 0)
    lowered = lowered_at(problem, state.windows, narrowed.best, resolution)
    # The lowered losses may be of both signs, and far larger than their sum.
    bound = lowered.sum() - 2 * rounding(jnp.minimum(lowered, 0).sum()) - lost_gap
    bound += solver.lowered_penalty(problem, state.windows, resolution, narrowed)
    if resolution.height is not None:
        # A user's loss has no safe units either, so its slopes may also underflow.
        info = jnp.finfo(bound.dtype)
        bound -= info.eps * resolution.height + info.tiny / info.eps * problem.num_present()
    on_levels, x, bracket = _point(problem, state, narrowed)
    losses = problem.entry_losses(on_levels)
    penalty, value = problem.penalty.total(problem.graph, on_levels), problem.objective(x)
    size = jnp.maximum(jnp.abs(lowered), jnp.nan_to_num(jnp.abs(losses), posinf=0)).sum() + penalty

    def better(new: Array, old: Array) -> Array:
        return jnp.where(narrowed.is_solved & (value <= before.value), new, old)

    proven = jnp.where(narrowed.is_solved & resolution.lowers, bound, -jnp.inf)
    progress = before._replace(
        x=better(x, before.x),
        value=better(value, before.value),
        bound=jnp.fmax(proven, before.bound),
        bracket=jax.tree.map(better, bracket, before.bracket),
    )
    state = state._replace(progress=progress, lost_gap=lost_gap, latest_bracket=bracket)
    return state, _Found(x, value, bound, losses - lowered, size)


def _freeze(
    problem: Problem, state: _State, narrowed: Narrowed, label: Array, found: _Found, tol: Array
) -> tuple[_State, Narrowed]:
    """Step 3: closes the windows of each component whose dips are within its share of the gap."""
    share, dips = _allowance(state.progress, tol) / problem.num_present(), found.dips
    excess = dips - jnp.where(problem.weights > 0, share, 0)
    is_done = (problem.by_label(excess, label) <= 0)[label]
    if (height := state.resolution.height) is not None:
        # Under a far greater height, rounding may have hidden the least lowered point.
        is_done &= height <= 4 * _HEIGHT * found.size
    lost_gap = state.lost_gap + jnp.where(problem.at(is_done), dips, 0).sum()
    first, last = (
        jnp.where(is_done, narrowed.best, end) for end in (narrowed.first, narrowed.last)
    )
    state = state._replace(is_frozen=state.is_frozen | is_done, lost_gap=lost_gap)
    return state, narrowed._replace(first=first, last=last)


def _round(
    problem: Problem, tol: Array, solver: RoundSolver, spacing: split_cells.Spacing, state: _State
) -> _State:
    # Step 1.
    wide, resolution = windows.without_flat_cells(problem, state.windows), state.resolution
    max_work = float(solver.budget.work) - state.work
    narrowed, memory = solver.narrow(problem, wide, resolution, state.narrowing_memory, max_work)

    # Steps 2 and 3.
    state, found = _record(problem, solver, state._replace(windows=wide), narrowed)
    label = solver.components(problem, narrowed)
    # Where a bound cuts a cell, a part of the gap lies in the penalty and shows in no dip.
    if solver.freezes_components and not problem.has_walls:
        state, narrowed = _freeze(problem, state, narrowed, label, found, tol)
    progress = state.progress
    slack = progress.value - found.bound + rounding(progress.value)
    narrowed, memory = solver.prune(problem, wide, resolution, narrowed, memory, slack)

    # Step 4.
    kept = wide._replace(first=narrowed.first, last=narrowed.last)
    request = split_cells.Request(
        problem.owner, label, narrowed.best, memory.priority, spacing, solver.split_terms(problem)
    )
    refined = split_cells.refine(problem, kept, request, state.splitting_memory, solver.budget)

    # A dip may come from a cell that was just dropped, so narrowing alone can tighten the bound.
    total_dip = found.value - found.bound - state.lost_gap
    following = _resolution(problem, solver, progress, tol, found.x, total_dip, found.size)
    dropped = (kept.last - kept.first < wide.last - wide.first).sum(dtype=jnp.int32)
    changes = refined.is_altered | (dropped > 0) | (following.threshold < resolution.threshold)
    if following.height is not None and resolution.height is not None:
        changes |= jnp.abs(following.height - resolution.height) > following.height / 2
    # If nothing at all has changed, the next round is the last one, which does not lower.
    last_round = following._replace(lowers=jnp.array(False), fine=jnp.full_like(total_dip, jnp.inf))
    following = jax.tree.map(functools.partial(jnp.where, changes), following, last_round)

    is_sound = narrowed.is_solved & memory.is_defined
    work = state.work + narrowed.work + refined.cells.astype(jnp.float32)
    work += solver.further_work(problem, refined.windows)
    return state._replace(
        windows=refined.windows,
        progress=progress._replace(
            x=jnp.where(memory.is_defined, progress.x, jnp.nan),
            is_at_floats=is_sound & ~resolution.lowers,
        ),
        resolution=following,
        work=work,
        can_go_on=is_sound & resolution.lowers & refined.fits & (work < float(solver.budget.work)),
        narrowing_memory=memory,
        splitting_memory=refined.memory,
    )


@stage("solver", "shows_progress")
def search(
    problem: Problem, tol: Array, progress: Progress, solver: RoundSolver, shows_progress: bool
) -> Progress:
    """Takes rounds until the gap is within `tol`, or until rounding or the budget ends them."""
    levels, zero = windows.first_levels(problem, solver.budget), jnp.zeros((), problem.y.dtype)
    whole = windows.initial(problem, levels, solver.budget)
    first = _State(
        windows=whole,
        progress=progress,
        resolution=_resolution(problem, solver, progress, tol, progress.x, zero, zero + jnp.inf),
        is_frozen=jnp.zeros(problem.graph.size, bool),
        lost_gap=zero,
        latest_bracket=progress.bracket,
        work=jnp.float32(0),
        can_go_on=jnp.array(True),
        narrowing_memory=solver.empty_memory(problem),
        splitting_memory=split_cells.empty_memory(problem, whole),
    )
    spacing = split_cells.spacing_of(problem, levels)
    one_round = functools.partial(_round, problem, tol, solver, spacing)
    return repeat(one_round, first, tol, _MAX_ROUNDS, shows_progress)

"""The certified search for any problem. `docs/certificate.md` has the proof.

Each round takes four steps:

1. Narrow each node's window, by solving the problems whose slopes are tilted up and down.
2. Record the minimizer of the lowered problem. It gives a feasible value and a lower bound.
3. Freeze each component whose share of the gap is small. With a quadratic penalty on a forest,
   narrow the windows further instead, now that the gap is known.
4. Split the cells that matter, within the windows that are left.

If no cell can be split and a gap remains, the levels are neighbouring floats, which the lowered
problem cannot tell apart. A last round then finds the best of them, without lowering.

A `RoundSolver` solves the three problems of a round. What depends on the penalty is in the methods
of `GeneralSearch`, which are right for no penalty or a kink. `quadratic` overrides them.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.core.interface import checks
from isojax._src.core.interface.solution import rounding
from isojax._src.core.kernels import host_cuts
from isojax._src.core.kernels.edge_costs import EdgeCosts, Kinked, total_cost
from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.transforms import stage
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import envelope
from isojax._src.engine.kernels.ragged_table import TILE
from isojax._src.engine.regression import local
from isojax._src.engine.regression.certified import improve, splitting, windows
from isojax._src.engine.regression.certified.budget import LEAST_CELLS_PER_POINT, MAX_BUDGET, Budget
from isojax._src.engine.regression.certified.progress import (
    BRACKET_CELLS,
    Bracket,
    Progress,
    repeat,
)
from isojax._src.engine.regression.certified.rounds import (
    LOWERED,
    TILTED_UP,
    Narrowed,
    Round,
    RoundSolver,
)
from isojax._src.engine.regression.certified.tabulate import Resolution, Tabulation, lowered_at
from isojax._src.engine.regression.certified.windows import Windows
from isojax._src.engine.regression.problem import Problem

# The limit on rounds is generous, as tied optima can take one for each way of breaking the tie.
_MAX_ROUNDS = 200
# A cell is not split while its dip is this many times below the mean dip. That leaves the budget to
# the cells that make up the gap.
_NEGLIGIBLE_DIP = 1024
# While the gap is above this fraction of the value, a wide window is no sign of a tie.
_ROUGH_GAP = 0.1
# A user's lowered losses are cut off at this many times the sum of the sizes of the objective's
# terms, so that huge values near a pole do not swamp the sums of slopes.
_HEIGHT = 4
# The rounding of a tilted problem may take one part in this many of the tolerance.
_ROUNDING_PARTS = 1024
# With a penalty, each step of the local method is a bisection, so it takes only this many.
_PENALIZED_STEPS = 50


@dataclasses.dataclass(frozen=True)
class GeneralSearch:
    """How one kind of problem is searched. It is static under `jit`.

    Attributes:
      round_solver: What solves the three problems of a round.
      max_cells: The caller's budget, if there is one.
      may_have_poles: Whether the loss is a user's own, and not convex.
    """

    round_solver: type[RoundSolver]
    max_cells: int | None
    may_have_poles: bool
    # Whether a cut joins all the levels of an edge's two ends, and not only equal ones.
    joins_all_levels = False

    def check_size(self, graph: Graph, entries: int) -> None:
        if entries > (limit := MAX_BUDGET // LEAST_CELLS_PER_POINT):
            raise ValueError(f"y has {entries:,} entries, and this loss has a limit of {limit:,}.")
        if (cells := self.max_cells) is not None:
            checks.integer("max_cells", cells, LEAST_CELLS_PER_POINT * entries)
            if cells > MAX_BUDGET:
                raise ValueError(f"max_cells must be at most {MAX_BUDGET:,}, not {cells:,}.")
        if not graph.is_forest:
            host_cuts.check_size(graph, windows.FIRST_CELLS + 1, self.joins_all_levels)

    def max_padded(self, graph: Graph) -> float:
        """Padding must leave most of the caller's budget to the data."""
        return (self.max_cells or math.inf) / (4 * LEAST_CELLS_PER_POINT)

    def budget(self, problem: Problem) -> Budget:
        return self.round_solver.budget_for(problem.graph, len(problem.y), self.max_cells)

    def is_dense(self, problem: Problem) -> bool:
        """Whether the search must keep every cell of every window, and so can take no shortcut.

        The search usually skips the cells in which an entry's loss is flat, and freezes a component
        once the dips of its losses are small. Both shortcuts assume that restricting the values to
        the levels adds nothing to the penalty. That fails for a quadratic penalty, and for any
        penalty if a node's own bound lies strictly inside a cell.
        """
        return problem.has_walls

    def start(self, problem: Problem, tol: Array) -> tuple[Problem, Array | bool, Progress]:
        """The problem in the range to search, whether that is the whole range, and a first point.

        The point is the least ordered one above the targets, so it is optimal if they are in order.
        Testing for that spares a search that would have to refine the levels down to every target.
        """
        problem, is_whole = problem.without_overflow() if self.may_have_poles else (problem, True)
        y = jnp.where(problem.weights > 0, problem.y, problem.low)
        if problem.owner is not None:
            y = jnp.full(problem.graph.size, problem.low).at[problem.owner].max(y)
        x, bound = problem.clip(envelope(problem.graph, y, above=True)), problem.least_losses()
        # A point within `tol` would end the search before any round, and the polish runs only after
        # one. So the point counts only if it is optimal to rounding.
        value = problem.objective(x)
        is_perfect = value - 4 * rounding(value) <= bound
        return problem, is_whole, Progress.at(x, jnp.where(is_perfect, value, jnp.inf), bound, tol)

    def fine_width(self, problem: Problem, progress: Progress, x: Array) -> Array | None:
        """The widest cell in which the next round bounds the penalty by a dip, if it needs one."""
        return None

    def edge_costs(
        self,
        problem: Problem,
        table: Array,
        resolution: Resolution,
        which: ArrayLike,
        rows: Ranges | Narrowed,
    ) -> EdgeCosts | None:
        """The penalty in one of a round's three problems, within these ranges of levels."""
        return None if problem.penalty.kink is None else Kinked(table, problem.penalty.kink)

    def first_problem(self, problem: Problem, wide: Windows) -> ArrayLike:
        """The first of the three problems that is worth solving in these windows."""
        return TILTED_UP

    def components(self, problem: Problem, narrowed: Narrowed) -> Array:
        """A label for each node. Nodes with different labels need not share their levels."""
        return windows.overlapping(problem.graph, narrowed.first, narrowed.last)

    def prune(
        self, task: Round, narrowed: Narrowed, memory: Tabulation, slack: Array
    ) -> tuple[Narrowed, Tabulation]:
        """Narrows further, knowing that an optimum is within `slack` of the lowered minimum."""
        return narrowed, memory

    def extra_width(self, problem: Problem) -> ArrayLike:
        """How many cells wider than usual the windows are, even where no optima tie."""
        return 0

    def further_work(self, problem: Problem, following: Windows) -> ArrayLike:
        """What a round in these windows costs beyond its cells, as a number of cells."""
        return 0.0

    def polish(self, problem: Problem, x: Array, bracket: Bracket) -> Array:
        """Moves from the levels to a stationary point, wherever that is no worse."""
        return improve.better_by_component(problem, x, improve.stationary(problem, x, bracket))

    def local_minimum(self, problem: Problem, x: Array) -> Array:
        """Where the local method goes from `x`."""
        steps = _PENALIZED_STEPS if problem.penalty.is_present else local.DEFAULT_STEPS
        return local.reweighted(problem, problem.at(x), steps)[0]

    def cost_of_rounding(self, problem: Problem, x: Array, step: Array) -> Array:
        """How far the objective can exceed its optimum, if each node is within `step` of it."""
        return problem.cost_of_rounding(x, step)


class _GeneralSearchState(NamedTuple):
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
    splitting_memory: splitting.Workspace


def _allowance(progress: Progress, tol: Array) -> Array:
    """Half the gap that is allowed, whichever value between the bounds is the optimum."""
    size = progress.least_magnitude
    return jnp.maximum(tol * size - 2 * rounding(size), rounding(size) / 8) / 2


def _resolution(
    problem: Problem,
    search: GeneralSearch,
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
    is_rough = ~jnp.isfinite(gap) | (gap > _ROUGH_GAP * jnp.abs(progress.value))
    # The bound starts at zero, but the optimum is seldom far smaller than the value.
    guess = jnp.nan_to_num(jnp.abs(progress.value), posinf=0) / _ROUNDING_PARTS
    affordable = tol * jnp.maximum(progress.least_magnitude, guess) / _ROUNDING_PARTS
    return Resolution(
        threshold,
        is_rough,
        fine=search.fine_width(problem, progress, x),
        affordable=affordable + progress.ordinary_error,
        height=_HEIGHT * size if search.may_have_poles else None,
        lowers=jnp.array(True),
    )


def _point(
    problem: Problem, state: _GeneralSearchState, narrowed: Narrowed
) -> tuple[Array, Array, Bracket]:
    """The values at the best levels; those values moved to jumps beside them; and their bracket."""

    def value_at(level: Array) -> Array:
        return problem.clip(jnp.take(state.windows.table, level, mode="clip"))

    def around(cells: int) -> Bracket:
        below = value_at(jnp.maximum(narrowed.best - cells, narrowed.first))
        return Bracket(below, value_at(jnp.minimum(narrowed.best + cells, narrowed.last)))

    x, keep_frozen = value_at(narrowed.best), functools.partial(jnp.where, state.is_frozen)
    bracket = jax.tree.map(keep_frozen, state.latest_bracket, around(BRACKET_CELLS))
    return x, improve.onto_jumps(problem, x, around(1)), bracket


class _Found(NamedTuple):
    """A round's own point, its objective and bound, each entry's dip, and the size of its terms."""

    x: Array
    value: Array
    bound: Array
    dips: Array
    size: Array


def _record(
    task: Round, state: _GeneralSearchState, narrowed: Narrowed
) -> tuple[_GeneralSearchState, _Found]:
    """Step 2: keeps the lowered problem's minimizer and minimum, if they are the best so far."""
    problem, before, resolution = task.problem, state.progress, state.resolution
    # The reported bound allows for the ordinary rounding of the objective anyway.
    lost_gap = state.lost_gap + jnp.maximum(narrowed.error - 2 * before.ordinary_error, 0)
    lowered = lowered_at(problem, state.windows, narrowed.best, resolution)
    # The lowered losses may be of both signs, and far larger than their sum.
    bound = lowered.sum() - 2 * rounding(jnp.minimum(lowered, 0).sum()) - lost_gap
    ends = problem.graph.at_edges(narrowed.best)
    bound += total_cost(problem.graph, task.edge_costs(LOWERED, narrowed), ends)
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
    problem: Problem,
    state: _GeneralSearchState,
    narrowed: Narrowed,
    label: Array,
    found: _Found,
    tol: Array,
) -> tuple[_GeneralSearchState, Narrowed]:
    """Step 3: closes the windows of each component whose dips are within its share of the gap."""
    share, dips = _allowance(state.progress, tol) / problem.num_present(), found.dips
    excess = dips - jnp.where(problem.weights > 0, share, 0)
    is_done = (problem.by_label(excess, label) <= 0)[label]
    if (height := state.resolution.height) is not None:
        # If the losses were cut off far above the objective, the rounding of their sums may have
        # hidden the lowered problem's minimizer. So nothing is frozen until that height comes down.
        is_done &= height <= 4 * _HEIGHT * found.size
    lost_gap = state.lost_gap + jnp.where(problem.at(is_done), dips, 0).sum()
    first, last = (jnp.where(is_done, narrowed.best, end) for end in narrowed[:2])
    state = state._replace(is_frozen=state.is_frozen | is_done, lost_gap=lost_gap)
    return state, narrowed._replace(first=first, last=last)


def _round(
    problem: Problem,
    tol: Array,
    search: GeneralSearch,
    spacing: splitting.Spacing,
    state: _GeneralSearchState,
) -> _GeneralSearchState:
    budget, is_dense = search.budget(problem), search.is_dense(problem)

    # Step 1.
    varying, resolution = None if is_dense else windows.varying_range(problem), state.resolution
    wide = windows.without_flat_cells(state.windows, varying)
    edge_costs = functools.partial(search.edge_costs, problem, wide.table, resolution)
    first_problem, max_work = search.first_problem(problem, wide), float(budget.work) - state.work
    task = Round(problem, wide, resolution, edge_costs, first_problem, max_work)
    narrowed, memory = search.round_solver(budget).narrow(task, state.narrowing_memory)

    # Steps 2 and 3.
    state, found = _record(task, state._replace(windows=wide), narrowed)
    label = search.components(problem, narrowed)
    if not is_dense:
        state, narrowed = _freeze(problem, state, narrowed, label, found, tol)
    progress = state.progress
    slack = progress.value - found.bound + rounding(progress.value)
    narrowed, memory = search.prune(task, narrowed, memory, slack)

    # Step 4.
    kept = wide._replace(first=narrowed.first, last=narrowed.last)
    extra, priority = search.extra_width(problem), memory.priority
    request = splitting.Request(problem.owner, label, narrowed.best, priority, spacing, extra)
    refined = splitting.refine(problem, kept, request, state.splitting_memory, budget)

    # A dip may come from a cell that was just dropped, so narrowing alone can tighten the bound.
    total_dip = found.value - found.bound - state.lost_gap
    following = _resolution(problem, search, progress, tol, found.x, total_dip, found.size)
    dropped = (kept.last - kept.first < wide.last - wide.first).sum(dtype=jnp.int32)
    changes = refined.is_altered | (dropped > 0) | (following.threshold < resolution.threshold)
    if following.height is not None and resolution.height is not None:
        changes |= jnp.abs(following.height - resolution.height) > following.height / 2
    # If nothing has changed, another such round would gain nothing. So a last round minimizes the
    # true loss on the levels, in place of the lowered one.
    whole_squares = jax.tree.map(lambda width: jnp.full_like(width, jnp.inf), following.fine)
    last_round = following._replace(lowers=jnp.array(False), fine=whole_squares)
    following = jax.tree.map(functools.partial(jnp.where, changes), following, last_round)

    is_sound = narrowed.is_solved & memory.is_defined
    work = state.work + narrowed.work + refined.cells.astype(jnp.float32)
    work += search.further_work(problem, refined.windows)
    return state._replace(
        windows=refined.windows,
        progress=progress._replace(
            x=jnp.where(memory.is_defined, progress.x, jnp.nan),
            is_at_floats=is_sound & ~resolution.lowers,
        ),
        resolution=following,
        work=work,
        can_go_on=is_sound & resolution.lowers & refined.fits & (work < float(budget.work)),
        narrowing_memory=memory,
        splitting_memory=refined.memory,
    )


@stage(static=("search", "shows_progress"))
def run(
    problem: Problem, tol: Array, progress: Progress, search: GeneralSearch, shows_progress: bool
) -> Progress:
    """Takes rounds until the gap is within `tol`, or until rounding or the budget ends them."""
    budget, is_dense = search.budget(problem), search.is_dense(problem)
    levels, zero = windows.first_levels(problem, budget), jnp.zeros((), problem.y.dtype)
    whole = windows.initial(problem, levels, budget, is_dense)
    destination = search.round_solver(budget).empty_destination(problem)
    priority = jnp.zeros(budget.table + TILE, jnp.int8)
    # Off an ordered chain, many components copy the same levels, and most of those lie near the
    # targets of other components. A component's own losses are flat at those levels, so it can drop
    # them and save their work.
    has_flat_cells = not is_dense and windows.varying_range(problem) is not None
    drops_levels = has_flat_cells and not problem.graph.is_total
    first = _GeneralSearchState(
        windows=whole,
        progress=progress,
        resolution=_resolution(problem, search, progress, tol, progress.x, zero, zero + jnp.inf),
        is_frozen=jnp.zeros(problem.graph.size, bool),
        lost_gap=zero,
        latest_bracket=progress.bracket,
        work=jnp.float32(0),
        can_go_on=jnp.array(True),
        narrowing_memory=Tabulation(destination, priority, jnp.array(True)),
        splitting_memory=splitting.empty_workspace(whole, drops_levels),
    )
    spacing = splitting.spacing_of(problem, levels)
    one_round = functools.partial(_round, problem, tol, search, spacing)
    return repeat(one_round, first, tol, _MAX_ROUNDS, shows_progress)

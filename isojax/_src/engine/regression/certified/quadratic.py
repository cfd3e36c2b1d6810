"""All that a quadratic penalty changes in the general search: its start, rounds and polish.

The penalty joins all the nodes, whatever their windows, and adds to the tilt of every cell.
`docs/certificate.md` has a section on it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from isojax._src.core.interface.solution import rounding
from isojax._src.core.kernels import edge_dp
from isojax._src.core.kernels.edge_costs import LoweredSquares
from isojax._src.core.kernels.ranges import Ranges
from isojax._src.core.numerics.loops import as_int, while_loop
from isojax._src.core.orders.order import Graph
from isojax._src.core.orders.traversal import components, envelope
from isojax._src.engine.kernels.bisection import bisect
from isojax._src.engine.kernels.ragged_table import packed
from isojax._src.engine.regression.certified import improve
from isojax._src.engine.regression.certified.budget import MAX_PENALIZED_WIDTH, Budget, most_work
from isojax._src.engine.regression.certified.general_search import GeneralSearch
from isojax._src.engine.regression.certified.progress import Bracket, Progress
from isojax._src.engine.regression.certified.rounds import LOWERED, Narrowed, Round
from isojax._src.engine.regression.certified.tabulate import Resolution, Tabulation
from isojax._src.engine.regression.certified.windows import Windows, quantiles
from isojax._src.engine.regression.derivatives import newton_step
from isojax._src.engine.regression.problem import Problem, weighted

# The most steps of `_by_newton`, which alternates gradient steps and Newton steps.
_MAX_STEPS = 400
# The descent stops after this many steps in a row that gain nothing: two of each kind.
_MAX_IDLE_STEPS = 4
# A block on which the loss is straight gets this fraction of its weight as curvature. Its Newton
# step is then far too long. The line search cuts a step by quarters, down to the fraction
# `_SHORTEST`.
_DAMPING = 1e-9
_SHORTEST = 1e-14


def _weights(problem: Problem) -> Array:
    assert problem.penalty.curvature is not None
    return problem.penalty.curvature


def _stiffness(problem: Problem) -> Array:
    """The penalty's total curvature over the total weight: large if the penalty dominates."""
    return problem.edge_curvature().sum() / problem.weights.sum()


class QuadraticSearch(GeneralSearch):
    joins_all_levels = True

    def max_padded(self, graph: Graph) -> float:
        # Newton's method projects many times, and on a padded grid each projection takes cuts.
        return 0 if graph.kind == "lattice" else super().max_padded(graph)

    def budget(self, problem: Problem) -> Budget:
        # The limit on work is set by the cost of a fit on a grid, which this penalty raises too.
        work = most_work(len(problem.y), 150_000, self.max_cells)
        return super().budget(problem)._replace(window=MAX_PENALIZED_WIDTH, work=work)

    def is_dense(self, problem: Problem) -> bool:
        return True

    def start(self, problem: Problem, tol: Array) -> tuple[Problem, Array | bool, Progress]:
        # A constant costs no penalty, and the median is a good one whatever the outliers.
        x, loss = problem.clip(jnp.full(problem.graph.size, quantiles(problem, 2)[0])), problem.loss
        if not (loss.convex or self.may_have_poles):
            problem = _around_optima(problem, x)
        problem, is_whole = problem.without_overflow()
        x = problem.clip(x)
        if loss.convex and loss.is_smooth:
            return problem, is_whole, _from_newton(problem, x, tol)
        value = jnp.fmin(problem.objective(x), jnp.inf)
        return problem, is_whole, Progress.at(x, value, problem.least_losses(), tol)

    def fine_width(self, problem: Problem, progress: Progress, x: Array) -> Array:
        # The penalty's dips must not add up to more than the gap. And in cells much wider than the
        # fit's steps, a dip loses more than leaving out the cell's square does.
        fine = jnp.sqrt(8 * (progress.value - progress.bound) / problem.edge_curvature().sum())
        jumps = jnp.abs(jnp.subtract(*problem.graph.at_edges(x)))
        return jnp.fmin(fine, 2 * jnp.average(jumps, weights=_weights(problem)))

    def edge_costs(
        self,
        problem: Problem,
        table: Array,
        resolution: Resolution,
        which: ArrayLike,
        rows: Ranges | Narrowed,
    ) -> LoweredSquares:
        # Only the lowered problem leaves out a part of the penalty.
        assert resolution.fine is not None
        fine = jnp.where(which == LOWERED, resolution.fine, jnp.inf)
        return LoweredSquares(table, _weights(problem), fine, rows.first, rows.last)

    def first_problem(self, problem: Problem, wide: Windows) -> Array:
        # The penalty's tilts hold the two tilted minimizers about four times the stiffness apart,
        # in cells. Windows that are narrower than that already would gain nothing from them.
        apart = 4 * _stiffness(problem)
        return LOWERED * as_int((wide.last - wide.first).max().astype(apart.dtype) < apart)

    def components(self, problem: Problem, narrowed: Narrowed) -> Array:
        return jnp.zeros_like(narrowed.best)

    def prune(
        self, task: Round, narrowed: Narrowed, memory: Tabulation, slack: Array
    ) -> tuple[Narrowed, Tabulation]:
        """On a forest, drops the cells at a window's ends through which no path is cheap enough.

        Tilts grow with the penalty, and so they narrow little where the penalty dominates.
        """
        graph, stored, wide = task.problem.graph, memory.destination, task.windows
        if not graph.is_forest:
            return narrowed, memory
        rows = Ranges(narrowed.first, narrowed.last, packed(wide.first, wide.last).offset)
        penalty = self.edge_costs(task.problem, wide.table, task.resolution, LOWERED, rows)
        costs = edge_dp.marginals(graph, rows, stored.costs, MAX_PENALIZED_WIDTH, penalty)
        first, last = edge_dp.cheap_levels(costs, rows, narrowed.best, slack)
        # An optimum inside a cell makes one end of the cell cheap, but perhaps not both.
        first = envelope(graph, jnp.maximum(first - 1, rows.first), above=True)
        last = envelope(graph, jnp.minimum(last + 1, rows.last))
        memory = memory._replace(destination=stored._replace(costs=costs))
        return narrowed._replace(first=first, last=last), memory

    def extra_width(self, problem: Problem) -> ArrayLike:
        if not problem.graph.is_forest:
            return 0
        # The slack of `prune` is the dips of all the nodes, which a stiff penalty makes large.
        nodes = (problem.edge_curvature() > 0).sum(dtype=problem.y.dtype)
        return as_int(jnp.minimum(4 * jnp.sqrt(nodes * _stiffness(problem)), MAX_PENALIZED_WIDTH))

    def further_work(self, problem: Problem, following: Windows) -> ArrayLike:
        """In a cut, half of the pairs of cells along an edge have an arc."""
        if (graph := problem.graph).is_forest:
            return 0.0
        upper, lower = graph.at_edges((following.last - following.first).astype(jnp.float32))
        return jnp.where(jnp.not_equal(*graph.edges()), upper, 0) @ lower / 2

    def polish(self, problem: Problem, x: Array, bracket: Bracket) -> Array:
        if not problem.loss.is_piecewise_linear:
            x = self.local_minimum(problem, x)
        if problem.loss.is_smooth:
            return x
        # Newton's steps cannot land on the kinks of a loss.
        bracket = Bracket(jnp.minimum(bracket.below, x), jnp.maximum(bracket.above, x))
        moved, value = improve.stationary(problem, x, bracket), problem.objective(x)
        return jnp.where(problem.objective(moved) <= value + rounding(value) / 4, moved, x)

    def local_minimum(self, problem: Problem, x: Array) -> Array:
        return _by_newton(problem, x)

    def cost_of_rounding(self, problem: Problem, x: Array, step: Array) -> Array:
        reach = jnp.add(*problem.graph.at_edges(step))
        span = jnp.abs(jnp.subtract(*problem.graph.at_edges(x)))
        of_penalty = (_weights(problem) * reach * jnp.minimum(reach, span)).sum()
        return problem.cost_of_rounding(x, step) + of_penalty


def _farthest(problem: Problem, value: Array, side: int) -> Array:
    """A point beyond which the values of an optimum cannot all lie, on this side of the data.

    If they all did, the targets that are left behind would alone cost more than `value`.
    """

    def is_too_far(x: Array, _: Array) -> Array:
        moved = side * jnp.maximum(side * x, side * problem.y)
        excess = weighted(problem.weights, problem.loss.value(moved, problem.y)).sum() > value
        return jnp.where(excess, side, -side).astype(x.dtype)[None]

    # The least point of a function with those slopes is where they change sign.
    turn = bisect(Graph("chain", 1), is_too_far, problem.low, problem.high)[0][0]
    return jnp.nextafter(turn, side * jnp.array(jnp.inf, turn.dtype))


def _around_optima(problem: Problem, x: Array) -> Problem:
    """Bounds that hold an optimum, for a loss that is not negative and a quadratic penalty.

    Where the penalty connects all the nodes that matter, it limits how far apart their values lie
    in an optimum, as it cannot exceed the objective at the feasible point `x`.
    """
    graph, curvature = problem.graph, _weights(problem)
    value = problem.objective(x)
    value += rounding(value)
    span = jnp.sqrt(2 * value * jnp.where(curvature > 0, 1 / curvature, 0).sum())
    label = components(graph, curvature > 0)
    # A node with no weight and no penalty can follow the others, unless it has bounds of its own.
    matters = (problem.by_node(problem.weights) + problem.edge_curvature() > 0) | problem.has_walls
    is_connected = ((label == label[matters.argmax()]) | ~matters).all()
    span = jnp.where(is_connected, span, jnp.inf)
    low = jnp.fmax(_farthest(problem, value, -1) - span, problem.low)
    high = jnp.fmin(_farthest(problem, value, 1) + span, problem.high)
    return problem._replace(low=low, high=high)


class _NewtonState(NamedTuple):
    x: Array
    steps: Array
    idle: Array


class _LineSearchTrial(NamedTuple):
    x: Array
    value: Array
    length: Array


def _by_newton(problem: Problem, x: Array) -> Array:
    """A local minimum near `x`, for a smooth loss with a quadratic penalty.

    A projected gradient step finds the blocks, and a projected Newton step moves them.
    """
    mass, eps = problem.by_node(problem.weights), jnp.finfo(x.dtype).eps
    metric = mass + 2 * problem.edge_curvature()
    damping = _DAMPING * mass + 16 * eps * problem.edge_curvature()

    def step(state: _NewtonState) -> _NewtonState:
        value, slope = problem.objective(state.x), problem.gradient(state.x)
        move = lax.cond(
            state.steps % 2 == 0,
            lambda: -slope / jnp.where(metric > 0, metric, 1),
            lambda: newton_step(problem, state.x, slope, Problem.gradient, damping),
        )
        move = jnp.where(jnp.isfinite(move), move, 0)

        def attempt(trial: _LineSearchTrial) -> _LineSearchTrial:
            moved = problem.project(None, state.x + trial.length * move, metric)
            return _LineSearchTrial(moved, problem.objective(moved), trial.length / 4)

        def is_worse(trial: _LineSearchTrial) -> Array:
            return ~(trial.value <= value + 4 * eps * jnp.abs(value))

        first = _LineSearchTrial(state.x, jnp.array(jnp.inf, x.dtype), jnp.ones((), x.dtype))
        trial = while_loop(lambda t: is_worse(t) & (t.length > _SHORTEST), attempt, first)
        idle = jnp.where(trial.value < value - eps * jnp.abs(value), 0, state.idle + 1)
        return _NewtonState(jnp.where(is_worse(trial), state.x, trial.x), state.steps + 1, idle)

    def goes_on(state: _NewtonState) -> Array:
        # The projection of a Newton step can split a block by a few floats, which would give it a
        # wrong derivative. So the last step is a gradient step, which joins the block again.
        is_gaining = (state.idle < _MAX_IDLE_STEPS) & (state.steps < _MAX_STEPS)
        return is_gaining | (state.steps % 2 == 0)

    return while_loop(goes_on, step, _NewtonState(x, jnp.int32(0), jnp.int32(0))).x


def _from_newton(problem: Problem, x: Array, tol: Array) -> Progress:
    """Newton's minimum of a smooth convex problem with a quadratic penalty. It seldom leaves a gap.

    The penalty is convex, so it lies above its tangent at that minimum. With the tangent in its
    place the problem is separable, and bisection finds its minimum, which is a lower bound.
    """
    x, separable = _by_newton(problem, x), problem.without_penalty()
    pull = problem.penalty.gradient(problem.graph, x)
    free, _ = bisect(problem.graph, lambda *at: separable.gradient(*at) + pull, *problem.limits())
    span, free_span = (jnp.subtract(*problem.graph.at_edges(values)) for values in (x, free))
    force = _weights(problem) * span
    tangents = force * (free_span - span / 2)
    # Bisection ends within a float of the minimizer, whose distance from `x` multiplies the
    # rounding of each node's pull.
    step = 2 * jnp.finfo(x.dtype).eps * jnp.abs(free)
    missed = problem.loss.miss(problem.at(free), problem.y, problem.at(step))
    moved = jnp.add(*problem.graph.at_edges(jnp.abs(free - x)))
    sizes = jnp.abs(force) * (jnp.abs(span) + moved)
    error = weighted(problem.weights, missed).sum() + rounding(sizes.sum()) / 4
    bound = jnp.fmax(separable.objective(free) + tangents.sum() - error, problem.loss.least)
    return Progress.at(x, jnp.fmin(problem.objective(x), jnp.inf), bound, tol)

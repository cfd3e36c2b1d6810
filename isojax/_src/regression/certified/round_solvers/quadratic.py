"""Rounds with a quadratic penalty on the edges. `docs/certificate.md` has a section on them."""

import abc
import functools
import sys

import jax.numpy as jnp
from jax import Array

from isojax._src.levels import edge_dp, min_cut
from isojax._src.levels.edge_costs import Edge, Library, LoweredSquares
from isojax._src.levels.ragged_table import Rows, packed
from isojax._src.numerics.callbacks import uninitialized
from isojax._src.numerics.loops import as_int, indices
from isojax._src.orders.traversal import envelope
from isojax._src.regression.certified import split_rules
from isojax._src.regression.certified.progress import Progress
from isojax._src.regression.certified.round_solvers import in_turn, marginals
from isojax._src.regression.certified.round_solvers.base import Narrowed, RoundSolver
from isojax._src.regression.certified.round_solvers.in_turn import LOWERED, Minimizer, Stored
from isojax._src.regression.certified.tabulate import Resolution, Tabulation
from isojax._src.regression.certified.windows import Windows
from isojax._src.regression.problem import Problem

# The rounding of a tilted problem may take one part in this many of the tolerance.
_ROUNDING_PARTS = 1024


def _total(problem: Problem, penalty: LoweredSquares, levels: Array) -> Array:
    upper, lower = problem.graph.edges()
    every = Edge(indices(len(upper)), upper, lower)
    cost = penalty.of(every, Library(jnp, functools.partial(jnp.take, mode="clip")))
    return cost(levels[upper], levels[lower]).sum()


def _lowered(
    problem: Problem, windows: Windows, fine: Array, rows: Rows | Narrowed
) -> LoweredSquares:
    assert problem.penalty.curvature is not None
    return LoweredSquares(windows.table, problem.penalty.curvature, fine, rows.first, rows.last)


class _Quadratic(RoundSolver):
    """What the penalty changes on any order. It joins all the nodes, whatever their windows."""

    freezes_components = False

    @abc.abstractmethod
    def minimize(
        self,
        problem: Problem,
        penalty: LoweredSquares,
        rows: Rows,
        stored: Stored,
        table: Array,
        max_work: Array,
    ) -> Minimizer:
        """Solves the problem whose slopes are in this table.

        Wide cells and heavy nodes can make the tilted costs dwarf the objective. Their sum then
        loses the digits that decide the other nodes' levels, and the answer says by how much.
        """

    def narrow(
        self,
        problem: Problem,
        windows: Windows,
        resolution: Resolution,
        memory: Tabulation,
        max_work: Array,
    ) -> tuple[Narrowed, Tabulation]:
        rows, memory = in_turn.store(problem, windows, resolution, memory)
        stored = memory.destination

        def minimize(table: Array, rows: Rows, costs: Array | None, max_work: Array) -> Minimizer:
            # Only the lowered problem leaves out a part of the penalty.
            fine = jnp.where(table == LOWERED, resolution.fine, jnp.inf)
            penalty = _lowered(problem, windows, fine, rows)
            return self.minimize(
                problem, penalty, rows, stored._replace(costs=costs), table, max_work
            )

        # The tilted minimizers lie about this many cells apart, so they cannot narrow less.
        apart = 4 * problem.stiffness()
        is_narrow = (rows.last - rows.first).max().astype(apart.dtype) < apart
        first_table = LOWERED * as_int(is_narrow)
        narrowed, costs = in_turn.solve(
            minimize, rows, stored.costs, resolution, max_work, first_table
        )
        return narrowed, memory._replace(destination=stored._replace(costs=costs))

    def components(self, problem: Problem, narrowed: Narrowed) -> Array:
        return jnp.zeros_like(narrowed.best)

    def lowered_penalty(
        self, problem: Problem, windows: Windows, resolution: Resolution, narrowed: Narrowed
    ) -> Array:
        return _total(problem, _lowered(problem, windows, resolution.fine, narrowed), narrowed.best)

    def limits_for_penalty(
        self, problem: Problem, progress: Progress, tol: Array, x: Array
    ) -> tuple[Array, Array]:
        # The penalty's dips must not add up to more than the gap. And in cells much wider than the
        # fit's steps, a dip loses more than leaving out the cell's square does.
        fine = jnp.sqrt(8 * (progress.value - progress.bound) / problem.edge_curvature().sum())
        jumps = jnp.abs(jnp.subtract(*problem.graph.at_edges(x)))
        fine = jnp.fmin(fine, 2 * jnp.average(jumps, weights=problem.penalty.curvature))
        # The bound starts at zero, but the optimum is seldom far smaller than the value.
        guess = jnp.nan_to_num(jnp.abs(progress.value), posinf=0) / _ROUNDING_PARTS
        affordable = tol * jnp.maximum(progress.least_magnitude, guess) / _ROUNDING_PARTS
        return fine, affordable + progress.ordinary_error


class QuadraticForest(_Quadratic):
    """On a chain or forest, each problem is solved by the dynamic program of `edge_dp`."""

    def empty_destination(self, problem: Problem) -> Stored:
        cells, dtype = self.budget.cells, problem.y.dtype
        return Stored(jnp.zeros(3 * cells, dtype), jnp.zeros(cells + self.budget.window, dtype))

    def minimize(
        self,
        problem: Problem,
        penalty: LoweredSquares,
        rows: Rows,
        stored: Stored,
        table: Array,
        max_work: Array,
    ) -> Minimizer:
        costs = marginals.integrate(stored.costs, stored.slopes, rows, stored.start_of(table))
        best, costs = edge_dp.least_levels(problem.graph, rows, costs, self.budget.window, penalty)
        summed = _total(problem, penalty, best) + costs[rows.offset + best].sum()
        return Minimizer(best, jnp.finfo(summed.dtype).eps * summed, costs)

    def prune(
        self,
        problem: Problem,
        windows: Windows,
        resolution: Resolution,
        narrowed: Narrowed,
        memory: Tabulation,
        slack: Array,
    ) -> tuple[Narrowed, Tabulation]:
        """Drops the cells at a window's ends through which no choice of levels is cheap enough.

        Tilts grow with the penalty, and so they narrow little where the penalty dominates.
        """
        graph, stored = problem.graph, memory.destination
        rows = Rows(narrowed.first, narrowed.last, packed(windows.first, windows.last).offset)
        penalty = _lowered(problem, windows, resolution.fine, rows)
        costs = edge_dp.marginals(graph, rows, stored.costs, self.budget.window, penalty)
        first, last = marginals.cheap_levels(costs, rows, narrowed.best, slack)
        # An optimum inside a cell makes one end of the cell cheap, but perhaps not both.
        first = envelope(graph, jnp.maximum(first - 1, rows.first), above=True)
        last = envelope(graph, jnp.minimum(last + 1, rows.last))
        memory = memory._replace(destination=stored._replace(costs=costs))
        return narrowed._replace(first=first, last=last), memory

    def split_terms(self, problem: Problem) -> split_rules.Terms:
        # The slack of `prune` is the dips of all the nodes, which a stiff penalty makes large. So
        # windows are this much wider than usual, even where no optima tie.
        nodes = (problem.edge_curvature() > 0).sum(dtype=problem.y.dtype)
        width = jnp.minimum(4 * jnp.sqrt(nodes * problem.stiffness()), self.budget.window)
        return super().split_terms(problem)._replace(extra_width=as_int(width))


class QuadraticCuts(_Quadratic):
    """On any other order, each problem is a minimum cut, with arcs between the cells of an edge."""

    def empty_destination(self, problem: Problem) -> Stored:
        return Stored(uninitialized(3 * self.budget.cells, problem.y))

    def minimize(
        self,
        problem: Problem,
        penalty: LoweredSquares,
        rows: Rows,
        stored: Stored,
        table: Array,
        max_work: Array,
    ) -> Minimizer:
        rows = rows._replace(offset=rows.offset + stored.start_of(table))
        best, work = min_cut.choose_by_slopes(problem.graph, rows, stored.slopes, penalty, max_work)
        # A cut is made in float64, and takes the nodes' own costs as slopes, with no sum of them.
        return Minimizer(best, sys.float_info.epsilon * _total(problem, penalty, best), work=work)

    def split_terms(self, problem: Problem) -> split_rules.Terms:
        # The cut grows with the square of the windows, so the most generous rule is never cheap.
        return super().split_terms(problem)._replace(first_rule=jnp.int32(1))

    def further_work(self, problem: Problem, windows: Windows) -> Array:
        """Half of the pairs of cells along an edge have an arc."""
        upper, lower = problem.graph.at_edges((windows.last - windows.first).astype(jnp.float32))
        return jnp.where(jnp.not_equal(*problem.graph.edges()), upper, 0) @ lower / 2

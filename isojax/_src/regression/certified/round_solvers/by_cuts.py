"""Rounds on an order that is no forest, with no penalty or a kink: each problem is a cut."""

from jax import Array

from isojax._src.levels import min_cut
from isojax._src.levels.edge_costs import Kinked
from isojax._src.levels.ragged_table import Rows
from isojax._src.numerics.callbacks import uninitialized
from isojax._src.regression.certified.round_solvers import in_turn
from isojax._src.regression.certified.round_solvers.base import Narrowed, RoundSolver
from isojax._src.regression.certified.tabulate import Resolution, Tabulation
from isojax._src.regression.certified.windows import Windows
from isojax._src.regression.problem import Problem


class ByCuts(RoundSolver):
    """Stores the slopes, and hands one table of them at a time to the host."""

    def empty_destination(self, problem: Problem) -> in_turn.Stored:
        # Each round clears the part that it uses, which for most data is a small one.
        return in_turn.Stored(uninitialized(3 * self.budget.cells, problem.y))

    def narrow(
        self,
        problem: Problem,
        windows: Windows,
        resolution: Resolution,
        memory: Tabulation,
        max_work: Array,
    ) -> tuple[Narrowed, Tabulation]:
        rows, memory = in_turn.store(problem, windows, resolution, memory)
        stored, kink = memory.destination, problem.penalty.kink
        edge_costs = None if kink is None else Kinked(windows.table, kink)

        def minimize(table: Array, rows: Rows, _: None, max_work: Array) -> in_turn.Minimizer:
            rows = rows._replace(offset=rows.offset + stored.start_of(table))
            best, work = min_cut.choose_by_slopes(
                problem.graph, rows, stored.slopes, edge_costs, max_work
            )
            return in_turn.Minimizer(best, work=work)

        return in_turn.solve(minimize, rows, None, resolution, max_work)[0], memory

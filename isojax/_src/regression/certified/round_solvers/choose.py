"""Chooses how the rounds of a problem are solved."""

from isojax._src.regression.certified import budget
from isojax._src.regression.certified.round_solvers.base import RoundSolver
from isojax._src.regression.certified.round_solvers.by_cuts import ByCuts
from isojax._src.regression.certified.round_solvers.penalized import PenalizedCuts, PenalizedForest
from isojax._src.regression.certified.round_solvers.streamed import Streamed
from isojax._src.regression.problem import Problem


def round_solver_for(problem: Problem, max_cells: int | None) -> RoundSolver:
    """The solver, with its budget. Only the problem's static structure decides it."""
    graph, entries = problem.graph, len(problem.y)
    if problem.smoothness is not None:
        kind = PenalizedForest if graph.is_forest else PenalizedCuts
        return kind(budget.for_storing(entries, max_cells, has_penalty=True))
    if graph.is_forest:
        return Streamed(budget.for_streaming(graph, entries, max_cells))
    return ByCuts(budget.for_storing(entries, max_cells, has_penalty=False))

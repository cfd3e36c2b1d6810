"""Chooses how the rounds of a problem are solved."""

from isojax._src.regression.certified import budget
from isojax._src.regression.certified.round_solvers.base import RoundSolver
from isojax._src.regression.certified.round_solvers.by_cuts import ByCuts
from isojax._src.regression.certified.round_solvers.quadratic import QuadraticCuts, QuadraticForest
from isojax._src.regression.certified.round_solvers.streamed import Streamed, StreamedKinks
from isojax._src.regression.problem import Problem


def round_solver_for(problem: Problem, max_cells: int | None) -> RoundSolver:
    """The solver, with its budget. Only the problem's static structure decides it."""
    graph, entries = problem.graph, len(problem.y)
    if problem.penalty.curvature is not None:
        kind = QuadraticForest if graph.is_forest else QuadraticCuts
        return kind(budget.for_storing(entries, max_cells, is_quadratic=True))
    if not graph.is_forest:
        return ByCuts(budget.for_storing(entries, max_cells, is_quadratic=False))
    if problem.penalty.kink is not None:
        return StreamedKinks(budget.for_kinks(graph, entries, max_cells))
    return Streamed(budget.for_streaming(graph, entries, max_cells))

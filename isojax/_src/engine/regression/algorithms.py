"""Decides which algorithm a problem gets, runs it, and reports the fit. Read `choose` first."""

import abc
import dataclasses
import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from isojax._src.core.interface import checks
from isojax._src.core.interface.solution import Solution, checked_solution, is_within, rounding
from isojax._src.core.kernels import choose as grid_kernels
from isojax._src.core.kernels import host_cuts, two_levels
from isojax._src.core.numerics import floats
from isojax._src.core.numerics.platforms import accurately, vectorized
from isojax._src.core.numerics.transforms import is_concrete_call, refusing
from isojax._src.core.orders.order import Graph, spread
from isojax._src.engine.losses.convex import Squared
from isojax._src.engine.losses.custom import CustomLoss
from isojax._src.engine.losses.residual import Residual, Scaled
from isojax._src.engine.penalties.base import Penalty
from isojax._src.engine.penalties.custom import check_pairs
from isojax._src.engine.regression import convex, fixed_grid, free_values
from isojax._src.engine.regression.arguments import Arguments
from isojax._src.engine.regression.assumptions import Refuted, with_promises_tested
from isojax._src.engine.regression.certified import chain_search
from isojax._src.engine.regression.certified import solve as certified
from isojax._src.engine.regression.certified.general_search import GeneralSearch
from isojax._src.engine.regression.certified.quadratic import QuadraticSearch
from isojax._src.engine.regression.certified.rounds import ByCuts, OnForest, Streamed
from isojax._src.engine.regression.derivatives import differentiable
from isojax._src.engine.regression.problem import Fit, Problem

# The time of a fit on a grid grows with its padding, so it is padded only up to this many costs.
_MAX_PADDED_COSTS = 2**17


def choose(
    arguments: Arguments,
    num_levels: int | None,
    max_cells: int | None = None,
    progress: bool = False,
) -> "Algorithm":
    """The algorithm for a problem. Only what is static under `jit` decides it."""
    loss, penalty, graph = arguments.loss, arguments.penalty, arguments.graph
    is_quadratic, has_box = penalty.curvature is not None, arguments.bounds[0].ndim > 0
    is_plain_chain = graph.kind == "chain" and not has_box
    # A value is free if its entries have no weight, or lie where a bounded loss is flat.
    # A convex fit with no derivative needs no rule for that, as it keeps the least optimum.
    keeps_least = loss.is_piecewise_linear or (loss.convex and num_levels is not None)
    has_free_values = not keeps_least and (arguments.weights is not None or loss.may_reject())

    if num_levels is not None:
        # Another node's value may be forbidden, or may not be on a free node's grid.
        has_own_grids = has_box and (penalty.is_present or graph.kind in ("forest", "dag"))
        return OnGrid(has_free_values and penalty.is_convex and not has_own_grids, num_levels)
    if not penalty.is_convex:
        raise ValueError("A custom penalty is solved on a grid of values. Pass num_levels.")

    if loss.convex and not is_quadratic:
        if loss.fits_mean and not penalty.is_present:
            return Projection(has_free_values=False)
        if is_plain_chain and not penalty.is_present and loss.pieces is not None:
            return Convex(has_free_values, convex.by_heap)
        if is_plain_chain and isinstance(loss, Squared):
            return Convex(has_free_values, convex.by_taut_string)
        return Convex(has_free_values, convex.by_bisection)

    search = QuadraticSearch if is_quadratic else GeneralSearch
    rounds = ByCuts if not graph.is_forest else OnForest if penalty.is_present else Streamed
    is_plain_chain &= not penalty.is_present and arguments.y.size <= chain_search.MAX_ENTRIES
    stages = certified.Stages(
        search(rounds, max_cells, may_have_poles=isinstance(loss, CustomLoss) and not loss.convex),
        has_chain_search=is_plain_chain and isinstance(loss, Residual),
        has_local_method=isinstance(loss, Squared | Scaled),
        shows_progress=progress,
    )
    return CertifiedSearch(has_free_values, stages)


@dataclasses.dataclass(frozen=True)
class Algorithm(abc.ABC):
    """A way to find the optimum. It is static under `jit`.

    Attributes:
      has_free_values: Whether the fit may have free values, which then follow the others.
    """

    has_free_values: bool
    # Whether it is compiled stage by stage outside a trace.
    has_stages: ClassVar[bool] = False
    # Whether it tries every level of a grid, and so relies on no promise about a user's loss.
    is_on_grid: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, problem: Problem, tol: Array) -> Fit:
        """A minimizer, with a lower bound."""

    def check_size(self, arguments: Arguments) -> None:
        """Refuses a problem that is too large."""
        if two_levels.needs_cuts(arguments.graph, arguments.penalty.kink):
            host_cuts.check_size(arguments.graph, 2)

    def takes_cuts(self, arguments: Arguments) -> bool:
        """Whether it would take minimum cuts on an image, which decides how one is padded."""
        return arguments.penalty.is_present or not arguments.loss.convex

    def max_padded(self, arguments: Arguments) -> float:
        """The most entries to which the data may be padded."""
        return math.inf

    def has_vector_code(self, graph: Graph, num_entries: int, penalty: Penalty) -> bool:
        """Whether an accelerator can run it. If not, the host's CPU does."""
        return graph.has_vector_code

    def optimum(self, problem: Problem, tol: Array) -> tuple[Fit, Refuted | None]:
        """The fit with no derivative, and which promises about a user's loss it has refuted."""

        def solve(problem: Problem, tol: Array) -> tuple[Fit, Refuted | None]:
            fit = self.fit(problem, tol)
            if self.has_free_values:
                fit = fit._replace(x=free_values.settle(problem, fit.x, self.is_on_grid))
            return (fit, None) if self.is_on_grid else with_promises_tested(problem, fit)

        has_vector_code = self.has_vector_code(problem.graph, problem.y.size, problem.penalty)
        return vectorized(solve, when=has_vector_code)(problem, tol)

    def with_derivative(self, problem: Problem, x: Array) -> tuple[Array, str | None]:
        """`x` with the derivative that the value needs; and the kind of fit, if `x` has none."""
        x = free_values.with_derivatives(problem, differentiable(problem, x))
        return x, "with the absolute or quantile loss" if problem.loss.is_piecewise_linear else None


class Projection(Algorithm):
    """A loss whose blocks take their means has the fit of least squares, with its derivative."""

    def fit(self, problem: Problem, tol: Array) -> Fit:
        return convex.solve_for_means(problem)

    def optimum(self, problem: Problem, tol: Array) -> tuple[Fit, None]:
        return self.fit(problem, tol), None

    def with_derivative(self, problem: Problem, x: Array) -> tuple[Array, None]:
        return x, None


@dataclasses.dataclass(frozen=True)
class Convex(Algorithm):
    """A convex loss, with no penalty or a kink, is solved to rounding."""

    method: convex.Method

    def fit(self, problem: Problem, tol: Array) -> Fit:
        return convex.solve(problem, self.method)


@dataclasses.dataclass(frozen=True)
class OnGrid(Algorithm):
    """The paper's discrete problem is solved exactly, whatever the loss and the penalty."""

    num_levels: int
    is_on_grid = True

    def fit(self, problem: Problem, tol: Array) -> Fit:
        return fixed_grid.solve(problem, self.num_levels)

    def check_size(self, arguments: Arguments) -> None:
        graph, penalty, count = arguments.graph, arguments.penalty, self.num_levels
        is_kink = penalty.kink is not None
        grid_kernels.check_size(graph, arguments.y.size, count, penalty.is_present, is_kink)
        if not penalty.is_convex:
            check_pairs(count, graph.num_edges if arguments.bounds[0].ndim else 1)

    def takes_cuts(self, arguments: Arguments) -> bool:
        return True

    def max_padded(self, arguments: Arguments) -> float:
        # A custom penalty has no weights that could switch off the further edges.
        return _MAX_PADDED_COSTS // self.num_levels if arguments.penalty.is_convex else 0

    def has_vector_code(self, graph: Graph, num_entries: int, penalty: Penalty) -> bool:
        return grid_kernels.has_vector_code(graph, num_entries, self.num_levels, penalty.is_present)

    def with_derivative(self, problem: Problem, x: Array) -> tuple[Array, str]:
        x = fixed_grid.moving_with_grid(problem, x)
        if problem.own_bounds is not None:
            x = refusing(
                x, list(problem.own_bounds), "A fit on a grid has no derivative in such bounds."
            )
        return x, "on a grid"


@dataclasses.dataclass(frozen=True)
class CertifiedSearch(Algorithm):
    """Any other problem is searched, on ever finer levels, until its gap is within `tol`."""

    stages: certified.Stages
    has_stages = True

    def fit(self, problem: Problem, tol: Array) -> Fit:
        return certified.solve(problem, tol, self.stages)

    def check_size(self, arguments: Arguments) -> None:
        self.stages.general.check_size(arguments.graph, arguments.y.size)

    def max_padded(self, arguments: Arguments) -> float:
        return self.stages.general.max_padded(arguments.graph)

    def has_vector_code(self, graph: Graph, num_entries: int, penalty: Penalty) -> bool:
        return False


def run(arguments: Arguments, tol: Array, algorithm: Algorithm) -> tuple[Solution, Refuted | None]:
    """The solution, and which promises about a user's loss its values have refuted."""
    by_stages = algorithm.has_stages and is_concrete_call(arguments)
    return (_run if by_stages else _run_as_one_program)(arguments, tol, algorithm)


def _run(arguments: Arguments, tol: Array, algorithm: Algorithm) -> tuple[Solution, Refuted | None]:
    problem, is_valid = _build(arguments)
    fit, refuted = algorithm.optimum(problem, tol)
    return _report(arguments, problem, fit, tol, is_valid, algorithm), refuted


_build, _run_as_one_program = jax.jit(Arguments.build), jax.jit(_run, static_argnames="algorithm")


@functools.partial(jax.jit, static_argnames="algorithm")
def _report(
    arguments: Arguments,
    problem: Problem,
    fit: Fit,
    tol: Array,
    is_valid: Array,
    algorithm: Algorithm,
) -> Solution:
    """The solution in the order's shape. It is NaN if the traced arguments were not valid."""
    (x, kind), is_valid = algorithm.with_derivative(problem, fit.x), is_valid & (tol >= 0)
    # This adds zero, unless traced input is bad. Then it makes `x` and its derivative NaN.
    x += checks.spoiled(is_valid, arguments.masked_y()).sum()
    value = accurately(Problem.objective)(problem, x)
    least = problem.loss.least if problem.penalty.is_convex else -jnp.inf
    bound = jnp.maximum(jnp.minimum(fit.bound, value) - rounding(value), least)
    bound, converged = lax.stop_gradient(bound), fit.is_exact | is_within(value, bound, tol)
    # The bound has the derivative of the value, as both follow the optimum.
    bound += value - lax.stop_gradient(value)
    is_valid &= floats.all_finite(x)
    if kind:
        x = refusing(x, [value], f"Only the value of a fit {kind} has a derivative, and not x.")
    x = spread(arguments.order, x)
    return checked_solution(x, value, bound, converged, fit.steps, is_valid)

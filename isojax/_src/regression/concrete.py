"""Runs `program` outside a trace, and compiles no more of it than the data call for."""

import dataclasses
from typing import Any

import numpy as np

from isojax._src.interface import checks
from isojax._src.interface.solution import Solution
from isojax._src.orders.host_padding import SMALL, is_movable, padded
from isojax._src.orders.order import structure_of
from isojax._src.regression.certified import triage
from isojax._src.regression.certified.budget import budget_for, frugal
from isojax._src.regression.problem import Arguments
from isojax._src.regression.program import PROGRAM, Options

# The time of a grid grows with its costs. Past this many it is optimized, and never padded.
_SMALL_GRID = 2**17
# Rounds and cuts do more for each entry. The benchmark's `small_*` rows are at these sizes.
SMALL_SEARCH = {"chain": 1024, "forest": 256, "lattice": 512, "dag": 512}
# On a chain or forest, code that is not optimized loses about 30 ms on this many cells.
_FEW_CELLS = 2**16


def _is_small(arguments: Arguments, options: Options) -> bool:
    """Whether code that is not optimized would lose at most about 30 ms, on ordinary data."""
    size, kind = arguments.y.size, structure_of(arguments.order).kind
    if arguments.smoothness is not None:
        # Even a few points can take thousands of cells each.
        return False
    if options.num_levels is not None:
        return size <= SMALL and options.num_levels * size <= _SMALL_GRID
    return size <= (SMALL_SEARCH[kind] if options.budget or kind == "dag" else SMALL)


def _in_stages(
    arguments: Arguments, tol: Any, options: Options, is_default: bool, size: int
) -> Solution:
    """Compiles each stage, and the whole budget, only if it is needed. `size` is before padding."""
    budget, full, work = options.budget, options._replace(opens=False, rescues=False), 0.0
    is_quick = _is_small(arguments, options) and PROGRAM.starts_quickly(arguments)
    if options.opens:
        opening_only = full._replace(opens=True, refines=False)
        solution, fit = PROGRAM(arguments, tol, None, opening_only, is_quick=is_quick)
        work += float(fit.work)
    if not options.opens or fit.is_cramped:
        first = frugal(budget, arguments, is_quick) if budget and is_default else budget
        solution, fit = PROGRAM(
            arguments, tol, None, full._replace(budget=first), is_quick=is_quick
        )
        work += float(fit.work) if budget else 0
    if is_quick and work > _FEW_CELLS and structure_of(arguments.order).is_forest:
        PROGRAM.note_slow(size, arguments)
    if budget and fit.is_cramped and not solution.converged:
        solution, fit = PROGRAM.optimized(arguments, tol, None, full)
    if budget and arguments.loss.is_reweightable and not solution.converged:
        solution, _ = PROGRAM.optimized(arguments, tol, fit, full._replace(rescues=True))
    if not arguments.loss.is_finite and np.isnan(np.asarray(solution.x)).any():
        raise ValueError("loss is NaN or -inf between the bounds. Pass bounds within its domain.")
    return solution


def solve(
    arguments: Arguments, tol: Any, options: Options, is_default: bool, max_padded: float
) -> Solution:
    """Pads the data to their size class, if it may. `is_default` says that the budget is."""
    y, dtype = arguments.y, checks.working_dtype(arguments.y)
    options = options._replace(opens=options.opens and bool(triage.is_promising(arguments, tol)))
    # Padding would use up a budget that the user set, and would add to the penalty's edges.
    may_pad = (
        is_default
        and arguments.smoothness is None
        and not arguments.bounds[0].ndim
        and is_movable(y, arguments.weights)
    )
    is_search = bool(options.budget or options.num_levels)
    roomy = padded(arguments.order, is_search, max_padded) if may_pad else None
    if roomy is None or (options.num_levels or 0) * roomy.order.shape[0] > _SMALL_GRID:
        return _in_stages(arguments, tol, options, is_default, y.size)
    weights, longer = roomy.weights(arguments.weights, dtype), roomy.pad(y, np.asarray(y).flat[0])
    arguments = arguments._replace(y=longer, order=roomy.order, weights=weights)
    if options.budget:
        options = options._replace(
            budget=budget_for(structure_of(roomy.order), longer.size, False, None)
        )
    solution = _in_stages(arguments, tol, options, True, y.size)
    return dataclasses.replace(solution, x=roomy.cut(solution.x))

"""Why `minimize` ended without a proof of optimality, and what the user can do about it."""

from typing import NamedTuple

import numpy as np
from jax import Array

from isojax._src.interface.notices import warn
from isojax._src.interface.solution import Solution
from isojax._src.numerics.loops import indices
from isojax._src.orders.order import Order, spread, structure_of


class Shortfall(NamedTuple):
    """The possible causes. The first that is true is reported; if none is, the cells ran out."""

    is_not_submodular: Array
    curves_too_much: Array | bool
    is_only_rounding: Array
    is_out_of_steps: Array | bool
    # Two nodes whose mixed second difference is positive, or -1s.
    pair: Array | tuple[int, int] = (-1, -1)


def _entry_of(order: Order, node: int) -> int | tuple[int, ...]:
    """The index of a node's first entry."""
    nodes = np.asarray(spread(order, indices(structure_of(order).size)))
    index = tuple(np.argwhere(nodes == node)[0].tolist())
    return index[0] if len(index) == 1 else index


def warn_of(shortfall: Shortfall, solution: Solution, order: Order, has_own_solver: bool) -> None:
    """Names the cause and the mend, for a concrete solution that did not converge."""
    value, bound = float(solution.value), float(solution.lower_bound)
    gap = f"its gap is {value - bound:.3g}, of {value:.6g}"
    if shortfall.pair[0] >= 0:
        one, other = sorted(_entry_of(order, node) for node in np.asarray(shortfall.pair))  # type: ignore[type-var]
        reason = (
            f"fun is not submodular, so nothing is proven. Near the answer, its mixed second "
            f"difference in entries {one} and {other} is positive"
        )
    elif has_own_solver and not solution.num_steps:
        reason = "the solver's step must keep the result of solvers.update_certificate in its state"
    elif has_own_solver and shortfall.is_not_submodular:
        reason = (
            "a value lies below the solver's bound, so nothing is proven. Either fun is not "
            "submodular, or the solver did not pass oracle.order to submodular.greedy, or the "
            "weights of its mean subgradient do not sum to 1"
        )
    elif shortfall.is_not_submodular:
        reason = (
            "the values seen show that fun is not submodular, so nothing is proven. No mixed "
            "second derivative may be positive. submodular.find_violation looks for an example"
        )
    elif shortfall.curves_too_much:
        reason = (
            "fun curves more than max_curvature allows, so nothing is proven. Raise max_curvature, "
            "or leave it out if fun has a convex kink"
        )
    elif shortfall.is_only_rounding:
        mend = "Narrow the bounds, rescale the steepest terms of fun, or raise tol"
        if solution.value.dtype != "float64":
            mend += ', or use float64 with jax.config.update("jax_enable_x64", True)'
        reason = f"{gap}, as the rounding of fun in {solution.value.dtype} hides the rest. {mend}"
    elif shortfall.is_out_of_steps:
        reason = f"{gap}, and it ran out of steps. Raise max_steps or tol"
    else:
        reason = f"{gap}, and it ran out of cells. Raise max_cells or tol, or lower max_curvature"
    warn(f"The result of minimize is not certified optimal: {reason}.", RuntimeWarning)

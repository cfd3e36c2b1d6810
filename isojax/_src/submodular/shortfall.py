"""Why `minimize` ended without a proof of optimality, and what the user can do about it."""

from typing import NamedTuple

from jax import Array

from isojax._src.interface.notices import warn
from isojax._src.interface.solution import Solution


class Shortfall(NamedTuple):
    """The possible causes. The first that is true is reported; if none is, the cells ran out."""

    is_not_submodular: Array
    curves_too_much: Array | bool
    is_only_rounding: Array
    is_out_of_steps: Array | bool


def warn_of(shortfall: Shortfall, solution: Solution, has_own_solver: bool) -> None:
    """Names the cause and the mend, for a concrete solution that did not converge."""
    value, bound = float(solution.value), float(solution.lower_bound)
    gap = f"its gap is {value - bound:.3g}, of {value:.6g}"
    if has_own_solver and not solution.num_steps:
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

"""The least value in a cell, from a Taylor expansion: the paper's sections 5 and 5.1.

Section 5 cuts each axis into k intervals A₀, A₁, …. In equation (6), H̃(z) is the least value of H
over the ordered points of the cell Π A_zᵢ, and it is submodular by Proposition 2. Section 5.1
approximates it by Ĥ(z), the least value of the expansion of H about the cell's centre.

What the paper calls the order q is the `degree` q - 1 here. `least_in_cell`, at the end, is Ĥ.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from isojax._src.core.kernels.descent import descend
from isojax._src.core.numerics.loops import indices
from isojax._src.core.numerics.transforms import differentiation_for, full_precision, varying_like
from isojax._src.core.orders.order import Graph
from isojax._src.paper import relaxation, unit_box
from isojax._src.paper.divide_and_conquer import Labels, Vector
from isojax._src.paper.host_relaxation import Quadratic

Scalar = Float[Array, ""]
_Function = Callable[[Vector], Scalar]
# An expansion less its constant term, which gives its value and its gradient at a point.
_Model = Callable[[Vector], tuple[Scalar, Vector]]
# An expansion in a small cell is nearly linear or quadratic, so few steps bring it to rounding.
_LOCAL_STEPS = 30


class Minimum(NamedTuple):
    """The least value that was found, and the point that has it."""

    value: Scalar
    point: Vector


def _polynomial(fun: _Function, centre: Vector, degree: int) -> _Function:
    """The Taylor polynomial about `centre`, less its constant term.

    It differentiates along the line to each point, so it never forms a tensor of derivatives.
    """

    def polynomial(point: Vector) -> Scalar:
        def derivatives(t: Scalar, highest: int) -> list[Scalar]:
            """The function at a fraction t of the way to the point, and its derivatives in t."""
            if not highest:
                return [fun(centre + t * (point - centre))]
            lower = functools.partial(derivatives, highest=highest - 1)
            values, slopes = jax.jvp(lower, (t,), (jnp.ones_like(t),))
            return [*values, slopes[-1]]

        at_centre = derivatives(jnp.zeros((), centre.dtype), degree)
        terms = [at_centre[r] / math.factorial(r) for r in range(1, degree + 1)]
        return jnp.stack(terms).sum()

    return polynomial


def _model(fun: _Function, gradient_of: Callable, centre: Vector, degree: int) -> _Model:
    """The expansion of degree 2 or more. That of degree 2 needs only products with the Hessian."""
    if degree > 2:
        polynomial = _polynomial(fun, centre, degree)
        return lambda point: (polynomial(point), gradient_of(polynomial)(point))
    gradient, times_hessian = jax.linearize(gradient_of(fun), centre)

    def quadratic(point: Vector) -> tuple[Scalar, Vector]:
        change = times_hessian(point - centre)
        return (gradient + change / 2) @ (point - centre), gradient + change

    return quadratic


def _as_quadratic(
    gradient_at: Callable[[Vector], Vector], centre: Vector, graph: Graph
) -> Quadratic[Array]:
    """The expansion of degree 2 as the xᵀAx / 2 + cᵀx of section 5.2, up to a constant."""
    hessian = jax.jacfwd(gradient_at)(centre)
    rows, columns = map(jnp.asarray, np.indices(hessian.shape, np.int32).reshape(2, -1))
    linear = gradient_at(centre) - hessian @ centre
    return Quadratic(rows, columns, hessian.ravel(), linear, *graph.edges())


def _least_on_unit_box(
    fun: _Function, graph: Graph, group: Labels, centre: Vector, degree: int, cell_solver: str
) -> Minimum:
    """Minimizes the expansion of `fun` about the centre of the unit box."""
    # Under `shard_map`, the gradient at a point that all devices share would be summed over them.
    centre = varying_like(centre, fun(centre))
    gradient_of = differentiation_for(fun, centre) or jax.grad
    if degree == 1:
        gradient = gradient_of(fun)(centre)
        corner = unit_box.best_corner(graph, jnp.nan_to_num(gradient), group)
        return Minimum(fun(centre) + gradient @ (corner - centre), corner)

    model = _model(fun, gradient_of, centre, degree)
    if cell_solver == "sdp":
        problem = _as_quadratic(gradient_of(fun), centre, graph)
        point = relaxation.relax_and_round(problem, graph, group, full=False).point
    else:
        # The paper suggests its own section 4.2 for this polynomial, which is slow. A local descent
        # is far faster, but has no guarantee.
        project = functools.partial(unit_box.project, graph, group=group)
        point = descend(model, project, centre, _LOCAL_STEPS)
    change, _gradient = model(point)
    return Minimum(fun(centre) + change, point)


@full_precision()
def least_in_cell(
    fun: _Function,
    graph: Graph,
    walls: Float[Array, "n k+1"],
    levels: Int[Array, " n"],
    degree: int,
    cell_solver: str,
) -> Minimum:
    """Ĥ(z) and its minimizer, for a function with one variable for each node.

    Args:
      fun: The function H.
      graph: The order.
      walls: For each variable, the ends of its k intervals.
      levels: The cell z, which must respect the order.
      degree: The degree of the expansion, at least 1.
      cell_solver: `"sdp"` for the relaxation of section 5.2, or `"local"`.
    """
    variables = indices(graph.size)
    left, right = walls[variables, levels], walls[variables, levels + 1]

    def from_unit_box(point: Vector) -> Vector:
        return left + point * (right - left)

    def on_unit_box(point: Vector) -> Scalar:
        return fun(from_unit_box(point))

    group, centre = unit_box.groups_of(levels), jnp.full_like(left, 0.5)
    value, point = _least_on_unit_box(on_unit_box, graph, group, centre, degree, cell_solver)
    return Minimum(value, jnp.clip(from_unit_box(point), left, right))

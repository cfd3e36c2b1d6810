"""Probability measures, and the extension of a function to them: the paper's sections 2 and 3.

The cumulative functions and the extension are those of the paper's section 2 and equation (3). The
order among measures is the stochastic dominance of section 3. By Proposition 1, minimizing the
extension over ordered measures solves the isotonic problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from isojax._src.core.interface import checks
from isojax._src.core.interface.callables import scalar_result
from isojax._src.core.numerics.loops import indices
from isojax._src.paper.extension import greedy_path


class Measure(NamedTuple):
    """Atoms of shape (m,), in any sequence, and their masses, which are scaled to a sum of 1.

    For several variables, both have one row for each.
    """

    atoms: Float[Array, "*n m"]
    masses: Float[Array, "*n m"]


def _checked(measure: Measure, shape: str) -> Measure:
    """Checks one measure, of shape "(m,)", or one for each variable, of shape "(n, m)"."""
    atoms, masses = (checks.finite_array(*pair) for pair in measure._asdict().items())
    if atoms.ndim != (1 if shape == "(m,)" else 2) or not atoms.size or masses.shape != atoms.shape:
        shapes = f"{atoms.shape} and {masses.shape}"
        raise ValueError(f"atoms and masses must share a shape {shape}, not {shapes}.")
    demand = "non-negative, and not all zero for a variable"
    checks.require("masses", masses, lambda m: (m >= 0) & m.any(axis=-1, keepdims=True), demand)
    return Measure(jnp.asarray(atoms), jnp.asarray(masses))


def _tails(measure: Measure) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The sorted atoms, and the mass at or above each; NaN masses if traced values are bad."""
    atoms, masses = _checked(measure, "(m,)")
    sorter = jnp.argsort(atoms)
    tails = jnp.cumsum(masses[sorter][::-1])[::-1]
    scaled = tails / tails[0]
    # A division can miss 1 by rounding. The whole mass is made exact, and keeps its derivative.
    scaled = jnp.where(tails == tails[0], 1 + (scaled - lax.stop_gradient(scaled)), scaled)
    valid = (masses >= 0).all() & jnp.isfinite(atoms).all()
    return atoms[sorter], jnp.where(valid, scaled, jnp.nan)


def _search(ordered: Array, values: Array, side: str) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.searchsorted(ordered, values, side=side)


def _rows(measure: Measure) -> Measure:
    atoms, masses = _checked(measure, "(n, m)")
    return Measure(atoms, masses.astype(atoms.dtype))


def dirac(x: Float[ArrayLike, ""]) -> Measure:
    """All the mass at the scalar `x`.

    >>> print(dirac(0.5).atoms)
    [0.5]
    """
    atoms = jnp.asarray(checks.scalar("x", x))[None]
    return Measure(atoms, jnp.ones_like(atoms))


def reversed_cdf(measure: Measure, x: Float[ArrayLike, "*points"]) -> Float[Array, "*points"]:
    """`F(x)`, the mass at or above each `x`. It is non-increasing and left-continuous.

    At the levels of a grid above the lowest, it gives a row of the matrices in `isojax.cone`.

    >>> coin = Measure(atoms=jnp.array([0.25, 0.75]), masses=jnp.array([0.5, 0.5]))
    >>> print(reversed_cdf(coin, [0.25, 0.5, 1.0]))
    [1.  0.5 0. ]
    """
    atoms, tails = _tails(measure)
    x = jnp.asarray(checks.real_array("x", x))
    mass = jnp.append(tails, 0 * tails[0])[_search(atoms, x, "left")]
    return jnp.where(jnp.isnan(x), jnp.nan, mass)


def inverse_reversed_cdf(
    measure: Measure, t: Float[ArrayLike, "*points"], *, high: Float[ArrayLike, ""] = 1.0
) -> Float[Array, "*points"]:
    """`sup {x : F(x) >= t}` for each `t` in [0, 1]. At 0 it is `high`, the interval's upper end.

    >>> coin = Measure(atoms=jnp.array([0.25, 0.75]), masses=jnp.array([0.5, 0.5]))
    >>> print(inverse_reversed_cdf(coin, [0.5, 1.0]))
    [0.75 0.25]
    """
    atoms, tails = _tails(measure)
    t = checks.real_array("t", t)
    checks.require("t", t, lambda t: (t >= 0) & (t <= 1), "between 0 and 1")
    x = jnp.where(t > 0, atoms[_search(-tails, -jnp.asarray(t), "right") - 1], high)
    return jnp.where((t >= 0) & (t <= 1) & ~jnp.isnan(tails[0]), x, jnp.nan)


def dominates(first: Measure, second: Measure) -> Bool[Array, ""]:
    """First-order stochastic dominance: whether `F_first >= F_second` everywhere, to rounding.

    >>> coin = Measure(atoms=jnp.array([0.25, 0.75]), masses=jnp.array([0.5, 0.5]))
    >>> print(dominates(dirac(0.75), coin), dominates(dirac(0.5), coin))
    True False
    """
    atoms, tails = _tails(second)
    return (reversed_cdf(first, atoms) >= tails * (1 - 16 * jnp.finfo(tails.dtype).eps)).all()


def extension(
    fun: Callable[[Float[Array, " n"]], Float[Array, ""]], measure: Measure
) -> Float[Array, ""]:
    """The h(μ) of the paper's equation (3): the mean of `fun` over one uniform threshold.

    It is exact, from a sort and `n (m - 1) + 1` values of `fun`. It works under `jit` and `vmap`.
    It has derivatives in the atoms, the masses and what `fun` closes over; where it has a kink in
    the masses, a subgradient.

    Args:
      fun: A scalar function of shape (n,).
      measure: Atoms and masses of shape (n, m), with one measure in each row.

    >>> coins = Measure(atoms=jnp.array([[0.0, 1], [0, 1]]), masses=jnp.array([[1.0, 1], [3, 1]]))
    >>> print(extension(jnp.prod, coins))
    0.25
    """
    atoms, tails = jax.vmap(_tails)(_rows(measure))
    scalar_result("fun", fun, jax.ShapeDtypeStruct(atoms.shape[:1], atoms.dtype))
    # A last atom of no mass gives the pass a step to take, even if there is only one.
    atoms = jnp.pad(atoms, ((0, 0), (0, 1)), "edge")
    survival = jnp.pad(tails[:, 1:], ((0, 0), (0, 1)))
    nodes = indices(len(atoms))
    path = greedy_path(lambda z: jnp.asarray(fun(atoms[nodes, z]), atoms.dtype), survival)
    # As t falls from 1 to 0, the point (F⁻¹(t), …) follows the greedy path. It stays at each point
    # from one threshold to the next, so the integral is a weighted sum.
    thresholds = jnp.zeros(survival.size, atoms.dtype).at[path.position].set(survival)
    lengths = -jnp.diff(thresholds, prepend=1.0, append=0.0)
    # A point that no threshold reaches counts for nothing, even if `fun` is undefined there.
    values = jnp.where((lengths > 0) | jnp.isfinite(path.values), path.values, 0)
    # The last factor is 1, or NaN if a traced measure is not valid.
    return (lengths * values).sum() * tails[:, 0].prod()


def to_survival(measure: Measure, levels: Float[ArrayLike, " k"]) -> Float[Array, "n k-1"]:
    """The solvers' matrix for measures of shape (n, m): the mass at or above each of `levels[1:]`.

    >>> print(to_survival(Measure([[0.0, 1.0]], [[3.0, 1.0]]), [0.0, 0.5, 1.0]))
    [[0.25 0.25]]
    """
    return jax.vmap(reversed_cdf, (0, None))(_rows(measure), _levels(levels)[1:])


def from_survival(survival: Float[ArrayLike, "n k-1"], levels: Float[ArrayLike, " k"]) -> Measure:
    """The measures on these k levels, from a matrix of shape (n, k - 1) as a solver has it.

    >>> print(from_survival([[0.25, 0.25]], [0.0, 0.5, 1.0]).masses)
    [[0.75 0.   0.25]]
    """
    matrix, atoms = checks.finite_array("survival", survival), _levels(levels)
    if matrix.ndim != 2 or matrix.shape[1] != len(atoms) - 1:
        raise ValueError(f"survival must have shape (n, {len(atoms) - 1}), not {matrix.shape}.")
    demand = "in [0, 1], and fall along each row"
    checks.require("survival", matrix, lambda m: (m >= 0) & (np.diff(m, prepend=1) <= 0), demand)
    padded = jnp.pad(matrix, ((0, 0), (1, 1)), constant_values=(1, 0))
    masses = padded[:, :-1] - padded[:, 1:]
    return Measure(jnp.broadcast_to(atoms, masses.shape), masses)


def _levels(levels: Float[ArrayLike, " k"]) -> Float[Array, " k"]:
    values = checks.finite_array("levels", levels)
    if values.ndim != 1 or not values.size:
        raise ValueError(f"levels must have shape (k,), not {values.shape}.")
    checks.require("levels", values, lambda v: np.diff(v, prepend=-np.inf) > 0, "increasing")
    return jnp.asarray(values)

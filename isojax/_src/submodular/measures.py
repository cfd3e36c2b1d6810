"""Probability measures on an interval, and their order. Use `vmap` for several at once.

>>> coin = Measure(atoms=jnp.array([0.25, 0.75]), masses=jnp.array([0.5, 0.5]))
>>> print(reversed_cdf(coin, 0.5), inverse_reversed_cdf(coin, 0.5), dominates(dirac(0.75), coin))
0.5 0.75 True
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from isojax._src.interface import checks


class Measure(NamedTuple):
    """Atoms of shape (m,), in any sequence, and their masses, which are scaled to a sum of 1."""

    atoms: Array
    masses: Array


def _tails(measure: Measure) -> tuple[Array, Array]:
    """The sorted atoms, and the mass at or above each; NaN masses if traced values are bad."""
    atoms = checks.finite_array("atoms", measure.atoms)
    masses = checks.finite_array("masses", measure.masses)
    if atoms.ndim != 1 or not atoms.size or masses.shape != atoms.shape:
        raise ValueError(
            f"atoms and masses must share a shape (m,), not {atoms.shape} and {masses.shape}."
        )
    checks.require("masses", masses, lambda m: (m >= 0) & m.any(), "non-negative, and not all zero")
    sorter = jnp.argsort(atoms)
    tails = jnp.cumsum(jnp.asarray(masses)[sorter][::-1])[::-1]
    valid = (masses >= 0).all() & jnp.isfinite(atoms).all()
    return jnp.asarray(atoms)[sorter], jnp.where(
        valid, jnp.where(tails == tails[0], 1, tails / tails[0]), jnp.nan
    )


def dirac(x: ArrayLike) -> Measure:
    """All the mass at the scalar `x`."""
    atoms = jnp.asarray(checks.scalar("x", x))[None]
    return Measure(atoms, jnp.ones_like(atoms))


def reversed_cdf(measure: Measure, x: ArrayLike) -> Array:
    """`F(x)`, the mass at or above each `x`. It is non-increasing and left-continuous.

    At the levels of a grid above the lowest, it gives a row of the matrices in `isojax.cone`.
    """
    atoms, tails = _tails(measure)
    x = jnp.asarray(checks.real_array("x", x))
    return jnp.where(jnp.isnan(x), x, jnp.append(tails, 0 * tails[0])[jnp.searchsorted(atoms, x)])


def inverse_reversed_cdf(measure: Measure, t: ArrayLike, *, high: ArrayLike = 1.0) -> Array:
    """`sup {x : F(x) >= t}` for each `t` in [0, 1]. At 0 it is `high`, the interval's upper end."""
    atoms, tails = _tails(measure)
    t = checks.real_array("t", t)
    checks.require("t", t, lambda t: (t >= 0) & (t <= 1), "between 0 and 1")
    x = jnp.where(t > 0, atoms[jnp.searchsorted(-tails, -jnp.asarray(t), side="right") - 1], high)
    return jnp.where((t >= 0) & (t <= tails[0]), x, jnp.nan)


def dominates(first: Measure, second: Measure) -> Array:
    """First-order stochastic dominance: whether `F_first >= F_second` everywhere, to rounding."""
    atoms, tails = _tails(second)
    return (reversed_cdf(first, atoms) >= tails * (1 - 16 * jnp.finfo(tails.dtype).eps)).all()

"""How many levels k and steps t suffice for an error ε: the paper's sections 4.2, 4.3 and 5.1."""

import math
from typing import NamedTuple

from isojax._src.core.interface import checks


class Guarantee(NamedTuple):
    """A number of levels, and of steps of the subgradient method."""

    num_levels: int
    num_steps: int


def guarantee(
    n: int,
    accuracy: float,
    lipschitz: float,
    *,
    higher_bound: float | None = None,
    taylor_degree: int | None = None,
) -> Guarantee:
    """The k and t with which the paper promises an error of at most `accuracy` on [0, 1]ⁿ.

    They are for the worst case, and far more than most problems need. From degree 1 on they rest
    on the paper's appendix B. Its proof bounds a sum of n k errors by two of them, as if the sum
    telescoped, and it is not known whether the claim holds.

    Args:
      n: The number of variables.
      accuracy: The paper's ε.
      lipschitz: L₁, a bound on the first partial derivatives. Alone, it gives section 4.2.
      higher_bound: A bound on the second partial derivatives, L₂², which gives section 4.3. With a
        Taylor degree q - 1 it bounds those of order q, and gives section 5.1.
      taylor_degree: The degree of the oracle's expansion, if it has one.

    >>> guarantee(10, 0.01, 0.1), guarantee(10, 0.01, 0.1, higher_bound=0.25)
    (Guarantee(num_levels=200, num_steps=40000), Guarantee(num_levels=50, num_steps=40000))
    """
    n = checks.integer("n", n, 1)
    accuracy = checks.parameter("accuracy", accuracy)
    lipschitz = checks.parameter("lipschitz", lipschitz)

    # Section 4.2: the error is n L₁ / k + n L₁ / √t, and each term may be half of ε.
    ratio = n * lipschitz / accuracy
    levels = 2 * ratio
    steps = 4 * ratio**2
    if higher_bound is not None:
        # Section 4.3: the first term falls to n² L₂² / 2k².
        higher_bound = checks.parameter("higher_bound", higher_bound)
        levels = n * math.sqrt(higher_bound / accuracy)
    if taylor_degree is not None:
        # Section 5.1: the oracle errs by (n L_q / 2k)^q / q!, where q is the degree plus 1.
        order = checks.integer("taylor_degree", taylor_degree, 0) + 1
        if higher_bound is None:
            raise ValueError(f"higher_bound must bound the derivatives of order {order}.")
        levels = n / 2 * (2 * higher_bound / math.factorial(order) / accuracy) ** (1 / order)
        # That section also assumes that t is at least 16 n² k².
        steps = 16 * max(ratio, n * math.ceil(levels)) ** 2
    return Guarantee(num_levels=max(_rounded_up(levels), 2), num_steps=_rounded_up(steps))


def _rounded_up(number: float) -> int:
    """Rounding errors must not push a whole number up to the next."""
    return math.ceil(number * (1 - 1e-12))

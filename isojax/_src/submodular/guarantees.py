"""The choices of k and t for a wanted accuracy, from the paper's sections 4.2, 4.3 and 5.1."""

import math
from typing import NamedTuple

from isojax._src.interface import checks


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
    on the paper's appendix B, whose proof has a gap.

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
    ratio = n * checks.parameter("lipschitz", lipschitz) / accuracy
    levels, steps = 2 * ratio, 4 * ratio**2
    if higher_bound is not None:
        higher_bound = checks.parameter("higher_bound", higher_bound)
        levels = n * math.sqrt(higher_bound / accuracy)
    if taylor_degree is not None:
        order = checks.integer("taylor_degree", taylor_degree, 0) + 1
        if higher_bound is None:
            raise ValueError(
                f"higher_bound must bound the derivatives of order {order}, not be None."
            )
        levels = n / 2 * (2 * higher_bound / math.factorial(order) / accuracy) ** (1 / order)
        steps = 16 * max(ratio, n * math.ceil(levels)) ** 2
    # Rounding must not push a whole number up to the next.
    return Guarantee(max(math.ceil(levels * (1 - 1e-12)), 2), math.ceil(steps * (1 - 1e-12)))

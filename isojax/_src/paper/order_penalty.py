"""The order as a submodular penalty: the end of the paper's section 3."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from isojax._src.core.interface import checks
from isojax._src.core.orders.order import Order, constraints_of, of_first_entries, spread


def order_penalty(x: Float[ArrayLike, "*shape"], order: Order) -> Float[Array, ""]:
    """`sum (x[j] - x[i])₊` over the constraints `x[i] >= x[j]`; a tie is a constraint each way.

    It is the submodular penalty of the paper's section 3. Added to H with a weight above n times
    H's largest partial derivative, it makes the unconstrained minimum the constrained one.

    >>> from isojax import orders
    >>> print(order_penalty([1.0, 4.0, 2.0], orders.chain(3)))
    2.0
    """
    values = jnp.asarray(checks.finite_array("x", x))
    order = checks.order_for("x", values.shape, order)
    # The first entry of each node stands for the node, and entries tied to it pay for leaving it.
    by_node = of_first_entries(order, values)
    of_ties = jnp.abs(values - spread(order, by_node)).sum()
    upper, lower = constraints_of(order).edges()
    violations = jnp.maximum(by_node[lower] - by_node[upper], 0)
    return violations.sum() + of_ties

"""Partial orders. Build one once, on the host, then pass it to or close over it in `jit`."""

from isojax._src.core.orders.builders import (
    Order,
    chain,
    edges,
    from_edges,
    from_points,
    graph,
    grid,
    unordered,
)

__all__ = ["Order", "chain", "edges", "from_edges", "from_points", "graph", "grid", "unordered"]

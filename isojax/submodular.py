"""The convex extension of a submodular function, and tools to build and check such functions."""

from isojax._src.submodular.extension import (
    Greedy,
    Violation,
    extension,
    find_violation,
    greedy,
    order_penalty,
)

__all__ = ["Greedy", "Violation", "extension", "find_violation", "greedy", "order_penalty"]

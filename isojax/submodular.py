"""The convex extension of a submodular function, and tools to build and check such functions."""

from isojax._src.submodular.extension import Greedy, extension, greedy, order_penalty
from isojax._src.submodular.violations import Violation, find_violation

__all__ = ["Greedy", "Violation", "extension", "find_violation", "greedy", "order_penalty"]

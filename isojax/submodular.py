"""The convex extension of a submodular function, and tools to build and check such functions."""

from isojax._src.engine.submodular.violations import Violation, find_violation
from isojax._src.paper.extension import Greedy, extension, greedy
from isojax._src.paper.order_penalty import order_penalty

__all__ = ["Greedy", "Violation", "extension", "find_violation", "greedy", "order_penalty"]

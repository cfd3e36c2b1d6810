"""The private names under which the first release pickled losses and results."""

import sys
import types

from isojax._src.interface import callables, solution
from isojax._src.losses import convex, custom, robust
from isojax._src.submodular import certificate

_MODULES = {
    "_certificate": [certificate],
    "_inputs": [callables],
    "_losses": [convex, custom, robust],
    "_solution": [solution],
}


def register() -> None:
    for name, sources in _MODULES.items():
        module = sys.modules[f"isojax.{name}"] = types.ModuleType(f"isojax.{name}")
        for source in sources:
            vars(module).update({k: v for k, v in vars(source).items() if isinstance(v, type)})

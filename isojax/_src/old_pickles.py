"""The private module names under which release 0.1.0 pickled losses and results."""

import sys

from isojax._src.interface import checks, solution
from isojax._src.losses import base
from isojax._src.submodular import certificate

MODULES = {"_certificate": certificate, "_inputs": checks, "_losses": base, "_solution": solution}


def register() -> None:
    sys.modules.update({f"isojax.{name}": module for name, module in MODULES.items()})

"""The two submodular solvers, each a pure `init` and `step`, and the loop that drives them."""

from isojax._src.submodular.guarantees import Guarantee, guarantee
from isojax._src.submodular.solvers import (
    Certificate,
    Solver,
    frank_wolfe,
    is_converged,
    run,
    subgradient,
)

__all__ = [
    "Certificate",
    "Guarantee",
    "Solver",
    "frank_wolfe",
    "guarantee",
    "is_converged",
    "run",
    "subgradient",
]

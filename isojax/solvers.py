"""The two submodular solvers, the loop that drives them, and what you need to write your own."""

from isojax._src.engine.submodular.certificate import start_certificate, update_certificate
from isojax._src.engine.submodular.solvers import (
    Certificate,
    Solver,
    frank_wolfe,
    is_converged,
    run,
    subgradient,
)
from isojax._src.paper.guarantees import Guarantee, guarantee

__all__ = [
    "Certificate",
    "Guarantee",
    "Solver",
    "frank_wolfe",
    "guarantee",
    "is_converged",
    "run",
    "start_certificate",
    "subgradient",
    "update_certificate",
]

"""The two submodular solvers, the loop that drives them, and what you need to write your own."""

from isojax._src.engine.submodular.certificate import start_certificate, update_certificate
from isojax._src.engine.submodular.solvers import (
    Certificate,
    Guarantee,
    Solver,
    frank_wolfe,
    guarantee,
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
    "start_certificate",
    "subgradient",
    "update_certificate",
]

"""Isotonic regression with robust losses, solved globally and certified, in JAX."""

import importlib
import sys
from types import ModuleType

from isojax import (
    cone,
    local,
    losses,
    measures,
    oracles,
    orders,
    penalties,
    separable,
    solvers,
    stored,
    submodular,
)
from isojax._src import stored_formats
from isojax._src.core.interface.solution import Solution
from isojax._src.engine.curves.curve import Curve
from isojax._src.engine.curves.fit_curve import fit_curve
from isojax._src.engine.curves.host_band import confidence_band
from isojax._src.engine.projection.keep_ordered import keep_ordered
from isojax._src.engine.projection.project import project
from isojax._src.engine.regression.isotonic_regression import isotonic_regression
from isojax._src.engine.regression.unimodal import unimodal_regression
from isojax._src.engine.submodular.minimize import minimize
from isojax._src.paper.relaxation import minimize_quadratic

__all__ = [
    "Curve",
    "Solution",
    "cone",
    "confidence_band",
    "fit_curve",
    "isotonic_regression",
    "keep_ordered",
    "local",
    "losses",
    "measures",
    "minimize",
    "minimize_quadratic",
    "oracles",
    "orders",
    "penalties",
    "project",
    "separable",
    "solvers",
    "submodular",
    "unimodal_regression",
]

for _offered in (sys.modules[__name__], stored, *map(globals().get, __all__)):
    if isinstance(_offered, ModuleType):
        stored_formats.name_publicly(_offered)
stored_formats.register_old_modules(cone, measures, orders, solvers, stored, submodular)
stored_formats.register_exports()


def __getattr__(name: str) -> ModuleType:
    # scikit-learn is optional, so its adapter is imported on first use.
    if name == "sklearn":
        return importlib.import_module("isojax.sklearn")
    raise AttributeError(f"module 'isojax' has no attribute {name!r}")

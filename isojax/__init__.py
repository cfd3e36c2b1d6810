"""Isotonic regression with robust losses, solved globally and certified, in JAX."""

import importlib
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
    submodular,
)
from isojax._src import stored_formats
from isojax._src.adapters.keep_ordered import keep_ordered
from isojax._src.curves.curve import Curve
from isojax._src.curves.fit_curve import fit_curve
from isojax._src.curves.host_band import confidence_band
from isojax._src.interface.solution import Solution
from isojax._src.projection.project import project
from isojax._src.regression.isotonic_regression import isotonic_regression
from isojax._src.regression.unimodal import unimodal_regression
from isojax._src.submodular.minimize import minimize
from isojax._src.submodular.quadratic import minimize_quadratic

stored_formats.register_old_modules()
stored_formats.register_exports()
# Pickles name these classes by their public paths.
Curve.__module__ = Solution.__module__ = __name__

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


def __getattr__(name: str) -> ModuleType:
    # scikit-learn is optional, so its adapter is imported on first use.
    if name == "sklearn":
        return importlib.import_module("isojax.sklearn")
    raise AttributeError(f"module 'isojax' has no attribute {name!r}")

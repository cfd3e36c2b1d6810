"""Keeps what users have stored readable: pickles that name old modules, and exported functions.

All the names here are part of a stored format, so they must never change.
"""

import json
import sys
import types

import jax

from isojax._src.core.interface.solution import Solution
from isojax._src.core.orders.order import Graph, Order
from isojax._src.engine.curves.blend import Blend
from isojax._src.engine.curves.curve import Curve, Surface
from isojax._src.engine.losses.base import BUILDERS
from isojax._src.engine.penalties.convex import absolute, hinge, quadratic
from isojax._src.engine.submodular.certificate import Certificate
from isojax._src.engine.submodular.violations import Violation
from isojax._src.paper.dykstra import DykstraResult, DykstraState
from isojax._src.paper.extension import Greedy
from isojax._src.paper.measures import Measure

# The private modules that the pickles of releases up to 12c742d name, each with the classes that
# have been renamed since. Later pickles name only public modules, so this table does not grow.
_OLD_MODULES: dict[str, dict[str, str]] = {
    "_certificate": {},
    "_inputs": {"_ByIdentity": "ByIdentity"},
    "_losses": {"Custom": "CustomLoss"},
    "_solution": {},
    "_src.curves.blend": {},
    "_src.curves.curve": {},
    "_src.interface.callables": {"_ByIdentity": "ByIdentity"},
    "_src.losses.convex": {},
    "_src.losses.custom": {"Custom": "CustomLoss"},
    "_src.losses.deviances": {},
    "_src.losses.robust": {},
    "_src.orders.order": {},
    "_src.penalties.convex": {"Absolute": "AbsolutePenalty", "Quadratic": "QuadraticPenalty"},
    "_src.penalties.custom": {"Custom": "CustomPenalty"},
    "_src.projection.cone": {},
    "_src.projection.dykstra": {},
    "_src.submodular.certificate": {},
    "_src.submodular.extension": {},
    "_src.submodular.guarantees": {},
    "_src.submodular.measures": {},
    "_src.submodular.solvers": {},
    "_src.submodular.violations": {},
}


def name_publicly(module: types.ModuleType) -> None:
    """Makes pickles name the classes and functions that a public module offers by that module."""
    for name in module.__all__:
        offered = getattr(module, name)
        if getattr(offered, "__qualname__", None) == name:
            offered.__module__ = module.__name__


def register_old_modules(*public: types.ModuleType) -> None:
    """Puts a stand-in for each old module, which offers all that these public ones do."""
    offered = {name: getattr(module, name) for module in public for name in module.__all__}
    offered["Solution"] = Solution
    for path, renamed in _OLD_MODULES.items():
        # Python imports a module's package before the module.
        for name in (f"isojax.{path}".rpartition(".")[0], f"isojax.{path}"):
            module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update(offered | {old: offered[new] for old, new in renamed.items()})


def _as_tuples(value: object) -> object:
    """Undoes JSON's lists, as the static fields of a pytree are tuples."""
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def register_exports() -> None:
    for record in (Certificate, DykstraResult, DykstraState, Greedy, Measure, Violation):
        name = f"isojax.{record.__name__}"
        jax.export.register_namedtuple_serialization(record, serialized_name=name)
    for node in (Blend, Curve, Graph, Order, Solution, Surface):
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"isojax.{node.__name__}",
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda data: _as_tuples(json.loads(data)),
        )
    builders = {f"losses.{name}": build for name, build in BUILDERS.items()}
    builders |= {f"penalties.{build.__name__}": build for build in (absolute, hinge, quadratic)}
    for name, build in builders.items():
        # All that is static in a built-in loss or penalty is its class.
        kind = type(build(*[0.5] * build.__code__.co_argcount))
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"isojax.{name}",
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _, kind=kind: (kind,),  # type: ignore[misc]
        )

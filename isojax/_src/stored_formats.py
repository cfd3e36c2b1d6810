"""Keeps what users have stored readable: pickles that name old modules, and exported functions.

All the names here are part of a stored format, so they must never change.
"""

import importlib
import json
import sys
import types
from typing import Any

import jax

from isojax._src.curves.blend import Blend
from isojax._src.curves.curve import Curve, Surface
from isojax._src.interface.solution import Solution
from isojax._src.losses.base import BUILDERS
from isojax._src.orders.order import Graph, Order
from isojax._src.penalties.convex import absolute, hinge, quadratic
from isojax._src.projection.cone import DykstraResult, DykstraState
from isojax._src.submodular.certificate import Certificate
from isojax._src.submodular.extension import Greedy
from isojax._src.submodular.measures import Measure
from isojax._src.submodular.violations import Violation

# Each module that a release's pickles may name, and the modules that now hold its classes.
_MOVED = {
    "_certificate": ["submodular.certificate"],
    "_inputs": ["interface.callables"],
    "_losses": ["losses.convex", "losses.custom", "losses.robust"],
    "_solution": ["interface.solution"],
    "_src.losses.deviances": ["losses.convex"],
    "_src.projection.dykstra": ["projection.cone"],
    "_src.submodular.guarantees": ["submodular.solvers"],
}


def register_old_modules() -> None:
    for name, sources in _MOVED.items():
        module = sys.modules[f"isojax.{name}"] = types.ModuleType(f"isojax.{name}")
        for source in sources:
            found = vars(importlib.import_module(f"isojax._src.{source}"))
            vars(module).update({k: v for k, v in found.items() if isinstance(v, type)})
    vars(sys.modules[Greedy.__module__])["Violation"] = Violation


def _as_tuples(value: Any) -> Any:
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

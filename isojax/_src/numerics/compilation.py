"""Compiles a call on concrete arguments no better than its work repays."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

# They cut compilation to about a third, and make small problems a few times slower.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}


# By then a small problem has lost about the time that optimizing takes.
_QUICK_CALLS = 128
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


@functools.cache
def _known_options() -> dict[str, Any]:
    """Those that this XLA takes. It is free to drop any."""

    def are_known(*names: str) -> bool:
        try:
            jax.jit(lambda: None).lower().compile({name: _QUICK_OPTIONS[name] for name in names})
        except Exception:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    names = _QUICK_OPTIONS if are_known(*_QUICK_OPTIONS) else filter(are_known, _QUICK_OPTIONS)
    return {name: _QUICK_OPTIONS[name] for name in names}


def is_tracing(*trees: Any) -> bool:
    """Whether a call on these would be traced, as it is even on constants inside `jit`."""
    leaves = jax.tree.leaves(trees)
    if get_opaque_trace_state() != _NO_TRACE:
        # Inside `jit` this is staged out, and under a bare `vmap` or `grad` it is not.
        leaves.append(jax.device_put(np.zeros(())))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _kind(args: Any) -> int:
    leaves, structure = jax.tree.flatten(args)
    return hash((structure, *(getattr(leaf, "shape", None) for leaf in leaves)))


class Program:
    """A function under `jax.jit`, with these arguments static."""

    def __init__(self, function: Callable[..., Any], *static: str):
        self._jit = functools.partial(jax.jit, function, static_argnames=static)
        self._calls: collections.Counter[int] = collections.Counter()
        self._slow: set[tuple[int, int]] = set()
        self.optimized = self._jit()

    @functools.cached_property
    def _quick(self) -> Callable[..., Any]:
        return self._jit(compiler_options=_known_options())

    def starts_quickly(self, *args: Any) -> bool:
        """Counts a small call, and says whether its kind is still too rare to optimize."""
        kind = _kind(args)
        self._calls[kind] += 1
        return self._calls[kind] <= _QUICK_CALLS

    def note_slow(self, size: int, *args: Any) -> None:
        """Notes a quick call that lost much time, on data of this size before they were padded.

        A second of one size looks like a loop that will go on, so its kind is then optimized.
        """
        kind = _kind(args)
        if (kind, size) in self._slow:
            self._calls[kind] = _QUICK_CALLS
        self._slow.add((kind, size))

    def __call__(self, *args: Any, is_quick: bool) -> Any:
        """Inside a trace no call may be quick, as only the outermost `jit` takes options."""
        return (self._quick if is_quick else self.optimized)(*args)

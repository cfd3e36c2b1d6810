"""Compiles host code with Numba, which takes a second to load. Import this only when it is used."""

import pickle
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numba

# Numba lets the failures of its cache through: an `OSError` from the disk, a `RuntimeError` if no
# folder can be written to, and whatever `pickle` raises for a damaged or outdated file.
_UNPICKLING_ERRORS = pickle.UnpicklingError, EOFError, ValueError, ImportError, AttributeError
_CACHE_ERRORS = OSError, RuntimeError, *_UNPICKLING_ERRORS

_P = ParamSpec("_P")
_T = TypeVar("_T")


def compiled(*types: numba.types.Type) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Compiles a function for arguments of these types, to run without the GIL."""

    def compile_now(function: Callable[_P, _T]) -> Callable[_P, _T]:
        try:
            return numba.njit(types, nogil=True, cache=True)(function)
        except _CACHE_ERRORS:
            return numba.njit(types, nogil=True)(function)

    return compile_now


# For a part of a compiled function. It must allocate nothing, as it does not count references.
inlined = numba.njit(_nrt=False, forceinline=True)  # type: ignore[call-overload]

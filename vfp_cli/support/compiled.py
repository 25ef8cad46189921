"""How the hot kernels are compiled. Only modules with kernels import this, and so Numba."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])


class _Entry(CompileResultCacheImpl):
    def reduce(self, cres: Any) -> Any:
        """Serialise a kernel without the empty environments of Numba's own functions.

        A kernel that calls no Python never looks at them, and each would import its module.
        """
        *code, environments = super().reduce(cres)
        return *code, tuple(
            environment
            for environment in environments
            if environment.consts or "numba." not in environment.globals["__name__"]
        )


class _Cache(FunctionCache):
    """Numba's cache, with three changes.

    One that is damaged, full or being written by another job costs a compile, and no more. An entry
    goes stale with the file of any kernel that it calls, and not only with its own. And loading
    one does not set up the compiler, which would take a third of a second.
    """

    _impl_class = _Entry

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _dependencies(self._py_func)


def _dependencies(function: Any) -> tuple[Any, ...]:
    """Return the constants that were compiled into a kernel, and the kernels that it calls."""
    found: list[Any] = []
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if isinstance(value, int | float | np.ndarray):
            found.append((name, np.asarray(value).tobytes()))
        elif (called := getattr(value, "py_func", function)) is not function:
            file = Path(called.__code__.co_filename).stat()
            found.append((name, file.st_size, file.st_mtime_ns, _dependencies(called)))
    return tuple(found)


def kernel(function: F) -> F:
    """Compile a function on first use, without the GIL, and cache it where some folder allows.

    Of the fast-math licences only fused multiply-add is taken, so NaN and order are kept.
    """
    return _compile(function, {"contract"})


def summing_kernel(function: F) -> F:
    """Compile a kernel whose long sums may be reordered, so that they vectorise."""
    return _compile(function, {"contract", "reassoc"})


def _compile(function: F, licences: set[str]) -> F:
    compiled: Any = numba.njit(nogil=True, fastmath=licences, error_model="numpy")(function)
    with suppress(RuntimeError):  # Numba found no writable cache folder
        compiled._cache = _Cache(function)
    return compiled

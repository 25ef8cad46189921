"""How the hot kernels are compiled. Only modules with kernels import this, and so Numba."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])


class _Cache(FunctionCache):
    """Numba's cache, with three changes.

    One that is damaged, full or being written by another job costs a compile, and no more. An entry
    goes stale with any file that its kernel may call into, and not only with its own. And loading
    one does not set up the compiler, which would take a third of a second.
    """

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
        return super()._index_key(sig, codegen), _source_stamps(self._py_func.__module__)


@cache
def _source_stamps(module: str) -> tuple[tuple[str, int, int], ...]:
    """The size and time of each file that a module's kernels may take code or constants from.

    Those are its neighbours, and this folder's.
    """
    folders = Path(str(sys.modules[module].__file__)).parent, Path(__file__).parent
    files = sorted(file for folder in folders for file in folder.glob("*.py"))
    return tuple((file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files)


def kernel(function: F) -> F:
    """Compile on first use, without the GIL, and cache on disk where some folder allows it.

    Of the fast-math licences only fused multiply-add is taken, so NaN and order are kept.
    """
    return _compile(function, {"contract"})


def summing_kernel(function: F) -> F:
    """A kernel whose long sums may be reordered, so that they vectorise."""
    return _compile(function, {"contract", "reassoc"})


def _compile(function: F, licences: set[str]) -> F:
    compiled: Any = numba.njit(nogil=True, fastmath=licences, error_model="numpy")(function)
    with suppress(RuntimeError):  # Numba found no writable cache folder
        compiled._cache = _Cache(function)
    return compiled

"""How the hot kernels are compiled. Only modules with kernels import this, and so Numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, full or being written by another job costs a compile, no more."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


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
        compiled._cache = _ForgivingCache(function)
    return compiled

"""One process that holds a model, or a whole problem, and does one task on it at a time.

With a process to each member under way, a crash or a time-out is known to be that member's, and
ends nothing else. Each leads a process group, so that its child programs end with it.
"""

import os
import pickle
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any

from vfp_cli.support.errors import InputError
from vfp_cli.support.groups import end_group, lead_a_group
from vfp_cli.support.threads import using_threads

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""So that the numbers do not depend on how many workers share the cores."""


def packed(model: object) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(model))
    except Exception as error:
        raise InputError(
            "workers and fits send the model to other processes, but it cannot be pickled: "
            f"{error}. Open files, locks and connections inside `forecast`, and not before."
        ) from None


class Worker:
    """The process starts when it is first needed, and again after it was ended."""

    def __init__(self, model: bytes, environment: Mapping[str, str] = {}) -> None:
        self._environment = ONE_THREAD | dict(environment)
        self._model, self._lock, self._retired = model, threading.Lock(), False
        self._executor: Any = None
        self._group: int | None = None

    def call(self, task: Callable[..., Any], *arguments: Any, timeout: float | None = None) -> Any:
        """Call `task(held, *arguments)`, with the process's own copy of what was packed."""
        self._group, made = self._started().submit(_on_held, task, *arguments).result(timeout)
        return made

    def require_open(self) -> None:
        if self._retired:
            raise CancelledError

    def end(self, for_good: bool = False) -> None:
        with self._lock:
            self._retired |= for_good
            executor, group, self._executor, self._group = self._executor, self._group, None, None
        if group is not None:
            end_group(group)
        if executor is not None:
            executor.shutdown(kill_workers=True)

    def _started(self) -> Any:
        """Return the executor, starting it if need be.

        It prepares each process that it replaces too.
        """
        from joblib.externals.loky import ProcessPoolExecutor  # joblib is slow to import

        with self._lock:
            self.require_open()
            if self._executor is not None:
                return self._executor
            executor = self._executor = ProcessPoolExecutor(
                max_workers=1,
                env=self._environment,
                initializer=_prepare,
                initargs=(os.getpid(), self._model),
            )
        self._group = executor.submit(os.getpid).result()
        executor.submit(_install).result()
        return executor


_held: dict[str, Any] = {}
"""The model that a worker's process holds."""


def _prepare(parent: int, model: bytes) -> None:
    """Leave the terminal's process group, so that Ctrl-C lets the cycle finish."""
    lead_a_group()
    os.environ["VFP_WORKER"], _held["packed"] = "1", model

    def die_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        end_group(os.getpid())

    threading.Thread(target=die_with_parent, daemon=True).start()


def _install() -> None:
    if "model" in _held:
        return
    try:
        _held["model"] = pickle.loads(_held["packed"])
    except InputError as error:
        raise InputError(f"a worker cannot load the model: {error}") from None
    except Exception as error:
        raise InputError(f"a worker cannot unpickle the model: {error!r}") from None
    _held["threads"] = ExitStack()
    _held["threads"].enter_context(using_threads(1))


def _on_held(task: Callable[..., Any], *arguments: Any) -> tuple[int, Any]:
    """Return the process's number, and what the task returns."""
    _install()
    return os.getpid(), task(_held["model"], *arguments)

"""Open the pickles of earlier releases, which name modules that have since moved or gone.

Importing such a module gives a stand-in. It finds each of its classes where that now is, and a
class that is gone becomes a placeholder, which only holds the attributes that were pickled.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

FORMER = {
    "api.origins": None,
    "checking": "tasks.checking",
    "constraints": "numerics.constraints",
    "covariance": "numerics.covariance",
    "dynamics": "models.dynamics",
    "experiment": "runs",
    "fields": "numerics.grids",
    "models.base": None,
    "models.custom": None,
    "models.custom.program": "models.program",
    "results": "reports",
    "results.held": "runs.store.memory",
    "results.layout": "runs.store.layout",
    "results.reader": "runs.store.run",
}
"""Each former module or package of `vfp_cli`, and its present name; None if it is gone."""
RENAMED = {"HeldRun": "MemoryRun"}


class Placeholder:
    """An object whose class is gone. A method of it that was pickled does nothing."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *arguments: None

    def __setstate__(self, state: Any) -> None:
        for attributes in state if isinstance(state, tuple) else [state]:
            vars(self).update(attributes or {})


class _Finder:
    """Answers an import only after Python's own finders have failed."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if _former_prefix(name) is None:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: _class_of(module.__name__, name)


def _former_prefix(module: str) -> str | None:
    """Return the longest key of `FORMER` within which the module lay."""
    inner = module.removeprefix("vfp_cli.")
    found = [key for key in FORMER if inner != module and f"{inner}.".startswith(f"{key}.")]
    return max(found, key=len, default=None)


def _class_of(module: str, name: str) -> Any:
    if name.startswith("__") or (prefix := _former_prefix(module)) is None:
        raise AttributeError(name)
    if (present := FORMER[prefix]) is not None:
        try:
            moved = importlib.import_module(module.replace(prefix, present, 1))
            return getattr(moved, RENAMED.get(name, name))
        except (ImportError, AttributeError):
            pass
    if name.islower():
        raise AttributeError(name)
    return type(name, (Placeholder,), {})


def install() -> None:
    sys.meta_path.append(_Finder())

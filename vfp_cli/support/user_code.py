"""Load a user's class, call its methods, and report its faults in its own terms."""

import importlib
import importlib.util
import inspect
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, RunError, SettingError, suggest
from vfp_cli.support.text import read_text

Shape = tuple[int | str, ...]
"""A name stands for any length above zero."""

_OUR_FRAMES = (
    str(Path(__file__).parent.parent),
    "<frozen",
    str(Path(traceback.__file__).parent / "importlib"),
)


def their_traceback(error: BaseException) -> str:
    """Return the traceback without this package's frames."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if not frame.filename.startswith(_OUR_FRAMES)]
    return "".join(traceback.format_list(theirs) + traceback.format_exception_only(error)).rstrip()


class _Raised(RunError):
    """An error of the user's method. It is put into words only if asked, since that is slow."""

    def __str__(self) -> str:
        return f"{self.args[0]} raised:\n{their_traceback(self.args[1])}"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return RunError, (str(self),)


@contextmanager
def before_the_run() -> Iterator[None]:
    """Report what fails in here as bad input, and not as a failed run."""
    try:
        with np.errstate(all="ignore"):
            yield
    except RunError as error:
        raise InputError(str(error)) from None


def absolute_source(source: object) -> str:
    """Return `file.py:Class` with its full path, so that a run can be resumed from any folder."""
    place, _, name = (source if isinstance(source, str) else "").rpartition(":")
    if not place or not name.isidentifier():
        raise SettingError("source", source, "use file.py:Class or package.module:Class.")
    return f"{Path(place).expanduser().absolute()}:{name}" if place.endswith(".py") else str(source)


@dataclass(frozen=True)
class ClassSource:
    """The class that `source` names, with its constructor's `params`, in the config `group`."""

    group: str
    source: str
    params: Mapping[str, Any]

    def load(self) -> tuple[Any, Path | None]:
        """Return the class, and the file that it stands in."""
        place, _, name = self.source.rpartition(":")
        module = self._import(place)
        if not callable(getattr(module, name, None)):
            classes = [key for key, value in vars(module).items() if isinstance(value, type)]
            raise self._refuse(f"there is no class '{name}' in it. {suggest(name, classes)}")
        path = getattr(module, "__file__", None)
        return getattr(module, name), Path(path) if path else None

    def construct(self, cls: Any) -> Any:
        try:
            return cls(**self.params)
        except Exception as error:
            key, name = f"{self.group}.params", self.source.rpartition(":")[2]
            raise InputError(
                f"{name}(**{key}) failed, with {key}={self.params}:\n{their_traceback(error)}"
            ) from None

    def _refuse(self, problem: str) -> SettingError:
        return SettingError(f"{self.group}.source", self.source, problem)

    def _import(self, place: str) -> types.ModuleType:
        path, is_file = Path(place), place.endswith(".py")
        if is_file and not path.is_file():
            raise InputError(f"{self.group}.source: there is no file {place}.")
        folder = str(path.parent if is_file else Path.cwd())
        if folder not in sys.path:
            sys.path.append(folder)  # the user's code may import its neighbours
        try:
            return _run_file(path) if is_file else importlib.import_module(place)
        except SyntaxError as error:
            lines = "".join(traceback.format_exception_only(error)).rstrip()
            raise self._refuse(f"it does not load:\n{lines}") from None
        except Exception as error:
            raise self._refuse(f"it does not load:\n{their_traceback(error)}") from None


def _run_file(path: Path) -> types.ModuleType:
    """Run a file as a module. It gets the file's name if that is free, for spawned processes."""
    name = path.stem
    importlib.invalidate_caches()
    if "." in name or not _leads_to(name, path):
        name = f"vfp_user_{name.replace('.', '_')}"
    text = read_text(path)
    known = sys.modules.get(name)
    if known is not None and getattr(known, "__vfp_source__", None) == (path, text):
        return known
    module = types.ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    exec(compile(text, str(path), "exec"), vars(module))
    vars(module)["__vfp_source__"] = path, text
    return module


def _leads_to(name: str, path: Path) -> bool:
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None) == str(path)
    found = importlib.util.find_spec(name)
    return found is not None and found.origin == str(path)


class UserObject:
    """A user's model or filter. Every call has the shape of its result checked.

    One that comes from a `ClassSource` is made anew in each process, and so need not be picklable.
    """

    def __init__(self, given: Any) -> None:
        if isinstance(given, type):
            raise InputError(f"give an object, not its class: write {given.__name__}().")
        multiprocessing = sys.modules.get("multiprocessing")
        if multiprocessing and multiprocessing.get_start_method(allow_none=True) == "loky":
            # In one of joblib's workers, the user's own pool could not start its processes.
            multiprocessing.set_start_method("spawn", force=True)
        self._source = given if isinstance(given, ClassSource) else None
        self.inner, self.file = given, None
        self._parameters: dict[str, frozenset[str]] = {}
        if self._source is not None:
            self._class, self.file = self._source.load()
            self.renew()
        self.name = type(self.inner).__name__

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return UserObject, (self._source or self.inner,)

    def renew(self) -> None:
        """Forget what the checks before a run did to the object, if it can be made again."""
        if self._source is not None:
            self.inner = self._source.construct(self._class)

    def get(self, attribute: str) -> Any:
        return getattr(self.inner, attribute, None)

    def takes(self, method: str, parameter: str) -> bool:
        if method not in self._parameters:
            try:
                names = inspect.signature(self.get(method)).parameters.keys()
            except (TypeError, ValueError):
                names = {}.keys()
            self._parameters[method] = frozenset(names)
        return parameter in self._parameters[method]

    def invoke(self, method: str, *arguments: Any, **offered: Any) -> Any:
        """Call a method with those of `offered` for which it has a parameter."""
        keywords = {name: value for name, value in offered.items() if self.takes(method, name)}
        try:
            return getattr(self.inner, method)(*arguments, **keywords)
        except (InputError, RunError):
            raise
        except Exception as error:
            raise _Raised(f"{self.name}.{method}", error) from None

    def call(self, method: str, shape: Shape, *arguments: Any, **offered: Any) -> Array:
        return self.as_array(method, shape, self.invoke(method, *arguments, **offered))

    def as_array(self, method: str, shape: Shape, result: Any) -> Array:
        try:
            values = np.asarray(result)
        except ValueError:
            values = np.array(None)
        fits = values.ndim == len(shape) and all(
            got == wanted or (isinstance(wanted, str) and got > 0)
            for got, wanted in zip(values.shape, shape, strict=True)
        )
        if not fits or values.dtype.kind not in "fiu":
            real = values.dtype.kind in "fiuc"
            came = f"shape {values.shape} of {values.dtype}" if real else f"{result!r:.60}"
            raise RunError(
                f"{self.name}.{method} must return real numbers of shape "
                f"({', '.join(map(str, shape))}), one row for each member; it returned {came}."
            )
        return np.array(values, float, order="C")

    def finite(self, method: str, values: Array) -> Array:
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise RunError(
                f"{self.name}.{method} must return finite values; it returned "
                f"{values[tuple(bad[0])]} for member {bad[0][0]}, entry {bad[0][1]}."
            )
        return values

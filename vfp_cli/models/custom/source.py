"""`model=custom`: load a user's class from `file.py:Class` or `package.module:Class`."""

import importlib
import sys
import traceback
import types
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vfp_cli.errors import InputError, SettingError, suggest
from vfp_cli.models.custom.adapter import UserModel, their_traceback
from vfp_cli.settings import Checked
from vfp_cli.text import detect_encoding


@dataclass(frozen=True)
class Custom(Checked):
    """`params` are the keyword arguments of the class that `source` names."""

    source: str | None = None
    params: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        place, _, name = (self.source or "").rpartition(":")
        if not place or not name.isidentifier():
            raise SettingError("source", self.source, "use file.py:Class or package.module:Class.")
        if place.endswith(".py"):  # so that a run can be resumed from any folder
            object.__setattr__(self, "source", f"{Path(place).expanduser().absolute()}:{name}")

    def build(self, members: int) -> UserModel:
        place, _, name = str(self.source).rpartition(":")
        module = self._import(place)
        if not callable(getattr(module, name, None)):
            classes = [key for key, value in vars(module).items() if isinstance(value, type)]
            raise self._refuse(f"there is no class '{name}' in it. {suggest(name, classes)}")

        def construct() -> Any:
            try:
                return getattr(module, name)(**self.params)
            except Exception as error:
                raise InputError(
                    f"{name}(**model.params) failed, with model.params={self.params}:\n"
                    f"{their_traceback(error)}"
                ) from None

        path = getattr(module, "__file__", None)
        return UserModel(construct, members, Path(path) if path else None)

    def _refuse(self, problem: str) -> SettingError:
        return SettingError("model.source", self.source, problem)

    def _import(self, place: str) -> types.ModuleType:
        path = Path(place)
        if place.endswith(".py") and not path.is_file():
            raise InputError(f"model.source: there is no file {place}.")
        folder = str(path.parent if place.endswith(".py") else Path.cwd())
        if folder not in sys.path:
            sys.path.append(folder)  # the user's model may import its neighbours
        try:
            if not place.endswith(".py"):
                return importlib.import_module(place)
            module = types.ModuleType(f"vfp_user_{path.stem}")
            module.__file__ = place
            sys.modules[module.__name__] = module
            text = path.read_text(detect_encoding(path), errors="replace")
            exec(compile(text, place, "exec"), vars(module))
        except SyntaxError as error:
            lines = "".join(traceback.format_exception_only(error)).rstrip()
            raise self._refuse(f"it does not load:\n{lines}") from None
        except Exception as error:
            raise self._refuse(f"it does not load:\n{their_traceback(error)}") from None
        return module

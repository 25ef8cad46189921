"""One folder of YAML for Hydra: the shipped files, and the user's as clean UTF-8."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from vfp_cli.cli.config.catalogue import shipped_folder
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.text import read_text

_PATTERNS = [f"{depth}*.[yY]*[mM][lL]" for depth in ("", "*/", "hydra/*/")]
_GLOBAL = "# @package _global_\n"


@dataclass(frozen=True)
class Folder:
    """A folder of YAML. `origins` maps a user's files, such as `experiment/mine`, to paths."""

    path: Path
    origins: dict[str, Path] = field(default_factory=dict)

    def options(self, group: str) -> list[str]:
        return sorted(path.stem for path in (self.path / group).glob("*.yaml"))

    def explain(self, error: Exception) -> InputError:
        """Restate Hydra's complaint in a line, about the user's own file."""
        text = str(error).split("Config search path")[0].split("full_key")[0]
        cause = error.__cause__ or error
        if isinstance(cause, yaml.MarkedYAMLError) and (mark := cause.problem_mark):
            text = f"{mark.name}, line {mark.line + 1}: this is not valid YAML: {cause.problem}."
        for name, origin in self.origins.items():
            text = text.replace(str(self.path / f"{name}.yaml"), str(origin))
        return InputError(" ".join(text.split()))


@contextmanager
def merged(user_folders: Sequence[Path]) -> Iterator[Folder]:
    if not user_folders:
        yield Folder(shipped_folder())
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = Folder(Path(scratch).resolve())
        for file in shipped_folder().rglob("*.yaml"):
            copy = folder.path / file.relative_to(shipped_folder())
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        for root in user_folders:
            if not root.is_dir():
                raise InputError(f"the config folder {root} does not exist.")
            for file in (file for pattern in _PATTERNS for file in root.glob(pattern)):
                _add(folder, file, file.relative_to(root).with_suffix("").as_posix())
        yield folder


def _add(folder: Folder, file: Path, name: str) -> None:
    try:
        text = read_text(file)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    text = text.replace("\u00a0", " ").replace("\ufeff", "").rstrip("\x1a")
    text = re.sub(r"[ \t]+$", "", text, flags=re.MULTILINE)
    # Hydra obeys the package line only at the very top, and an experiment always means it.
    package = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
    if package and package.start() > 0:
        text = f"# @package {package[1]}\n{text}"
    elif not package and name.startswith("experiment/"):
        text = _GLOBAL + text
    copy = folder.path / f"{name}.yaml"
    if copy.exists() and copy.read_text(encoding="utf-8") != text:
        if name == "config" and re.search(r"^\s*-\s*/?config\s*$", text, re.MULTILINE):
            raise InputError(f"{file} has the name of the shipped root that it extends. Rename it.")
        log.warning(f"{file} is used in place of the shipped {name}.yaml.")
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_text(text, encoding="utf-8")
    folder.origins[name] = file

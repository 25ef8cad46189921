"""Hashes of the user's code and data, so that no result mixes two versions of them."""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.runs import registry
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured
from vfp_cli.support.errors import InputError
from vfp_cli.support.text import read_text
from vfp_cli.support.user_code import ClassSource

_OURS = Path(__file__).parent.parent


def input_digest(experiment: Experiment, cycles: int) -> str:
    """Hash the user's code, and the rows of their files that the first `cycles` use."""
    settings, model, source = experiment.spec, experiment.model, experiment.source
    digest = hashlib.sha256(model.user.file.read_bytes() if model.user.file else b"")
    arrays = source.used(cycles) if isinstance(source, Measured) else []
    span = source.timeline.span(0)[0], source.timeline.span(cycles - 1)[1]
    for name in model.input_names:
        arrays += source.inputs.rows_used(name, *span, model.reads_inputs_at_cycles)
    for values in arrays:
        digest.update(np.ascontiguousarray(values).data)
    for group, section in (("filter", settings.filter), ("truth", settings.truth)):
        if "source" in section and (file := ClassSource(group, section["source"], {}).load()[1]):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def files_digest(config: dict[str, Any]) -> str:
    """Hash the user's files, so that trials from before and after a change are not mixed."""
    paths = [config.get(group, {}).get("path") for group in ("observations", "inputs")]
    paths += _sources(config)
    digest = hashlib.sha256()
    for path in filter(None, paths):
        try:
            with Path(path).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    return digest.hexdigest()


def code_digest(config: dict[str, Any]) -> str:
    """Hash the user's classes, and those of their own modules that these import."""
    found, waiting = set[Path](), _sources(config)
    folders = [Path(entry) for entry in sys.path if not _is_installed(Path(entry).absolute())]
    while waiting:
        if (path := waiting.pop().resolve()) not in found and not path.is_relative_to(_OURS):
            found.add(path)
            waiting += _imported(path, folders) if path.suffix == ".py" else ()
    hashes = sorted(hashlib.sha256(path.read_bytes()).digest() for path in found)
    return hashlib.sha256(b"".join(hashes)).hexdigest()


def _sources(config: dict[str, Any]) -> list[Path]:
    named = {group: config.get(group, {}).get("source") for group in ("model", "filter", "truth")}
    files = (ClassSource(group, source, {}).load()[1] for group, source in named.items() if source)
    return [*filter(None, files), *_simulators_files(config)]


def _simulators_files(config: dict[str, Any]) -> Iterator[Path]:
    for path in filter(None, (config.get(group, {}).get("path") for group in ("model", "truth"))):
        yield from registry.lookup("model", config["model"]["name"]).files(Path(path))


def _is_installed(folder: Path) -> bool:
    library = Path(sysconfig.get_path("stdlib"))
    return folder.is_relative_to(library) or folder.name in ("site-packages", "dist-packages")


def _imported(path: Path, folders: list[Path]) -> Iterator[Path]:
    """Return the files within `folders` that an `import` anywhere in this one names."""
    try:
        nodes = list(ast.walk(ast.parse(read_text(path))))
    except (SyntaxError, ValueError):
        return
    for node in nodes:
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        start, level = getattr(node, "module", None) or "", getattr(node, "level", 0)
        roots = list(path.parents)[level - 1 : level] if level else [path.parent, *folders]
        for alias in node.names:
            parts = [*filter(None, start.split(".")), *alias.name.split(".")]
            for stem in (Path(*parts[:count]) for count in range(1, len(parts) + 1)):
                files = [
                    root / file_name
                    for root in roots
                    for file_name in (f"{stem}.py", stem / "__init__.py")
                ]
                yield from [file for file in files if file.is_file()][:1]

"""Which run or sweep `vfp plot` and `vfp report` mean when they are given no path."""

from contextlib import suppress
from pathlib import Path

from vfp_cli.reports.sweep import MANIFEST
from vfp_cli.runs.store.layout import FILE_NAME
from vfp_cli.support.errors import InputError

OUTPUTS = Path("outputs")
POINTER = OUTPUTS / ".latest"


def remember(folder: Path, home: Path = Path()) -> None:
    """Note the folder as the latest result. `home` is where the command was typed."""
    with suppress(OSError):
        (home / OUTPUTS).mkdir(exist_ok=True)
        (home / POINTER).write_text(str((home / folder).absolute()), encoding="utf-8")


def latest() -> Path:
    with suppress(OSError):
        folder = Path(POINTER.read_text(encoding="utf-8"))
        if (folder / FILE_NAME).exists() or (folder / MANIFEST).exists():
            return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    files = list(OUTPUTS.rglob(FILE_NAME))
    if not files:
        raise InputError(f"there is no result below {OUTPUTS}/. Give a path, or `vfp run` first.")
    newest = max(files, key=lambda file: file.stat().st_mtime)
    return next((up for up in newest.parents if (up / MANIFEST).exists()), newest.parent)

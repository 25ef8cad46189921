"""`vfp plot`: figures from result files."""

import os
from argparse import Namespace
from pathlib import Path

from vfp_cli.cli.latest import latest
from vfp_cli.cli.main import DONE
from vfp_cli.runs.store.layout import ANALYSED
from vfp_cli.runs.store.run import Run, find_results
from vfp_cli.support.errors import InputError


def main(arguments: Namespace) -> int:
    paths = arguments.paths or [latest()]
    if len(paths) == 1 and (paths[0] / ANALYSED).exists():
        return _of_analysis(paths[0], arguments.out or paths[0] / "figures", arguments.format)
    runs = [run for run in map(Run, find_results(paths)) if run.done]
    if not runs:
        raise InputError(f"{paths[0]} has no finished cycle to draw yet.")
    from vfp_cli.reports.figures.selection import draw_all  # Matplotlib is slow to import
    from vfp_cli.reports.figures.style import save

    first = paths[0] if paths[0].is_dir() else paths[0].parent
    out = arguments.out or (first if len(paths) == 1 else _common(paths)) / "figures"
    for name, figure in draw_all(runs):
        print(save(figure, out / f"{name}.{arguments.format}"))
    return DONE


def _of_analysis(folder: Path, out: Path, kind: str) -> int:
    from vfp_cli.reports.figures.analysis import maps_of_folder
    from vfp_cli.reports.figures.style import save

    for name, figure in maps_of_folder(folder):
        print(save(figure, out / f"{name}.{kind}"))
    return DONE


def _common(paths: list[Path]) -> Path:
    """Return the paths' shared folder if it is below the working one, else the working one."""
    shared = Path(os.path.commonpath([path.absolute() for path in paths]))
    inside = shared.is_dir() and shared.is_relative_to(Path.cwd())
    return shared.relative_to(Path.cwd()) if inside else Path()

"""`vfp analyse`: one analysis of members' files, which come back as copies with new values."""

import shutil
import signal
from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.cli.config.compose import compose_jobs
from vfp_cli.cli.console import print_table, rounded, status_lines
from vfp_cli.cli.garbage import collect_as_usual
from vfp_cli.cli.main import DONE
from vfp_cli.cli.signals import catching_signals
from vfp_cli.reports.export import write_csv
from vfp_cli.reports.sweep import require_unused
from vfp_cli.runs.spec import Spec
from vfp_cli.runs.store.create import make_folder
from vfp_cli.runs.store.layout import ANALYSED
from vfp_cli.runs.store.lock import locked
from vfp_cli.support.errors import InputError, RunError, SettingError
from vfp_cli.tasks.offline.analyse import analyse
from vfp_cli.tasks.offline.analysis import TiledAnalysis
from vfp_cli.tasks.offline.files import Writer, copies_of
from vfp_cli.tasks.offline.members import Members, member_paths

MEMBERS, STATISTICS, READINGS, DRAFT = "members", ANALYSED, "readings.csv", ".draft"


@catching_signals(signal.default_int_handler)
def main(arguments: Namespace) -> int:
    words = ["model=custom", "filter=letkf", *arguments.overrides]
    if arguments.stored is not None:
        raise InputError("--from takes the settings of a run, and an analysis has its own.")
    composed = compose_jobs(words, False, arguments.folders, arguments.config_name).jobs[0]
    spec, folder = Spec.of(composed.config, composed.typed, "analyse"), composed.folder
    if spec.ensemble.path is None:
        raise SettingError("ensemble.path", None, "name the file or files.")
    paths = member_paths(spec.ensemble.path)
    for path in map(
        Path, filter(None, (*paths, *np.ravel([spec.observations.path]), spec.ensemble.grid))
    ):
        if path.resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"hydra.run.dir={folder}: this folder holds the input {path}. Choose another."
            )
    require_unused(folder, "hydra.run.dir", MEMBERS, STATISTICS, READINGS)
    collect_as_usual()
    with (
        closing(Members.opened(paths)) as members,
        analyse(spec, members, status_lines("analyse")) as analysis,
    ):
        print(f"read {len(members)} members of {', '.join(analysis.fields)}")
        print(*(f"  {field.described()}" for field in analysis.read_fields.values()), sep="\n")
        print(f"read {analysis.table.understood}", flush=True)
        _ = analysis.reaching
        if isinstance(radii := analysis.radius, dict) and radii != analysis.letkf.radius:
            unit = " km" * analysis.tiles[0].grid.space.sphere
            for name, radius in radii.items():
                print(f"estimated radius for {name}: {rounded(radius, 3)}{unit}", flush=True)
        make_folder(folder)
        with locked(folder):
            readings = _written(analysis, paths, folder)
    _print_readings(readings)
    print(f"members: {folder / MEMBERS}")
    return DONE


def _written(analysis: TiledAnalysis, paths: list[Path], folder: Path) -> Any:
    """Write the analysis into a draft folder, and move the members out of that last."""
    draft, shares = folder / DRAFT, analysis.no_shares()
    shutil.rmtree(draft, ignore_errors=True)
    try:
        copies = copies_of(paths, draft / MEMBERS)
        with Writer(copies, draft / STATISTICS, analysis.tiler.members, analysis.fields) as writer:
            for made in analysis.analysed():
                if (blocks := writer.storable(made.blocks)) is not made.blocks:
                    made = analysis.with_blocks(made, blocks)
                writer.write(made)
                shares[made.rows] += made.shares
        with closing(Members.opened(copies) if analysis.observe else analysis.tiler.members) as new:
            readings = analysis.frame(analysis.predictions(shares, new))
        cells = readings.astype(object).where(readings.notna(), "").itertuples(index=False)
        write_csv(draft / READINGS, [list(readings), *cells], "status")
        for name in (READINGS, STATISTICS, MEMBERS):
            (draft / name).rename(folder / name)
    except (OSError, RuntimeError) as error:  # NetCDF reports a full disk as the latter
        if isinstance(error, RunError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise RunError(f"{folder} cannot be written: {reason}. Nothing was changed.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return readings


def _print_readings(readings: Any) -> None:
    """Print the root mean square error of both means, and that which the background expects."""
    rows = []
    for (name, status), group in readings.fillna({"variable": ""}).groupby(["variable", "status"]):
        errors = {kind: group["value"] - group[kind] for kind in ("background", "analysis")}
        errors["expected"] = np.hypot(group["background_spread"], group["deviation"])
        sizes = {kind: np.sqrt(np.square(misses).mean()) for kind, misses in errors.items()}
        shown = {
            f"{kind}_error": rounded(size, 3) if size >= 0 else "" for kind, size in sizes.items()
        }
        rows.append({"variable": name, "status": status, "readings": len(group)} | shown)
    print_table(rows)

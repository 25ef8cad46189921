"""`vfp analyse`: one analysis of members' files, which come back as copies with new values."""

import shutil
import signal
from argparse import Namespace
from contextlib import ExitStack, closing
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.cli.console import print_table, rounded, status_lines
from vfp_cli.cli.garbage import collect_as_usual
from vfp_cli.cli.main import DONE
from vfp_cli.cli.signals import catching_signals
from vfp_cli.config import schema
from vfp_cli.config.analysing import Analysing
from vfp_cli.config.compose import Composed, compose_jobs
from vfp_cli.config.relevance import FILE_KEYS
from vfp_cli.dynamics.settings import Forecasting
from vfp_cli.offline.analysis import Analysis, Settings
from vfp_cli.offline.files import Writer, copies_of
from vfp_cli.offline.members import Members, member_paths
from vfp_cli.offline.tiles import Tiler
from vfp_cli.results.create import make_folder
from vfp_cli.results.export import write_csv
from vfp_cli.results.layout import ANALYSED
from vfp_cli.results.lock import holding
from vfp_cli.results.sweep import require_unused
from vfp_cli.support.errors import InputError, SettingError, log
from vfp_cli.support.settings import parse
from vfp_cli.support.threads import cores, using_threads
from vfp_cli.support.user_code import ClassSource, absolute_source

MEMBERS, STATISTICS, READINGS, DRAFT = "members", ANALYSED, "readings.csv", ".draft"
_OF_FILTER = [one.name for one in fields(Settings) if one.name != "reject"]
_USED = (
    *("ensemble", "model", "threads", "limits", "hydra", "forecast.backend", "forecast.address"),
    *("forecast.workers", *(f"filter.{key}" for key in _OF_FILTER)),
    *(f"observations.{key}" for key in (*FILE_KEYS, "path", "variance", "deviation", "likelihood")),
    *("observations.reject", "observations.held_out"),
)


@catching_signals(signal.default_int_handler)
def main(arguments: Namespace) -> int:
    words = ["model=custom", "filter=letkf", *arguments.overrides]
    if arguments.stored is not None:
        raise InputError("--from takes the settings of a run, and an analysis has its own.")
    composed = compose_jobs(words, False, arguments.folders, arguments.config_name).jobs[0]
    settings, parts = _parts(composed)
    folder, paths = composed.folder, member_paths(settings.ensemble.path or "")
    for path in (*paths, Path(parts.data)):
        if path.resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"hydra.run.dir={folder}: this folder holds the input {path}. Choose another."
            )
    require_unused(folder, "hydra.run.dir", MEMBERS, STATISTICS, READINGS)
    threads = cores() if settings.threads == "auto" else int(settings.threads)
    collect_as_usual()
    with ExitStack() as stack, using_threads(threads):
        members = stack.enter_context(closing(Members.opened(paths)))
        analysis = parts.built(_tiler(members, settings.forecast, threads, stack))
        print(f"read {len(members)} members of {', '.join(analysis.fields)}")
        print(f"read {analysis.table.understood}", flush=True)
        analysis.progress = status_lines("analyse")
        _ = analysis.reaching
        make_folder(folder)
        with holding(folder):
            readings = _written(analysis, paths, folder)
    _print_readings(readings)
    print(f"members: {folder / MEMBERS}")
    return DONE


def _parts(composed: Composed) -> tuple[schema.Settings, Analysing]:
    config = composed.config
    settings, model, chosen = parse(schema.Settings, config, ""), config["model"], config["filter"]
    if chosen["name"] not in ("letkf", "letkfp") or model["name"] != "custom":
        raise InputError(
            "`vfp analyse` is the LETKF, on your own members. Leave `filter` and `model` out."
        )
    for key in dict.fromkeys(composed.typed):
        if key != "filter" and not any(key == one or key.startswith(f"{one}.") for one in _USED):
            log.warning(f"the setting '{key}' has no effect on `vfp analyse`.")
    for key, path in (
        ("ensemble", settings.ensemble.path),
        ("observations", settings.observations.path),
    ):
        if path is None:
            raise SettingError(f"{key}.path", None, "name the file or files.")
    own = {key: chosen[key] for key in _OF_FILTER} | {"reject": settings.observations.reject}
    source = model["source"] and ClassSource(
        "model", absolute_source(model["source"]), model["params"]
    )
    given, path = settings.observations, str(Path(str(settings.observations.path)).expanduser())
    return settings, Analysing(
        settings.ensemble,
        path,
        given,
        parse(Settings, own, "filter"),
        source,
        None,
        settings.limits.memory_gb,
    )


def _tiler(members: Members, forecast: Forecasting, threads: int, stack: ExitStack) -> Tiler:
    if forecast.backend != "dask":
        return Tiler(members, forecast.workers or threads)
    from vfp_cli.dynamics.cluster import connected

    client = stack.enter_context(connected(forecast.workers, forecast.address, processes=True))
    return Tiler(members, max(sum(client.nthreads().values()), 1), client)


def _written(analysis: Analysis, paths: list[Path], folder: Path) -> Any:
    """All is made in a draft folder. The members are moved out of it last."""
    draft, shares = folder / DRAFT, analysis.no_shares()
    shutil.rmtree(draft, ignore_errors=True)
    try:
        copies = copies_of(paths, draft / MEMBERS)
        with Writer(copies, draft / STATISTICS, analysis.tiler.members, analysis.fields) as writer:
            for made in analysis.analysed():
                writer.write(made)
                shares[made.rows] += made.shares
        with closing(Members.opened(copies) if analysis.observe else analysis.tiler.members) as new:
            readings = analysis.frame(analysis.predictions(shares, new))
        cells = readings.astype(object).where(readings.notna(), "").itertuples(index=False)
        write_csv(draft / READINGS, [list(readings), *cells], "status")
        for name in (READINGS, STATISTICS, MEMBERS):
            (draft / name).rename(folder / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return readings


def _print_readings(readings: Any) -> None:
    """The root mean square error of both means, and that which the background expects."""
    rows = []
    for (name, status), own in readings.groupby(["variable", "status"]):
        errors = {kind: own["value"] - own[kind] for kind in ("background", "analysis")}
        errors["expected"] = np.hypot(own["background_spread"], own["deviation"])
        sizes = {kind: np.sqrt(np.square(one).mean()) for kind, one in errors.items()}
        shown = {
            f"{kind}_error": rounded(one, 3) if one >= 0 else "" for kind, one in sizes.items()
        }
        rows.append({"variable": name, "status": status, "readings": len(own)} | shown)
    print_table(rows)

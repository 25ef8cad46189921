"""The maps of an analysis that is stored."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from vfp_cli.numerics.grids.finding import fields_of
from vfp_cli.observations.tables.record_files import read_records
from vfp_cli.observations.tables.request import Request
from vfp_cli.reports.figures.maps import analysis_maps
from vfp_cli.runs.store.layout import ANALYSED
from vfp_cli.support.names import Names

MAX_FIELDS = 12
READ = ["used", "held_out", "rejected", "outside", "outside_window"]
"""The statuses of the rows that were read as observations."""


def maps_of_folder(folder: Path) -> Iterator[tuple[str, Figure]]:
    with xr.open_dataset(folder / ANALYSED, decode_times=False) as statistics:
        stored = [
            str(variable)
            for variable in statistics.data_vars
            if str(variable).endswith("_increment")
        ]
        found = fields_of(statistics, stored, str(folder / ANALYSED)).values()
        fields = {
            (name := field.name.removesuffix("_increment")): replace(field, name=name)
            for field in found
        }
        table = read_records(
            Request(folder / "readings.csv", Names(()), select={"status": READ}),
            fields,
            1.0,
            (),
            any_name=True,
            reads_levels=False,
        )
        frame = table.frame.assign(background=pd.to_numeric(table.frame["background"], "coerce"))
        for name, field in list(fields.items())[:MAX_FIELDS]:
            yield f"maps-{name}", analysis_maps(field, statistics, frame, table.records.places)

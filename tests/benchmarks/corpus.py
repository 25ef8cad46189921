"""`vfp analyse` on real files of many models, which lie anywhere below a folder.

Each file's field is overwritten by a known smooth function of place, which keeps its gaps. The
places come from this file's own recipes, and not from the package. Each member adds its own number.
"""

import argparse
import io
import shutil
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from vfp_cli.cli.main import main
from vfp_cli.cli.studies.batch import markdown

OFFSETS = np.array([-0.3, -0.1, 0.1, 0.3])


@dataclass
class Case:
    """`places` gives from the file, and its grid's, a coordinate for each column of a table."""

    model: str
    file: str
    field: str
    places: Callable
    grid: str = ""
    mask: str = ""


def named(east, north, **others):
    return lambda file: (
        {"lon": file[east], "lat": file[north]} | {key: file[name] for key, name in others.items()}
    )


def roms(stretching):
    def places(file):
        share = (file.hc * file.s_rho + file.h * file[stretching]) / (file.hc + file.h)
        zeta = file.zeta.fillna(0)
        return {"lon": file.lon_rho, "lat": file.lat_rho, "depth": -zeta - (zeta + file.h) * share}

    return places


def wrf(file):
    heights = (
        (file.PH + file.PHB).rolling(bottom_top_stag=2).mean().isel(bottom_top_stag=slice(1, None))
    )
    return {
        "lon": file.XLONG,
        "lat": file.XLAT,
        "height": heights.rename(bottom_top_stag="bottom_top") / 9.81,
    }


def unrotated(file):
    pole = file.rotated_latitude_longitude
    east, north, tilt = map(
        np.radians, (file.grid_longitude, file.grid_latitude, pole.grid_north_pole_latitude)
    )
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    lon = (
        np.degrees(np.arctan2(y, np.sin(tilt) * x - np.cos(tilt) * z))
        + pole.grid_north_pole_longitude
        + 180
    )
    return {"lon": lon, "lat": np.degrees(np.arcsin(np.cos(tilt) * x + np.sin(tilt) * z))}


def hybrid(file):
    return unrotated(file) | {"height": file.level_height + file.sigma * file.surface_altitude}


def mpas(file):
    return {"lon": np.degrees(file.lonCell), "lat": np.degrees(file.latCell)}


CASES = [
    Case("ROMS", "Nordic_subset.nc", "temp", roms("Cs_r"), mask="mask_rho"),
    Case("CROCO", "croco_his.nc", "zeta", named("lon_rho", "lat_rho"), mask="mask_rho"),
    Case("WRF, a moving nest", "mercator_sample.nc", "T", wrf),
    Case("NEMO, eORCA1", "nemo_1m_20150101-20150201_grid-T.nc", "tos", named("nav_lon", "nav_lat")),
    Case("NEMO, ORCA2", "orca2_votemper.nc", "votemper", named("nav_lon", "nav_lat")),
    Case("MPAS", "mesh.QU.1920km.151026.nc", "meshDensity", mpas),
    Case(
        "FESOM",
        "temp.fesom.1948.nc",
        "temp",
        named("lon", "lat", depth="nz1"),
        "fesom.mesh.diag.nc",
    ),
    Case("GEOS", "test-c12.native.nc4", "T", named("lons", "lats", pressure="lev")),
    Case(
        "LFRic",
        "mesh_C4_synthetic_float.nc",
        "synthetic",
        named("example_C4_face_x", "example_C4_face_y"),
    ),
    Case("Unified Model, rotated", "rotated_pole.nc", "air_pressure_at_sea_level", unrotated),
    Case("Unified Model, hybrid height", "hybrid_height.nc", "air_potential_temperature", hybrid),
    Case(
        "AROME",
        "AROME_MetCoOp_00_DEF_20160114_subset.nc",
        "x_wind_10m",
        named("longitude", "latitude"),
    ),
    Case(
        "ROMS on z levels",
        "Arctic20_1to5Feb_2016.nc",
        "temperature",
        named("longitude", "latitude", depth="depth"),
    ),
    Case("MODFLOW, by flopy", "freyberg.nc", "strt", named("longitude", "latitude"), mask="ibound"),
    Case("ADH", "ADH_SanDiego.nc", "elevation", lambda file: {"x": file.node_x, "y": file.node_y}),
    Case(
        "xugrid's faces",
        "elevation_nl.nc",
        "elevation",
        lambda file: {"x": file.mesh2d_face_x, "y": file.mesh2d_face_y},
    ),
]


def vectors(places):
    if "x" in places:
        return np.column_stack([places["x"], places["y"]])
    east, north = np.radians([places["lon"], places["lat"]])
    return 6371 * np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def tried(case, data, folder):
    """The share of the places that are used, the background's worst error, and what went wrong."""
    path, rng = next(data.rglob(case.file)), np.random.default_rng(0)
    file = xr.load_dataset(path, decode_times=False)
    grid = [next(data.rglob(case.grid))] if case.grid else []
    whole = xr.merge([file, *(xr.load_dataset(each)[["lon", "lat"]] for each in grid)])
    field = file[case.field]
    places = {
        key: each.variable.set_dims(dict(field.sizes)).values.astype(float).ravel()
        for key, each in case.places(whole).items()
    }
    wet = field.notnull() & ((abs(file[case.mask]) > 0.5) if case.mask else True)
    wet, points = wet.transpose(*field.dims).values.ravel(), vectors(places)
    level = next((key for key in places if key in ("depth", "height", "pressure")), None)
    size, weights = np.ptp(points, axis=0).max(), rng.normal(size=points.shape[1])
    weights /= np.linalg.norm(weights)

    def truth(at):
        slope = (vectors(at) - points.mean(axis=0)) @ weights / size
        return slope + (at[level] / np.nanmax(np.abs(places[level])) if level else 0)

    for number, offset in enumerate(OFFSETS):
        with netCDF4.Dataset(shutil.copyfile(path, folder / f"member{number}.nc"), "r+") as member:
            variable = member[case.field]
            if "scale_factor" in variable.ncattrs():
                variable.setncatts({"scale_factor": 1e-4, "add_offset": 0.0})
            for stated in {"valid_min", "valid_max", "valid_range"} & set(variable.ncattrs()):
                variable.delncattr(stated)
            values = np.where(wet, truth(places) + offset, 0).reshape(field.shape)
            variable[:] = np.ma.masked_where(field.isnull().values, values)

    # Each place lies between a wet point and its neighbours, at a time of the file.
    time = next(
        (name for name in field.dims if "time" in name.lower() and field.sizes[name] > 1), None
    )
    moments = np.indices(field.shape)[field.dims.index(time)].ravel() if time else 0 * wet
    first = rng.choice(np.flatnonzero(wet & (moments == 0)), 200)
    surface = np.unique(points[moments == 0], axis=0)
    near = surface[
        [np.argsort(np.linalg.norm(surface - point, axis=1))[1:3] for point in points[first]]
    ]
    between = 0.6 * points[first] + 0.2 * near.sum(axis=1)
    table = {"x": between[:, 0], "y": between[:, 1]}
    if "lon" in places:
        x, y, z = between.T
        table = {
            "lon": np.degrees(np.arctan2(y, x)),
            "lat": np.degrees(np.arctan2(z, np.hypot(x, y))),
        }
    table |= {level: 0.97 * places[level][first]} if level else {}
    right = truth(table)
    if time:
        dated = xr.decode_cf(file)
        table["time"] = dated["XTIME" if "XTIME" in dated else time].values[0]
    pd.DataFrame(table | {"variable": case.field, "value": right + 0.2, "deviation": 0.2}).to_csv(
        folder / "table.csv", index=False
    )

    radius = size / 100
    words = [
        f"ensemble.path={folder}/member*.nc",
        f"observations.path={folder}/table.csv",
        f"filter.radius={radius}",
    ]
    words += [
        f"ensemble.variables=[{case.field}]",
        f"hydra.run.dir={folder}/out",
        *(f"ensemble.grid={each}" for each in grid),
    ]
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        if main(["analyse", *words]) or main(["plot", f"{folder}/out"]):
            return (
                "",
                "",
                f"refused: {errors.getvalue().splitlines()[-1].replace(f'{folder}/', '')}",
            )
    readings = pd.read_csv(folder / "out" / "readings.csv")
    used = (readings["status"] == "used").to_numpy()
    error = np.abs(readings["background"] - right)[used].max()
    old, new = (
        xr.load_dataset(each / "member0.nc", decode_times=False)
        for each in (folder, folder / "out" / "members")
    )
    moved = (np.abs(new[case.field] - old[case.field]) > 2e-4).values.ravel()
    gaps = [
        np.linalg.norm(vectors(table)[used] - point, axis=1).min()
        for point in np.unique(points[moved], axis=0)
    ]
    faults = {
        "the background is off": error > 0.02,
        "nothing moved": not moved.any(),
        "land or a far point moved": (moved & ~wet).any() or max(gaps, default=0) > 2 * radius,
        "the file changed": not new.drop_vars(case.field).identical(old.drop_vars(case.field)),
    }
    return (
        f"{used.mean():.0%}",
        f"{error:.1g}",
        "; ".join(fault for fault in faults if faults[fault]) or "right",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("models", nargs="*")
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for case in CASES:
        if any(arguments.data.rglob(case.file)) and case.model in (
            arguments.models or [case.model]
        ):
            with tempfile.TemporaryDirectory() as name:
                rows.append(
                    [case.model, f"`{case.file}`", *tried(case, arguments.data, Path(name))]
                )
    print(markdown(["Model", "File", "Places used", "Worst error", "Verdict"], rows))

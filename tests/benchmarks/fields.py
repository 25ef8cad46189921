"""The measurements behind the page on fields. The real files lie below the folder `--data`."""

import argparse
import cProfile
import pstats
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import interpolate

from tests.benchmarks.corpus import roms
from tests.benchmarks.measure import command, process
from vfp_cli import analyse
from vfp_cli.cli.main import main
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.numerics.grids.space import EARTH_KM, Space
from vfp_cli.support.errors import caught_warnings

GLOBE, MEMBERS = Space(sphere=True), 40
RADII = (250, 500, 750, 1000, 1500, 2000, 3000, 4000, 6000)


def _month(record, month, error):
    """The 40 months before are the prior, and 100 points are read."""
    rng, truth = np.random.default_rng(month), record.isel(member=month, drop=True)
    prior, (north, east) = record.isel(member=slice(month - MEMBERS, month)), truth.dims
    wet = truth.to_dataframe().dropna().reset_index()
    table = wet.sample(100, weights=np.cos(np.radians(wet[north])).clip(0), random_state=month)
    table = pd.DataFrame(
        {
            "lon": table[east],
            "lat": table[north],
            "variable": record.name,
            "value": rng.normal(table[record.name], error),
            "deviation": error,
        }
    )
    return prior, truth, table


def _letkf(prior, table, radius):
    found = analyse(prior, table, radius=radius).ensemble[prior.name]
    return found.mean("member"), found.std("member", ddof=1)


def _optimal_interpolation(prior, table, length):
    """With the members' own variances, and a second-order autoregressive correlation."""
    mean, spread, (north, east) = prior.mean("member"), prior.std("member", ddof=1), prior.dims[1:]
    there = {east: xr.DataArray(table["lon"]), north: xr.DataArray(table["lat"])}
    grid = np.stack(np.meshgrid(prior[east], prior[north]), axis=2).reshape(-1, 2)
    places, own = GLOBE.points(table[["lon", "lat"]].to_numpy(float)), spread.sel(there).values

    def correlation(points):
        scaled = GLOBE.distances(points, places) / length
        return (1 + scaled) * np.exp(-scaled) * own

    total = own[:, None] * correlation(places) + np.diag(table["deviation"] ** 2)
    weights = np.linalg.solve(total, table["value"].to_numpy() - mean.sel(there).values)
    return mean + spread * (correlation(GLOBE.points(grid)) @ weights).reshape(mean.shape), spread


def _scores(method, cases, setting):
    squares = []
    for prior, truth, table in cases:
        mean, spread = method(prior, table, setting)
        area = np.cos(np.radians(truth[truth.dims[0]])).clip(0)
        squares.append([float((one**2).weighted(area).mean()) for one in (mean - truth, spread)])
    return np.sqrt(np.mean(squares, axis=0))


def real(arguments):
    """Each method's length is tuned on four months, and scored on ten later ones."""
    rows = []
    for file, name, error in (
        ("monthly_navy_winds.cdf", "UWND", 0.5),
        ("ostia_monthly.nc", "surface_temperature", 0.2),
    ):
        record = xr.load_dataset(next(arguments.data.rglob(file)), decode_times=False)[name]
        record = (
            record.reset_coords(drop=True)
            .drop_vars(record.dims[0])
            .rename({record.dims[0]: "member"})
        )
        tuning, scoring = (
            [_month(record, n, error) for n in own] for own in (range(40, 44), range(44, 54))
        )
        row = [name, f"{_scores(lambda prior, *_: (prior.mean('member'),) * 2, scoring, 0)[0]:.3g}"]
        for method, lengths in ((_optimal_interpolation, (100, 150, *RADII)), (_letkf, RADII)):
            best = min(lengths, key=lambda one, method=method: _scores(method, tuning, one)[0])
            missed, spread = _scores(method, scoring, best)
            row.append(f"{missed:.3g} at {best} km")
        estimated, its_spread = _scores(_letkf, scoring, "auto")
        least = min(_scores(_letkf, scoring, radius)[0] for radius in RADII)
        row += [f"{spread / missed:.2f}", f"{estimated:.3g}", f"{estimated / least:.3f}"]
        rows.append([*row, f"{its_spread / estimated:.2f}"])
    header = ["Field", "Prior", "Optimal interpolation", "LETKF", "Its spread over its error"]
    return markdown([*header, "With no radius", "Over the best radius", "Its spread"], rows)


def stations(arguments):
    """Twenty earlier hours' temperatures, each put on a grid, are the members for the last hour."""
    east, north = np.arange(-122.0, -70), np.arange(28.0, 49)
    hours = []
    for path in sorted(arguments.data.rglob("950318??_sao.cdf")):
        own = xr.load_dataset(path, decode_times=False)[["lon", "lat", "T"]].to_dataframe()
        own = own.query("-122 < lon < -71 and 28 < lat < 48 and -40 < T < 45")
        hours.append(own.drop_duplicates(["lon", "lat"]))
    grids = [
        interpolate.griddata(one[["lon", "lat"]], one["T"], (east, north[:, None]), "nearest")
        for one in hours[:20]
    ]
    members = xr.Dataset(
        {"T": (("member", "lat", "lon"), np.array(grids))}, {"lat": north, "lon": east}
    )
    table = hours[-1].assign(held_out=np.arange(len(hours[-1])) % 5 == 0)
    return _held_out_errors(analyse(members, table, radius=300, variance=2.0).readings)


def member(rows, number=0):
    values = np.random.default_rng(number).standard_normal((rows, 2 * rows))
    north, east = np.linspace(-90, 90, rows), np.arange(2 * rows) * 180 / rows
    return xr.Dataset({"a": (("lat", "lon"), values)}, {"lat": north, "lon": east})


def problem(rows):
    """An observation for each 50 points, and a radius of 5 rows; so each point sees a few
    observations.
    """
    rng, count = np.random.default_rng(0), rows**2 // 25
    north = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    table = pd.DataFrame(
        {"lon": rng.uniform(0, 360, count), "lat": north, "a": rng.normal(size=count)}
    )
    return table.assign(deviation=1.0), 5 * np.pi * EARTH_KM / rows


def in_memory(rows):
    ensemble = member(rows).expand_dims(member=MEMBERS).copy(deep=True)
    for number in range(MEMBERS):
        ensemble["a"][number] = member(rows, number)["a"]
    table, radius = problem(rows)
    began = time.perf_counter()
    analyse(ensemble, table, radius=radius)
    return time.perf_counter() - began


def memory(arguments):
    def cost(rows):
        code = f"from tests.benchmarks.fields import *; in_memory(20); print(in_memory({rows}))"
        return process([sys.executable, "-c", code], PYTHONPATH=str(Path(__file__).parents[2]))

    start, small, large = map(cost, (20, 200, 632))
    ratio = (large.megabytes - start.megabytes) / (8e-6 * MEMBERS * 2 * 632**2)
    growth = float(large.output.split()[-1]) / float(small.output.split()[-1])
    return markdown(
        ["Peak over the ensemble, which it includes", "Time of ten times as much"],
        [[f"{ratio:.2f}", f"{growth:.1f}"]],
    )


def _files(folder, rows, levels):
    table, radius = problem(rows)
    table.assign(depth=0.0).to_csv(folder / "table.csv", index=False)
    for number in range(MEMBERS):
        member(rows, number).expand_dims(depth=np.arange(levels)).to_netcdf(folder / f"{number}.nc")
    paths = f"ensemble.path={folder} observations.path={folder}/table.csv"
    return f"analyse {paths} filter.radius={radius} hydra.run.dir={folder}/out"


def files(arguments, rows=450, levels=10, more=""):
    with tempfile.TemporaryDirectory() as name:
        cost = command(f"{_files(Path(name), rows, levels)} {more}")
        assert Path(name, "out/members").exists()
    size = f"{8e-9 * MEMBERS * levels * 2 * rows**2:.1f}"
    return markdown(
        ["GB of members", "Seconds", "Peak MB of any process"],
        [[size, f"{cost.seconds:.0f}", f"{cost.megabytes:.0f}"]],
    )


class Layers:
    """Each column's layers keep their sum, and none is negative."""

    bounds = {"a": (0, None)}

    def column_constraints(self, columns):
        return columns["a"].sum(axis=1) - 1


def columns(arguments, rows=450, levels=10):
    with tempfile.TemporaryDirectory() as name:
        table, radius = problem(rows)
        table.assign(depth=0.0, a=0.1 * np.exp(table["a"]), deviation=0.03).to_csv(
            Path(name, "table.csv"), index=False
        )
        for number in range(MEMBERS):
            layers = [np.exp(member(rows, (number, level))) for level in range(levels)]
            layers = xr.concat(layers, pd.Index(np.arange(levels), name="depth"))
            (layers / layers.sum("depth")).to_netcdf(Path(name, f"{number}.nc"))
        cost = command(
            f"analyse ensemble.path={name} observations.path={name}/table.csv "
            f"filter.radius={radius} filter.vertical_radius=2 model.source={__file__}:Layers "
            f"hydra.run.dir={name}/out"
        )
        misses, least = [], []
        for path in Path(name, "out/members").iterdir():
            layers = xr.load_dataset(path)["a"]
            misses.append(abs(layers.sum("depth") - 1).max())
            least.append(layers.min())
    size = 8e-9 * MEMBERS * levels * 2 * rows**2
    held = f"{np.max(misses):.1g}", f"{np.min(least):.1g}"
    return markdown(
        ["GB of members", "Seconds", "Peak MB", "Worst sum's miss", "Least layer"],
        [[f"{size:.1f}", f"{cost.seconds:.0f}", f"{cost.megabytes:.0f}", *held]],
    )


def members(arguments, rows=90, near=30):
    """The processor time of 200 members over that of 20, with 30 observations near each point."""
    table = problem(4 * rows)[0]
    radius, seconds = EARTH_KM * np.arccos(1 - 2 * near / len(table)) / 2, {20: [], 200: []}
    for count in list(seconds) * 3:
        ensemble = xr.concat([member(rows, number) for number in range(count)], "member")
        began = time.process_time()
        analyse(ensemble, table, radius=radius)
        seconds[count].append(time.process_time() - began)
    ratio = np.median(seconds[200]) / np.median(seconds[20])
    return markdown(["Time of ten times the members"], [[f"{ratio:.1f}"]])


def ocean(arguments):
    """Profiles of ROMS's last day, on its terrain-following grid, with half of them held out.

    The members are the first day, plus the changes from it to the second, shifted along the grid.
    """
    file = xr.load_dataset(next(arguments.data.rglob("Nordic_subset.nc")), decode_times=False)
    wet, rng = file["mask_rho"] > 0.5, np.random.default_rng(0)
    first, second, last = (file.isel(ocean_time=day, drop=True) for day in range(3))
    change = (second["temp"] - first["temp"]).where(wet, 0)
    shifts = rng.integers(0, wet.shape, (MEMBERS // 2, 2))
    shifted = [change.roll(dict(zip(wet.dims, shift, strict=True))) for shift in shifts]
    changes = [sign * each.variable for each in shifted for sign in (2, -2)]
    ensemble = first.assign(temp=first["temp"].variable + xr.Variable.concat(changes, "member"))
    places = roms("Cs_r")(last) | {"temp": last["temp"].where(wet)}
    table = xr.Dataset({name: each.variable for name, each in places.items()}).to_dataframe()
    table = table.dropna().iloc[lambda rows: rows.index.get_level_values("s_rho") % 4 == 2]
    profiles = table.groupby(list(wet.dims)).ngroup()
    chosen = rng.choice(profiles.max() + 1, 80, replace=False)
    table = table.assign(held_out=profiles.isin(chosen[:40]))[profiles.isin(chosen)]
    found = analyse(ensemble, table.reset_index(drop=True), variance=0.05**2, variables=["temp"])
    return _held_out_errors(found.readings)


def argo(arguments):
    """The twelve months of an atlas are the members. Every other profile of a float is held out."""
    atlas = xr.load_dataset(next(arguments.data.rglob("ocean_atlas_subset.nc")), decode_times=False)
    readings = analyse(
        atlas.drop_vars("TIME").rename(TIME="member"),
        [
            xr.load_dataset(path).assign(held_out=number % 2)
            for number, path in enumerate(sorted(arguments.data.rglob("D2900313_*.nc")))
        ],
        variance=0.25,
        select={"TEMP_QC": [1, 2]},
    ).readings
    return _held_out_errors(readings)


def _held_out_errors(readings):
    held = readings.query("status == 'held_out'")
    errors = (
        np.sqrt(np.square(held["value"] - held[name]).mean()) for name in ("background", "analysis")
    )
    return markdown(
        ["Held-out values", "Background", "Analysis"],
        [[len(held), *map("{:.3g} K".format, errors)]],
    )


def cluster(arguments):
    return files(arguments, 720, 31, "forecast.backend=dask forecast.workers=2")


def share(arguments):
    """On one thread, with one tile, so that the profiler sees all."""
    with tempfile.TemporaryDirectory() as name:
        words = _files(Path(name), 78, 1).split()
        main([*words, f"hydra.run.dir={name}/first"])
        (profile := cProfile.Profile()).runcall(main, [*words, "threads=1"])
    spent = {
        key[2]: own[3] for key, own in pstats.Stats(profile).stats.items() if "vfp_cli" in key[0]
    }
    seconds = sum(
        spent[one]
        for one in ("opened", "copies_of", "loaded", "write", "read_records", "write_csv")
    )
    return markdown(
        ["Share of the time in files"], [[f"{seconds / pstats.Stats(profile).total_tt:.0%}"]]
    )


def peer(arguments, rows=90, radius=800.0):
    """Both sides' processor time. Ours includes the interpolation and the search for neighbours."""
    ensemble = xr.concat([member(rows, number) for number in range(MEMBERS)], "member")
    table = problem(4 * rows)[0]
    there = {"lon": xr.DataArray(table["lon"] % 358), "lat": xr.DataArray(table["lat"])}
    table["lon"], rounds = there["lon"], []
    grid = np.stack(np.meshgrid(ensemble["lon"], ensemble["lat"]), axis=2).reshape(-1, 2)
    with tempfile.TemporaryDirectory() as name:
        np.savez(
            path := Path(name, "problem.npz"),
            state=ensemble["a"].values.reshape(MEMBERS, -1),
            predicted=ensemble["a"].interp(there).values,
            values=table["a"],
            points=GLOBE.points(grid) / EARTH_KM,
            places=GLOBE.points(table[["lon", "lat"]].to_numpy()) / EARTH_KM,
            radius=radius,
        )
        output = subprocess.check_output(
            [arguments.nedas, Path(__file__).with_name("nedas_side.py"), path]
        )
    for _ in range(3):
        began = time.process_time()
        found = analyse(ensemble, table, radius=radius)
        rounds.append(time.process_time() - began)
    seconds, spread = map(float, output.split()[-2:])
    both = f"{float(found.statistics['a_spread'].mean()):.4f}, {spread:.4f}"
    return markdown(
        ["Times faster than NEDAS", "Both spreads"], [[f"{seconds / np.median(rounds):.1f}", both]]
    )


if __name__ == "__main__":
    parts = (real, stations, ocean, argo, memory, files, columns, members, cluster, share, peer)
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--nedas", help="a Python that has NEDAS and Numba")
    parser.add_argument("names", nargs="+", choices=list(parts))
    arguments = parser.parse_args()
    for name in arguments.names:
        with caught_warnings():
            print(f"## {name}\n\n{parts[name](arguments)}", flush=True)

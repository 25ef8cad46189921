"""A small masked globe, and an LETKF for it that is written point by point."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

LON, LAT, DEPTH = np.arange(0.0, 360, 30), np.linspace(90, -90, 9), np.array([0.0, 50, 200])


def ensemble(members=6, seed=0):
    rng = np.random.default_rng(seed)
    shape = members, len(DEPTH), len(LAT), len(LON)
    warmth = rng.normal(size=(members, 1, 1, 1)) + rng.normal(size=shape)
    height = warmth[:, 0] + rng.normal(size=warmth[:, 0].shape)
    warmth[..., 3:5, 2:4], height[..., 3:5, 2:4], warmth[:, 2, 6] = np.nan, np.nan, np.nan
    variables = {
        "warmth": (("member", "depth", "lat", "lon"), warmth, {"units": "K"}),
        "height": (("member", "lat", "lon"), height),
    }
    return xr.Dataset(variables, {"depth": DEPTH, "lat": LAT, "lon": LON})


def readings(count=30, seed=1):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"variable": rng.choice(["warmth", "height"], count)})
    frame["lon"], frame["lat"] = rng.uniform(-180, 180, count), rng.uniform(-90, 90, count)
    frame.loc[:3, "lon"], frame.loc[:3, "lat"] = [-5, 179.9, 77, 75], [10, -20, 90, 10]
    frame["depth"] = np.where(frame["variable"] == "warmth", rng.uniform(0, 200, count), np.nan)
    return frame.assign(value=rng.normal(size=count), deviation=rng.uniform(0.3, 1, count))


def interpolated(members, table):
    closed = xr.concat([members, members.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    rows = []
    for row in table.itertuples():
        place = {"lon": row.lon % 360, "lat": row.lat, "depth": row.depth}
        field = closed[row.variable]
        rows.append(field.interp({name: place[name] for name in field.dims[1:]}).values)
    return np.array(rows)


def taper(z):
    """Gaspari and Cohn's, as they print it."""
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z.clip(1))
    return np.where(z < 1, near, np.where(z < 2, far, 0))


def plain_letkf(members, table, radius, vertical=np.inf, relaxation=0):
    predicted = interpolated(members, table)
    table, predicted = table[~np.isnan(predicted[:, 0])], predicted[~np.isnan(predicted[:, 0])]
    radii = table["variable"].map(radius).to_numpy() if isinstance(radius, dict) else radius
    anomalies, count = predicted - predicted.mean(axis=1, keepdims=True), predicted.shape[1]
    innovations, result = (
        table["value"].to_numpy() - predicted.mean(axis=1),
        members.copy(deep=True),
    )
    east, north = np.radians(table[["lon", "lat"]].to_numpy().T)
    for field in result.data_vars.values():
        for index in np.ndindex(field.shape[1:]):
            lon, lat = np.radians([LON[index[-1]], LAT[index[-2]]])
            half = (
                np.sin((north - lat) / 2) ** 2
                + np.cos(lat) * np.cos(north) * np.sin((east - lon) / 2) ** 2
            )
            depth = DEPTH[index[0]] if len(index) == 3 else 0
            weights = taper(2 * 6371 * np.arcsin(np.sqrt(half)) / radii)
            weights *= taper(np.abs(table["depth"].fillna(0).to_numpy() - depth) / vertical)
            weighted = anomalies.T * weights / table["deviation"].to_numpy() ** 2
            inverse = np.linalg.inv((count - 1) * np.eye(count) + weighted @ anomalies)
            prior = field.values[:, *index]
            own = linalg.sqrtm((count - 1) * inverse) @ (prior - prior.mean())
            own *= 1 + relaxation * (prior.std() / own.std() - 1)
            prior[:] = (
                prior.mean() + (prior - prior.mean()) @ inverse @ weighted @ innovations + own
            )
    return result

"""Make 40 members' files and a table of ships' reports from a record of monthly winds.

python winds.py /usr/share/ferret-vis/data/monthly_navy_winds.cdf
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

MEMBERS, SHIPS, ERROR = 40, 400, 0.5

winds = xr.load_dataset(sys.argv[1], decode_times=False).drop_encoding()
Path("members").mkdir(exist_ok=True)
for month in range(MEMBERS):
    winds.isel(TIME=month, drop=True).to_netcdf(f"members/month-{month}.nc")

rng, truth = np.random.default_rng(0), winds.isel(TIME=MEMBERS + 20)
ships = pd.DataFrame({"lon": rng.uniform(20, 377, SHIPS)})
ships["lat"] = np.degrees(np.arcsin(rng.uniform(-1, 1, SHIPS)))
for name in ("UWND", "VWND"):
    there = truth[name].interp(FNOCX=xr.DataArray(ships["lon"]), FNOCY=xr.DataArray(ships["lat"]))
    ships[name] = rng.normal(there, ERROR)
ships.assign(held_out=ships.index % 5 == 0).to_csv("ships.csv", index=False)

"""Cycle pyqg's two-layer ocean through its files. Run it with a Python that has pyqg and xarray.

python pyqg_side.py PATH_OF_VFP
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyqg
import xarray as xr

SIZE, MEMBERS, CYCLES, STEPS, READINGS = 32, 20, 50, 120, 200
model, rng = pyqg.QGModel(nx=SIZE, log_level=0), np.random.default_rng(0)
places = {
    name: (name, one, {"period": model.L})
    for name, one in (("y", model.y[:, 0]), ("x", model.x[0]))
}


def moved(q, steps):
    run = pyqg.QGModel(nx=SIZE, log_level=0, tmax=steps * model.dt)
    run.q = q
    run.run()
    return np.array(run.q)


states = [moved(1e-6 * rng.normal(size=(2, SIZE, SIZE)), 20_000)]
for _ in range(MEMBERS):
    states.append(moved(states[-1], 1500))
truth, *members = states
error, errors = 0.2 * truth[0].std(), []
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    (folder / "in").mkdir()
    for cycle in range(CYCLES):
        truth = moved(truth, STEPS)
        for number, q in enumerate(members):
            fields = {"q": (("lev", "y", "x"), moved(q, STEPS))}
            xr.Dataset(fields, places | {"lev": [1, 2]}).to_netcdf(folder / f"in/{number}.nc")
        rows, columns = rng.integers(SIZE, size=(2, READINGS))
        table = (
            model.x[0, columns],
            model.y[rows, 0],
            np.ones(READINGS),
            rng.normal(truth[0, rows, columns], error),
        )
        np.savetxt(folder / "seen.csv", np.transpose(table), delimiter=",", header="x,y,lev,q")
        words = f"analyse ensemble.path=in observations.path=seen.csv hydra.run.dir=out{cycle}"
        words += f" observations.variance={error**2} filter.radius=1e5 filter.relaxation=0.4"
        subprocess.run([sys.argv[1], *words.split()], cwd=folder, check=True, capture_output=True)
        members = [
            xr.load_dataset(folder / f"out{cycle}/members/{n}.nc")["q"].values
            for n in range(MEMBERS)
        ]
        upper = np.array(members)[:, 0]
        errors.append(
            [(upper.mean(axis=0) - truth[0]).std(), upper.var(axis=0, ddof=1).mean() ** 0.5]
        )
print("Error and spread over the field's deviation:", np.mean(errors[25:], axis=0) / truth[0].std())

"""Write the stored results and the pickles of `tests/data/RELEASE`, with that release's source.

    PYTHONPATH=RELEASE_SOURCE:. python -P -m tests.releases.store tests/data/RELEASE

In what is stored, the word FOLDER stands for the folder of the observations.
"""

import pickle
import shlex
import shutil
import sys
import tempfile
import zipfile
from contextlib import chdir
from pathlib import Path

import h5py
import numpy as np

import vfp_cli as vfp
from tests.releases import models
from tests.tasks.offline import globe
from vfp_cli.cli.main import main

DECAY = "model=custom model.source=tests.releases.models:Decay observations.variance=0.09"
WALK = "model=custom model.source=tests.releases.models:Walk observations.variance=0.09"
PANEL = "observations.path=panel.csv observations.subject_column=id"
LORENZ = "model=lorenz63 cycles=5 spinup=0"
COMMANDS = {
    "sweep": f"run -m {LORENZ} seed=1,2 hydra.sweep.dir=sweep",
    "ranges": f"fit {WALK} observations.path=a.csv filter=etkf members=8 "
    "'+model.params.noise=interval(0.01,2)' hydra.run.dir=ranges",
}
LATER_COMMANDS = {
    "declared": f"fit {DECAY} {PANEL} members=8 hydra.run.dir=declared",
    "inference": f"infer {DECAY} {PANEL} infer.draws=100 hydra.run.dir=inference",
    "checked": f"run {LORENZ} check.budget=3 hydra.run.dir=checked",
    "analysis": "analyse ensemble.path=members.nc observations.path=once.csv filter.radius=3000 "
    "hydra.run.dir=analysis",
}
LEVELS = [6.1, 5.3, 5.0, 4.6, 4.1]


def assimilators(has_priors):
    """Each one with the arguments of its updates, of which the last is made after the pickle."""
    walk = [((time, [level, -0.3]), {}) for time, level in enumerate(LEVELS)]
    rain = {"inputs": {"rain": 0.5, "dose": 0.0}}
    robust = {"likelihood": vfp.StudentT(4), "filter": vfp.ETKF("adaptive", window=2)}
    yield "walk", vfp.Assimilator(models.Walk(), variance=[0.1, 0.2], members=9, **robust), walk
    yield "shift", vfp.Assimilator(models.Walk(), variance=1, filter=models.Shift()), walk
    rows = [((time, [level]), rain | {"deviation": [0.3]}) for time, level in enumerate(LEVELS)]
    yield "tank", vfp.Assimilator(models.Tank(), observed=["level"], seed=3, members=9), rows
    rows = [((time, [0.1 * time]), {}) for time in range(5)]
    yield "circle", vfp.Assimilator(models.Circle(), variance=0.01, members=9), rows
    yield "compass", vfp.Assimilator(models.Compass(), variance=4, members=9), rows
    rows = [((0.1 * time, [0.5]), {}) for time in range(5)]
    yield "pendulum", vfp.Assimilator(vfp.Pendulum(), variance=1, observed=[0], members=9), rows
    local = {"filter": vfp.LETKF(radius=2), "observed": [3], "members": 5}
    yield "ring", vfp.Assimilator(vfp.Lorenz96(8), variance=1, **local), rows
    if has_priors:
        rows = [((f"2024-03-0{day + 2}", [level]), {}) for day, level in enumerate(LEVELS)]
        keys = {"start": "2024-03-01", "priors": {"rate": ["lognorm", 0.4, 0, 0.1]}, "members": 9}
        yield "decay", vfp.Assimilator(models.Decay(0.1), variance=0.09, **keys), rows


def write_pickles(is_later):
    expected = {}
    for name, live, updates in assimilators(is_later):
        for arguments, keywords in updates[:-1]:
            live.update(*arguments, **keywords)
        Path(f"{name}.pickle").write_bytes(pickle.dumps(live))
        expected[name] = live.update(*updates[-1][0], **updates[-1][1]).ensemble
    np.savez("expected.npz", **expected)
    if is_later:
        result = vfp.assimilate(models.Walk(), [0, 1], [[6, 0], [5, 0]], variance=1, members=5)
        Path("result.pickle").write_bytes(pickle.dumps(result))


def write_results(is_later):
    rows = [f"{time},{level}" for time, level in enumerate(LEVELS)]
    Path("a.csv").write_text("\n".join(["time,level", *rows]))
    Path("panel.csv").write_text(
        "\n".join(["id,time,level", *(f"{name},{row}" for name in "ab" for row in rows)])
    )
    globe.ensemble(3).to_netcdf("members.nc")
    globe.readings(5).to_csv("once.csv", index=False)
    for line in (COMMANDS | LATER_COMMANDS if is_later else COMMANDS).values():
        assert main(shlex.split(line)) == 0
    substitute(Path(), str(Path.cwd()), "FOLDER")


def substitute(folder, old, new):
    """Replace a path in every stored configuration below the folder."""
    for path in folder.rglob("*"):
        if path.suffix in (".json", ".yaml"):
            path.write_text(path.read_text().replace(old, new))
        elif path.suffix == ".h5":
            with h5py.File(path, "r+") as file:
                config = file.attrs["config"]
                if old in config:
                    file.attrs["config"] = config.replace(old, new)


if __name__ == "__main__":
    target, is_later = Path(sys.argv[1]).absolute(), hasattr(vfp, "infer")
    target.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_pickles(is_later)
        write_results(is_later)
        shutil.rmtree("outputs")
        with zipfile.ZipFile(target / "stored.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(Path().rglob("*")):
                is_needed = path.suffix not in (".png", ".log") and path.name != "multirun.yaml"
                if is_needed and path.is_file():
                    # HDF5 keeps an attribute's former text in its heap.
                    content = path.read_bytes().replace(scratch.encode(), b"x" * len(scratch))
                    archive.writestr(str(path), content)

from pathlib import Path

import numpy as np
import pytest

from tests.helpers import INFLUENZA
from vfp_cli.reports.figures.selection import draw_all
from vfp_cli.runs.store.run import Run, find_results

TWIN = {"scores", "spread", "ranks", "innovations", "state-vfpdae"}


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ("model=pendulum cycles=20 smoother.lag=2", TWIN | {"series-vfpdae"}),
        ("model=kdv cycles=1", TWIN | {"taper-vfpdae"}),
        (
            "model=navier_stokes model.nx=16 model.ny=33 model.warmup_days=1 cycles=2",
            TWIN | {"streamfunction-vfpdae"},
        ),
        (f"{INFLUENZA} smoother.lag=3", {"scores", "innovations", "state-vfpdae"}),
    ],
)
def test_each_model_gets_its_figures(vfp, words, names):
    folder = vfp.run(words).path.parent / "figures"
    assert vfp("plot").status == 0
    assert {path.stem for path in folder.glob("*.png")} == names


def test_a_sweeps_figures_show_its_numbers(vfp):
    vfp("run -m filter=etkf,etkfp filter.inflation=1.02,1.1 seed=0,1 cycles=20 hydra.sweep.dir=x")
    runs = [Run(path) for path in find_results([Path("x")])]
    figures = dict(draw_all(runs))
    rmse, crmse = figures["scores"].axes
    mean = np.mean([run["rmse"][run.spinup :] for run in runs[:2]], axis=0)
    np.testing.assert_allclose(rmse.lines[0].get_ydata(), mean)
    assert crmse.get_yscale() == "log" and len(rmse.collections) == 4
    swept = figures["sweep-filter.inflation"].axes[0].lines[0]
    assert swept.get_xydata()[0].tolist() == pytest.approx([1.02, mean[-1]])
    colours = [line.get_color() for line in rmse.lines]
    assert swept.get_color() == colours[0] == colours[1] != colours[2]


def test_a_users_names_stay_text(vfp):
    Path("mine.py").write_text(
        "from tests.helpers import Linear\n"
        "def Odd():\n"
        "    model = Linear(2)\n"
        "    model.state_names = (r'$\\oops{ in $', '=1+1')\n"
        "    return model\n"
    )
    vfp.run("model=custom model.source=mine.py:Odd cycles=5")
    assert vfp("plot --format svg --out here").status == vfp("export --csv out.csv").status == 0
    assert r"$\oops{ in $" in Path("here/state-vfpdae.svg").read_text()
    assert ",'=1+1_mean," in Path("out.csv").read_text()

import os
from pathlib import Path

import numpy as np
import pytest
import yaml

from vfp_cli.cli.config.catalogue import GROUPS, choices
from vfp_cli.runs.registry import REGISTRY

NUMBERS = (
    "filter.inflation",
    "integrator.step",
    "model.step",
    "observations.interval",
)
BAD = [
    ("model=kvd", "Did you mean 'kdv'"),
    ("filter=etkpf", "Did you mean 'etkf"),
    ("filter.inflaton=1.1", "Did you mean 'inflation'"),
    ("memebrs=3", "Did you mean 'members'"),
    ("members=1", "members=1: use a whole number of 2 or more"),
    ("cycles=0", "cycles=0"),
    ("cycles=5 spinup=5", "spinup=5"),
    *((f"{key}={value}", f"{key}={value}") for key in NUMBERS for value in (0, -1, "nan", "abc")),
    *((f"observations.variance={value}",) * 2 for value in (-1, "nan", "abc")),
    ("observations.variance=0 observations.likelihood=huber", "every exact observation"),
    ("observations.indices=[0,8]", "observations.indices=8: outside the state"),
    ("observations.indices=[0,1] observations.variance=[[1,2],[2,1]]", "not positive definite"),
    ("observations.variance=[1,2]", "there are 8 observations"),
    ("members=100000000", "limits.memory_gb"),
    ("cycles=1000000000", "limits.disk_gb"),
    ("filter=letkf filter.radius=1", "no `coordinates`"),
    ("covariance=laplacian", "needs a model on a grid"),
    ("model=kdv filter=letkf filter.radius=0", "filter.radius=0"),
    ("model=navier_stokes filter=etkfa", "per member"),
    ("model=navier_stokes filter=letkfa", "per member"),
    ("model=navier_stokes model.nx=2", "model.nx=2"),
    ("model=navier_stokes model.nx=8", "too few points for the 16 × 16 observation network"),
    ("model=navier_stokes model.nx=4000 model.ny=4000", "limits.memory_gb"),
    ("model=navier_stokes model.sensors=64 covariance.weight=0 limits.memory_gb=4", "8,192 obs"),
    ("model=navier_stokes members=200 smoother.lag=800", "smoother.lag=800"),
    ("model=tracer model.step=0.01", "would not stay positive"),
    ("smoother.lag=-1", "smoother.lag=-1"),
    ("observations.likelihood=cauchy", "'student_t'"),
    ("observations.likelihood=student_t observations.degrees_of_freedom=0", "degrees_of_freedom=0"),
    ("observations.likelihood=huber observations.threshold=-1", "threshold=-1"),
    ("observations.outliers.fraction=1.5", "observations.outliers.fraction=1.5"),
    ("model=custom", "model.source=null"),
    ("model=custom model.source=none.py:A", "no file"),
    ("observations.path=none.csv", "none.csv"),
    ("seed=0,1", "needs `vfp run -m`"),
    ("kdv", "Write key=value"),
    ("filter.window=-1", "filter.window=-1"),
    ("model=navier_stokes members=200 filter.window=800", "filter.window=800"),
    ("filter=particle members=100000000", "limits.memory_gb"),
    ("filter=custom", "filter.source=null"),
    ("model=lorenz96 +truth.forcng=9", "truth.forcng=9: no such key"),
    ("model=lorenz96 +truth.size=9", "the truth has 9 variables"),
    ("observations.indices=[0] observations.indices.1=2", "no entry '1'"),
    ("forecast.address=tcp://127.0.0.1:1", "needs forecast.backend=dask"),
    ("inputs.path=rain.csv", "no `input_names`"),
]


@pytest.mark.parametrize(("words", "message"), BAD)
def test_bad_input_is_named_and_writes_nothing(vfp, words, message):
    outcome = vfp(f"run {words}")
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert len(outcome.err.splitlines()) <= 2
    assert not list(Path().iterdir())


def test_a_result_is_never_overwritten(vfp):
    path = vfp.run("cycles=2").path
    before = path.read_bytes()
    outcome = vfp(f"run cycles=3 hydra.run.dir={path.parent}")
    assert outcome.status == 2 and "already holds a result" in outcome.err
    assert path.read_bytes() == before


def test_a_folder_that_cannot_be_written(vfp):
    Path("file").touch()
    outcome = vfp("run cycles=2 hydra.run.dir=file/run")
    assert outcome.status == 2 and "cannot be written" in outcome.err


@pytest.mark.parametrize(
    "words",
    [
        "filter=etkf covariance=laplacian",
        "filter=etkf filter.radius=2",
        "filter=vfp integrator.projection=start",
        "filter.drift=plain filter.samples=10",
        "filter=free smoother.lag=2",
        "observations.threshold=2",
        "filter.window=0 filter.iterations=3",
        "filter=particle members=50 filter.inflation=1.1",
        "inputs.holds=before",
        "observations.outliers.scale=3",
        "observations.time_column=t",
        "model=lorenz63 filter.metric=euclidean",
    ],
)
def test_a_setting_without_effect_gets_a_warning(vfp, words):
    vfp.run(f"cycles=2 {words}")
    assert f"'{words.split()[-1].partition('=')[0]}' has no effect" in vfp.last.err


def resolved(vfp, words):
    outcome = vfp(f"run {words} --cfg job")
    assert outcome.status == 0, outcome.err
    return yaml.safe_load(outcome.out)


def test_the_command_line_beats_the_experiment_which_beats_the_model(vfp):
    assert resolved(vfp, "experiment=paper_kdv filter=etkf")["filter"]["inflation"] == 1.04
    assert (
        resolved(vfp, "experiment=paper_kdv filter=etkf filter.inflation=1.2")["filter"][
            "inflation"
        ]
        == 1.2
    )
    assert resolved(vfp, "experiment=paper_kdv")["covariance"]["name"] == "laplacian"
    assert resolved(vfp, "model=pendulum cycles=1100")["spinup"] == 100


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_users_yaml_in_any_encoding(vfp, encoding, newline):
    Path("mine/experiment").mkdir(parents=True)
    text = "# @package _global_\n# Größe\ndefaults:\n  - override /model: kdv\nmembers: 7\n"
    Path("mine/experiment/trial.yaml").write_text(text, encoding, newline=newline)
    assert resolved(vfp, "--config-dir mine experiment=trial") == resolved(
        vfp, "model=kdv members=7"
    )


def test_broken_yaml_is_named_with_its_line(vfp):
    Path("trial.yaml").write_text("defaults: [config, _self_]\nmembers: 7\n  seed: 1\n")
    outcome = vfp("run --config-dir . --config-name trial")
    assert outcome.status == 2 and "trial.yaml, line 3" in outcome.err


def test_help_describes_every_choice(vfp):
    text = vfp("").out
    for group in GROUPS:
        assert all(line and name in text for name, line in choices(group).items())
    only_written = {"posterior"}  # by `vfp infer`
    assert all(set(choices(group)) == set(own) - only_written for group, own in REGISTRY.items())


def test_overrides_mean_what_they_mean_in_hydra(vfp):
    merged = resolved(vfp, "model=kdv 'observations={variance:0.5}'")["observations"]
    assert (merged["variance"], merged["interval"]) == (0.5, 0.01)
    words = "model=custom model.source=a.py:A +model.params.source=0.5 +model.params.path=1"
    assert resolved(vfp, words)["model"]["params"] == {"source": 0.5, "path": 1}
    listed = resolved(vfp, "observations.indices=[0,1] observations.indices.1=5")
    assert listed["observations"]["indices"] == [0, 5]
    swept = yaml.safe_load_all(vfp("run -m 'filter=glob(etkf*)' --cfg job").out)
    assert [one["filter"]["name"] for one in swept] == ["etkf", "etkfa", "etkfp"]


def test_a_job_gets_its_folder_and_its_environment(vfp):
    Path("mine.py").write_text(
        "import os, pathlib\nfrom tests.helpers import Linear\nclass Mine(Linear):\n"
        "    def __init__(self):\n        super().__init__()\n"
        "        pathlib.Path('seen').write_text(os.environ['COLOUR'])\n"
    )
    job = "hydra.job.chdir=true +hydra.job.env_set.COLOUR=blue"
    run = vfp.run(f"model=custom model.source=mine.py:Mine cycles=2 {job}")
    assert (run.path.parent / "seen").read_text() == "blue"
    assert not Path("seen").exists() and "COLOUR" not in os.environ
    assert vfp("report").status == 0


def test_the_truth_may_differ_from_the_model(vfp):
    words = "model=lorenz96 filter=etkf cycles=20"
    apart = vfp.run(f"{words} +truth.forcing=9")
    np.testing.assert_array_equal(apart["truth"], vfp.run(f"{words} model.forcing=9")["truth"])
    assert apart["mean_error"][-1] > 2 * vfp.run(words)["mean_error"][-1]


def test_a_window_longer_than_the_run_is_cut(vfp):
    long, cut = (vfp.run(f"cycles=4 filter.window={window}") for window in (10**9, 4))
    np.testing.assert_array_equal(long["ensemble"], cut["ensemble"])

import json
import re
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest

from tests.helpers import EXAMPLES, assert_same
from vfp_cli.cli import job
from vfp_cli.runs.store.run import Run
from vfp_cli.tasks.checking import check

FLU = (
    "model=custom model.source=sir.py:SIR observations.path=influenza-1978.csv "
    "observations.columns.in_bed=I observations.variance=225"
)


@pytest.fixture(autouse=True)
def _files(vfp):
    for name in ("sir.py", "influenza-1978.csv"):
        shutil.copy(EXAMPLES / name, name)


def stored(folder):
    return json.loads(Path(folder, "check.json").read_text())


def test_a_users_run_ends_with_a_check_that_leaves_its_file_alone(vfp):
    outcome = vfp(f"run {FLU} members=300 hydra.run.dir=checked")
    plain = vfp.run(f"{FLU} members=300")
    assert outcome.out.splitlines()[-2].startswith("check: verified. Two runs of")
    assert not Path("run1/check.json").exists()
    assert_same(Run(Path("checked/run.h5")), plain)
    assert Run(Path("checked/run.h5")).attributes == plain.attributes
    assert "verified" in vfp("report checked").out and "verified" not in vfp("report run1").out
    assert "check.png" in vfp("plot checked").out


def test_a_doubtful_result_exits_with_1_and_its_advice_does_better(vfp):
    before = vfp.run(f"{FLU} filter=etkf members=3").path.read_bytes()
    assert vfp("check run1").status == 1 and Path("run1/figures/check.png").exists()
    found = stored("run1")
    assert found["verdict"] == "doubtful" and found["variable"] in found["advice"]
    assert Path("run1/run.h5").read_bytes() == before
    better = vfp.run(re.search("`vfp run (.*)`", found["advice"])[1])
    assert stored("run2")["verdict"] == "verified" and better["violation"].max() < 1e-9
    assert vfp("check run2").status == 0


def test_autos_result_names_its_choice_and_repeats_resumes_and_updates(vfp, monkeypatch):
    lines = Path("influenza-1978.csv").read_text().splitlines(keepends=True)
    Path("influenza-1978.csv").write_text("".join(lines[:-2]))
    chosen = vfp.run(f"{FLU} filter=auto members=7 smoother.lag=2")
    assert "'members' has no effect" in vfp.last.err
    assert chosen.config["filter"]["name"] == "particle" and chosen.members >= 1000
    assert_same(vfp.run("--from run1"), chosen)
    with monkeypatch.context() as patch:
        patch.setattr(job, "_watched", lambda *given: nullcontext(lambda done: done < 5))
        assert vfp(f"run {FLU} filter=auto smoother.lag=2 hydra.run.dir=cut").status == 130
    assert "5 of its 12 cycles" in vfp("check cut").err and stored("cut")["cycles_done"] == 5
    assert vfp("resume cut").status == 0 and "verified" not in vfp("report cut").out
    assert_same(Run(Path("cut/run.h5")), chosen)
    Path("influenza-1978.csv").write_text("".join(lines))
    assert vfp("update run1 --out later").status == 0 and Run(Path("later/run.h5")).done == 14


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (f"run {FLU} forecast.workers=1 members=3", "not made, since the model is costly"),
        (f"run -m {FLU} seed=0,1", ""),
        ("run cycles=3", ""),
    ],
    ids=["workers", "sweep", "built-in"],
)
def test_no_check_is_made_unasked(vfp, words, said):
    outcome = vfp(words)
    assert outcome.status == 0 and said in outcome.out and not list(Path().rglob("check.json"))


def test_a_sweep_is_checked_if_asked(vfp):
    outcome = vfp(f"run -m {FLU} members=300 seed=0,1 check.budget=20")
    assert "2 verified" in outcome.out


def test_an_interrupt_skips_the_check(vfp, monkeypatch):
    def interrupt(*given):
        raise KeyboardInterrupt

    monkeypatch.setattr(check, "check_run", interrupt)
    assert vfp.run(f"{FLU} check.budget=auto").status == "complete"
    assert "check: skipped" in vfp.last.out


def test_bad_input(vfp):
    vfp.run(FLU)
    for line, words in (
        ("check run1 --budget 0", "--budget 0"),
        (f"run {FLU} check.budget=-1", "check.budget=-1"),
        (f"run {FLU} filter=auto filter.tolerance=0", "filter.tolerance=0"),
        (f"run {FLU} filter=auto filter.budget=-2", "filter.budget=-2"),
        ("fit --from run1 filter=auto 'observations.variance=interval(1,9)'", "nor a fit"),
        ("run --from run1 model=kdv", "keeps that run's model"),
    ):
        outcome = vfp(line)
        assert outcome.status == 2 and words in outcome.err, outcome.err
    Path("sir.py").write_text(Path("sir.py").read_text() + "\n# changed\n")
    outcome = vfp("check run1")
    assert outcome.status == 2 and "cannot be checked" in outcome.err

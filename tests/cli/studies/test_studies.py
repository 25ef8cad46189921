import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import VFP
from vfp_cli.cli.studies import tuning
from vfp_cli.cli.studies.claims import CLAIMS, Printed, Ranking

SCORES = {"a": [1.0, 3.0], "b": [2.5, 2.5], "c": [1e-14, 1e-13], "d": [np.nan, 1.0]}
SCORES |= {"e": [2.0, 2.1], "one": [0.2541], "other": [0.2544]}


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [
        (Printed("crmse", "e", 2.9), "reproduced"),
        (Printed("crmse", "a", 2.9), "not settled"),
        (Printed("crmse", "a", 0.3), "same order"),
        (Printed("crmse", "a", 21), "not reproduced"),
        (Printed("crmse", "c", None), "reproduced"),
        (Printed("crmse", "a", None), "not reproduced"),
        (Printed("crmse", "d", 1), "not reproduced"),
        (Ranking("rmse", "e c", "b"), "reproduced"),
        (Ranking("rmse", "b c", "e"), "not reproduced"),
        (Ranking("rmse", "a c", "b"), "not settled"),
        (Ranking("rmse", "one", "other"), "not settled"),
        (Ranking("rmse", "c", "d"), "not reproduced"),
    ],
)
def test_the_verdict_rule(claim, verdict):
    assert claim.judge(lambda name, score: np.array(SCORES[name]))[2] == verdict


def study(name):
    done = subprocess.run([*VFP, "study", name, "--quick"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return {path: path.stat().st_mtime_ns for path in Path("outputs").rglob("run.h5")}


@pytest.mark.slow
def test_the_quick_reproduction_is_whole_and_not_repeated(vfp):
    first = study("paper")
    assert len(first) == 16 and len(list(Path("outputs/paper").glob("*.png"))) == 7
    lines = Path("outputs/paper/claims.md").read_text().splitlines()
    verdicts = [
        line for line in lines if line.endswith(("reproduced |", "same order |", "settled |"))
    ]
    assert len(verdicts) == sum(map(len, CLAIMS.values()))
    assert study("paper") == first


@pytest.mark.slow
def test_the_quick_skill_study(vfp):
    study("skill")
    assert "| pendulum | ETKFP | 20 |" in Path("outputs/skill/skill.md").read_text()
    assert Path("outputs/skill/skill.png").exists()
    assert vfp("study skill --seeds 2,3").status == 2


def test_tuning_keeps_a_step_from_the_edge_of_divergence(monkeypatch):
    monkeypatch.setattr(tuning, "lost", lambda job: job[0])
    monkeypatch.setattr(tuning, "scores", lambda job, name: np.array(job[1:]))
    tried = {1.0: (2, 0.1), 1.01: (0, 0.2), 1.02: (0, 0.3), 1.03: (0, 0.4), "adaptive": (0, 0.35)}
    best = tuning.choose({f"filter.inflation={value}": job for value, job in tried.items()})
    assert best == "filter.inflation=1.02"


def test_the_study_of_trust_reports_each_kind_that_it_drew(vfp):
    assert vfp("study trust --problems 0").status == vfp("study skill --problems 3").status == 2
    study("trust")
    report = Path("outputs/trust/trust.md").read_text()
    assert "| linear | 1 |" in report and "| **All** | 4 |" in report


@pytest.mark.slow
def test_the_study_of_the_check_counts_each_filters_verdicts(vfp):
    assert vfp("study check --quick --problems 2").status == 0
    report = Path("outputs/check/check.md").read_text()
    assert "| auto | right | " in report and "auto is right" in report


@pytest.mark.slow
def test_the_quick_study_of_constraints(vfp):
    study("constraints")
    assert Path("outputs/constraints/constraints.md").read_text().count("\n| ") == 7

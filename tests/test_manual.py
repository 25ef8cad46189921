import json
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import vfp_cli
from tests.helpers import EXAMPLES, ROOT
from vfp_cli.models.protocol import PROTOCOL

PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line.removeprefix("vfp ") for line in lines if line.startswith("vfp ")]


def test_the_tutorial_prints_what_it_shows(vfp):
    """Figures may differ with the processor, so only the words are compared."""
    for name in ("sir.py", "influenza-1978.csv"):
        shutil.copy(EXAMPLES / name, name)
    page, printed = ROOT / "docs/tutorial.md", ""
    for line in commands(page):
        outcome = vfp(line)
        assert outcome.status == 0, outcome.err
        printed += outcome.out + outcome.err
    printed += Path("ahead.csv").read_text()
    words = re.compile(r"[A-Za-z_]{3,}")
    assert set(words.findall("".join(blocks(page, "text")))) <= set(words.findall(printed))


OWN_TESTS = {"tutorial.md", "attitude.md"}
OUTSIDE_DATA = {"river.md", "lab-pendulum.md", "fields.md", "aquifer.md"}
QUICK = {"custom-models.md", "forecasting.md", "window.md"}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.name in QUICK else pytest.mark.slow)
        for page in PAGES
        if commands(page) and page.name not in OWN_TESTS | OUTSIDE_DATA
    ],
)
def test_every_command_runs_from_the_examples(vfp, page):
    """The built-in models' runs are cut short. Studies, SLURM and FMUs have tests of their own."""
    shutil.copytree(EXAMPLES, ".", dirs_exist_ok=True)
    for line in commands(page):
        line = line.replace("docs/examples/", "")
        if line.startswith("study") or "slurm" in line or "model=fmu" in line:
            continue
        short = line.startswith("run") and not re.search("model=custom|--from|=reactor", line)
        outcome = vfp(line + " cycles=4 spinup=1" * short)
        assert outcome.status == line.startswith("check"), outcome.err


def test_the_notebook_ends_with_a_checked_forecast(monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    monkeypatch.syspath_prepend(EXAMPLES)
    names = {}
    for cell in json.loads(Path("influenza.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["check"].verdict == "verified" and names["ahead"]["I_mean"].is_monotonic_decreasing


@pytest.mark.slow
def test_the_attitude_example_finds_the_tilt_and_the_bias(vfp):
    shutil.copy(EXAMPLES / "attitude.py", ".")
    example = runpy.run_path("attitude.py")
    truth = example["simulate"]("imu.csv")
    run = vfp.run(commands(EXAMPLES / "attitude.md")[0].removeprefix("run "))
    ours, true = (
        Rotation.from_quat(q).apply([0, 0, 1], True) for q in (run["mean"][-1, :4], truth[-1])
    )
    assert np.degrees(np.arccos(ours @ true)) < 1.5 and run["violation"].max() < 1e-14
    np.testing.assert_allclose(run["mean"][-1, 4:], example["BIAS"], atol=0.005)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings
            ]


def test_the_reference_names_every_export_and_the_pages_quote_their_files():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in vfp_cli.__all__ if f"`{name}" not in reference] == []
    for file, page in (
        ("decay.py", "custom-models.md"),
        ("stochastic.py", "custom-filters.md"),
        ("oscillator.py", "costly-models.md"),
    ):
        assert (EXAMPLES / file).read_text() in blocks(ROOT / "docs" / page, "python")


def test_the_manual_names_the_whole_model_protocol():
    page = (ROOT / "docs/custom-models.md").read_text()
    assert [name for name in PROTOCOL if not re.search(rf"(`|def ){name}[`(]", page)] == []

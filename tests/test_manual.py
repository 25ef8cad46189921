import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import vfp_cli
from tests.support import EXAMPLES, ROOT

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
        ("stochastic.py", "custom-filters.md"),
        ("oscillator.py", "costly-models.md"),
    ):
        assert (EXAMPLES / file).read_text() in blocks(ROOT / "docs" / page, "python")

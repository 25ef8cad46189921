import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import EXAMPLES
from vfp_cli.runs.store.run import Run

MODULES = {"mujoco": "mujoco", "fmu": "fmpy", "sbml": "roadrunner", "petab": "roadrunner"}
WORDS = {
    "mujoco": "model.path=linkage.xml model.inputs=[] +priors.bob_mass=[lognorm,0.1,0,0.4]",
    "sbml": "model.path=enzyme.xml +priors.turnover=[lognorm,0.3]",
}


def needs(extra):
    pytest.importorskip(MODULES[extra], reason=f"needs the extra `{extra}`")


@pytest.mark.parametrize("extra", ["mujoco", "fmu", "sbml"])
def test_a_missing_extra_is_named(vfp, monkeypatch, extra):
    Path("file").write_text("<a/>")
    for name in (MODULES[extra], "mujoco.rollout"):
        monkeypatch.setitem(sys.modules, name, None)
    outcome = vfp(f"run model={extra} model.path=file")
    assert (
        outcome.status == 2 and f"vfp-cli[{extra}]" in outcome.err and outcome.err.count("\n") == 1
    )


@pytest.mark.parametrize("extra", MODULES)
@pytest.mark.parametrize("content", [b"", b"<sbml><model", b"\x00\xff\xfe junk", None])
def test_a_damaged_or_absent_file_gets_one_line(vfp, extra, content):
    needs(extra)
    if content is not None:
        Path("file.xml").write_bytes(content)
    outcome = vfp(f"run model={extra} model.path=file.xml")
    assert outcome.status == 2 and "file.xml" in outcome.err and outcome.err.count("\n") == 1


@pytest.mark.parametrize("extra", WORDS)
def test_a_run_goes_on_as_if_unbroken_unless_its_file_has_changed(vfp, extra):
    needs(extra)
    for name in ("linkage.xml", "enzyme.xml"):
        shutil.copy(EXAMPLES / name, name)
    words = f"model={extra} {WORDS[extra]} model.deviation=0.05 model.noise=0.02 filter=etkfp"
    words += " observations.path=read.csv observations.variance=0.01 members=12"
    Path("read.csv").write_text(f"time,{'P' if extra == 'sbml' else 'crank'}\n0,0\n.1,0\n.2,0.1\n")
    whole, _ = vfp.run(words), vfp.run(f"{words} cycles=2")
    assert vfp("update run2 --out more").status == 0
    np.testing.assert_array_equal(Run(Path("more/run.h5"))["ensemble"], whole["ensemble"])
    assert vfp(f"run {words} +priors.unheard=1").status == 2
    with Path(whole.config["model"]["path"]).open("a") as file:
        file.write("<!-- changed -->")
    assert "changed" in vfp("update run2 --out other").err

"""What earlier releases stored or pickled opens, and goes on."""

import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

from tests.releases import store
from vfp_cli import InputError, open_run
from vfp_cli.runs.store.run import Run

DATA = Path(__file__).parent.parent / "data"
RELEASES = {"8627f1a": False, "5a0876a": True}


@pytest.fixture(params=RELEASES)
def release(request, vfp):
    with zipfile.ZipFile(DATA / request.param / "stored.zip") as archive:
        archive.extractall()
    store.substitute(Path(), "FOLDER", str(Path.cwd()))
    return request.param


def test_a_pickled_assimilator_goes_on(release):
    """The defaults have improved since 8627f1a, so its pickles are set beside today's filter."""
    expected = np.load("expected.npz")
    for name, fresh, updates in store.assimilators(RELEASES[release]):
        for arguments, keywords in updates:
            fresh.update(*arguments, **keywords)
        live = pickle.loads(Path(f"{name}.pickle").read_bytes())
        for assimilator in (pickle.loads(pickle.dumps(live)), live):
            assimilator.update(*arguments, **keywords)
            assert (np.abs(assimilator.mean - fresh.mean) < fresh.deviation).all(), name
            if release == "5a0876a":
                np.testing.assert_allclose(assimilator.ensemble, expected[name], rtol=1e-7)


def test_a_newer_state_is_refused():
    _, live, _ = next(store.assimilators(False))
    with pytest.raises(InputError, match="newer vfp"):
        live.__setstate__(live.__getstate__() | {"version": 99})


def test_a_sweep_and_a_fit_open_and_can_be_run_again(release, vfp):
    assert "complete" in vfp("report sweep").out
    assert "complete already" in vfp("resume ranges").out
    best = Run(Path("ranges/run.h5"))
    np.testing.assert_allclose(vfp.run("--from ranges")["mean"], best["mean"], rtol=1e-7)


@pytest.mark.parametrize("release", ["5a0876a"], indirect=True)
def test_the_later_kinds_of_result_open_and_go_on(release, vfp):
    assert pickle.loads(Path("result.pickle").read_bytes()).to_pandas().shape == (2, 14)
    for folder in ("checked", "analysis"):
        assert vfp(f"plot {folder}").status == 0
    assert len(open_run("inference").forecast([9.0])) == 1
    for folder in ("inference", "declared"):
        outcome = vfp(f"infer --from {folder} infer.draws=100 hydra.run.dir={folder}-again")
        assert outcome.status == 0 and "read 2 subjects" in outcome.out

"""On drawn models and chains of commands, both doors give the same numbers, warnings and refusals.

`make slow` draws many more.
"""

import json
import re
import tempfile
import warnings
from contextlib import chdir, nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, event, given, note, settings
from hypothesis import strategies as st

import vfp_cli
from tests.pipeline.drawn import FEATURES, Drawn, tables
from vfp_cli import InputError, RunError, VfpWarning
from vfp_cli.cli import job
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import log

FILTERS = {"vfpdae": vfp_cli.VFPDAE, "etkfp": vfp_cli.ETKFP, "particle": vfp_cli.Particle}
COMMANDS = ("resume", "update", "rerun", "forecast", "check", "fit", "fit_range", "infer")
MEMBERS, DRAWS, RANGE = 12, 100, (0.02, 0.5)


def in_python(call):
    """Return what the call gives, or its refusal; and its warnings."""
    log.handlers = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VfpWarning)
        try:
            made = call()
        except (InputError, RunError) as error:
            made = error
    return made, {str(each.message) for each in caught if each.category is VfpWarning}


class Chain:
    """Each command starts from the result of the one before, and is compared with Python."""

    def __init__(self, vfp, features, name, seed):
        self.vfp, self.features, self.count, self.folder = vfp, features, 0, None
        self.record, inputs = tables(features, seed)
        self.record.to_csv("record.csv", index=False)
        self.filter = {"filter": FILTERS[name](), "members": MEMBERS}
        self.keys = {"variance": 0.09, "seed": seed}
        self.words = (
            f"model=custom model.source={Drawn.__module__}:Drawn seed={seed} "
            f"'+model.params.features=[{','.join(features)}]' "
            "observations.path=record.csv observations.variance=0.09"
        )
        self.filter_words = f"filter={name} members={MEMBERS}"
        if inputs is not None:
            inputs.to_csv("inputs.csv", index=False)
            self.keys["inputs"] = Path("inputs.csv").absolute()
            self.words += " inputs.path=inputs.csv"
        if "subjects" in features:
            self.keys["subject_column"] = "id"
            self.words += " observations.subject_column=id"
        if "held_out" in features and "fields" not in features:
            self.keys["held_out"] = "rest"
            self.words += " 'observations.held_out=[rest]'"
        self.result = None

    def compare(self, line, call):
        """Return Python's result and the new folder, or None twice if both doors refuse alike."""
        self.count += 1
        folder = Path(f"out{self.count}")
        outcome = self.vfp(line.replace("FOLDER", str(folder)))
        made, warned = in_python(call)
        event(f"{line.split()[0]}: {str(made)[:40] if isinstance(made, Exception) else 'done'}")
        if isinstance(made, Exception):
            assert outcome.status == (2 if isinstance(made, InputError) else 1), (made, outcome)
            assert str(made).splitlines()[0] in outcome.err
            return None, None
        assert outcome.status == 0, outcome.err
        self.warnings = set(re.findall(r"^warning: (.*)$", outcome.err, re.MULTILINE)), warned
        return made, folder

    def assimilate(self, **changes):
        keys = self.keys | self.filter | changes
        return vfp_cli.assimilate(Drawn(self.features), Path("record.csv").absolute(), **keys)

    def same_run(self, result, folder, same_warnings=True):
        if result is not None:
            stored = Run(folder / "run.h5")
            for name in ("ensemble", "log_likelihood", "innovation"):
                np.testing.assert_array_equal(stored[name], result[name], err_msg=name)
            assert not same_warnings or self.warnings[0] == self.warnings[1]
            self.folder, self.result = folder, result

    def run_line(self):
        subject = "observations.subject=a" * ("subject" in self.keys)
        return f"run {self.words} {self.filter_words} {subject} check.budget=0"

    def run(self):
        self.same_run(*self.compare(f"{self.run_line()} hydra.run.dir=FOLDER", self.assimilate))
        if "subjects" in self.features:
            assert self.folder is None
            self.keys["subject"] = "a"
            self.same_run(*self.compare(f"{self.run_line()} hydra.run.dir=FOLDER", self.assimilate))

    def resume(self):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(job, "_watched", lambda *given: nullcontext(lambda done: done < 2))
            assert self.vfp(f"{self.run_line()} hydra.run.dir=out{self.count + 1}").status == 130
        self.same_run(*self.compare("resume FOLDER", self.assimilate), same_warnings=False)

    def update(self):
        self.record[self.record["time"] < 3].to_csv("record.csv", index=False)
        assert self.vfp(f"{self.run_line()} hydra.run.dir=short{self.count}").status == 0
        self.record.to_csv("record.csv", index=False)
        line = f"update short{self.count} --out FOLDER"
        self.same_run(*self.compare(line, self.assimilate), same_warnings=False)

    def rerun(self):
        stored = Run(self.folder / "run.h5").config
        line = f"run --from {self.folder} {self.filter_words} check.budget=0 hydra.run.dir=FOLDER"
        model = Drawn(self.features, stored["model"]["params"].get("noise", 0.1))
        keys = self.keys | self.filter | {"priors": stored["priors"]}
        path = Path("record.csv").absolute()
        self.same_run(*self.compare(line, lambda: vfp_cli.assimilate(model, path, **keys)))

    def forecast(self):
        line = f"forecast {self.folder} --for 2 --every 1 --csv FOLDER/ahead.csv"
        frame, folder = self.compare(line, lambda: vfp_cli.open_run(self.folder).forecast([5, 6]))
        if frame is not None:
            written = pd.read_csv(folder / "ahead.csv", index_col=0)
            np.testing.assert_allclose(written, frame, rtol=1e-12, atol=1e-14)
            if self.result is not None:
                np.testing.assert_array_equal(self.result.forecast([5, 6]), frame)

    def check(self):
        """The references depend on the time that they are given, so no numbers are compared."""
        outcome = self.vfp(f"check {self.folder} --budget 0.05")
        made = in_python(lambda: vfp_cli.open_run(self.folder).check(0.05))[0]
        assert (outcome.status == 2) == isinstance(made, InputError)

    def task_of_all_subjects(self, command, words, call):
        """A run that chose one subject hands that choice on. A fit or an inference does not."""
        keys = dict(self.keys)
        origin = Run(self.folder / "run.h5").origin
        keys["priors"] = origin.get("priors") or None
        if origin["observations"].get("subject") is None:
            keys.pop("subject", None)
        stored = Run(self.folder / "run.h5").config["model"]["params"]
        model = Drawn(self.features, stored.get("noise", 0.1))
        line = f"{command} --from {self.folder} {words} hydra.run.dir=FOLDER"
        made, folder = self.compare(line, lambda: call(model, Path("record.csv").absolute(), keys))
        if made is not None:
            summary = json.loads((folder / f"{command}.json").read_text())
            assert summary == json.loads(json.dumps(made.summary))
            assert self.warnings[1] <= self.warnings[0]  # the command also makes a run
            self.folder, self.result = folder, None

    def infer(self):
        def call(model, path, keys):
            return vfp_cli.infer(model, path, draws=DRAWS, **keys)

        self.task_of_all_subjects("infer", f"infer.draws={DRAWS}", call)

    def fit(self):
        def call(model, path, keys):
            return vfp_cli.fit(model, path, **keys, **self.filter)

        self.task_of_all_subjects("fit", self.filter_words, call)

    def fit_range(self):
        priors, features = Run(self.folder / "run.h5").config["priors"], self.features

        def call(model, path, keys):
            def make(noise):
                return Drawn(features, noise)

            ranges = {"model.params.noise": RANGE}
            return vfp_cli.fit(make, path, ranges=ranges, **keys | self.filter | {"priors": priors})

        words = f"{self.filter_words} 'model.params.noise=interval{RANGE}'"
        self.task_of_all_subjects("fit", words, call)


def follow(vfp, seed, offered):
    rng = np.random.default_rng(seed)
    features = [name for name in FEATURES if rng.random() < (0.15 if name == "fields" else 0.6)]
    name, commands = str(rng.choice(list(FILTERS))), rng.choice(offered, 4, replace=False)
    note(f"{features}, {name}: {commands}")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        chain = Chain(vfp, sorted(features), name, seed)
        chain.run()
        if chain.folder is not None and "subjects" in features and seed % 2:
            line = f"fit {chain.words} {chain.filter_words} hydra.run.dir=panel"
            if vfp(line).status == 0:
                chain.folder, chain.result = Path("panel"), None
        for command in commands:
            if chain.folder is not None:
                getattr(chain, command)()


WITHOUT_SHRINKING = settings(phases=[Phase.generate], suppress_health_check=list(HealthCheck))


@settings(WITHOUT_SHRINKING, max_examples=10)
@given(st.integers(0, 10**6))
def test_both_doors_agree(vfp, seed):
    follow(vfp, seed, [command for command in COMMANDS if command != "fit_range"])


@pytest.mark.slow
@settings(WITHOUT_SHRINKING, max_examples=100)
@given(st.integers(0, 10**6))
def test_both_doors_agree_on_many_chains(vfp, seed):
    follow(vfp, seed, COMMANDS)

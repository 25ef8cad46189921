"""A sweep on a real SLURM, through a time-out and a requeue. `make slurm` runs this."""

import subprocess
import tempfile
from pathlib import Path

from tests.helpers import VFP, assert_same, wait_for
from vfp_cli.runs.store.run import Run

# The job with `slow` dawdles until SLURM's warning ends it.
MODEL = """
import os, time

class Walk:
    def __init__(self, slow):
        first_start = "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ
        self.slow = slow and first_start

    def initial_ensemble(self, members, rng):
        return rng.normal(size=(members, 2))

    def forecast(self, ensemble, start, stop, rng):
        time.sleep(0.5 * self.slow)
        return ensemble + rng.normal(size=ensemble.shape)
"""
SWEEP = "run -m model=custom model.source=walk.py:Walk observations.variance=1 cycles=200"
SWEEP += " +model.params.slow=true,false seed=0,1"
LAUNCHER = "hydra/launcher=submitit_slurm hydra.launcher.timeout_min=2"
LAUNCHER += " hydra.launcher.signal_delay_s=90 hydra.launcher.max_num_timeout="


def main(folder):
    def vfp(words):
        return subprocess.run([*VFP, *words.split()], cwd=folder, capture_output=True, text=True)

    def queue():
        return subprocess.check_output(["squeue", "--noheader"], text=True)

    (folder / "walk.py").write_text(MODEL)
    assert vfp(f"{SWEEP} hydra.sweep.dir=local").returncode == 0

    command = [*VFP, *f"{SWEEP} {LAUNCHER}1 hydra.sweep.dir=slurm".split()]
    with subprocess.Popen(command, cwd=folder) as submitter:
        wait_for(queue)
        submitter.kill()
    refused = vfp("resume slurm")
    assert refused.returncode == 2 and "queued or running" in refused.stderr, refused.stderr
    print("A resume is refused while jobs are queued.", flush=True)
    wait_for(lambda: not queue(), seconds=600)
    resumed = vfp("resume slurm")
    assert resumed.returncode == 0, resumed.stdout + resumed.stderr

    logs = "".join(log.read_text() for log in folder.glob("slurm/.submitit/**/*_log.*"))
    assert logs.count("Requeued job") == 2 and logs.count(": done in") == 4, logs
    for job in "0123":
        assert_same(Run(folder / f"slurm/{job}/run.h5"), Run(folder / f"local/{job}/run.h5"))
    print("4 jobs, in arrays of 2, each complete once; 2 were requeued. All equal the local sweep.")

    ended = vfp(f"{SWEEP.replace('seed=0,1', 'seed=0')} {LAUNCHER}0 hydra.sweep.dir=short")
    assert ended.returncode == 1 and "time limit" in ended.stdout, ended.stdout + ended.stderr
    print("A last time-out is reported as the cluster's.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))

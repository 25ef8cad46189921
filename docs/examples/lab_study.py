"""Score filters on the laboratory pendulum, against its record, and draw one run.

python lab_study.py DoublePendulumDataForParameterEstimation.mat
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from lab_pendulum import LabPendulum
from lab_record import RATE, read_record, sample

from vfp_cli import ETKFP, VFPDAE, assimilate

TUNED = {"inflation": 1.0, "rotate": True, "metric": "euclidean"}
FILTERS = {"tuned ETKFP": ETKFP(**TUNED), "VFPDAE": VFPDAE(), "VFPDAE, window 2": VFPDAE(window=2)}
SEEDS = range(10, 30)


def crps(ensembles, truths):
    pairs = np.abs(ensembles[:, :, None] - ensembles[:, None]).mean()
    return np.abs(ensembles - truths[:, None]).mean() - pairs / 2


def draw(record, seconds=6):
    times, _, readings = sample(record, 0.2, 0.02, seconds, seed=0)
    result = assimilate(LabPendulum(), times, readings, variance=0.02**2, filter=VFPDAE(window=2))
    rows = np.arange(seconds * RATE)
    figure, panels = plt.subplots(2, sharex=True, figsize=(8, 4), layout="constrained")
    for panel, column, arm in zip(panels, (4, 5), ("inner", "outer"), strict=True):
        mean, deviation = result.mean[:, column], result.deviation[:, column]
        panel.plot(rows / RATE, record[rows, column], color="grey", label="record, not observed")
        panel.errorbar(times, mean, 2 * deviation, fmt=".", label="estimate ± 2 deviations")
        panel.set_ylabel(f"{arm} arm, rad/s")
    panel.set_xlabel("seconds")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig("lab-pendulum.png", dpi=150)


record = read_record(sys.argv[1])
draw(record)
for every, error in ((0.2, 0.02), (0.4, 0.01)):
    for name, one in FILTERS.items():
        scores, lost = [], 0
        for seed in SEEDS:
            times, truths, readings = sample(record, every, error, 40, seed)
            result = assimilate(
                LabPendulum(), times, readings, variance=error**2, filter=one, seed=seed
            )
            scores.append(crps(result.ensemble, truths))
            lost += result["lost_track"].any()
        print(f"every {every} s ± {error} m, {name}: CRPS {np.mean(scores):.3f}, {lost} lost")

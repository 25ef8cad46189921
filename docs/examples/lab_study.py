"""Score filters on the laboratory pendulum, against its record.

python lab_study.py DoublePendulumDataForParameterEstimation.mat
"""

import sys

import numpy as np
from lab_pendulum import LabPendulum
from lab_record import read_record, sample

from vfp_cli import ETKFP, VFPDAE, assimilate

TUNED = {"inflation": 1.0, "rotate": True, "metric": "euclidean"}
FILTERS = {"tuned ETKFP": ETKFP(**TUNED), "VFPDAE": VFPDAE(), "VFPDAE, window 2": VFPDAE(window=2)}
SEEDS = range(10, 30)


def crps(ensembles, truths):
    pairs = np.abs(ensembles[:, :, None] - ensembles[:, None]).mean()
    return np.abs(ensembles - truths[:, None]).mean() - pairs / 2


record = read_record(sys.argv[1])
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

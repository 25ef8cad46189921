"""DAPPER's half of the benchmark, run by DAPPER's own Python. It answers a line with a line."""

import json
import sys
import time

import dapper
import dapper.mods as modelling
import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import LETKF, EnKF, PartFilt, iEnKS
from dapper.da_methods.ensemble import local_analyses
from dapper.mods.Lorenz63 import sakov2012
from dapper.mods.Lorenz96.sakov2008 import HMM
from dapper.tools.localization import (
    inds_and_coeffs,
    pairwise_distances,
    rectangular_partitioning,
)
from dapper.tools.matrices import CovMat

WIDENING = 1.82
"""DAPPER multiplies its radius by this to get the taper's half-width."""

dapper.tools.progressbar.disable_progbar = True
dapper.tools.progressbar.disable_user_interaction = True
dapper.rc.liveplotting = False
SHIPPED = dict(dapper.rc.comps)


def lorenz96(method, cycles, lean, seed):
    """The seconds for the truth, its observations and the filter; and the mean's error."""
    dapper.rc.comps.update({"error_only": True, "max_spectral": 0} if lean else SHIPPED)
    dapper.set_seed(seed + 1)
    HMM.tseq = modelling.Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=20)
    if method == "etkf":
        experiment = EnKF("Sqrt", N=24, infl=1.02)
    else:
        experiment = LETKF(N=7, infl=1.04, rot=True, loc_rad=7.28 / WIDENING)
    began = time.process_time()
    experiment.assimilate(HMM, *HMM.simulate())
    seconds = time.process_time() - began
    return seconds, float(experiment.stats.err.rms.a[400:].mean())


def lorenz63(method, cycles, seed):
    """The same, with the settings that DAPPER records for its scores."""
    dapper.rc.comps.update({"error_only": True, "max_spectral": 0})
    dapper.set_seed(seed + 1)
    setup = sakov2012.HMM
    setup.tseq = modelling.Chronology(0.01, dko=25, Ko=cycles - 1, BurnIn=16)
    smoother = iEnKS("Sqrt", N=10, infl=1.02, rot=True)
    experiment = smoother if method == "window" else PartFilt(N=800, reg=0.9, NER=0.2)
    began = time.process_time()
    experiment.assimilate(setup, *setup.simulate())
    return time.process_time() - began, float(experiment.stats.err.rms.a[64:].mean())


def analysis(path, radius):
    """One LETKF analysis. The tapers are found before, and 4 × 4 points share a transform."""
    data = np.load(path)
    forecast, indices, points = data["forecast"], data["indices"], data["points"]
    sites = len(points) // 2
    patches = rectangular_partitioning((129, 64), (4, 4))
    distances = pairwise_distances(points[:sites], points[indices])
    tapers = {
        patch[0]: inds_and_coeffs(distances[patch].mean(axis=0), radius / WIDENING, tag="GC")
        for patch in patches
    }
    batches = [np.concatenate([patch, patch + sites]) for patch in patches]
    errors = CovMat(data["variance"], "diag")
    problem = forecast[:, indices], errors, data["values"], batches, lambda batch: tapers[batch[0]]
    began = time.process_time()
    updated = local_analyses(forecast, *problem)[0]
    seconds = time.process_time() - began
    return seconds, float(np.sqrt(np.square(updated.mean(axis=0) - data["truth"]).mean()))


for line in sys.stdin:
    name, *arguments = json.loads(line)
    print("answer", json.dumps(globals()[name](*arguments)), flush=True)

"""The LETKF of NEDAS, point by point on the problem in a file. Its neighbours are found untimed."""

import sys
import time

import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func as taper

problem = np.load(sys.argv[1])
state, predicted, values = problem["state"].copy(), problem["predicted"], problem["values"]
points, places, reach = problem["points"], problem["places"], 2 * float(problem["radius"])
members, seconds, zero = len(state), 0.0, np.zeros(1)
for turn, point in enumerate([0, *range(len(points))]):  # the first compiles
    distances = 6371 * np.arccos((places @ points[point]).clip(-1, 1))
    near = np.flatnonzero(distances < reach)
    own, ones = state[:, point : point + 1].copy(), np.ones(len(near))
    began = time.process_time()
    weights = np.sqrt(taper(distances[near], reach * ones).clip(0))  # NEDAS squares them
    horizontal = own, predicted[:, near], values[near], ones, weights
    unlimited = zero, 0 * ones, 1e9 * ones, taper
    eigen = len(near) > 4 * members
    local_analysis_main(*horizontal, *unlimited, *unlimited, ones[:, None], np.eye(members), eigen)
    if turn:
        seconds, state[:, point] = seconds + time.process_time() - began, own[:, 0]
print(seconds, state.std(axis=0, ddof=1).mean())

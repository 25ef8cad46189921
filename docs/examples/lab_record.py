"""Turn the laboratory pendulum's record into noisy observations of one point on its second arm.

python lab_record.py DoublePendulumDataForParameterEstimation.mat readings.csv
"""

import argparse

import numpy as np
from lab_pendulum import LabPendulum, as_vectors
from scipy.io import loadmat

RATE = 1000
"""Rows a second."""


def read_record(path):
    """The model's state at every row. The file holds the record in pieces, with π as down."""
    file = loadmat(path)
    p, q, dp, dq = np.hstack([piece for name in ("Y_id", "Y_vad") for piece in file[name].ravel()])
    return as_vectors(p - np.pi, q - np.pi, dp, dq)


def sample(record, every, error, seconds, seed):
    """The times, the recorded states at those times, and their observations."""
    rows = np.arange(0, min(round(seconds * RATE), len(record)), round(every * RATE))
    exact = LabPendulum().observe(record[rows])
    return rows / RATE, record[rows], np.random.default_rng(seed).normal(exact, error)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record")
    parser.add_argument("csv")
    parser.add_argument("--every", type=float, default=0.2, help="seconds")
    parser.add_argument("--error", type=float, default=0.02, help="metres")
    parser.add_argument("--seconds", type=float, default=40)
    given = parser.parse_args()
    record = read_record(given.record)
    times, _, readings = sample(record, given.every, given.error, given.seconds, seed=0)
    np.savetxt(given.csv, np.column_stack([times, readings]), "%.5f", ",", header="time,x,y")

"""Score river runs on the days that the fit did not see.

python river_score.py assimilated/run.h5 free/run.h5
"""

import sys

import h5py
import numpy as np

LATER = slice(1096, None)
"""2015 and 2016."""


def efficiency(observed, errors):
    """Nash and Sutcliffe's: 1 is perfect, and 0 is no better than the mean."""
    return 1 - np.mean(errors[LATER] ** 2) / np.var(observed[LATER])


for path in sys.argv[1:]:
    with h5py.File(path) as run:
        observed, errors = run["observations"][:, 0], run["innovation"][:, 0]
        inside = np.abs(run["forecast_probability"][LATER, 0] - 0.5) <= 0.45
    print(f"{path}: {efficiency(observed, errors):.3f}, and {inside.mean():.0%} in the 90% band")
print(f"persistence: {efficiency(observed, np.diff(observed, prepend=np.nan)):.3f}")

"""Score river runs on the days that the fit did not see, and draw their wettest weeks.

python river_score.py assimilated free
"""

import sys

import h5py
import matplotlib.pyplot as plt
import numpy as np

LATER = slice(1096, None)
"""2015 and 2016."""
SHOWN = slice(1480, 1580)


def efficiency(observed, errors):
    """Nash and Sutcliffe's: 1 is perfect, and 0 is no better than the mean."""
    return 1 - np.mean(errors[LATER] ** 2) / np.var(observed[LATER])


figure, panel = plt.subplots(figsize=(8, 3), layout="constrained")
for folder in sys.argv[1:]:
    with h5py.File(f"{folder}/run.h5") as run:
        observed, errors = run["observations"][:, 0], run["innovation"][:, 0]
        inside = np.abs(run["forecast_probability"][LATER, 0] - 0.5) <= 0.45
    print(f"{folder}: {efficiency(observed, errors):.3f}, and {inside.mean():.0%} in the 90% band")
    days = np.datetime64("2012-01-01") + np.arange(len(observed))
    panel.plot(days[SHOWN], (observed - errors)[SHOWN], label=folder)
print(f"persistence: {efficiency(observed, np.diff(observed, prepend=np.nan)):.3f}")

panel.plot(days[SHOWN], observed[SHOWN], "k.", label="observed")
panel.set_ylabel("discharge, litres a second")
panel.legend(frameon=False)
figure.savefig("river.png", dpi=150)

"""Score river runs on the days that the fit did not see, and draw their wettest weeks.

python river_score.py assimilated free
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import ConciseDateFormatter

from vfp_cli import open_run

LATER = slice(1096, None)
"""2015 and 2016."""
SHOWN = slice(1480, 1580)


def efficiency(observed, errors):
    """Nash and Sutcliffe's: 1 is perfect, and 0 is no better than the mean."""
    return 1 - np.mean(errors[LATER] ** 2) / np.var(observed[LATER])


days = np.datetime64("2012-01-01") + np.arange(SHOWN.start, SHOWN.stop)
figure, panels = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 4.5), layout="constrained")
titles = "One day ahead, from the observations so far", "The model alone"
for folder, panel, title in zip(sys.argv[1:], panels, titles, strict=True):
    result = open_run(folder)
    observed, errors = result["observations"][:, 0], result["innovation"][:, 0]
    inside = np.abs(result["forecast_probability"][LATER, 0] - 0.5) <= 0.45
    print(f"{folder}: {efficiency(observed, errors):.3f}, and {inside.mean():.0%} in the 90% band")
    forecast, spread = (observed - errors)[SHOWN], result["innovation_spread"][SHOWN, 0]
    panel.fill_between(
        days, forecast - spread, forecast + spread, alpha=0.25, label="± 1 deviation"
    )
    panel.plot(days, forecast, label="forecast")
    panel.plot(days, observed[SHOWN], "k.", markersize=4, label="observed")
    panel.set(title=title, ylabel="discharge, l/s")
print(f"persistence: {efficiency(observed, np.diff(observed, prepend=np.nan)):.3f}")

panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig("river.png", dpi=150)

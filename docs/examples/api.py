import numpy as np
from sir import SIR

from vfp_cli import VFPDAE, assimilate

in_bed = np.loadtxt("influenza-1978.csv", delimiter=",", skiprows=2, usecols=1)
days = np.arange(len(in_bed))

result = assimilate(SIR(), days, in_bed, observed=["I"], variance=225, filter=VFPDAE(), lag=5)

peak = result.mean[:, 1].argmax()
print(f"peak on day {peak}: {result.mean[peak, 1]:.0f} ± {result.deviation[peak, 1]:.0f} in bed")
print("smoothed contact rate:", result["smoothed_ensemble"][:, :, 3].mean(axis=1).round(2))

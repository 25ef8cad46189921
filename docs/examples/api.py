import pandas as pd
from sir import SIR

from vfp_cli import assimilate

counts = pd.read_csv("influenza-1978.csv", comment="#", index_col="date", parse_dates=True)
result = assimilate(SIR(), counts, columns={"in_bed": "I"}, variance=225, lag=5)

print(result)
print("the peak was on", result.to_pandas()["I_smoothed_mean"].idxmax().date())
print(result.forecast(["1978-02-07"])[["I_mean", "I_std"]])

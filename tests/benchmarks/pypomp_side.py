"""The measles likelihood in the package `pypomp`. Run it with a Python that has that package."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp as pp

DRAWS, PARTICLES = 400, 130


def rinit(theta_, key, covars, t0):
    return {"S": jnp.round(theta_["eta"] * 38_000), "I": 1.0, "H": 0.0}


def rproc(X_, theta_, key, covars, t, dt):
    first, second = jax.random.split(key)
    risk = -jnp.expm1(-theta_["beta"] * X_["I"] / 38_000 * dt)
    ill = pp.random.fast_binomial(first, X_["S"], risk)
    well = pp.random.fast_binomial(second, X_["I"], -jnp.expm1(-2 * dt))
    return {"S": X_["S"] - ill, "I": X_["I"] + ill - well, "H": X_["H"] + well}


def dmeas(Y_, X_, theta_, covars, t):
    mean = theta_["rho"] * X_["H"] + 1e-4
    return jax.scipy.stats.nbinom.logpmf(Y_["cases"], 10, 10 / (10 + mean))


model = pp.Pomp(
    ys=pd.read_csv(sys.argv[1], comment="#", index_col=0, dtype=float),
    theta=pp.PompParameters({"beta": 3.6, "rho": 0.056, "eta": 0.61}),
    statenames=["S", "I", "H"],
    t0=0.0,
    rinit=rinit,
    rproc=rproc,
    dmeas=dmeas,
    nstep=7,
    accumvars=["H"],
)
for turn in range(2):  # the first compiles
    began = time.process_time()
    model.pfilter(PARTICLES, key=jax.random.key(turn), reps=DRAWS)
    found = np.ravel(model.results_history[-1].logLiks)
print(time.process_time() - began, np.logaddexp.reduce(found) - np.log(DRAWS))

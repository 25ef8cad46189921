"""Runs in the environment of the package `particles`. It answers one JSON request on each line."""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions as dists
from particles import kalman, mcmc
from particles import state_space_models as ssm
from particles.collectors import Moments


class Growth(ssm.StateSpaceModel):
    def PX0(self):
        return dists.Normal(scale=2.0)

    def PX(self, t, xp):
        return dists.Normal(xp / 2 + 25 * xp / (1 + xp * xp) + 8 * np.cos(1.2 * t), 3.0)

    def PY(self, t, xp, x):
        return dists.Normal(x * x / 20)


class Memory(ssm.StateSpaceModel):
    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Normal(self.memory * xp, self.noise)

    def PY(self, t, xp, x):
        return dists.Normal(x, 0.5)


def bootstrap(name, readings, count, transition):
    """The mean of the first variable at the end."""
    model = Growth()
    if name == "tracking":
        model = kalman.MVLinearGauss(
            F=np.array(transition),
            G=np.eye(4)[:2],
            covX=0.09 * np.eye(4),
            covY=np.eye(2),
            cov0=np.eye(4),
        )
    data = [np.array(row) for row in readings]
    run = particles.SMC(fk=ssm.Bootstrap(model, data), N=count, collect=[Moments()])
    run.run()
    return float(np.ravel(run.summaries.moments[-1]["mean"])[0])


def pmmh(readings, iterations, seed):
    """The posterior means, after a fifth of the chain is dropped."""
    np.random.seed(seed)  # noqa: NPY002
    prior = dists.StructDist(
        {"memory": dists.Uniform(), "noise": dists.LogNormal(np.log(0.7), 0.5)}
    )
    chain = mcmc.PMMH(
        ssm_cls=Memory, prior=prior, data=np.array(readings), Nx=100, niter=iterations
    )
    chain.run()
    kept = chain.chain.theta[iterations // 5 :]
    return [kept["memory"].tolist(), kept["noise"].tolist()]


for line in sys.stdin:
    name, *arguments = json.loads(line)
    began = time.process_time()
    result = {"bootstrap": bootstrap, "pmmh": pmmh}[name](*arguments)
    print("answer", json.dumps([time.process_time() - began, result]), flush=True)

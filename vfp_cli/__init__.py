"""Ensemble data assimilation that keeps nonlinear physical constraints.

The names in `__all__` are the Python API. Each loads on first use, so `vfp --help` stays quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vfp_cli.api import Result, assimilate, twin_experiment
    from vfp_cli.covariance.laplacian import Laplacian
    from vfp_cli.covariance.localized import Localized
    from vfp_cli.covariance.sample import Sample
    from vfp_cli.covariance.shrinkage import Shrinkage
    from vfp_cli.errors import InputError, RunError
    from vfp_cli.experiment.sources import Outliers
    from vfp_cli.filters.flow.integrators import Euler, Rosenbrock
    from vfp_cli.filters.likelihood import Gaussian, Huber, StudentT
    from vfp_cli.filters.presets import (
        ETKF,
        ETKFA,
        ETKFP,
        LETKF,
        LETKFA,
        LETKFP,
        VFP,
        VFPDAE,
        VFPSTAB,
        Free,
    )
    from vfp_cli.models.kdv import KdV
    from vfp_cli.models.lorenz63 import Lorenz63
    from vfp_cli.models.lorenz96 import Lorenz96
    from vfp_cli.models.navier_stokes.model import NavierStokes
    from vfp_cli.models.pendulum import Pendulum
    from vfp_cli.models.tracer import Tracer

__version__ = "0.1.0"

__all__ = [
    "ETKF",
    "ETKFA",
    "ETKFP",
    "LETKF",
    "LETKFA",
    "LETKFP",
    "VFP",
    "VFPDAE",
    "VFPSTAB",
    "Euler",
    "Free",
    "Gaussian",
    "Huber",
    "InputError",
    "KdV",
    "Laplacian",
    "Localized",
    "Lorenz63",
    "Lorenz96",
    "NavierStokes",
    "Outliers",
    "Pendulum",
    "Result",
    "Rosenbrock",
    "RunError",
    "Sample",
    "Shrinkage",
    "StudentT",
    "Tracer",
    "assimilate",
    "twin_experiment",
]

_HOMES = {
    "api": "Result assimilate twin_experiment",
    "covariance.laplacian": "Laplacian",
    "covariance.localized": "Localized",
    "covariance.sample": "Sample",
    "covariance.shrinkage": "Shrinkage",
    "errors": "InputError RunError",
    "experiment.sources": "Outliers",
    "filters.flow.integrators": "Euler Rosenbrock",
    "filters.likelihood": "Gaussian Huber StudentT",
    "filters.presets": "ETKF ETKFA ETKFP LETKF LETKFA LETKFP VFP VFPDAE VFPSTAB Free",
    "models.kdv": "KdV",
    "models.lorenz63": "Lorenz63",
    "models.lorenz96": "Lorenz96",
    "models.navier_stokes.model": "NavierStokes",
    "models.pendulum": "Pendulum",
    "models.tracer": "Tracer",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"vfp_cli.{module}"), name)
    raise AttributeError(f"module 'vfp_cli' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])

"""Component names, and the dataclass that is each one's schema. Modules load on first use."""

import dataclasses
import importlib
from collections.abc import Mapping, Sequence
from typing import Any

from vfp_cli.support.errors import SettingError, suggest
from vfp_cli.support.settings import parse

_KALMAN = ("ETKF", "ETKFP", "ETKFA", "LETKF", "LETKFP", "LETKFA")
_FLOWS = ("VFP", "VFPSTAB", "VFPDAE")

REGISTRY = {
    "model": {
        "pendulum": "models.pendulum:Pendulum",
        "kdv": "models.kdv:KdV",
        "navier_stokes": "models.navier_stokes.model:NavierStokes",
        "lorenz63": "models.lorenz63:Lorenz63",
        "lorenz96": "models.lorenz96:Lorenz96",
        "tracer": "models.tracer:Tracer",
        "arms": "models.arms:Arms",
        "reactor": "models.reactor:Reactor",
        "mujoco": "models.simulators.mujoco:MuJoCo",
        "fmu": "models.simulators.fmu:FMU",
        "sbml": "models.simulators.sbml:SBML",
        "petab": "models.simulators.petab.model:PEtab",
        "custom": "models.source:Custom",
    },
    "filter": {
        **{name.lower(): f"filters.presets.kalman:{name}" for name in _KALMAN},
        **{name.lower(): f"filters.presets.flows:{name}" for name in _FLOWS},
        "particle": "filters.presets.others:Particle",
        "auto": "filters.presets.others:Auto",
        "posterior": "inference.conditional:Conditional",
        "free": "filters.presets.base:Free",
        "custom": "filters.presets.others:CustomFilter",
    },
    "integrator": {
        "euler": "filters.flow.integrators:Euler",
        "rosenbrock": "filters.flow.integrators:Rosenbrock",
    },
    "covariance": {
        "sample": "covariance.sample:Sample",
        "shrinkage": "covariance.shrinkage:Shrinkage",
        "laplacian": "covariance.laplacian:Laplacian",
        "localized": "covariance.localized:Localized",
    },
}


def lookup(group: str, name: object) -> Any:
    if not isinstance(name, str) or name not in REGISTRY[group]:
        raise SettingError(group, name, f"no such {group}. {suggest(str(name), REGISTRY[group])}")
    module, _, cls = REGISTRY[group][name].partition(":")
    return getattr(importlib.import_module(f"vfp_cli.{module}"), cls)


def build(group: str, section: Mapping[str, Any], **parts: Any) -> Any:
    """The component that `section` names and sets up; `parts` are components that it holds."""
    settings = {key: value for key, value in section.items() if key != "name"}
    return parse(lookup(group, section.get("name")), settings | parts, group)


def sections(group: str, component: Any) -> dict[str, dict[str, Any]]:
    """The sections that build `component` again: its own, and those of the parts that it holds."""
    name = next(name for name in REGISTRY[group] if lookup(group, name) is type(component))
    found = {group: {"name": name}}
    for field in dataclasses.fields(component):
        value = getattr(component, field.name)
        if field.name in REGISTRY:
            found |= sections(field.name, value)
        else:
            found[group][field.name] = value
    return found


def with_defaults(group: str, section: Mapping[str, Any], without: Sequence[str]) -> dict[str, Any]:
    """`section` with every plain key that it leaves out, so that a stored run names them all."""
    absent = {
        field.name: field.default
        for field in dataclasses.fields(lookup(group, section.get("name")))
        if field.name not in (*section, *without) and field.default is not dataclasses.MISSING
    }
    return dict(section) | absent

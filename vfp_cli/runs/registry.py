"""Component names, and the dataclass that is each one's schema. Modules load on first use."""

import dataclasses
import importlib
from collections.abc import Mapping, Sequence
from typing import Any

from vfp_cli.support.errors import SettingError, suggest
from vfp_cli.support.settings import parse, schema_of

PARTS = ("integrator", "covariance")
"""The groups whose components a filter holds."""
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
        "posterior": "filters.conditional:Conditional",
        "free": "filters.presets.base:Free",
        "custom": "filters.presets.others:CustomFilter",
    },
    "integrator": {
        "euler": "filters.flow.integrators:Euler",
        "rosenbrock": "filters.flow.integrators:Rosenbrock",
    },
    "covariance": {
        "sample": "numerics.covariance.sample:Sample",
        "shrinkage": "numerics.covariance.shrinkage:Shrinkage",
        "laplacian": "numerics.covariance.laplacian:Laplacian",
        "localized": "numerics.covariance.localized:Localized",
    },
}


class LiveName(str):
    """The name of a component that came from Python, which carries that very object."""

    component: Any


def lookup(group: str, name: object) -> Any:
    if isinstance(name, LiveName):
        return type(name.component)
    if not isinstance(name, str) or name not in REGISTRY[group]:
        raise SettingError(group, name, f"no such {group}. {suggest(str(name), REGISTRY[group])}")
    module, _, cls = REGISTRY[group][name].partition(":")
    return getattr(importlib.import_module(f"vfp_cli.{module}"), cls)


def build(group: str, section: Mapping[str, Any], **parts: Any) -> Any:
    """Make the component that `section` describes; `parts` are components that it holds."""
    name = section.get("name")
    settings = {key: value for key, value in section.items() if key != "name"} | parts
    if not isinstance(name, LiveName):
        return parse(lookup(group, name), settings, group)
    present = _fields_of(name.component)
    if all(value is present[key] or value == present[key] for key, value in settings.items()):
        return name.component
    return parse(type(name.component), _fields_of(name.component) | settings, group)


def sections(group: str, component: Any, name: str = "") -> dict[str, dict[str, Any]]:
    """Return the sections that describe a live `component`, and the parts that it holds."""
    if not dataclasses.is_dataclass(component):
        raise SettingError(group, component, f"this is no {group} of vfp_cli.")
    cls = type(component)
    place = f"{cls.__module__.removeprefix('vfp_cli.')}:{cls.__name__}"
    registered = [key for key, target in REGISTRY[group].items() if target == place]
    live = LiveName(name or next(iter(registered), cls.__name__.lower()))
    live.component = component
    found: dict[str, dict[str, Any]] = {group: {"name": live}}
    for key, value in _fields_of(component).items():
        if key in REGISTRY:
            found |= sections(key, value)
        else:
            found[group][key] = value
    return found


def _fields_of(component: Any) -> dict[str, Any]:
    return {key: getattr(component, key) for key in schema_of(type(component))}


def with_defaults(group: str, section: Mapping[str, Any], without: Sequence[str]) -> dict[str, Any]:
    """Add every plain key that `section` leaves out, so that a stored run names them all."""
    if isinstance(name := section.get("name"), LiveName):
        fields = _fields_of(name.component)
        return {key: fields[key] for key in fields if key not in without} | dict(section)
    absent = {
        field.name: field.default
        for field in dataclasses.fields(lookup(group, section.get("name")))
        if field.name not in (*section, *without) and field.default is not dataclasses.MISSING
    }
    return dict(section) | absent

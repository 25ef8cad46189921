"""A configuration in, a checked and built experiment out."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from vfp_cli.config import registry
from vfp_cli.config.limits import require_disk, require_memory
from vfp_cli.config.relevance import PARTS, prune, warn_idle
from vfp_cli.config.schema import Observations, Settings
from vfp_cli.errors import InputError, SettingError, log
from vfp_cli.experiment.loop import Experiment
from vfp_cli.experiment.network import Observables, build_network
from vfp_cli.experiment.sources import Measured, Source, Twin
from vfp_cli.models.base import Model
from vfp_cli.results.layout import Layout, plan_layout
from vfp_cli.settings import parse
from vfp_cli.tables.read import read_table
from vfp_cli.tables.request import Request


@dataclass(frozen=True)
class Built:
    """`config` is complete, and builds the same run again. `digest` stands for the user's files."""

    config: dict[str, Any]
    settings: Settings
    experiment: Experiment
    layout: Layout
    digest: str


def normalise(config: dict[str, Any], typed: Sequence[str] = ()) -> dict[str, Any]:
    """Check every value, drop those without effect, and make paths absolute. No model is run."""
    if missing := [group for group in ("model", "filter") if group not in config]:
        raise InputError(
            f"the config has no '{missing[0]}'. Begin it with `defaults: [config, _self_]`."
        )
    config = copy.deepcopy(config)
    config.setdefault("observations", {})
    settings = parse(Settings, config, "")
    given = {part: config[part] for part in PARTS if config.get(part)}
    config["filter"] = registry.with_defaults("filter", config["filter"], without=PARTS)
    prune(config, typed)
    for part, section in given.items():
        registry.build(part, section)
    registry.build("filter", config["filter"])
    model = registry.build("model", config["model"])
    if "source" in config["model"]:
        config["model"]["source"] = model.source
    if settings.observations.path is None:
        published = settings.published
        cycles = config["cycles"] = settings.cycles or published["cycles"]
        if settings.spinup is None:
            config["spinup"] = cycles * published["spinup"] // published["cycles"]
        _require_scored_cycles(config)
    else:
        path = Path(settings.observations.path).expanduser().absolute()
        config["observations"]["path"], config["spinup"] = str(path), settings.spinup or 0
    config.pop("published", None)
    return config


def build(config: dict[str, Any], typed: Sequence[str] = ()) -> Built:
    config = normalise(config, typed)
    settings = parse(Settings, config, "")
    model = registry.build("model", settings.model).build(settings.members)
    require_memory(settings, model.state_size)
    source = _source(settings, model)
    config["cycles"] = source.cycles
    _require_scored_cycles(config)
    observed, has_potential = len(source.network.indices), model.geometry.potential is not None
    require_memory(settings, model.state_size, observed, source.cycles, has_potential)

    if not model.feasible_set:
        for key in ("metric", "stabilization", "constraint_variance"):
            warn_idle(f"filter.{key}", "on a model without constraints", typed)
    parts = {part: registry.build(part, config[part]) for part in PARTS if part in config}
    scheme = registry.build("filter", settings.filter, **parts).build(model, settings.members)
    experiment = Experiment(
        model, scheme, source, settings.members, settings.seed, settings.smoother.lag
    )
    experiment.check()
    layout = plan_layout(experiment, settings.output.every)
    require_disk(settings, layout, None)
    return Built(config, settings, experiment, layout, _digest(model, source))


def _require_scored_cycles(config: dict[str, Any]) -> None:
    if config["spinup"] >= config["cycles"]:
        problem = f"nothing would be scored. Use a number below cycles={config['cycles']}."
        raise SettingError("spinup", config["spinup"], problem)


def _source(settings: Settings, model: Model) -> Source:
    given = settings.observations
    variance = given.variance
    if variance is None:
        log.warning("observations.variance is not set, so 1 is used. Set it in your own units.")
        variance = 1.0
    if given.path is None:
        assert settings.cycles is not None
        network = build_network(model, given.indices, variance, given.build_likelihood())
        return Twin(network, float(given.interval), settings.cycles, given.outliers)
    table = read_table(_request(given, model))
    if (settings.cycles or 0) > len(table.times):
        problem = f"{given.path} has only {len(table.times)} rows. Leave cycles out to use all."
        raise SettingError("cycles", settings.cycles, problem)
    network = build_network(model, table.indices, variance, given.build_likelihood(), table.labels)
    rows = slice(settings.cycles)
    network = replace(network, names=network.names or table.labels)
    return Measured(network, table.times[rows], table.values[rows], table.origin)


def _request(given: Observations, model: Model) -> Request:
    return Request(
        Path(str(given.path)),
        Observables(model),
        given.columns,
        given.time_column,
        given.date_format,
        {"point": ".", "comma": ",", None: None}[given.decimal],
        given.encoding,
        given.missing,
    )


def _digest(model: Model, source: Source) -> str:
    digest = hashlib.sha256(model.file.read_bytes() if model.file else b"")
    if isinstance(source, Measured):
        for values in (source.times, source.values, source.network.indices):
            digest.update(values.data)
    return digest.hexdigest()

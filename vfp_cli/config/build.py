"""A configuration in, a checked and built experiment out."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vfp_cli.config import registry
from vfp_cli.config.digests import input_digest
from vfp_cli.config.limits import require_disk, require_memory
from vfp_cli.config.measured import Reader, read
from vfp_cli.config.relevance import PARTS, prune, warn_idle_in
from vfp_cli.config.schema import Settings
from vfp_cli.config.sources import build_model, build_sources
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.sources import Source
from vfp_cli.filters.presets.base import Preset
from vfp_cli.results.layout import Layout, plan_layout
from vfp_cli.support.errors import InputError, SettingError
from vfp_cli.support.settings import parse
from vfp_cli.support.user_code import absolute_source


@dataclass(frozen=True)
class Built:
    """`config` is complete, and builds the same run again. `digest` stands for the user's files."""

    config: dict[str, Any]
    settings: Settings
    experiment: Experiment
    layout: Layout
    digest: str
    subjects: dict[str, Source]

    def threads(self, alone: bool) -> int | None:
        """How many the run may use. None is all cores."""
        threads = self.settings.threads
        return threads if isinstance(threads, int) else None if alone else 1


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
    for group in ("filter", "model"):
        registry.build(group, config[group])
    _make_paths_absolute(config)
    if settings.observations.path is None:
        published = settings.published
        cycles = config["cycles"] = settings.cycles or published["cycles"]
        if settings.spinup is None:
            config["spinup"] = cycles * published["spinup"] // published["cycles"]
        _require_scored_cycles(config)
    else:
        config["spinup"] = settings.spinup or 0
    config.pop("published", None)
    return config


def build(
    config: dict[str, Any],
    typed: Sequence[str] = (),
    done: int = 0,
    panel: bool = False,
    reader: Reader = read,
) -> Built:
    """`done` counts the cycles that an earlier call has run already.

    A `panel` may have several subjects, of which the experiment is the first one's.
    """
    config = normalise(config, typed)
    settings = parse(Settings, config, "")
    parts = {part: registry.build(part, config[part]) for part in PARTS if part in config}
    preset = registry.build("filter", settings.filter, **parts)
    model = build_model(settings.model, settings.members, settings.priors, preset.scored)
    require_memory(settings, model)
    subjects = build_sources(settings, model, reader)
    first, source = next(iter(subjects.items()))
    if len(subjects) > 1 and not panel:
        problem = (
            f"a run follows one subject, and the file has {len(subjects)}. Choose one, as in "
            f"observations.subject={first}, or use `vfp infer` or `vfp fit`."
        )
        raise SettingError(
            "observations.subject_column", settings.observations.subject_column, problem
        )
    config["cycles"] = source.cycles
    _require_scored_cycles(config)
    require_memory(settings, model, len(source.network.indices), source.cycles)

    built = preset.build(model, settings.members, settings.smoother.lag)
    experiment = Experiment(
        model, built, source, settings.members, settings.seed, settings.forecast
    )
    warn_idle_in(experiment, typed)
    layout = plan_layout(experiment, settings.output.every)
    require_disk(settings, layout, None)
    experiment.check(done)
    require_memory(settings, model, len(source.network.indices), source.cycles)  # with Jacobians
    digest = input_digest(settings, experiment, source.cycles)
    return Built(config, settings, experiment, layout, digest, subjects)


def with_filter(config: dict[str, Any], preset: Preset, members: int) -> dict[str, Any]:
    """`config` with another filter, and with that one's integrator and covariance."""
    others = {key: value for key, value in config.items() if key not in PARTS}
    return others | registry.sections("filter", preset) | {"members": members}


def with_subject(config: dict[str, Any], subject: str) -> dict[str, Any]:
    """`config` for one subject of its file; unchanged for "", which stands for no subjects."""
    chosen = config["observations"] | {"subject": subject}
    return config | {"observations": chosen} if subject else config


def _make_paths_absolute(config: dict[str, Any]) -> None:
    """So that a run can be resumed from any folder."""
    for group in ("model", "filter", "truth"):
        if "source" in (section := config.get(group, {})):
            section["source"] = absolute_source(section["source"])
    for group in ("observations", "inputs", "model", "truth"):
        if (section := config.get(group, {})).get("path") is not None:
            section["path"] = str(Path(section["path"]).expanduser().absolute())


def _require_scored_cycles(config: dict[str, Any]) -> None:
    if config["spinup"] >= config["cycles"]:
        problem = f"nothing would be scored. Use a number below cycles={config['cycles']}."
        raise SettingError("spinup", config["spinup"], problem)

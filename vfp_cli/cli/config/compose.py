"""Compose each job's configuration with Hydra, and hand it on as plain data."""

import copy
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from vfp_cli.cli.config.catalogue import GROUPS
from vfp_cli.cli.config.folders import Folder, merged
from vfp_cli.cli.config.overrides import Override, expand, gives_interval
from vfp_cli.runs.registry import REGISTRY
from vfp_cli.support.errors import SettingError, log, suggest

TABLES = ("recipe", "tuning")
"""Values by component name. An experiment's `recipe` replaces the model's `tuning` whole."""
PARTICLES = 1000


def _table(root: DictConfig) -> Any:
    return next((root[name] for name in TABLES if name in root), {})


def _tuned(
    key: str, default: Any, like: str = "", *, _parent_: DictConfig, _root_: DictConfig
) -> Any:
    """Return the value for this component, or for the one that it is `like`."""
    return _table(_root_).get(like or _parent_.name, {}).get(key, default)


def _members(published: int, *, _root_: DictConfig) -> Any:
    """Return the default count of members, which is larger for a particle filter."""
    name = _root_.filter.name
    return (
        _table(_root_).get(name, {}).get("members", PARTICLES if name == "particle" else published)
    )


OmegaConf.register_new_resolver("tuned", _tuned, replace=True)
OmegaConf.register_new_resolver("members", _members, replace=True)


@dataclass(frozen=True)
class ComposedJob:
    """A job as Hydra composed it.

    `typed` holds the keys that the user set, in words or in a file.
    """

    config: dict[str, Any]
    typed: list[str]
    folder: Path


@dataclass(frozen=True)
class Plan:
    """The jobs of a run or a sweep, their top `folder`, and the launcher's settings in `hydra`.

    A sweeper plug-in chooses the jobs itself, and then there are none here.
    """

    jobs: list[ComposedJob]
    folder: Path
    hydra: dict[str, Any]


def compose_jobs(
    words: Sequence[str],
    sweeping: bool = False,
    user_folders: Sequence[Path] = (),
    root: str = "config",
) -> Plan:
    with (
        merged(user_folders) as folder,
        initialize_config_dir(str(folder.path), version_base="1.3"),
    ):
        try:
            composer = _Composer(folder, re.sub(r"(?i)\.ya?ml$", "", root))
            return composer.plan([spelt for word in words for spelt in _spelt_out(word)], sweeping)
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError) as error:
            raise folder.explain(error) from None


def _spelt_out(word: str) -> list[str]:
    key, _, path = word.lstrip("+").partition("=")
    return ["model=petab", f"model.path={path}"] if key == "petab" else [word]


class _Composer:
    """Hydra chooses the files, once for each set of choices; values are then set directly."""

    def __init__(self, folder: Folder, root: str) -> None:
        self.folder, self.root = folder, root
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def plan(self, words: list[str], sweeping: bool) -> Plan:
        settled = [word for word in words if not gives_interval(word)]
        first = self._configure(expand(settled, True, self.folder.options)[0], 0)
        node = first.hydra
        sweeping = sweeping or str(node.mode).endswith("MULTIRUN")
        if sweeping:
            if "basic_sweeper" not in node.sweeper._target_:
                return Plan([], Path(node.sweep.dir).expanduser(), {"sweeper": "plug-in"})
            given = {word.lstrip("+~").partition("=")[0] for word in words}
            params = (node.sweeper.get("params") or {}).items()
            words = [f"{key}={value}" for key, value in params if key not in given] + words
        idle = ("hydra.run.",) if sweeping else ("hydra.sweep", "hydra.launcher", "hydra/launcher")
        for word in (word for word in words if word.lstrip("+").startswith(idle)):
            log.warning(f"{word} has no effect {'with' if sweeping else 'without'} -m.")
        top = Path(node.sweep.dir if sweeping else node.run.dir).expanduser()
        node.sweep.dir = str(top.absolute()).replace("${", r"\${")
        jobs = []
        for number, overrides in enumerate(expand(words, sweeping, self.folder.options)):
            config = self._configure(overrides, number) if sweeping else first
            job_folder = top / str(config.hydra.sweep.subdir) if sweeping else top
            jobs.append(
                ComposedJob(plain_config(config), self._typed(config, overrides), job_folder)
            )
        if not sweeping:
            return Plan(jobs, top, {})
        launching = {"launcher": OmegaConf.to_container(node.launcher, resolve=True)}
        launching["env_set"] = OmegaConf.to_container(node.job.env_set, resolve=True)
        return Plan(jobs, top, launching)

    def _configure(self, overrides: Sequence[Override], number: int) -> DictConfig:
        choices = tuple(
            self._choice(override) for override in overrides if self._is_group(override.key)
        )
        if choices not in self._composed:
            self._composed[choices] = compose(self.root, list(choices), return_hydra_config=True)
        config = copy.deepcopy(self._composed[choices])
        OmegaConf.set_struct(config, False)
        for override in overrides:
            if not self._is_group(override.key):
                _apply(config, override)
        config.hydra.job.num, config.hydra.job.id = number, str(number)
        job_words = sorted(
            str(override) for override in overrides if not override.key.startswith("hydra")
        )
        config.hydra.job.override_dirname = ",".join(job_words).replace("${", "")
        HydraConfig.instance().cfg = cast(Any, config)  # for ${hydra:...}
        return config

    def _is_group(self, key: str) -> bool:
        return "/" in key.partition(".")[0] or ("." not in key and bool(self.folder.options(key)))

    def _choice(self, override: Override) -> str:
        group, value = override.key, override.value
        if override.sign == "~":
            return f"~{group}"
        options = self.folder.options(group)
        if group in GROUPS and str(value) not in options and (value, group) != (None, "experiment"):
            raise SettingError(group, value, f"no such {group}. {suggest(str(value), options)}")
        if group == "hydra/launcher" and "submitit" in str(value) and not _installed("submitit"):
            raise SettingError(
                group, value, "install the extra `cluster`: pip install '.[cluster]'"
            )
        sign = "" if group in GROUPS else override.sign
        return f"{sign}{group}=" + ("null" if value is None else f"'{value}'")

    def _typed(self, config: DictConfig, overrides: Sequence[Override]) -> list[str]:
        chosen = [f"{group}/{name}" for group, name in config.hydra.runtime.choices.items()]
        keys: list[str] = []
        for override in overrides:
            nested = isinstance(override.value, dict) and override.value
            keys += _dotted(override.value, f"{override.key}.") if nested else [override.key]
        for name in (self.root, *chosen):
            if name in self.folder.origins and name != "config":
                text = (self.folder.path / f"{name}.yaml").read_text(encoding="utf-8")
                prefix = "" if name == self.root or "_global_" in text else name.split("/")[0] + "."
                keys += _dotted(yaml.safe_load(text) or {}, prefix)
        return keys


def _installed(package: str) -> bool:
    from importlib.util import find_spec

    return find_spec(package) is not None


def _dotted(node: dict[str, Any], prefix: str) -> Iterator[str]:
    for key, value in node.items():
        if isinstance(value, dict) and value:
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}"


def _apply(config: DictConfig, override: Override) -> None:
    section, _, last = override.key.rpartition(".")
    if named := re.fullmatch(
        r"((?:observations|inputs)\.(?:columns|missing|select))\.(.+)", override.key
    ):
        section, last = named.groups()  # a column's name may hold dots
    if override.key.startswith("hydra.") and not override.sign:
        known = OmegaConf.select(config, section)
        if not isinstance(known, DictConfig) or last not in list(known):
            advice = suggest(last, map(str, known)) if isinstance(known, DictConfig) else ""
            raise SettingError(override.key, override.value, f"no such key. {advice}")
    node: Any = config
    for part in filter(None, section.split(".")):
        if isinstance(node, DictConfig) and not (
            OmegaConf.is_config(node.get(part)) and node[part]
        ):
            node[part] = {}
        node = node[_subscript(node, part, override)]
    place = _subscript(node, last, override)
    if override.sign == "~":
        if isinstance(node, ListConfig) or place in node:
            del node[place]
    elif isinstance(override.value, dict) and isinstance(_child(node, place), DictConfig):
        node[place].merge_with(override.value)
    else:
        node[place] = override.value


def _child(node: Any, place: Any) -> Any:
    return node[place] if isinstance(node, ListConfig) else node.get(place)


def _subscript(node: Any, part: str, override: Override) -> Any:
    """Return a key of a section, or a position in a list."""
    if isinstance(node, DictConfig):
        return part
    if not (isinstance(node, ListConfig) and part.isdecimal() and int(part) < len(node)):
        raise SettingError(override.key, override.value, f"there is no entry '{part}'.")
    return int(part)


def plain_config(config: DictConfig) -> dict[str, Any]:
    plain: dict[str, Any] = {}
    for key in config:
        if key not in ("hydra", *TABLES):
            value = config[key]
            nested = OmegaConf.is_config(value)
            plain[str(key)] = OmegaConf.to_container(value, resolve=True) if nested else value
    for group in REGISTRY:
        if isinstance(plain.get(group), dict):
            plain[group].setdefault("name", config.hydra.runtime.choices.get(group))
    job = config.hydra.job
    if job.chdir or job.env_set:
        plain["job"] = {"chdir": bool(job.chdir), "env_set": dict(job.env_set)}
    return plain

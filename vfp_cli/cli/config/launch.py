"""Run a function for each job of a sweep, through the Hydra launcher that the user chose."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf, open_dict

from vfp_cli.cli.config.catalogue import shipped_folder


class _Numbered:
    """Stands in for Hydra's config loader.

    The jobs are composed already, so each needs only its number, and a worker needs none of the
    user's YAML files.
    """

    def load_sweep_config(self, master: DictConfig, overrides: list[str]) -> DictConfig:
        config = copy.deepcopy(master)
        with open_dict(config):
            config.job = int(overrides[0].partition("=")[2])
        return config


@dataclass(frozen=True)
class _Task:
    work: Callable[[int], None]

    def __call__(self, config: DictConfig) -> None:
        self.work(config.job)


def launch(
    hydra: dict[str, Any], folder: Path, jobs: Sequence[int], work: Callable[[int], None]
) -> None:
    """Launch `work` for each job. It must be picklable, and leave its outcome on disk."""
    with initialize_config_dir(str(shipped_folder()), version_base="1.3"):
        shipped = compose("config", return_hydra_config=True)
    config: Any = OmegaConf.create({"hydra": shipped.hydra})
    OmegaConf.set_struct(config, False)
    node = config.hydra
    node.launcher, node.job.env_set = hydra["launcher"], hydra["env_set"]
    node.sweep.dir, node.sweep.subdir = str(folder.absolute()).replace("${", r"\${"), "."
    loader: Any = _Numbered()
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=HydraContext(loader, Callbacks()), task_function=_Task(work), config=config
    )
    for result in launcher.launch([[f"job={number}"] for number in jobs], initial_job_idx=0):
        _ = result.return_value  # raises what the job raised

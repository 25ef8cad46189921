"""Hand a sweep to one of Hydra's sweeper plug-ins, which chooses each job by the scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf

from vfp_cli.cli.config.compose import ComposedJob, plain_config
from vfp_cli.cli.config.folders import merged


@dataclass(frozen=True)
class _Task:
    work: Callable[[ComposedJob], float]

    def __call__(self, config: DictConfig) -> float:
        hydra = HydraConfig.get()
        whole = config.copy()
        OmegaConf.set_struct(whole, False)
        whole.hydra = hydra
        typed = [word.lstrip("+~").partition("=")[0] for word in hydra.overrides.task]
        return self.work(ComposedJob(plain_config(whole), typed, Path(hydra.runtime.output_dir)))


def sweep_by_plugin(
    words: Sequence[str],
    user_folders: Sequence[Path],
    root: str,
    folder: Path,
    work: Callable[[ComposedJob], float],
) -> None:
    """Let the plug-in call `work`, which runs one job, returns its loss, and must be picklable."""
    other_words = [word for word in words if not word.startswith("hydra.sweep.dir=")]
    with merged(user_folders) as files, initialize_config_dir(str(files.path), version_base="1.3"):
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        try:
            hydra.multirun(root, _Task(work), [*other_words, f"hydra.sweep.dir='{folder}'"])
        except HydraException as error:
            raise files.explain(error) from None

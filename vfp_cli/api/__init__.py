"""The numerics from Python, with no configuration."""

from vfp_cli.api.assimilator import Assimilator
from vfp_cli.api.batch import assimilate, twin_experiment
from vfp_cli.api.result import Result

__all__ = ["Assimilator", "Result", "assimilate", "twin_experiment"]

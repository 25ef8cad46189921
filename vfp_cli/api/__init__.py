"""The numerics from Python, with no configuration and no file."""

from vfp_cli.api.assimilator import Assimilator
from vfp_cli.api.batch import Result, assimilate, twin_experiment

__all__ = ["Assimilator", "Result", "assimilate", "twin_experiment"]

"""`model=custom`: a user's class, from `file.py:Class` or `package.module:Class`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from vfp_cli.models.custom.adapter import UserModel
from vfp_cli.support.settings import Checked
from vfp_cli.support.user_code import ClassSource, absolute_source


@dataclass(frozen=True)
class Custom(Checked):
    """`params` are the keyword arguments of the class that `source` names."""

    source: str | None = None
    params: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "source", absolute_source(self.source))

    def build(self, members: int, priors: Mapping[str, Any] = {}, scored: bool = True) -> UserModel:
        source = ClassSource("model", str(self.source), self.params)
        return UserModel(source, members, priors, scored)

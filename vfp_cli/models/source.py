"""`model=custom`: a user's class, from `file.py:Class` or `package.module:Class`."""

from dataclasses import dataclass, field
from typing import Any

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

    @property
    def class_source(self) -> ClassSource:
        return ClassSource("model", str(self.source), self.params)

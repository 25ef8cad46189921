"""The environment variables of a job, which its workers on other machines need too."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

job_variables: ContextVar[Mapping[str, str]] = ContextVar("job_variables")


@contextmanager
def with_variables(variables: Mapping[str, object]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    token = job_variables.set(
        {name: str(value) for name, value in variables.items() if value is not None}
    )
    try:
        _set(variables)
        yield
    finally:
        _set(before)
        job_variables.reset(token)


def _set(variables: Mapping[str, object]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = str(value)

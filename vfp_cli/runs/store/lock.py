"""The lock that a running job holds on its folder. The system frees it if the job is killed."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from vfp_cli.support.errors import InputError

LOCK_NAME = ".lock"


class StillRunning(InputError):
    pass


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / LOCK_NAME)
    try:
        lock.acquire(timeout=0.3)  # a reader may be looking at it just now
    except Timeout:
        raise StillRunning(f"{folder} is still running. Wait for it, or stop it first.") from None
    except OSError as error:
        raise InputError(
            f"the folder {folder} cannot be written: {error.strerror}. Choose another with "
            "hydra.run.dir=DIR."
        ) from None
    try:
        yield
    finally:
        lock.release()


def is_held(folder: Path) -> bool:
    if not (folder / LOCK_NAME).exists():
        return False
    with suppress(PermissionError):
        try:
            with FileLock(folder / LOCK_NAME, timeout=0):
                pass
        except OSError as error:
            return isinstance(error, Timeout)
    return False

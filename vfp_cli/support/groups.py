"""Process groups, by which a process's children end with it. Only POSIX has them."""

import os
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress

HAS_GROUPS = hasattr(os, "killpg") and hasattr(os, "setpgid")


def lead_a_group() -> None:
    if HAS_GROUPS:
        os.setpgid(0, 0)


def end_group(leader: int) -> None:
    """End a process group; or the leader alone, on a system without groups."""
    with suppress(OSError):
        if HAS_GROUPS:
            os.killpg(leader, signal.SIGKILL)
        else:
            os.kill(leader, signal.SIGTERM)


@contextmanager
def guarded_group() -> Iterator[int | None]:
    """Yield a new process group, which ends on leaving, and also if this process is killed.

    Its leader is a shell that waits on a pipe from here. The system closes that in either case.
    """
    if not HAS_GROUPS:
        yield None
        return
    command = ["/bin/sh", "-c", "read line; kill -9 0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0) as guard:
        yield guard.pid

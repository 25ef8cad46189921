"""What a sweep must know of a SLURM cluster, beyond what submitit does for it."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

from vfp_cli.support.errors import InputError

ANSWER_SECONDS = 60


def is_slurm(launcher: dict[str, Any]) -> bool:
    return str(launcher.get("_target_")).endswith("SlurmLauncher")


def longest_array() -> int:
    """Return the most jobs that the cluster takes in one array."""
    config = _ask("scontrol", "show", "config")
    limits = re.findall(r"(?:MaxArraySize\s*=\s*|max_array_tasks=)(\d+)", config)
    return max(min(map(int, limits), default=1), 1)


def queued_jobs(launcher: dict[str, Any]) -> list[str]:
    """Return the sweep's jobs that still wait or run. submitit leaves a file for each."""
    folder = Path(str(launcher["submitit_folder"]).partition("%")[0])
    submitted = {
        file.name.removesuffix("_submitted.pkl") for file in folder.rglob("*_submitted.pkl")
    }
    if not submitted:
        return []
    return sorted(
        submitted & set(_ask("squeue", "--me", "--noheader", "--array", "--format=%i").split())
    )


def _ask(*command: str) -> str:
    if shutil.which(command[0]) is None:
        raise InputError(
            f"hydra/launcher=submitit_slurm: SLURM's program '{command[0]}' is not found. Run this "
            "on the cluster's login node, or use hydra/launcher=joblib."
        )
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=ANSWER_SECONDS)
    except subprocess.TimeoutExpired:
        raise InputError("the SLURM scheduler cannot be reached: it does not answer.") from None
    if answer.returncode:
        reason = "".join((answer.stderr or answer.stdout).strip().splitlines()[-1:])
        raise InputError(f"the SLURM scheduler cannot be reached: {reason}")
    return answer.stdout

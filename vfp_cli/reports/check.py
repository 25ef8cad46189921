"""`check.json` and `check.npz`, beside a result: its latest check, and the moments behind that."""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from vfp_cli.runs.store.run import Run
from vfp_cli.support.text import write_text
from vfp_cli.tasks.checking.moments import Gap
from vfp_cli.tasks.checking.verdict import Findings

VERDICT, SERIES = "check.json", "check.npz"
SHOWN = 3
"""The variables that are kept for the figure: those furthest from the reference."""


def save_check(run: Run, findings: Findings) -> None:
    ours, theirs, path = findings.run, findings.reference, run.path.with_name(VERDICT)
    write_text(path, json.dumps(asdict(findings.check) | _identity(run), indent=1))
    path.with_name(SERIES).unlink(missing_ok=True)
    if ours is None or theirs is None:
        return
    gap = Gap.between(ours, theirs, run.read("state_turn") if "state_turn" in run else None)
    shown = np.argsort(-gap.distances)[:SHOWN]
    np.savez(
        path.with_name(SERIES),
        cycles=findings.cycles,
        variables=shown,
        means=[ours.means[:, shown], theirs.means[:, shown]],
        deviations=[ours.deviations[:, shown], theirs.deviations[:, shown]],
        shifts=gap.shifts[:, shown],
    )


def stored_check(run: Run) -> dict[str, Any] | None:
    """Return the check beside a run; None unless it is of this run and all its cycles."""
    if (path := run.beside(VERDICT)) is None:
        return None
    try:
        found = dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    return found if _identity(run).items() <= found.items() else None


def _identity(run: Run) -> dict[str, Any]:
    settings = run.attributes["config"] + run.attributes["input_digest"]
    return {"cycles_done": run.done, "run": hashlib.sha256(settings.encode()).hexdigest()[:16]}

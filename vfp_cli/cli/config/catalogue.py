"""Where the shipped YAML files are, and what they offer. Light enough for `--help`."""

from pathlib import Path

GROUPS = ("model", "filter", "integrator", "covariance", "experiment")


def shipped_folder() -> Path:
    """Return the package's own `conf` when installed from a wheel, else the checkout's."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def choices(group: str) -> dict[str, str]:
    """Return each option of a group, with the first comment line of its file."""
    described = {}
    for path in sorted((shipped_folder() / group).glob("*.yaml")):
        lines = path.read_text(encoding="utf-8").splitlines()
        comments = [line[2:] for line in lines if line.startswith("# ") and "@package" not in line]
        described[path.stem] = comments[0] if comments else ""
    return described

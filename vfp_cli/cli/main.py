"""Parse the command line, and turn errors into messages and exit statuses."""

import argparse
import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from vfp_cli import __version__
from vfp_cli.config.catalogue import GROUPS, choices
from vfp_cli.support.errors import InputError, RunError, log, suggest

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

EXAMPLES = """examples:
  vfp run model=kdv filter=vfpdae
  vfp run -m filter=etkf,etkfp,vfpdae seed=0,1,2 hydra/launcher=joblib
  vfp run model=custom model.source=sir.py:SIR observations.path=cases.csv
  vfp run model=kdv --cfg job        (print every key and its value)
  vfp plot"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _catalogue() -> str:
    parts = [
        f"{group}=\n" + "\n".join(f"  {name:<21}{line}" for name, line in choices(group).items())
        for group in GROUPS
    ]
    return "\n\n".join([*parts, EXAMPLES])


def _parsers() -> tuple[_Parser, dict[str, argparse.ArgumentParser]]:
    plain = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="vfp",
        description="Ensemble data assimilation that keeps nonlinear physical constraints.",
        epilog=_catalogue(),
        formatter_class=plain,
    )
    parser.add_argument("--version", action="version", version=f"vfp {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, formatter_class=plain)

    run = command("run", "run one experiment, or a sweep")
    run.epilog = parser.epilog
    run.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    run.add_argument("-m", "--multirun", action="store_true", help="sweep over a,b,c values")
    run.add_argument(
        "-cd",
        "--config-dir",
        "-cp",
        "--config-path",
        dest="folders",
        type=Path,
        action="append",
        default=[],
        metavar="DIR",
        help="a folder of your own YAML files",
    )
    run.add_argument("-cn", "--config-name", default="config", metavar="NAME", help="the root file")
    run.add_argument("-c", "--cfg", choices=["job"], help="print the configuration; run nothing")
    run.add_argument(
        "--resolve", action="store_true", help="accepted with --cfg, which always resolves"
    )

    where = "result files or folders; by default the latest run or sweep"
    plot = command("plot", "draw figures from result files")
    plot.add_argument("paths", nargs="*", type=Path, metavar="PATH", help=where)
    plot.add_argument(
        "--out", type=Path, metavar="DIR", help="by default `figures` beside the results"
    )
    plot.add_argument("--format", choices=["png", "pdf", "svg"], default="png")

    report = command("report", "print the table of scores")
    report.add_argument("paths", nargs="*", type=Path, metavar="PATH", help=where)
    report.add_argument("--csv", type=Path, metavar="FILE", help="write the table there too")

    export = command("export", "write one run's estimate and its uncertainty as CSV")
    export.add_argument(
        "path", nargs="?", type=Path, metavar="PATH", help="by default the latest run"
    )
    export.add_argument("--csv", type=Path, metavar="FILE", required=True)

    resume = command("resume", "finish an interrupted run or sweep")
    resume.add_argument("path", type=Path, metavar="PATH")
    study = command("study", "reproduce the paper, or compare all filters")
    study.add_argument("name", choices=["paper", "skill", "trust"])
    study.add_argument("--seeds", default="", metavar="0,1,2", help="repeat the runs with these")
    study.add_argument("--quick", action="store_true", help="short runs that judge nothing")
    study.add_argument("--out", type=Path, metavar="DIR", help="by default outputs/NAME")
    return parser, dict(commands.choices)


class _Notices(logging.Handler):
    """Prints each distinct notice once."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self.seen:
            self.seen.add(text)
            print(f"warning: {text}", file=sys.stderr, flush=True)


def show_notices() -> None:
    log.handlers, log.propagate = [_Notices()], False


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    show_notices()
    gc.set_threshold(50_000)  # the imports make many objects and no garbage
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        parser, commands = _parsers()
        if words[:1] in (["-m"], ["--multirun"]):
            words[:2] = reversed(words[:2])
        if not words or words[0].startswith("-"):
            parser.parse_args(words)
            parser.print_help()
            return DONE
        if words[0] not in commands:
            raise InputError(f"no such command '{words[0]}'. {suggest(words[0], commands)}")
        arguments = commands[words[0]].parse_intermixed_args(words[1:])
        return int(importlib.import_module(f"vfp_cli.cli.{words[0]}").main(arguments))
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt as interrupt:
        print(f"interrupted. {interrupt}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED

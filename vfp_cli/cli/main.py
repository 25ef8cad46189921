"""Run a command, and turn errors into messages and exit statuses."""

import importlib
import logging
import os
import sys
import traceback
from collections.abc import Sequence

from vfp_cli.cli.garbage import collect_rarely
from vfp_cli.cli.parser import parsers
from vfp_cli.support.errors import InputError, RunError, log, suggest

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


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
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # Apple's BLAS reads it once, on loading
    show_notices()
    collect_rarely()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        parser, commands = parsers()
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
    except Exception as error:
        if not (cause := _outside_cause(error)):
            raise
        print(f"error: {cause}", file=sys.stderr)
        return FAILED


def _outside_cause(error: Exception) -> str:
    """Describe a fault of the machine or of the installation; return "" for one of ours."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'a file'} cannot be used: {error.strerror}."
    if "antlr4" in traceback.extract_tb(error.__traceback__)[-1].filename:
        return (
            "Hydra needs version 4.9 of the ANTLR runtime, and another is installed. Run "
            "`pip install 'antlr4-python3-runtime==4.9.*'`."
        )
    return ""

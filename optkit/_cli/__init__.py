"""The command line. Each command is a module with `add_parser(commands)`."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextvars import copy_context
from typing import NoReturn

from optkit import __version__
from optkit._cli import compare, demo, path, precompile, predict, train
from optkit._cli.messages import describe, say
from optkit.io._errors import on_command_line

# The shell's conventions: 128 plus the signal.
_FAILED, _MISUSED, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say("error", f"{message} (see '{self.prog} --help')")
        raise SystemExit(_MISUSED)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(
        prog="optkit",
        description="Train linear models on LIBSVM, CSV and TSV files, and predict with them.",
        epilog="'optkit COMMAND --help' describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"optkit {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", title="commands")
    for command in train, predict, path, compare, demo, precompile:
        command.add_parser(commands)
    arguments = parser.parse_args(argv)
    if "run" not in arguments:
        parser.print_help(sys.stderr)
        return _MISUSED
    return copy_context().run(_run, arguments)


def _run(arguments: argparse.Namespace) -> int:
    on_command_line.set(True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Labels may be in any script. Predictions in a pipe are then the same bytes as in a file.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", describe(message))
            arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("error", "interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # As with `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if os.environ.get("OPTKIT_TRACEBACK"):
            raise
        say("error", describe(error))
        return _FAILED
    return 0

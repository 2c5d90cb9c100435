"""What the parsers of the commands that read a file have in common."""

import argparse
from collections.abc import Callable
from typing import Any

DATA_HELP = "a LIBSVM, CSV or TSV file, which may be compressed"


def add_command(
    commands: Any,
    usage: str,
    summary: str,
    description: str,
    examples: str,
    run: Callable[[argparse.Namespace], None],
) -> argparse.ArgumentParser:
    """Add the command whose name is the first word of `usage`."""
    parser: argparse.ArgumentParser = commands.add_parser(
        usage.split()[0],
        help=summary,
        usage=f"optkit {usage} [options]",
        description=description,
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    return parser

"""What the parsers of the commands that read a file have in common."""

import argparse
from collections.abc import Callable
from typing import Any

from optkit._cli import values
from optkit._training.scaling import KINDS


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
    parser.add_argument("-q", "--quiet", action="store_true", help="show no summary and no progress")
    return parser


def add_model_options(add: Callable[..., object]) -> None:
    add("--l2", type=values.non_negative, default=1e-4, help="the weight of the l2 penalty (default: 1e-4)")
    default = "none, but standard for a table with text or missing values"
    kinds = f"rescale each numeric feature: {', '.join(KINDS)} (default: {default}); sparse data stays sparse"
    add("--scale", choices=KINDS, metavar="KIND", help=kinds)


def add_run_options(add: Callable[..., object]) -> None:
    add("--max-iter", type=values.count, metavar="N", help="the most iterations or epochs")
    add("--step-size", type=values.positive, metavar="STEP", help="the step of sgd, svrg, slbfgs and gd")
    add("--seed", type=values.seed, default=0, metavar="N", help="seeds the sampling of rows (default: 0)")

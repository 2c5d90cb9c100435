"""Converters of option values, for argparse."""

import argparse
import math
from collections.abc import Callable, Collection

from optkit._support.checks import suggest


def _number(kind: type, accepts: Callable[[float], bool], description: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value: float = kind(text)
        except ValueError:
            value = math.nan
        if not (accepts(value) and value < math.inf):
            raise argparse.ArgumentTypeError(f"expected {description}, not {text!r}")
        return value

    return convert


positive = _number(float, lambda value: value > 0, "a number above zero")
non_negative = _number(float, lambda value: value >= 0, "a number that is zero or more")
share = _number(float, lambda value: 0 < value < 1, "a number between 0 and 1")
count = _number(int, lambda value: value > 0, "a whole number above zero")
seed = _number(int, lambda value: value >= 0, "a whole number that is zero or more")


def choice(kind: str, choices: Collection[str], text: str) -> str:
    """The choice that `text` names, in any letter case."""
    for name in choices:
        if name.lower() == text.strip().lower():
            return name
    raise argparse.ArgumentTypeError(f"unknown {kind} {text!r}.{suggest(text, choices)}")

"""Checks on the settings of pieces and runs."""

import math
from collections.abc import Collection
from difflib import get_close_matches
from numbers import Real


def check_count(name: str, value: object, least: int = 1, *, required: bool = False) -> None:
    """Require a whole number of at least `least`, or None unless it is `required`."""
    if value is None and not required:
        return
    if not isinstance(value, Real) or not float(value).is_integer() or float(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_positive(name: str, value: object, *, or_zero: bool = False, required: bool = False) -> None:
    """Require a finite number above zero, or None unless it is `required`."""
    if value is None and not required:
        return
    number = float(value) if isinstance(value, Real) else math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        kind = "non-negative" if or_zero else "positive"
        raise ValueError(f"{name} must be a finite, {kind} number, not {value!r}")


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}.{suggest(str(value), choices)}")


def suggest(word: str, choices: Collection[str]) -> str:
    """The sentence that follows a complaint about an unknown `word`."""
    lowered = {choice.lower(): choice for choice in choices}
    # Without its hyphen, "lbfgs" would be nearer to "bfgs" than to "l-bfgs".
    close = get_close_matches(word.lower().replace("lbfgs", "l-bfgs"), lowered, n=1)
    guess = f" Did you mean {lowered[close[0]]!r}?" if close else ""
    return f"{guess} The choices are: {', '.join(choices)}."

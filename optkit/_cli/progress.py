"""A progress bar for runs whose length is not known in advance."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from optkit._training.fitting import Observer

# A run's part of the bar is full once this many digits of the objective have settled, as when most runs stop.
_DIGITS = 7
# The rest of its part is left until it really ends.
_MOST_FILLED = 0.95


@contextmanager
def progress_bar(problems: int, max_iter: int | None, quiet: bool) -> Iterator[Observer | None]:
    """Yield an observer that draws on standard error, or None if that is not a terminal."""
    if quiet or not sys.stderr.isatty():
        yield None
        return
    layout = "training {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    previous: dict[int, float] = {}
    with tqdm(total=problems, bar_format=layout, leave=False, miniters=0, file=sys.stderr) as bar:

        def observe(problem: int, intermediate_result: Any) -> None:
            iteration, objective = intermediate_result.nit, intermediate_result.fun
            share = max(_settled(previous.get(problem), objective), iteration / (max_iter or math.inf))
            previous[problem] = objective
            which = f"class {problem + 1}/{problems}, " if problems > 1 else ""
            bar.set_postfix_str(f"{which}iteration {iteration}, objective {objective:.7g}", refresh=False)
            bar.update(max(problem + min(share, _MOST_FILLED) - bar.n, 0))

        yield observe


def _settled(before: float | None, after: float) -> float:
    if not before or not 0 < (change := abs(after / before - 1)) < 1:
        return 0.0
    return -math.log10(change) / _DIGITS

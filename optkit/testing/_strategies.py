"""Hypothesis strategies. Each draws a few round numbers, and shrinks towards its case's defaults."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeVar, cast

from optkit._support.checks import check_choice
from optkit._support.extras import require
from optkit.testing._lines import SHAPES, LineFunction
from optkit.testing._problems import SMOOTH_KINDS, SUM_KINDS, SmoothObjective, SumOfTerms

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

Case = TypeVar("Case")
DTYPES = ("float64", "float32")


def _strategies() -> Any:
    return require("hypothesis.strategies", "testing", "Drawing test cases")


def cases_of(case: type[Case], /, **fields: Any) -> "SearchStrategy[Case]":
    return cast("SearchStrategy[Case]", _strategies().builds(case, **fields))


def one_of(values: Iterable[Any]) -> Any:
    """Shrinks towards the first. A lone string is one value."""
    return _strategies().sampled_from([values] if isinstance(values, str) else list(values))


def magnitudes(decades: int) -> Any:
    """Round numbers from 10^−decades to 10^decades, which shrink towards 1."""
    powers = range(-decades, decades)
    numbers = [float(f"{digits}e{power}") for power in powers for digits in (1, 1.5, 2, 3, 5, 7)]
    return one_of(sorted([*numbers, 10.0**decades], key=lambda number: abs(math.log(number))))


def seeds() -> Any:
    return one_of(range(1000))


def _kinds(kinds: Iterable[str] | None, known: Iterable[str]) -> Any:
    chosen = [kinds] if isinstance(kinds, str) else list(known if kinds is None else kinds)
    for kind in chosen:
        check_choice("kind", kind, list(known))
    return one_of(chosen)


def line_functions(
    kinds: Iterable[str] | None = None,
    *,
    decades: int = 6,
    dtypes: Iterable[str] = DTYPES,
    capped: bool = True,
) -> "SearchStrategy[LineFunction]":
    """A strategy for `LineFunction`.

    Parameters
    ----------
    kinds
        The shapes to draw from; by default all, including those that have no Wolfe step.
    decades
        The length, the height and the first step each range from 10^−decades to 10^decades.
    dtypes
        The precisions to draw from.
    capped
        Whether some have a finite `max_step`.
    """
    scales, endless = magnitudes(decades), one_of([math.inf])
    return cases_of(
        LineFunction,
        kind=_kinds(kinds, SHAPES),
        sharpness=one_of([1.0, 2.0, 3.0, 5.0, 10.0, 30.0]),
        length=scales,
        height=scales,
        offset=one_of([0.0, 0.0, -1.0, 10.0**decades]),
        first_step=scales,
        max_step=endless | scales if capped else endless,
        dtype=one_of(dtypes),
    )


def smooth_objectives(
    kinds: Iterable[str] | None = None, *, sizes: Iterable[int] = range(1, 7), dtypes: Iterable[str] = DTYPES
) -> "SearchStrategy[SmoothObjective]":
    """A strategy for `SmoothObjective`, with conditions up to 1,000 and heights from 1e-6 to 1e6.

    Each argument lists the values to draw from. By default all kinds are drawn.
    """
    return cases_of(
        SmoothObjective,
        kind=_kinds(kinds, SMOOTH_KINDS),
        size=one_of(sizes),
        condition=one_of([1.0, 3.0, 10.0, 100.0, 1000.0]),
        height=magnitudes(6),
        seed=seeds(),
        dtype=one_of(dtypes),
    )


def finite_sums(
    kinds: Iterable[str] | None = None,
    *,
    n_terms: Iterable[int] = (8, 13, 50, 400),
    sizes: Iterable[int] = range(1, 5),
) -> "SearchStrategy[SumOfTerms]":
    """A strategy for `SumOfTerms`, with penalties from 0.001 to 1.

    Each argument lists the values to draw from. By default both kinds are drawn.
    """
    return cases_of(
        SumOfTerms,
        kind=_kinds(kinds, SUM_KINDS),
        n_terms=one_of(n_terms),
        size=one_of(sizes),
        l2=one_of([1.0, 0.1, 0.01, 0.001]),
        seed=seeds(),
    )

"""The search for a counterexample, which all conformance checks share."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from random import Random
from textwrap import indent
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from optkit._support.checks import check_count
from optkit._support.extras import require
from optkit.testing._source import Case, Script

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

Cases: TypeAlias = "SearchStrategy[Any] | Iterable[Any] | None"


class ConformanceError(AssertionError):
    """Raised when a check finds that a piece does not follow its protocol.

    Attributes
    ----------
    case
        The smallest failing case that was found.
    code
        A program that fails in the same way. It is also printed at the end of the error message.
    """

    case: Any
    code: str


class Fault(BaseException):
    """What a trial raises. A piece's `except Exception` must not swallow it."""


def expect(condition: object, complaint: str) -> None:
    if not condition:
        raise Fault(complaint)


@contextmanager
def circumstance(text: str) -> Iterator[None]:
    """Put `text`, which says how the piece was called, before any complaint."""
    try:
        yield
    except Fault as fault:
        raise Fault(f"{text}{fault}") from fault.__cause__
    except Exception as error:
        raise Fault(f"{text}{type(error).__name__}: {error}") from error


def falsify(check: Any, piece: Any, trial: Any, strategy: Any, given: Any, /, **options: Any) -> None:
    """Run `trial(piece, case, **options)` on the cases, and report a failure as a call of `check`.

    `given` is the check's (cases, max_examples, seed). With no cases, they are drawn from `strategy()`.
    """
    __tracebackhide__ = True
    cases, max_examples, seed = given
    check_count("max_examples", max_examples)
    role = next(iter(inspect.signature(check).parameters))
    failures: list[tuple[Any, BaseException]] = []

    def fails(case: Any) -> bool:
        try:
            with np.errstate(all="ignore"):
                # An objective may hold much data. Other pieces are copied, so that no case affects the next.
                trial(piece if role == "objective" else _copy(piece), case, **options)
        except (Fault, Exception) as error:
            failures.append((case, error))
            return True
        return False

    if isinstance(cases, Iterable):
        if not (listed := list(cases)):
            raise ValueError("cases is empty, so nothing would be checked")
        any(map(fails, listed))
    else:
        _shrink(strategy() if cases is None else cases, fails, max_examples, seed)
    if not failures:
        return

    case, cause = failures[-1]
    complaint = str(cause) if isinstance(cause, Fault) else f"{type(cause).__name__}: {cause}"
    if isinstance(case, Case) and hasattr(case, "formula"):
        complaint = f"{case.formula}\n{complaint}"
    code = Script().call(check, piece, role, {**options, "cases": [case]})
    report = f"fails on {case!r}:\n{indent(complaint, '    ')}\nTo see it again:\n{code}"
    error = ConformanceError(f"{getattr(piece, '__name__', type(piece).__name__)} {report}")
    error.case, error.code = case, code
    raise error from (cause.__cause__ if isinstance(cause, Fault) else cause)


def _copy(piece: Any) -> Any:
    try:
        return deepcopy(piece)
    except TypeError:  # It holds a lock, a module or a file.
        return piece


def _shrink(strategy: Any, fails: Callable[[Any], bool], max_examples: int | None, seed: int | None) -> None:
    """Call `fails` on drawn cases. If any fails, the last to do so is the smallest."""
    hypothesis = require("hypothesis", "testing", "A conformance check")
    if not isinstance(strategy, hypothesis.strategies.SearchStrategy):
        raise TypeError(f"cases must be a list of cases or a Hypothesis strategy, not {strategy!r}")
    settings = hypothesis.settings(
        max_examples=max_examples or hypothesis.settings().max_examples,
        phases=(hypothesis.Phase.generate, hypothesis.Phase.shrink),
        database=None,
        deadline=None,
        derandomize=False,
    )
    # A piece with hidden state may fail only now and then. That counts, though the case may not be smallest.
    with suppress(hypothesis.errors.NoSuchExample, hypothesis.errors.Flaky):
        hypothesis.find(strategy, fails, settings=settings, random=Random(seed))

"""The conformance check for line searches."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from optkit import linesearch
from optkit._run.answers import check_answer
from optkit._support.arrays import identity
from optkit._support.checks import check_choice, check_count
from optkit._support.contracts import check_piece, offers
from optkit._support.warning import warn
from optkit.protocols import (
    Approach,
    Array,
    Estimate,
    FirstTrial,
    HasFirstTrial,
    LineSearch,
    Point,
    SearchResult,
    SearchStatus,
)
from optkit.testing._conditions import Verdict, approximate_wolfe, armijo, strong_wolfe, weak_wolfe
from optkit.testing._falsify import Cases, Fault, expect, falsify
from optkit.testing._lines import GENTLE, SHAPES, SOLVABLE, LineFunction
from optkit.testing._strategies import line_functions
from optkit.testing._watch import Spy

Condition = Callable[..., object]

# Halving from the largest float to the least takes 2,098 trials. A search that takes more does not stop.
ENDLESS = 5000
# The rise that a search with no stated conditions may accept, as Hager and Zhang's does.
LARGEST_RISE = 1e-6

_BUILT_IN: dict[str, tuple[Condition, ...]] = {
    "ApproximateWolfe": (weak_wolfe, approximate_wolfe),
    "Backtracking": (armijo,),
    "BisectionWolfe": (strong_wolfe,),
    "MoreThuente": (strong_wolfe,),
    "StrongWolfe": (strong_wolfe,),
}
# These cases are tried before any random ones, so that every kind is covered whatever the seed. The simplest
# come first.
_LANDMARKS = [
    LineFunction(kind, sharpness, first_step=first_step, max_step=max_step)
    for max_step, sharpness in ((math.inf, 1.0), (math.inf, 10.0), (0.5, 1.0))
    for first_step in (1.0, 0.1, 1.5, 7.0, 1e5)
    for kind in SHAPES
]
_FOUND = (SearchStatus.SUCCESS, SearchStatus.WITHIN_NOISE)


def check_line_search(
    search: LineSearch,
    conditions: Condition | Sequence[Condition] | None = None,
    *,
    finds_within: int | None = None,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
    **constants: float,
) -> None:
    """Check a line search on `line_functions`.

    It must stop, keep its trials and its step between 0 and `max_step`, give the same answer when it is given
    the same ray again, and report its outcome truthfully. It must find a step on simple smooth functions of
    ordinary scale. A search that never evaluates the function, such as a fixed step, is not judged by the
    function's values.

    Parameters
    ----------
    search
        The line search to check.
    conditions
        The conditions that a successful step must meet. Give a predicate such as `strong_wolfe`, your own
        function of (phi, step), or a list of which at least one must hold. A built-in search is checked
        against its own conditions by default. For any other search, the default only requires that the value
        does not rise.
    finds_within
        Also require a step within this many trials on every smooth float64 function that is bounded below.
    cases
        A Hypothesis strategy or a list of cases, to use in place of the default ones.
    max_examples
        The number of cases drawn; by default that of the Hypothesis profile in use.
    seed
        The seed from which the cases are drawn. None draws new ones each time.
    **constants
        The conditions' constants, such as `c2`. By default, the search's attributes of the same names.

    Raises
    ------
    ConformanceError
        With the smallest failing case found, and code that reproduces the failure.

    Examples
    --------
    >>> from optkit.linesearch import StrongWolfe
    >>> from optkit.testing import check_line_search, strong_wolfe
    >>> check_line_search(StrongWolfe(c2=0.4), strong_wolfe, finds_within=50)
    """
    __tracebackhide__ = True
    check_piece("line_search", search, LineSearch)
    check_count("finds_within", finds_within)
    promised = _promised(search, conditions)
    for name in constants:
        check_choice("constant", name, [key for condition in promised for key in _constants(condition)])
    bound = [_bind(condition, search, constants) for condition in promised]
    given = {"conditions": conditions, "finds_within": finds_within, **constants}
    arguments = {name: value for name, value in given.items() if value is not None}
    trial = partial(_trial, conditions=bound, finds_within=finds_within)
    for group in (_LANDMARKS, None) if cases is None else (cases,):
        falsify(check_line_search, "search", search, arguments, trial, group, _lines, max_examples, seed)


def _lines() -> Any:
    gentle = line_functions(GENTLE, decades=1, dtypes="float64", capped=False)
    return gentle | line_functions(decades=1) | line_functions()


def _promised(search: LineSearch, conditions: Condition | Sequence[Condition] | None) -> Sequence[Condition]:
    if conditions is not None:
        listed = conditions if isinstance(conditions, list | tuple) else [conditions]
        if not all(map(callable, listed)):
            raise TypeError(f"conditions must be predicates, such as strong_wolfe, not {conditions!r}")
        return listed  # type: ignore[return-value]
    for name, known in _BUILT_IN.items():
        if isinstance(search, getattr(linesearch, name)):
            return known
    if hasattr(search, "c1") or hasattr(search, "c2"):
        advice = "pass conditions=armijo, weak_wolfe, strong_wolfe or approximate_wolfe"
        warn(f"the constants of {type(search).__name__} are not checked: {advice}")
    return ()


def _constants(condition: Condition) -> list[str]:
    return list(inspect.signature(condition).parameters)[2:]


def _bind(condition: Condition, search: LineSearch, constants: Mapping[str, float]) -> Condition:
    """The condition as a function of (phi, step, noise)."""
    names = _constants(condition)
    own = {name: getattr(search, name) for name in names if hasattr(search, name)}
    given = {name: value for name, value in constants.items() if name in names}
    settings = own | getattr(condition, "keywords", {}) | given

    def holds(phi: LineFunction, step: float, noise: float) -> object:
        return condition(phi, step, **({"noise": noise} if "noise" in names else {}) | settings)

    return holds


class _Along(NamedTuple):
    """A line function as an objective in one variable."""

    line: LineFunction

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, slope = self.line(float(x[0]))
        return value, np.array([slope])


def _memory(search: Any, line: LineFunction) -> Any:
    """The state with which a search that has `first_trial` would meet this line at the start of a run."""
    if not offers(search, HasFirstTrial):
        return None
    objective, x = _Along(line), np.zeros(1)
    point = Point(x, *objective.value_and_gradient(x))
    estimate = Estimate(objective, point, checkpoint=point)
    approach = Approach(estimate, identity, np.ones(1), line.ray().slope, line.first_step, 0.0, 0)
    trial = search.first_trial(None, approach)
    check_answer(search, "first_trial", trial, FirstTrial)
    Spy(search).ask(search.first_trial, trial.state, approach._replace(steps=1), rng=np.random.default_rng(0))
    return trial.state


def _search(search: LineSearch, line: LineFunction) -> tuple[SearchResult, list[float]]:
    trials: list[float] = []

    def phi(step: float) -> tuple[float, float]:
        trials.append(step)
        if not 0 <= step <= line.max_step:
            raise Fault(f"it tried the step {step}, outside [0, max_step] = [0, {line.max_step}]")
        expect(len(trials) <= ENDLESS, f"it had not stopped after {ENDLESS} trials")
        return line(step)

    found = search.search(line.ray()._replace(phi=phi, state=_memory(search, line)))
    check_answer(search, "search", found, SearchResult)
    return found, trials


def _trial(
    search: LineSearch, line: LineFunction, conditions: Sequence[Condition], finds_within: int | None
) -> None:
    found, trials = _search(search, line)
    step, status = found
    expect(isinstance(status, SearchStatus), f"its status is {status!r}, not a SearchStatus")
    expect(
        0 <= step <= line.max_step and step < math.inf,
        f"it returned the step {step}, which is not a finite number in [0, max_step] = [0, {line.max_step}]",
    )
    _search(search, LineFunction("steep", length=3 * line.length, first_step=0.7 * line.first_step))
    expect(
        _search(search, line) == (found, trials),
        "it searched the same ray differently the second time. State leaks: keep nothing between calls",
    )
    if trials or conditions or status not in _FOUND:
        _expect_truth(line, found, conditions)

    if line.kind in SOLVABLE and line.dtype == "float64" and line.max_step == math.inf:
        ordinary = all(0.1 <= scale <= 10 for scale in (line.length, line.first_step, abs(line.offset) or 1))
        if finds_within is not None or (ordinary and line.kind in GENTLE):
            shown = ", ".join(f"{trial:.6g}" for trial in trials[:8]) + ", ..." * (len(trials) > 8)
            expect(status in _FOUND, f"it reported {status.name} where a step exists. It tried {shown}")
            expect(len(trials) <= (finds_within or ENDLESS), f"it took {len(trials)} trials: {shown}")


def _expect_truth(line: LineFunction, found: SearchResult, conditions: Sequence[Condition]) -> None:
    ray, (step, status), value = line.ray(), found, line(found.step)[0]
    claim = f"it reported {status.name} at the step {step:.9g}"
    rise = f"{claim}, where the value is {value:.9g}, against {ray.value:.9g} at 0"
    if status in _FOUND:
        expect(ray.slope <= 0, f"{claim} along an uphill ray; return SearchResult(0.0, SearchStatus.UPHILL)")
        expect(step > 0, f"{claim}, which goes nowhere")
        # The last term forgives an inequality that was evaluated in another order.
        noise = ray.noise + 4 * math.ulp(value) if math.isfinite(value) else 0.0
        verdicts = [holds(line, step, noise) for holds in conditions]
        if verdicts and not any(verdicts):
            reasons = (str(v) if isinstance(v, Verdict) else "its condition is false" for v in verdicts)
            raise Fault(f"{claim}, but {', and '.join(reasons)}")
        expect(verdicts or value <= ray.value + LARGEST_RISE * abs(ray.value) + noise, rise)
        return
    expect(value <= ray.value + ray.noise, f"{rise}. After a failure, return the lowest trial, or 0")
    expect(status is not SearchStatus.MAX_STEP or step == line.max_step, f"{claim}, short of max_step")
    if status in (SearchStatus.UPHILL, SearchStatus.FLAT):
        expect(ray.slope >= 0, f"{claim}, but the slope at 0 is {ray.slope:.3g}")

"""The conformance check for line searches."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from optkit import linesearch
from optkit._run.answers import check_answer
from optkit._support.arrays import identity
from optkit._support.checks import check_choice, check_count
from optkit._support.contracts import check_piece, offers
from optkit._support.warning import warn
from optkit.protocols import (
    Approach,
    Estimate,
    FirstTrial,
    HasFirstTrial,
    LineSearch,
    Point,
    Ray,
    SearchResult,
    SearchStatus,
)
from optkit.testing._conditions import Phi, Verdict, approximate_wolfe, armijo, strong_wolfe, weak_wolfe
from optkit.testing._falsify import Cases, Fault, circumstance, expect, falsify
from optkit.testing._lines import GENTLE, SHAPES, SOLVABLE, LineFunction
from optkit.testing._strategies import line_functions
from optkit.testing._watch import Spy

Condition = Callable[..., object]
Conditions = Sequence[Condition]

# Halving from the largest float to the least takes 2,098 trials. A search that takes more does not stop.
ENDLESS = 5000
# The rise that a search with no stated conditions may accept, as Hager and Zhang's does.
LARGEST_RISE = 1e-6
# A search with a memory meets each line at these multiples of its length, as the steps of one run. To save
# time, it gets beyond the second only where the first trial is the line's length.
STRETCHES = (1.0, 0.7, 2.0, 1.0, 0.3, 1.5, 3.0, 0.5, 1.2, 0.8, 2.5, 0.4)
# Each of those lines is this much lower than the last, as values fall in a run. A nonmonotone search may rise
# by as much, so a larger fall hides faults. A smaller one is lost in float32.
FALL = 1e-6
# The scale of values or steps beside which any absolute tolerance is large.
TINY = 1e-30

_BUILT_IN: dict[Any, Conditions] = {
    linesearch.ApproximateWolfe: (weak_wolfe, approximate_wolfe),
    linesearch.Backtracking: (armijo,),
    linesearch.BisectionWolfe | linesearch.MoreThuente | linesearch.StrongWolfe: (strong_wolfe,),
}
# These cases come before any random ones, simplest first, so that every kind is covered whatever the seed.
_LANDMARKS = [
    LineFunction(kind, sharpness, length, height, first_step=first_step * length, max_step=max_step)
    for sharpness, length, height, max_step in (
        (1.0, 1.0, 1.0, math.inf),
        (10.0, 1.0, 1.0, math.inf),
        (1.0, 1.0, 1.0, 0.5),
        (10.0, 1.0, TINY, math.inf),
        (10.0, TINY, 1.0, math.inf),
    )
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
    """Try a line search on `line_functions`, and raise `ConformanceError` at a fault.

    It must stop, keep its trials and its step between 0 and `max_step`, answer the same ray in the same way,
    and report its outcome truthfully. It must find a step on simple smooth functions of ordinary scale. A
    search that never evaluates the function, such as a fixed step, is not judged by the function's values.

    Each line is searched with and without `ray.value_at`. A search that has `first_trial` is followed through
    up to twelve steps, on stretched copies of the line. Each is slightly lower than the last, and the search
    may measure its decrease from the highest of them, as a nonmonotone search does.

    Parameters
    ----------
    search
        The line search to check.
    conditions
        The conditions that a successful step must meet. Give a predicate such as `strong_wolfe`, your own
        function of (phi, step), or a list of which at least one must hold. By default a built-in search is
        checked against its own conditions, and any other must only keep the value from rising.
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
    if not all(map(callable, promised)):
        raise TypeError(f"conditions must be predicates, such as strong_wolfe, not {conditions!r}")
    if conditions is None and not promised and (hasattr(search, "c1") or hasattr(search, "c2")):
        advice = "pass conditions=armijo, weak_wolfe, strong_wolfe or approximate_wolfe"
        warn(f"the constants of {type(search).__name__} are not checked: {advice}")
    for name in constants:
        check_choice("constant", name, [key for condition in promised for key in _constants(condition)])
    options = {"conditions": conditions, "finds_within": finds_within, **constants}
    for group in (_LANDMARKS, None) if cases is None else (cases,):
        falsify(check_line_search, search, _trial, _lines, (group, max_examples, seed), **options)


def _lines() -> Any:
    gentle = line_functions(GENTLE, decades=1, dtypes="float64", capped=False)
    return gentle | line_functions(decades=1) | line_functions()


def _promised(search: LineSearch, conditions: Any) -> Conditions:
    if conditions is not None:
        return conditions if isinstance(conditions, list | tuple) else [conditions]
    return next((known for kind, known in _BUILT_IN.items() if isinstance(search, kind)), ())


def _constants(condition: Condition) -> list[str]:
    return list(inspect.signature(condition).parameters)[2:]


def _bind(condition: Condition, search: LineSearch, constants: Mapping[str, float]) -> Condition:
    """The condition as a function of (phi, step, noise)."""
    names = _constants(condition)
    own = {name: getattr(search, name) for name in names if hasattr(search, name)}
    given = {name: value for name, value in constants.items() if name in names}
    settings = own | getattr(condition, "keywords", {}) | given

    def holds(phi: Phi, step: float, noise: float) -> object:
        return condition(phi, step, **({"noise": noise} if "noise" in names else {}) | settings)

    return holds


def _trial(search: Any, line: LineFunction, conditions: Any, finds_within: Any, **constants: float) -> None:
    promised = [_bind(condition, search, constants) for condition in _promised(search, conditions)]
    first = _walk(search, line, promised, finds_within, cheap=False)
    other = LineFunction("steep", length=3 * line.length, first_step=0.7 * line.first_step)
    _search(search, _aim(search, other), cheap=False)
    if _search(search, _aim(search, line), cheap=False) != first:
        raise Fault("it searched the same ray differently the second time. State leaks between its calls")
    with circumstance("when `ray.value_at` is given, "):
        _walk(search, line, promised, None, cheap=True)


def _walk(search: Any, first: LineFunction, conditions: Conditions, within: int | None, cheap: bool) -> Any:
    """Judge the search of one line or, if the search has a memory, of a run's steps. Return the first."""
    answers, state, x, last_step, highest = [], None, 0.0, 0.0, first(0.0)[0]
    count = None if first.first_step == first.length and not cheap else 2
    for steps, stretch in enumerate(STRETCHES[: count if offers(search, HasFirstTrial) else 1]):
        offset = first.offset - steps * FALL * max(abs(first.offset), 1)
        line = replace(first, length=stretch * first.length, offset=offset) if steps else first
        with circumstance(f"at step {steps + 1} of a run, where {line.formula},\n" if steps else ""):
            ray = _aim(search, line, state, steps, x, last_step)
            found, trials = _search(search, ray, cheap)
            if trials or conditions or found.status not in _FOUND:
                _expect_truth(line, ray, found, conditions, highest)
            # Cheap values mean inexact slopes, on which a search may soon give up in a sharp valley.
            if not cheap or line.sharpness == 1:
                _expect_success(line, ray.first_step, found, trials, within)
        answers.append((found, trials))
        state, last_step = ray.state if found.state is None else found.state, float(found.step)
        x += last_step
    return answers[0]


def _aim(search: Any, line: Any, state: Any = None, steps: int = 0, x: float = 0.0, last: float = 0.0) -> Ray:
    """The line's ray, with the first step and the state that the search's `first_trial` gives it."""
    ray: Ray = line.ray()
    if not offers(search, HasFirstTrial):
        return ray
    point = Point(np.array([x]), ray.value, np.array([ray.slope]))
    along = SimpleNamespace(value_and_gradient=lambda y: _on_line(line, y[0] - x))
    hint = None if steps % 3 == 2 else line.first_step
    estimate = Estimate(along, point, whole=point)
    approach = Approach(estimate, identity, np.ones(1), ray.slope, hint, last, steps)
    # Only one step's call is made twice, to save time.
    trial = Spy(search, repeats=int(steps == 1)).ask("first_trial", FirstTrial, state, approach)
    return ray._replace(first_step=trial.step, state=trial.state)


def _on_line(line: LineFunction, step: float) -> tuple[float, Any]:
    value, slope = line(step)
    return value, np.array([slope])


def _search(search: LineSearch, ray: Ray, cheap: bool) -> tuple[SearchResult, list[float]]:
    trials: list[float] = []

    def phi(step: float) -> tuple[float, float]:
        trials.append(step)
        if not 0 <= step <= ray.max_step:
            raise Fault(f"it tried the step {step}, outside [0, max_step] = [0, {ray.max_step}]")
        expect(len(trials) <= ENDLESS, f"it had not stopped after {ENDLESS} trials")
        return ray.phi(step)

    found = search.search(ray._replace(phi=phi, value_at=(lambda step: phi(step)[0]) if cheap else None))
    check_answer(search, "search", found, SearchResult)
    if not (0 <= found.step <= ray.max_step and found.step < math.inf):
        allowed = f"a finite number in [0, max_step] = [0, {ray.max_step}]"
        raise Fault(f"it returned the step {found.step}, not {allowed}")
    return found, trials


def _expect_success(
    line: LineFunction, first_step: float, found: SearchResult, trials: list[float], within: int | None
) -> None:
    if line.kind in SOLVABLE and line.dtype == "float64" and line.max_step == math.inf:
        scales = (line.length, line.first_step, first_step or 1, max(abs(line.offset), 1))
        if within is not None or (line.kind in GENTLE and all(0.1 <= scale <= 10 for scale in scales)):
            shown = ", ".join(f"{trial:.6g}" for trial in trials[:8]) + ", ..." * (len(trials) > 8)
            complaint = f"it reported {found.status.name} where a step exists. It tried {shown}"
            expect(found.status in _FOUND, complaint)
            expect(len(trials) <= (within or ENDLESS), f"it took {len(trials)} trials: {shown}")


def _expect_truth(line: Any, ray: Ray, found: SearchResult, conditions: Conditions, highest: float) -> None:
    """`highest` is the run's highest value so far, from which a nonmonotone search measures a decrease."""
    (step, status), value = found, line(found.step)[0]
    claim = f"it reported {status.name} at the step {step:.9g}"
    rise = f"{claim}, where the value is {value:.9g}, against {ray.value:.9g} at 0"
    if status in _FOUND:
        expect(ray.slope <= 0, f"{claim} along an uphill ray; return SearchResult(0.0, SearchStatus.UPHILL)")
        expect(step > 0, f"{claim}, which goes nowhere")
        # The last term forgives an inequality that was evaluated in another order.
        noise = ray.noise + 4 * math.ulp(value) if math.isfinite(value) else 0.0
        verdicts = [holds(line, step, noise) for holds in conditions]
        lax = (holds(lambda t: line(t) if t else (highest, ray.slope), step, noise) for holds in conditions)
        if verdicts and not any(verdicts) and not any(lax):
            reasons = (str(v) if isinstance(v, Verdict) else "its condition is false" for v in verdicts)
            raise Fault(f"{claim}, but {', and '.join(reasons)}")
        expect(verdicts or value <= highest + LARGEST_RISE * abs(ray.value) + noise, rise)
        return
    expect(value <= highest + ray.noise, f"{rise}. After a failure, return the lowest trial, or 0")
    expect(status is not SearchStatus.MAX_STEP or step == line.max_step, f"{claim}, short of max_step")
    if status in (SearchStatus.UPHILL, SearchStatus.FLAT):
        expect(ray.slope >= 0, f"{claim}, but the slope at 0 is {ray.slope:.3g}")

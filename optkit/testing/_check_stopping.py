"""The conformance check for stopping rules."""

from functools import partial
from typing import Any

import numpy as np

import optkit
from optkit._run.answers import check_answer
from optkit._support.contracts import check_piece
from optkit.linesearch import FixedStep
from optkit.protocols import Iteration, StoppingRule, Verdict
from optkit.testing._falsify import Cases, expect, falsify
from optkit.testing._watch import Spy, convex_problems, expect_close, run_twice

# A rule must end a run within this many iterations, if its steps do not move x.
MOST_IDLE = 500
# A success counts as false if more than this share of the gap at the start remains.
REMAINING = 1e-3


def check_stopping_rule(
    rule: StoppingRule,
    *,
    converges: bool = True,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
) -> None:
    """Check a stopping rule on strongly convex problems, in runs that converge, crawl and stand still.

    It must end a run that stands still, and the points that it gives must have their true values. It must
    leave its inputs and its state unchanged, and keep runs independent of each other.

    Parameters
    ----------
    rule
        The stopping rule to check.
    converges
        Whether a success claims that x is near a minimizer. Pass False for a rule such as early stopping.
    cases, max_examples, seed
        As in `check_line_search`. A case is a `SmoothObjective` or a `SumOfTerms`.

    Raises
    ------
    ConformanceError
        With the smallest failing case found, and code that reproduces the failure.
    """
    __tracebackhide__ = True
    check_piece("stop", rule, StoppingRule)
    settings, problems = {} if converges else {"converges": False}, partial(convex_problems, rule)
    trial = partial(_trial, converges=converges)
    falsify(check_stopping_rule, "stopping rule", rule, settings, trial, cases, problems, max_examples, seed)


class _Rule(Spy):
    def verdict(self, state: Any, now: Iteration) -> Verdict:
        self.inputs.lend(x=now.point.x, gradient=now.point.gradient)
        answer = self.ask(self.piece.verdict, state, now, rng=np.random.default_rng(0))
        self.inputs.verify()
        verdict = check_answer(self.piece, "verdict", answer, Verdict)
        for x, value, _ in filter(None, (verdict.restart, verdict.best)):
            error = now.problem.precision**0.5 * abs(value)
            expect_close("it gave a point with a wrong value", value, now.problem.value(x), error)
        return verdict


def _trial(rule: Any, case: Any, converges: bool) -> None:
    run_twice(lambda: optkit.Optimizer(stop=_Rule(rule)), case)
    (first, gradient), least = case.value_and_gradient(case.start), optkit.minimize(case, case.start).fun
    crawl = 1e-9 * float(np.abs(case.start).max() or 1) / float(np.abs(gradient).max() or 1)
    method = optkit.Optimizer(stop=_Rule(rule), maxiter=MOST_IDLE)
    runs = {"converges": method, "stands still": method.replace(line_search=FixedStep(lambda t: 0.0))}
    runs["crawls"] = method.replace(
        line_search=FixedStep(crawl), direction=optkit.directions.SteepestDescent()
    )
    for name, optimizer in runs.items():
        result = optimizer.minimize(case, case.start)
        expect(name != "stands still" or result.reason != "maxiter", "it never ends a run that stands still")
        near = result.fun - least <= REMAINING * (first - least) + 100 * np.spacing(
            case.start.dtype.type(abs(least))
        )
        expect(
            near or not (converges and result.success),
            f"it reported a success far from the minimum, in a run that {name}",
        )

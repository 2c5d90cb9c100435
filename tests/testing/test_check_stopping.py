"""`check_stopping_rule` passes sound rules, and names what is wrong with others."""

from types import SimpleNamespace

import numpy as np
import pytest

from optkit.protocols import Ending, Point, Verdict
from optkit.testing import ConformanceError, SmoothObjective, SumOfTerms, check_stopping_rule
from tests.pieces import STOPS, name
from tests.stopping.test_own_rules import Nearest

DONE, STUCK = Ending("done", "Done."), Ending("stuck", "Stuck.", 2)
CASES = [
    SmoothObjective("quartic", 3, condition=1000, height=1e-6, seed=1),
    SmoothObjective("hyperbolic", 2, condition=10, height=1e5, dtype="float32"),
    SumOfTerms("logistic", size=2, l2=0.001),
]


@pytest.mark.parametrize("rule", [*STOPS, STOPS[-1].__class__(restarts=True)], ids=name)
def test_the_built_in_rules_pass(rule):
    check_stopping_rule(rule, cases=CASES)


def short_step(last, now):
    return Verdict(now.point, DONE if last and np.abs(now.point.x - last.x).max() < 1e-6 else None)


def counting_in_place(seen, now):
    (seen := seen or [0]).append(now.nit)
    return Verdict(seen, STUCK if now.nit > 30 else None)


def spoiling(state, now):
    now.point.gradient[0] += 1
    return Verdict(ending=STUCK)


@pytest.mark.parametrize(
    ("verdict", "complaint"),
    [
        (short_step, "success far from the minimum"),
        (lambda state, now: Verdict(), "never ends a run that stands still"),
        (counting_in_place, "answered the same call differently"),
        (spoiling, "modified its input `gradient`"),
        (lambda _, now: Verdict(ending=STUCK, best=Point(now.point.x + 1, *now.point[1:])), "wrong value"),
        (lambda state, now: None, "verdict returned NoneType"),
    ],
)
def test_a_faulty_rule_is_caught(verdict, complaint, unshrunk):
    rule = type("Mine", (), {"verdict": staticmethod(verdict)})()
    with pytest.raises(ConformanceError, match=complaint):
        check_stopping_rule(rule, max_examples=5)


def test_the_printed_code_names_a_rule_that_it_cannot_build():
    rule = SimpleNamespace(verdict=spoiling)
    with pytest.raises(ConformanceError) as raised:
        check_stopping_rule(rule, cases=CASES)
    with pytest.raises(ConformanceError, match="modified its input"):
        exec(raised.value.code, {"rule": rule})


def test_a_rule_that_stops_early_passes_if_it_claims_no_minimum(unshrunk):
    class Early(Nearest):
        def verdict(self, state, now):
            return Verdict(ending=DONE) if now.nit == 2 else super().verdict(state, now)

    check_stopping_rule(Early(), converges=False, max_examples=3)
    with pytest.raises(ConformanceError, match="far from the minimum"):
        check_stopping_rule(Early(), max_examples=3)

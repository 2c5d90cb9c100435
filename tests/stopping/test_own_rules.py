"""`Tolerances`, and stopping rules that a user writes."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from optkit import Optimizer, methods
from optkit.protocols import Ending, Verdict
from optkit.stopping import Tolerances, Verified
from tests.linear_problems import classification
from tests.smooth_problems import START, rosen, rosen_der

PLAIN = Optimizer(stop=Tolerances())


@pytest.mark.parametrize(
    ("tolerance", "reason"), [("gtol", "gradient"), ("ftol", "reduction"), ("xrtol", "short_step")]
)
def test_tolerances_succeed_on_the_callers_tolerance_and_evaluate_nothing(tolerance, reason):
    result = PLAIN.minimize(rosen, START, jac=rosen_der, **{tolerance: 1e-6})
    assert (result.success, result.reason, result.nfev) == (True, reason, result.history.nfev[-1])


def test_tolerances_succeed_on_a_bound_on_the_gap():
    assert PLAIN.minimize(optkit.LinearObjective(*classification(100), l2=0.1)).reason == "gap"


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_with_no_tolerance_they_claim_nothing_and_end_once_the_run_is_stuck(jac):
    result = PLAIN.minimize(rosen, START, jac=jac)
    assert (result.success, result.reason) == (False, "stalled")
    assert "gtol" in result.message
    assert result.nit < 80
    assert_allclose(result.x, 1, atol=1e-7)


@dataclass(frozen=True)
class Nearest:
    """It ends the run once x has moved away from (0, 0) three times, and reports the nearest iterate."""

    def verdict(self, state, now):
        best, since = state or (now.point, -1)
        best, since = (now.point, 0) if now.point.x @ now.point.x <= best.x @ best.x else (best, since + 1)
        return Verdict(
            (best, since), Ending("receding", "x is moving away.") if since == 3 else None, best=best
        )


def test_a_users_rule_ends_the_run_with_its_own_reason_and_point():
    steps = []
    result = Optimizer(stop=Nearest()).minimize(rosen, START, jac=rosen_der, callback=steps.append)
    assert (result.success, result.reason, result.message) == (True, "receding", "x is moving away.")
    assert_array_equal(result.x, steps[-4].x)


def test_a_users_rule_keeps_its_state_in_a_checkpoint(tmp_path):
    method, call = Optimizer(stop=Nearest()), {"jac": rosen_der, "checkpoint": tmp_path / "run"}
    whole = method.minimize(rosen, START, jac=rosen_der)
    assert method.minimize(rosen, START, maxiter=whole.nit - 1, **call).reason == "maxiter"
    resumed = method.minimize(rosen, START, **call)
    assert (resumed.nit, resumed.x.tolist()) == (whole.nit, whole.x.tolist())


@pytest.mark.parametrize(("first", "second"), [(Nearest(), Verified()), (Tolerances(), Nearest())])
def test_a_run_resumes_under_another_stopping_rule(first, second):
    stopped = Optimizer(stop=first).minimize(rosen, START, jac=rosen_der, maxiter=4)
    method = Optimizer(stop=second)
    resumed, whole = (method.minimize(rosen, START, jac=rosen_der, state=at) for at in (stopped.state, None))
    assert_array_equal(resumed.history.fun, whole.history.fun)


def test_the_advice_to_allow_restarts_works_on_the_state_that_failed():
    call = {"objective": lambda x: np.cos(x[0]), "x0": [0.0], "bounds": [(0, 4)]}
    failed = Optimizer().minimize(**call)
    assert (failed.x[0], "restarts=True" in failed.message) == (0, True)
    assert_allclose(Optimizer().minimize(**call, state=failed.state, restarts=True).x, np.pi)


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (lambda now: True, "Mine.verdict returned bool"),
        (lambda now: Verdict(ending="done"), "with an Ending or None as ending"),
        (lambda now: Verdict(refine=True), "Mine asked to refine"),
        (
            lambda now: Verdict(restart=now.problem.evaluate(now.point.x + 9)),
            "Mine moved x outside the bounds",
        ),
    ],
)
def test_a_wrong_verdict_is_refused(answer, complaint):
    rule = type("Mine", (), {"verdict": lambda self, state, now: answer(now)})()
    with pytest.raises((TypeError, ValueError), match=complaint):
        methods.get("L-BFGS-B").replace(stop=rule).minimize(rosen, START, jac=rosen_der, bounds=[(-2, 2)] * 2)

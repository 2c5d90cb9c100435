"""The drawn problems as sums of squares, under the checks that every other objective gets."""

import dataclasses
import pickle
from dataclasses import dataclass

import array_api_compat
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import optkit
from optkit.directions import LevenbergMarquardt
from tests.drawn_problems import PROXIMAL, Drawn, mostly, problems
from tests.minimize.test_trust import BUDGET, assert_sound, attempt, chosen_methods, times
from tests.pieces import SEARCHES, STOPS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.optimize.OptimizeWarning")

FORMS = {
    "numpy": ["differences", "jac", "3-point", "cs", "sparsity", "sparse", "operator"],
    "array_api_strict": ["differences", "3-point"],
}


@dataclass(frozen=True)
class Squared(Drawn):
    """The pseudo-Huber loss is "soft_l1". A residual of its own presses each active variable on its bound."""

    @property
    def unit(self):
        return (self.factor / self.n_terms) ** 0.5

    def residuals(self, x):
        xp, (A, b, tilt, best, _, scale, _) = array_api_compat.array_namespace(x), self._data
        parts = (A, b, tilt, best, scale, 1.0 * (tilt > 0))
        A, b, tilt, best, scale, active = (xp.asarray(part, dtype=x.dtype) for part in parts)
        r = A @ self._warp(z := x / scale - self.shift)[0] - b
        r = r * (1 + 2 * r * r) ** 0.5 if self.loss == "quartic" else r
        return self.unit * xp.concat([r, active * (z - best) + tilt])

    def jacobian(self, x):
        return np.array([self.residuals(x + 1e-100j * unit).imag for unit in np.eye(x.size)]).T / 1e-100

    def smooth(self, x):
        r = self.residuals(x := np.asarray(x, float))
        root = (1 + (r / self.unit) ** 2) ** 0.5 if self.loss == "pseudo-huber" else 1.0
        return np.sum(r * r / (1 + root)), r / root @ self.jacobian(x)

    def call(self, calls):
        def fun(x):
            calls.append(None)
            assert not self.bounds or np.all(self.feasible(at := self.on_host(x).real) == at)
            return self.residuals(self.flat(x))

        kind = {"jac": np.asarray, "sparse": sparse.csr_array, "operator": aslinearoperator}.get(self.form)
        jac = {"differences": None, "sparsity": None}.get(self.form, self.form)
        objective = optkit.Residuals(
            fun if self.form != "autodiff" else lambda x: self.residuals(self.flat(x)),
            (lambda x: kind(self.jacobian(self.flat(x)).astype(self.dtype))) if kind else jac,
            jac_sparsity=self.jacobian(self.to_x(self.solution)) if self.form == "sparsity" else None,
            loss="soft_l1" if self.loss == "pseudo-huber" else "linear",
            f_scale=self.unit,
        )
        return super().call(calls) | {"fun": objective, "jac": None}


@st.composite
def squares(draw):
    problem = draw(problems())
    form = draw(st.sampled_from(FORMS.get(problem.backend, ["autodiff", "differences"])))
    constraint = "bounds" if problem.constraint in PROXIMAL else problem.constraint
    return Squared(**dataclasses.asdict(problem) | {"form": form, "constraint": constraint, "offset": 0.0})


@st.composite
def any_method(draw, problem):
    composed = st.builds(
        optkit.Optimizer,
        direction=st.just(LevenbergMarquardt()),
        line_search=st.sampled_from(SEARCHES),
        stop=st.sampled_from(STOPS),
    )
    return draw(st.none() | composed | chosen_methods(problem))


@times(0.75)
@given(squares())
def test_the_default_method_solves_reasonable_residuals(problem):
    result = attempt(problem, maxiter=300)
    assert_sound(problem, result, {})
    assert result.success or problem.spread > 3, result.message


@times(0.5)
@given(squares(), st.data())
def test_any_method_is_right_about_residuals_or_says_that_it_is_not(problem, data):
    tolerance = data.draw(mostly({}, {"gtol": 1e-4 * problem.factor}, {"ftol": 1e-9}, {"gap_tol": 1e-6}))
    options = tolerance | {"maxfun": BUDGET}
    if result := attempt(problem, data.draw(any_method(problem)), **options):
        assert_sound(problem, result, options)


@times(0.25)
@given(squares(), st.floats(0, 1))
def test_stopping_and_resuming_a_fit_does_not_change_the_bits(problem, share):
    whole = attempt(problem, maxiter=40)
    part = attempt(problem, maxfun=max(int(share * whole.nfev), 1), maxiter=40)
    resumed = attempt(problem, state=pickle.loads(pickle.dumps(part)).state, maxiter=41)
    assert_array_equal(resumed.history.fun[: len(whole.history)], whole.history.fun)
    if whole.reason != "maxiter":
        assert resumed.reason == whole.reason
        assert_array_equal(problem.on_host(resumed.x), problem.on_host(whole.x))

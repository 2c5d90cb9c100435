"""The drawn problems with known optima, under constraints and in complex variables."""

import dataclasses
import pickle
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import array_api_compat
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from tests.drawn_problems import Drawn, mostly, problems
from tests.minimize.test_trust import BUDGET, assert_sound, attempt, chosen_methods, resolution, times

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::scipy.optimize.OptimizeWarning")


@dataclass(frozen=True)
class Constrained(Drawn):
    """With d = z − z*, the constraints are unit·(a·d + bend·‖d‖² / 2 − slack) ≤ 0, or = 0.

    The function is the plain problem's minus Σ λ·a·d, so z* and the λ meet the KKT conditions. The last
    constraint has slack, and the first is a linear equality.
    """

    count: int = 2
    bend: float = 0.0
    unit: float = 1.0
    style: str = "dicts"

    @cached_property
    def _limits(self):
        rng, last = np.random.default_rng(self.seed), np.arange(self.count + 1) == self.count
        pulls = np.where(last, 0.0, rng.uniform(0.2, 2, len(last)))
        bends = self.bend * (np.arange(len(last)) > 0) * (self.style not in ("dense", "sparse"))
        return rng.standard_normal((len(last), self.size)), bends, 0.5 * last, pulls

    def _offset(self, x, *arrays):
        xp = np if type(x) is np.ndarray else array_api_compat.array_namespace(x)
        scale, z, *arrays = (
            xp.asarray(part, dtype=x.dtype) for part in (self._data[5], self.solution, *arrays)
        )
        return x / scale - self.shift - z, scale, *arrays

    def values(self, x):
        d, _, A, bends, slack = self._offset(x, *self._limits[:3])
        return self.unit * (A @ d + bends * (d @ d) / 2 - slack)

    def jacobian(self, x):
        d, scale, A, bends = self._offset(x, *self._limits[:2])
        return self.unit * (A + bends[:, None] * d) / scale

    def tilt(self, x):
        d, scale, pull = self._offset(x, self._limits[3] @ self._limits[0])
        return self.factor * (pull @ d), self.factor * pull / scale

    def smooth(self, x, rows=slice(None)):
        return tuple(a - b for a, b in zip(super().smooth(x, rows), self.tilt(x), strict=True))

    def call(self, calls):
        def values(x):
            return self.values(self.flat(x))

        def entry(k):
            own = {"fun": lambda x, sign: sign * values(x)[k], "args": (-1,)}
            slopes = {"jac": lambda x, sign: self.dressed(sign * self.jacobian(self.flat(x))[k, :])}
            return {"type": "ineq" if k else "eq", **own, **slopes}

        lower, zero = np.append(0, np.full(self.count, -np.inf)), np.zeros(self.size)
        matrix, ends = self.jacobian(zero), -self.values(zero)
        constraints = {
            "dicts": [entry(k) for k in range(self.count + 1)],
            "dense": LinearConstraint(matrix, lower + ends, ends),
            "sparse": LinearConstraint(sparse.csr_array(matrix), lower + ends, ends),
            "jac": NonlinearConstraint(values, lower, 0, lambda x: self.jacobian(self.flat(x))),
            "values": NonlinearConstraint(values, lower, 0),
        }
        return super().call(calls) | {"constraints": constraints[self.style]}


@st.composite
def constrained_problems(draw):
    plain = draw(problems())
    return Constrained(
        **vars(plain) | {"warped": False},  # A warp could give the constrained problem other local minima.
        count=draw(st.integers(1, max(plain.size // 2, 1))),
        bend=draw(mostly(0.0, 1.0)),
        unit=draw(mostly(1.0, 1e-4, 1e4)),
        style=draw(st.sampled_from(["dicts", "dense", "sparse", "jac", "values"])),
    )


def assert_kkt_or_honest(problem, result, options):
    x, eps = problem.on_host(result.x).astype(float), float(np.finfo(problem.dtype).eps)
    values = problem.values(x) / problem.unit
    violation, blur = max(abs(values[0]), values.max()), 100 * eps * problem.size * (2 + abs(problem.shift))
    assert_allclose(
        problem.feasible(x), x, rtol=0, atol=(problem.constraint == "simplex") * 1e3 * eps * abs(x).max()
    )
    assert result.reason not in ("infeasible", "unbounded")
    assert result.nfev <= options.get("maxfun", np.inf)
    assert result.maxcv / problem.unit == pytest.approx(violation, rel=1e3 * eps, abs=blur)
    assert result.fun == pytest.approx(problem.value(x), rel=eps**0.5, abs=10 * resolution(problem))
    if result.success:  # The plain problem is the Lagrangian at the true multipliers, but for the bends.
        plain = Drawn(**{field.name: getattr(problem, field.name) for field in dataclasses.fields(Drawn)})
        away = dataclasses.replace(
            plain, distance=plain.distance or 1.0
        )  # x need not stay at an optimal start.
        # The default ctol takes a variable that starts at 0 to be of size 0.01 or more.
        assert violation <= (1e-4 if problem.distance is None and problem.spread == 6 else 1e-6) + blur
        # At a kink or a bound, the violation that ctol allows costs in proportion to its size.
        x = np.where(
            abs(problem.to_z(x) - problem.solution) < 1e-6 + 100 * violation,
            problem.to_x(problem.solution),
            x,
        )
        x = plain.feasible(x).astype(problem.dtype)
        away = dataclasses.replace(away, layout="vector", backend="numpy")
        assert_sound(away, OptimizeResult(result, x=x, fun=plain.value(x)), options)
    if result.success and problem.constraint == "none" and problem.count <= problem.size:
        found = result.multipliers * problem.unit / problem.factor * (1 if problem.style == "dicts" else -1)
        assert_allclose(found, problem._limits[3], atol=1e-3 + 10 * (blur * (1 + abs(problem.offset))) ** 0.5)


@times(0.2)
@given(constrained_problems())
def test_auglag_solves_a_reasonable_problem(problem):
    reasonable = problem.spread <= 1
    options = {"maxiter": 2000 if reasonable else 150}
    result = attempt(problem, "auglag", **options)
    assert_kkt_or_honest(problem, result, options)
    assert result.success or not reasonable, result.message


@pytest.mark.parametrize(
    "features",
    [
        # The constraint seems not to respond to a variable of size 1e6 that is still near 0.
        {"seed": 947535, "loss": "pseudo-huber", "correlation": 0.5, "constraint": "nonnegative", "spread": 6}
        | {"factor": 1e-9, "form": "own"},
        # The slope at the start is 1e18 times that at the optimum, and so is the first penalty.
        {"seed": 634189, "size": 2, "loss": "quartic", "distance": None, "shift": 1e6, "style": "dense"},
        # In float32, the penalty that the start suggests hides the slope along the constraint.
        {"seed": 150769, "pairs": 1, "loss": "quartic", "correlation": 0.5, "distance": None, "spread": 3}
        | {"shift": 3.0, "dtype": "float32", "unit": 1e-4, "style": "dense"},
    ],
)
def test_extreme_scales_give_neither_a_false_success_nor_a_false_infeasibility(features):
    problem = Constrained(count=1, **features)
    result = attempt(problem, "auglag")
    assert result.success
    assert_allclose(problem.to_z(result.x), problem.solution, atol=1e-3)


@times(0.2)
@given(constrained_problems(), st.data())
def test_any_method_under_constraints_is_right_or_says_that_it_is_not(problem, data):
    options = {"maxfun": BUDGET, "seed": problem.seed}
    if result := attempt(problem, data.draw(chosen_methods(problem)), **options):
        assert_kkt_or_honest(problem, result, options)


@times(0.1)
@given(constrained_problems(), st.floats(0, 1), st.booleans())
def test_stopping_and_resuming_under_constraints_does_not_change_the_bits(problem, share, on_file):
    whole = attempt(problem, "auglag", maxfun=BUDGET)
    with tempfile.TemporaryDirectory() as folder:
        saving = {"checkpoint": Path(folder, "run")} if on_file else {}
        part = attempt(problem, "auglag", maxfun=max(int(share * whole.nfev), 1), **saving)
        saving = saving or {"state": pickle.loads(pickle.dumps(part)).state}
        resumed = attempt(problem, "auglag", maxfun=10**6, maxiter=whole.nit + 1, **saving)
    assert_array_equal(resumed.history.fun[: len(whole.history)], whole.history.fun)
    if whole.reason != "maxfun":
        assert resumed.reason == whole.reason
        assert_array_equal(problem.on_host(resumed.x), problem.on_host(whole.x))


@dataclass(frozen=True)
class Complex(Drawn):
    """The variables are paired into complex ones. With an odd number, the last stays real."""

    def dressed(self, x):
        half = self.size // 2
        paired = x[:half] + 1j * x[half : 2 * half]
        if self.size % 2:
            return {"real": x[2 * half :], "complex": paired}
        return paired[:, None] if self.layout == "column" else paired

    def flat(self, x):
        paired, rest = (x["complex"], [x["real"]]) if self.size % 2 else (x, [])
        xp = array_api_compat.array_namespace(paired)
        return xp.concat([xp.reshape(part, (-1,)) for part in (xp.real(paired), xp.imag(paired), *rest)])


@times(0.3)
@given(
    problems().filter(lambda plain: plain.constraint != "bounds" and plain.form != "cs"), st.integers(1, 3)
)
def test_the_default_method_solves_a_problem_in_complex_variables(plain, more):
    # An even seed leaves out l1_weights, which mean nothing for a complex variable.
    problem = Complex(
        **vars(plain) | {"seed": 2 * plain.seed, "size": plain.size + (plain.backend == "jax" or more)}
    )
    reasonable = problem.spread <= 1
    result = attempt(problem, **(options := {"maxiter": 2000} if reasonable else {"maxfun": BUDGET}))
    assert_sound(problem, result, options)
    assert result.success or not reasonable, result.message

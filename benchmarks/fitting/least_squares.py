"""What `least_squares` solves and in how many calls, with no Jacobian, beside SciPy's "trf" and "lm".

    python -m benchmarks least_squares nist DATA_FOLDER
    python -m benchmarks least_squares cutest tuning|aside
    python -m benchmarks least_squares suites [PYTEST_ARGUMENT ...]

`suites` runs SciPy's own tests of `least_squares` and `curve_fit` against optkit, and lmfit's models on it.
"""

import csv
import re
import sys
import warnings
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.optimize

import optkit
from benchmarks.minimize.nist import MODELS, regressions

SOLVERS = {
    "optkit": optkit.least_squares,
    "trf": scipy.optimize.least_squares,
    "lm": partial(scipy.optimize.least_squares, method="lm"),
}
# A CUTEst run may take this many calls for each variable and one more.
BUDGET = 200


class OverBudget(Exception):
    pass


def counted(solve, residuals, start, budget=np.inf):
    """The result, or None if the solver refused or ran over the budget, and the calls that it made."""
    calls = []

    def fun(x):
        if len(calls) >= budget:
            raise OverBudget
        calls.append(None)
        return residuals(x)

    try:
        return solve(fun, start), len(calls)
    except (OverBudget, ValueError):
        return None, len(calls)


def certified_deviations(folder, name):
    text = Path(folder, "nist_nonlinear", f"{name}.dat").read_text()
    return np.array(re.findall(r"^\s*b\d+ *=.* (\S+)\s*$", text, re.MULTILINE), float)


def nist(folder):
    problems = list(regressions(folder))
    for label, solve in SOLVERS.items():
        runs = [
            (each, *counted(solve, lambda b, p=each: p.model(b, p.x) - p.y, start))
            for each in problems
            for start in each.starts
        ]
        solved = np.array([each.is_solved_by(result.x) for each, result, _ in runs])
        claimed = np.array([result.success for _, result, _ in runs])
        print(
            f"{label}: {solved.sum()} solved, median {np.median([run[2] for run in runs]):.0f} calls, "
            f"{np.sum(claimed & ~solved)} false successes, {np.sum(solved & ~claimed)} false failures"
        )
    for library in optkit, scipy.optimize:
        errors = {}
        for each in problems:
            fit = library.curve_fit(
                lambda x, *b, p=each: p.model(np.array(b), x), each.x, each.y, each.starts[1]
            )
            errors[each.name] = np.abs(
                np.diag(fit[1]) ** 0.5 / certified_deviations(folder, each.name) - 1
            ).max()
        missed = {name: f"{error:.1e}" for name, error in errors.items() if not error <= 1e-3}
        print(f"{library.__name__}: {len(errors) - len(missed)} standard deviations to three digits", missed)


def systems(half):
    """Every other one of 60 small unbounded systems of equations, drawn from those that are not NIST's."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_tools

    with Path(s2mpj_tools.__file__).with_name("probinfo_python.csv").open() as file:
        names = [
            row["problem_name"]
            for row in csv.DictReader(file)
            if (row["isfeasibility"], row["mb"], row["m_ub"]) == ("1", "0", "0")
            and int(row["m_nonlinear_eq"]) > 0
            and int(row["dim"]) <= 30
            and int(row["m_eq"]) <= 40
            and not row["problem_name"].startswith((*map(str.upper, MODELS), "DANIWOOD", "MEYER3"))
        ]
    for name in sorted(np.random.default_rng(0).permutation(names)[:60])[half == "aside" :: 2]:
        problem = s2mpj_tools.s2mpj_load(str(name))

        @cache
        def at(x, problem=problem):
            x = np.frombuffer(x)
            return np.concatenate([problem.aeq @ x - problem.beq, problem.ceq(x)])

        yield name, lambda x, at=at: at(x.tobytes()).copy(), problem.x0


def cutest(half):
    solved, calls, claimed = [], [], []
    for name, residuals, start in systems(half):
        runs = [counted(solve, residuals, start, BUDGET * (start.size + 1)) for solve in SOLVERS.values()]
        costs = np.array([result.cost if result else np.inf for result, _ in runs])
        first = np.sum(residuals(start) ** 2) / 2
        solved.append(np.isfinite(costs) & (costs <= costs.min() * (1 + 1e-6) + 1e-12 * min(first, 1)))
        calls.append([count for _, count in runs])
        claimed.append([bool(result and result.success) for result, _ in runs])
        cells = (
            f"{count:6} {cost:9.3e}{' *'[not ok]}"
            for count, cost, ok in zip(calls[-1], costs, solved[-1], strict=True)
        )
        print(f"{name:12}", *cells, runs[0][0] and runs[0][0].reason, flush=True)
    solved, calls = np.array(solved), np.array(calls)
    for column, label in enumerate(SOLVERS):
        both = solved[:, 0] & solved[:, column]
        ours, theirs = calls[both, 0], calls[both, column]
        print(
            f"{label}: {solved[:, column].sum()} of {len(solved)} solved, and "
            f"{np.sum(np.array(claimed)[:, column] & ~solved[:, column])} successes at a higher cost. "
            f"Where both solve, optkit takes {np.exp(np.mean(np.log(ours / theirs))):.2f}× the calls "
            f"({ours.sum()} against {theirs.sum()})."
        )


# Each deliberate difference from SciPy, with the test functions that it fails.
DELIBERATE = {
    "arguments that SciPy refuses": "_not_supported TestLM::test_loss test_exact_tr_solver test_bounds "
    "test_callback_with_lm_method "
    "test_wrong_parameters test_linear_operator test_x_scale_jac_scale test_inconsistent_shape "
    "_wrong_dimensions test_x0_multidimensional test_x0_complex_scalar test_x0_complex_array "
    "_tolerances_below_eps test_small_tolerances_for_lm test_data_point_number_validation "
    "test_x_scale_options TestLM::test_rosenbrock_cropped",
    "the steps and their number": "test_full_result test_gh4555b",
    "the weights of a robust loss": "Dogbox::test_jac TRF::test_jac",
    "infinite errors": "test_pcov test_gh4555",
}


class Routing:
    """A pytest plugin that hands SciPy's tests optkit's functions, and keeps their outcomes."""

    def __init__(self):
        self.reports = []

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if "least_squares" in item.nodeid or "TestCurveFit" in item.nodeid]
        for module in {scipy.optimize, *(item.module for item in items)}:
            module.least_squares, module.curve_fit = optkit.least_squares, optkit.curve_fit

    def pytest_runtest_logreport(self, report):
        if report.when == "call":
            self.reports.append(report)


def lmfit_models():
    """Fit each of lmfit's models that can guess its start, on SciPy and on optkit."""
    import lmfit

    rng, x, agreed = np.random.default_rng(0), np.linspace(0.5, 20, 200), []
    for name, kind in lmfit.models.lmfit_models.items():
        if name in ("Expression", "Spline", "Gaussian-2D", "Complex Constant"):  # They take other data.
            continue
        model = kind()
        truth = model.guess(5 * np.exp(-((x - 9) ** 2) / 8) + 0.1, x=x)
        y = model.eval(truth, x=x) + 0 * x
        y = y + 0.02 * np.abs(y).max() * rng.standard_normal(x.size)
        fit = partial(model.fit, y, model.guess(y, x=x), x=x, method="least_squares")
        theirs = fit()
        with patch.object(lmfit.minimizer, "least_squares", optkit.least_squares):
            ours = fit()
        agreed.append(ours.chisqr <= theirs.chisqr * (1 + 1e-6) and ours.errorbars >= theirs.errorbars)
        if not agreed[-1]:
            print(
                f"    {name}: χ² {ours.chisqr:.8g} against {theirs.chisqr:.8g}, error bars {ours.errorbars}"
            )
    print(f"lmfit: {sum(agreed)} of {len(agreed)} models fit as well, with error bars where SciPy gives them")


def suites(*arguments):
    import pytest

    lmfit_models()
    folder, plugin = Path(scipy.optimize.__file__).parent / "tests", Routing()
    files = [str(folder / name) for name in ("test_least_squares.py", "test_minpack.py")]
    pytest.main(["-q", "--tb=no", "--no-summary", "-p", "no:cacheprovider", *arguments, *files], [plugin])
    failed = {report.nodeid.partition("::")[2]: report for report in plugin.reports if report.failed}
    for reason, tests in DELIBERATE.items():
        known = [name for name in failed if name.partition("[")[0].endswith(tuple(tests.split()))]
        print(f"{len([failed.pop(name) for name in known]):4} fail by design: {reason}")
    for name, report in failed.items():
        print(f"{name}: {' '.join(report.longrepr.reprcrash.message.split()):.250}")
    return bool(failed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.exit({"nist": nist, "cutest": cutest, "suites": suites}[sys.argv[1]](*sys.argv[2:]))

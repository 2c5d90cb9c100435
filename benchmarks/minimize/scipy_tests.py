"""SciPy's own tests of BFGS, CG, L-BFGS-B and `line_search`, from the installed SciPy, run against optkit.

    python -m benchmarks scipy_tests [PYTEST_ARGUMENT ...]

Only a test that reaches one of optkit's own methods counts. The script fails if one of them does, unless
`DELIBERATE` names it. docs/minimizing/scipy.md explains each deliberate difference.
"""

import re
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import scipy.optimize

import optkit
from benchmarks.minimize.routing import ORIGINALS, references, routed
from optkit._scipy.handoff import SCIPY_METHODS

FILES = ("test_optimize.py", "test_linesearch.py", "test_lbfgsb_hessinv.py", "test_lbfgsb_setulb.py")
OTHER_METHOD = re.compile(rf"\[.*\b({'|'.join(SCIPY_METHODS)})\b", re.IGNORECASE)

# Each difference, with the test functions that it fails.
DELIBERATE = {
    "the steps taken": "test_cg test_bfgs test_bfgs_c1 test_l_bfgs_b test_initial_step_scaling",
    "messages": "test_obj_func_returns_scalar test_l_bfgs_b_maxiter test_minimize_invalid_bounds "
    "test_all_bounds_equal",
    "x after a failure": "test_bfgs_infinite test_bfgs_nan_return",
    "x0": "test_ndim_error",
    "line_search": "test_line_search_wolfe2 test_line_search_wolfe2_bounds",
}


class Plugin:
    """Routes the tests' calls to optkit, and keeps the outcome of each test that made one."""

    def __init__(self):
        self.outcomes, self._reached, self._places = {}, False, []

    def pytest_collection_modifyitems(self, items):
        items[:] = [item for item in items if not OTHER_METHOD.search(item.name)]
        # SciPy's other solvers keep SciPy's line search.
        self._places = [place for place in references() if place[0].__name__ != "scipy.optimize._optimize"]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        self._reached = False
        with routed({name: self._watched(name) for name in ORIGINALS}, self._places):
            return (yield)

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and (self._reached or report.failed):
            self.outcomes[report.nodeid] = report

    def _watched(self, name):
        def call(*arguments, **keywords):
            answer = None
            try:
                answer = getattr(optkit, name)(*arguments, **keywords)
            finally:
                self._reached |= not (isinstance(answer, dict) and answer.get("library") == "scipy")
            return answer

        return call


def main(*arguments):
    folder, plugin = Path(scipy.optimize.__file__).parent / "tests", Plugin()
    settings = ["-q", "--tb=no", "--no-summary", "-p", "no:cacheprovider", "-m", "not slow and not xslow"]
    pytest.main([*settings, *arguments, *(str(folder / name) for name in FILES)], [plugin])
    reasons = {test: reason for reason, tests in DELIBERATE.items() for test in tests.split()}
    failures = defaultdict(list)
    for name, report in plugin.outcomes.items():
        if report.failed:
            failures[reasons.get(name.partition("[")[0].rpartition("::")[2])].append(report)
    passed = sum(report.passed for report in plugin.outcomes.values())
    print(f"SciPy {scipy.__version__}: {len(plugin.outcomes)} tests reach optkit, and {passed} pass")
    for reason in DELIBERATE:
        print(f"{len(failures[reason]):4} fail by design: {reason}")
    print(f"{len(failures[None]):4} fail otherwise")
    for report in failures[None]:
        crash = report.longrepr.reprcrash
        print(f"     {report.nodeid.rpartition('::')[2]}: {' '.join(crash.message.split()):.200}")
    return bool(failures[None]) or not passed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

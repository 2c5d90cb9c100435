"""The successes and trials of `StrongWolfe` and `MoreThuente`, on single lines and inside whole runs.

    python -m benchmarks line_search [DATA_FOLDER [--only NAME ...]]

The runs need the data folder. They have exact gradients and 1,000 evaluations, on NIST's regressions and on
the CUTEst problems of at most 3 variables, or on those named. Their trials are compared by the geometric mean
over the problems that both searches solve.
"""

import argparse
import math
import warnings
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize

import optkit
from benchmarks.minimize import nist
from optkit.linesearch import MoreThuente, StrongWolfe
from optkit.testing import LineFunction, strong_wolfe
from optkit.testing._lines import SOLVABLE

CASES, C1, C2, MOST_TRIALS = 3000, 1e-4, 0.1, 50
SEARCHES, METHODS = (StrongWolfe, MoreThuente), ("CG", "BFGS", "L-BFGS")
MOST_VARIABLES, BUDGET = 3, 1000
# The c1 and c2 of each function in Moré and Thuente's Tables I to VI.
PAPER = {1: (1e-3, 0.1), 2: (0.1, 0.1), 3: (0.1, 0.1), 4: (1e-3, 1e-3), 5: (1e-3, 1e-3), 6: (1e-3, 1e-3)}


@dataclass
class Counting:
    """A search that records its trials."""

    inner: object
    trials: list = field(default_factory=list)

    def search(self, ray):
        return self.inner.search(ray._replace(phi=lambda step: self.trials.append(step) or ray.phi(step)))


def draw(rng):
    length, height = 10 ** rng.uniform(-6, 6, 2)
    return LineFunction(str(rng.choice(list(SOLVABLE))), 30 ** rng.random(), length, height)


def optkit_step(kind, line, c1, c2):
    # `StrongWolfe` needs c1 < c2, where the paper has them equal.
    search = Counting(kind(math.nextafter(c1, 0), c2, MOST_TRIALS))
    found = search.search(line.ray())
    return found.step if found.success else None, len(search.trials)


def scipy_step(line, c1, c2):
    trials = set()
    step = scipy.optimize.line_search(
        lambda x: trials.add(x[0]) or line(x[0])[0],
        lambda x: np.array([line(x[0])[1]]),
        np.zeros(1),
        np.ones(1),
        c1=c1,
        c2=c2,
        maxiter=MOST_TRIALS,
    )[0]
    return step, len(trials - {0.0})


def report_lines(title, cases, searches):
    print(title)
    for name, search in searches.items():
        answers = [(line, constants, *search(line, *constants)) for line, constants in cases]
        counts = [n for line, constants, step, n in answers if step and strong_wolfe(line, step, *constants)]
        print(f"    {name}: {len(counts)} of {len(cases)} found, in {np.mean(counts):.1f} trials on average")


def solves_nist(problem, start, method):
    result = optkit.minimize(problem.value, start, (), method, problem.gradient, options={"maxfun": BUDGET})
    return problem.is_solved_by(result.x)


def nist_runs(folder):
    return [
        partial(solves_nist, problem, start)
        for problem in nist.regressions(folder)
        for start in problem.starts
    ]


def cutest_runs(folder, only):
    from benchmarks.common import s2mpj  # It needs optiprofiler.

    def solves(problem, method):
        return s2mpj.cost(s2mpj.named(optkit.minimize, method), problem) is not None

    problems = map(s2mpj.s2mpj_load, only or (folder / "cutest.txt").read_text().split())
    return [partial(solves, problem) for problem in problems if only or problem.n <= MOST_VARIABLES]


def trials_to_solve(run, method, kind):
    """The trials of a named method whose search is replaced by one with the same c2, or NaN if it fails."""
    search = Counting(kind(c2=method.line_search.c2))
    return len(search.trials) if run(method.replace(line_search=search)) else math.nan


def report_runs(title, runs):
    print(f"{title}, {len(runs)} runs")
    for name in METHODS:
        method = optkit.methods.get(name)
        ours, theirs = (np.array([trials_to_solve(run, method, kind) for run in runs]) for kind in SEARCHES)
        both = (ours > 0) & (theirs > 0)
        for kind, trials in zip(SEARCHES, (ours, theirs), strict=True):
            solved, mean = np.isfinite(trials).sum(), np.exp(np.log(trials[both]).mean())
            print(f"    {name} with {kind.__name__}: {solved} solved, in {mean:.1f} trials", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these CUTEst problems alone")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    rng, searches = np.random.default_rng(0), {kind.__name__: partial(optkit_step, kind) for kind in SEARCHES}
    drawn = [(draw(rng), (C1, C2)) for _ in range(CASES)]
    report_lines("Drawn lines", drawn, searches | {f"SciPy {scipy.__version__}": scipy_step})
    tables = [
        (LineFunction(f"more-thuente-{number}", first_step=first_step), constants)
        for number, constants in PAPER.items()
        for first_step in (1e-3, 1e-1, 1e1, 1e3)
    ]
    report_lines("The paper's functions", tables, searches)
    if arguments.folder:
        report_runs("NIST", nist_runs(arguments.folder))
        report_runs("CUTEst", cutest_runs(arguments.folder, arguments.only))


if __name__ == "__main__":
    main()

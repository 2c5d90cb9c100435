"""NIST's 27 nonlinear regressions, from both starts, with the default method and options.

    python -m benchmarks nist DATA_FOLDER [NAME ...]

A run is solved if every parameter is right to 4 digits.
"""

import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy import arctan, cos, exp, pi, sin

import optkit


def _rational(b, x):
    split = (len(b) + 1) // 2
    return np.polyval(b[:split][::-1], x) / (1 + x * np.polyval(b[split:][::-1], x))


def _seasons(b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves)


# By the start of a data set's name.
MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": lambda b, x: (
        b[0] * exp(-b[1] * x) + sum(a * exp(-(((x - c) / w) ** 2)) for a, c, w in (b[2:5], b[5:]))
    ),
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    name: str
    model: Callable
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray

    def value(self, b):
        residuals = self.model(b, self.x) - self.y
        return residuals @ residuals

    def gradient(self, b):
        """Exact to rounding, by the complex step."""
        return np.array([self.value(b + 1e-100j * unit).imag for unit in np.eye(len(b))]) / 1e-100

    def is_solved_by(self, b):
        return bool(np.all(np.abs(b - self.certified) <= 1e-4 * np.abs(self.certified)))


def regressions(folder, names=()):
    for path in sorted(Path(folder, "nist_nonlinear").glob("*.dat")):
        if names and path.stem not in names:
            continue
        text = path.read_text()
        table = np.array([row.split() for row in re.findall(r"^\s*b\d+ *=(.*)$", text, re.MULTILINE)], float)
        y, *x = np.loadtxt(text.splitlines()[60:]).T
        model = next(model for start, model in MODELS.items() if path.stem.startswith(start))
        y = np.log(y) if path.stem == "Nelson" else y
        yield Regression(path.stem, model, np.squeeze(x), y, table[:, :2].T, table[:, 2])


def main(folder, *names):
    warnings.simplefilter("ignore")
    problems = list(regressions(folder, names))
    for label, minimize in (("optkit", optkit.minimize), ("SciPy", scipy.optimize.minimize)):
        for exact in (True, False):
            runs = {
                f"{problem.name}/{number}": (
                    problem,
                    minimize(problem.value, start, jac=exact and problem.gradient),
                )
                for problem in problems
                for number, start in enumerate(problem.starts, 1)
            }
            missed = {
                name: result for name, (problem, result) in runs.items() if not problem.is_solved_by(result.x)
            }
            claimed = [name for name, result in missed.items() if result.success]
            denied = sum(not result.success for name, (_, result) in runs.items() if name not in missed)
            calls = np.median([result.nfev for _, result in runs.values()])
            print(f"{label}, {'exact' if exact else 'no'} gradient: {len(runs) - len(missed)} of {len(runs)}")
            print(f"    median nfev {calls:.0f}; solved but reported as failed: {denied}")
            print(f"    missed: {' '.join(missed)}\n    of those, reported as success: {' '.join(claimed)}")


if __name__ == "__main__":
    main(*sys.argv[1:])

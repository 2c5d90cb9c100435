"""Other packages' fits, with their calls of SciPy's minimizers left alone and then routed to optkit.

    python -m benchmarks packages [--held-out] [--repeats N] [WORD ...]

Calls are those of the objective inside the minimizers, and time is the whole fit's on one core. A fit fails
if one of its minimizations reports a failure; for a global optimizer, if that does. WORD picks fits by name.
"""

import argparse
import warnings
from time import process_time
from typing import NamedTuple

import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

import optkit
from benchmarks.minimize.package_fits import HELD_OUT, TUNING
from benchmarks.minimize.routing import ORIGINALS, references, routed
from optkit._scipy.handoff import SCIPY_METHODS

# Optima that differ by less than this share of max(|f|, 1) are the same one.
SAME = 1e-5

# From each minimizer's answer: the value, and the status. The packages ask for `full_output`.
ENDINGS = {
    "minimize": lambda answer: (answer.fun, answer.status),
    "fmin_l_bfgs_b": lambda answer: (answer[1], answer[2]["warnflag"]),
    "fmin_bfgs": lambda answer: (answer[1], answer[6]),
    "fmin_cg": lambda answer: (answer[1], answer[4]),
}


class Record(NamedTuple):
    calls: int
    seconds: float
    value: float
    success: bool


def measure(fit, library, places):
    calls, endings = 0, []

    def watched(name):
        minimizer = ORIGINALS[name] if library is scipy.optimize else getattr(library, name)

        def minimize(*arguments, **keywords):
            fun, *arguments = arguments or [keywords.pop("fun")]

            if keywords.get("method") in SCIPY_METHODS:  # SciPy runs these either way.
                return minimizer(fun, *arguments, **keywords)

            def counted(*point):
                nonlocal calls
                calls += 1
                return fun(*point)

            answer = minimizer(counted, *arguments, **keywords)
            endings.append(ENDINGS[name](answer))
            return answer

        return minimize

    with routed({name: watched(name) for name in ENDINGS}, places), warnings.catch_warnings(action="ignore"):
        began = process_time()
        result = fit()
        seconds = process_time() - began
    if isinstance(result, scipy.optimize.OptimizeResult):
        return Record(calls, seconds, result.fun, result.success)
    return Record(calls, seconds, float(endings[-1][0]), not any(status for _, status in endings))


def compare(fits, repeats):
    places, ratios, notes = references(), [], []
    print(
        f"{'':34}{'calls':>15}{'ms':>15}{'value':>32}\n{'':34}",
        *["optkit   SciPy"] * 2,
        f"{'optkit':>15}{'SciPy':>16}",
    )
    for name, fit in fits.items():
        runs = [
            [measure(fit, library, places) for library in (optkit, scipy.optimize)] for _ in range(repeats)
        ]
        ours, theirs = (min(records) for records in zip(*runs, strict=True))
        excess = (ours.value - theirs.value) / max(abs(theirs.value), 1.0)
        remarks = {
            "better optimum": excess < -SAME,
            "worse optimum": excess > SAME,
            "only optkit fails": theirs.success and not ours.success,
            "only SciPy fails": ours.success and not theirs.success,
            "both fail": not (ours.success or theirs.success),
        }
        noted = [remark for remark, holds in remarks.items() if holds]
        print(
            f"{name:34}{ours.calls:7}{theirs.calls:8}{1e3 * ours.seconds:7.0f}{1e3 * theirs.seconds:8.0f}"
            f"{ours.value:16.8g}{theirs.value:16.8g}  {', '.join(noted)}"
        )
        ratios.append((ours.calls / theirs.calls, ours.seconds / theirs.seconds))
        notes += noted
    calls, seconds = np.exp(np.log(ratios).mean(axis=0))
    print(f"{len(fits)} fits, optkit / SciPy: calls {calls:.2f}×, time {seconds:.2f}× (geometric means)")
    print("; ".join(f"{remark}: {notes.count(remark)}" for remark in remarks))


@threadpool_limits.wrap(1)  # Idle BLAS threads spin, which would count as time.
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--held-out", action="store_true", help="run the fits that no tuning has seen")
    parser.add_argument("--repeats", type=int, default=3, help="the quickest of this many runs counts")
    arguments = parser.parse_args()
    fits, words = HELD_OUT if arguments.held_out else TUNING, arguments.words or [""]
    compare(
        {name: fit for name, fit in fits.items() if any(word in name for word in words)}, arguments.repeats
    )


if __name__ == "__main__":
    main()

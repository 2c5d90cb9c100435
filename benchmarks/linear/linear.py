"""Time to a relative gap of 1e-6 (1e-4 for the hinge) on linear models, against the fastest peer.

python -m benchmarks linear [SUITE ...] [--only TEXT ...] [--repeats N] [--calibrate | --alone]

The suites "libsvm", "hinge" and "l1" read the folder that OPTKIT_DATA names. The optima and the peers'
tolerances are kept with the cached data (see `common/datasets.py`); delete a row's file to find them again.
"""

import argparse
import os
import re
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

from benchmarks.common import datasets
from benchmarks.linear import linear_glm, linear_l1
from benchmarks.linear.linear_race import calibrate, race
from benchmarks.linear.linear_task import Task

Suite = dict[str, Callable[[], Task]]
"""A row's name ↦ a function that loads its task."""
SMOOTH = ("logistic", "squared_hinge")


def rows(name: str, load: Callable[[], tuple[Any, Any]], *losses: str, l2: float | None = None) -> Suite:
    return {f"{name}, {loss}": lambda loss=loss: Task(*load(), loss, l2) for loss in losses}


def libsvm(name: str, scaling: str, *losses: str) -> Suite:
    def load() -> tuple[Any, Any]:
        return datasets.real(os.environ["OPTKIT_DATA"], name, scaling)

    return rows(name if scaling == "none" else f"{name} {scaling}", load, *losses, l2=1e-4)


SUITES: dict[str, Suite] = {
    "large": {
        **rows("reviews", datasets.reviews, *SMOOTH, "hinge"),
        **rows("review counts", datasets.review_counts, *SMOOTH),
        **rows("flights", datasets.flights, *SMOOTH, "hinge"),
        **rows("fashion", datasets.fashion, "logistic"),
    },
    "small": {
        **rows("breast cancer", datasets.breast_cancer, "logistic"),
        **rows("3,353 reviews", datasets.every_tenth_review, *SMOOTH, "hinge"),
    },
    "relatives": {
        **rows("word pairs", partial(datasets.reviews, ngrams=2, min_df=3), *SMOOTH, "hinge", l2=3e-6),
        **rows(
            "routes",
            partial(datasets.flights, ("dest", "month", "day", "minute", "tailnum")),
            *SMOOTH,
            "hinge",
            l2=1e-5,
        ),
        **rows("20,000 images", partial(datasets.fashion, 20_000), *SMOOTH, "hinge", l2=1e-2),
    },
    "held-out": {
        **rows("letters", datasets.review_letters, *SMOOTH, "hinge", l2=5e-6),
        **rows(
            "aircraft",
            partial(datasets.flights, ("origin", "dest", "date", "tailnum")),
            *SMOOTH,
            "hinge",
            l2=2e-5,
        ),
    },
    "glm": linear_glm.SUITE,
    "glm-wide": linear_glm.WIDE,
    "glm-relatives": linear_glm.RELATIVES,
    "l1": linear_l1.SUITE,
    "l1-relatives": linear_l1.RELATIVES,
    "libsvm": {
        **libsvm("a9a", "none", *SMOOTH),
        **libsvm("ijcnn1", "none", *SMOOTH),
        **libsvm("w8a", "none", *SMOOTH),
        **libsvm("covtype.binary", "maxabs", *SMOOTH),
    },
    "generated": {
        **rows("dense", datasets.dense, *SMOOTH, l2=1e-4),
        **rows("zipf", datasets.zipf, *SMOOTH, l2=1e-4),
    },
    "hinge": {
        **libsvm("a9a", "none", "hinge"),
        **libsvm("ijcnn1", "none", "hinge"),
        **libsvm("w8a", "none", "hinge"),
        **libsvm("covtype.binary", "maxabs", "hinge"),
        **libsvm("HIGGS_11k", "minmax", "hinge"),
        **libsvm("mushrooms", "none", "hinge"),
        **libsvm("rcv1_1k", "none", "hinge"),
    },
}


def report(suite: Suite, arguments: argparse.Namespace) -> None:
    print("\n| problem | fastest peer | optkit | ratio | passes |\n" + "| --- " * 5 + "|")
    ratios = []
    for name, load in suite.items():
        if arguments.only and not any(text in name for text in arguments.only):
            continue
        task = load()
        known = calibrate(
            task, datasets.cache_folder() / (re.sub(r"[^\w.=-]+", "-", name) + ".json"), arguments.peers
        )
        if arguments.calibrate:
            print(name, known, flush=True)
            continue
        times, result = race(task, known, arguments.repeats, arguments.alone)
        ours, theirs, ratio = times.pop("optkit"), "none", ""
        if times:
            seconds, peer = min((seconds, peer) for peer, seconds in times.items())
            ratios.append(seconds / ours)
            theirs, ratio = f"{peer}, {1e3 * seconds:,.1f} ms", f"{ratios[-1]:.1f}×"
        print(f"| {name} | {theirs} | {1e3 * ours:,.1f} ms | {ratio} | {result.passes:.1f} |", flush=True)
    if ratios:
        print(f"\nGeometric mean {geometric_mean(ratios):.1f}×, worst row {min(ratios):.1f}×.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", default=["large"], metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="the rows whose names contain one of these")
    parser.add_argument("--peers", nargs="+", metavar="NAME", help="calibrate only these, in this order")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--calibrate", action="store_true", help="find optima and tolerances, and stop")
    parser.add_argument("--alone", action="store_true", help="time optkit without its peers")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite is named {unknown.pop()}")
    for name in arguments.suites:
        report(SUITES[name], arguments)


if __name__ == "__main__":
    main()

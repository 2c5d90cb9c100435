"""`optkit compare`: run several methods on a data file, and save their traces and plots."""

import argparse
import math
import os
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from optkit import methods
from optkit._cli import reading, values
from optkit._cli.comparison import HEADER, Comparison
from optkit._cli.output import outputs_in
from optkit._cli.parsers import add_command, add_model_options, add_run_options
from optkit._cli.report import show_labels
from optkit._linear.objective import LOSSES, LinearObjective
from optkit._run.run import Step
from optkit._run.scipy_call import uninterrupted
from optkit._support.extras import require
from optkit._support.warning import warn
from optkit._training.columns import take_columns, used_columns
from optkit._training.design import Design
from optkit._training.fitting import estimates_gap
from optkit._training.optimum import Optimum, find_optimum
from optkit._training.schema import Dataset
from optkit._training.task import choose_task
from optkit.linesearch import FixedStep

METHODS = ("cgvr", "cgvr-paper", "svrg", "slbfgs", "sgd", "CG", "L-BFGS", "gd")
# What each method may spend unless a limit is given: more shows the slow methods' tails, and takes longer.
PASSES = 100
_TRACES = "traces.csv"
_PLOTS = {"{}.png": ("passes", "time"), "{}-passes.png": ("passes",), "{}-time.png": ("time",)}

_DESCRIPTION = """\
Minimize mean(loss) + l2*|w|^2 on a data file with several methods. FOLDER gets
traces.csv and, for each loss, plots of the gap to the optimum against passes
over the data and against time."""

_EXAMPLES = """\
examples:
  optkit compare a9a.bz2 -o runs
  optkit compare a9a.bz2 -o runs --methods cgvr,svrg,L-BFGS --losses logistic,hinge
  optkit compare prices.csv -o runs --losses squared --scale standard --max-time 5"""


def add_parser(commands: Any) -> None:
    summary = "plot how several methods converge on a data file"
    parser = add_command(commands, "compare DATA -o FOLDER", summary, _DESCRIPTION, _EXAMPLES, run)
    add = parser.add_argument
    add("-o", "--output", metavar="FOLDER", required=True, help="the folder to write to; made if need be")

    add = parser.add_argument_group("the problems").add_argument
    listed: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    losses = f"any of {', '.join(LOSSES)} (default: as in train)"
    add("--losses", type=partial(_names, "loss", LOSSES), help=losses, **listed)
    add_model_options(add)
    add("--penalize-intercept", action="store_true", help="as the CGVR paper and LIBLINEAR do")

    add = parser.add_argument_group("the runs", f"With no limit, each has {PASSES} passes.").add_argument
    names = f"any of {', '.join(methods.names())} (default: {','.join(METHODS)})"
    add("--methods", type=partial(_names, "method", methods.names()), help=names, **listed)
    add("--max-passes", type=values.positive, metavar="N", help="start no iteration after so many passes")
    add("--max-time", type=values.positive, metavar="SECONDS", help="the most time for each run")
    add_run_options(add)
    reading.add_options(parser, training=True)


def run(arguments: argparse.Namespace) -> None:
    require("matplotlib.figure", "plot", "optkit compare")
    names = _distinct(arguments.methods) or list(METHODS)
    searches = [methods.get(name).line_search for name in names]
    if arguments.step_size and not any(isinstance(search, FixedStep) for search in searches):
        raise ValueError(f"--step-size applies to none of {', '.join(names)}, which search for each step")
    data = reading.read_training(arguments)
    target = reading.name_target(arguments, data.schema)
    losses: Sequence[str | None] = _distinct(arguments.losses)
    problems = [_targets(data.y, loss, target) for loss in losses or (None,)]
    files = [_TRACES, *(pattern.format(loss) for loss, _, _ in problems for pattern in _PLOTS)]
    outputs, traces = outputs_in(arguments.output, files, [arguments.data]), [HEADER]
    X = _scaled(data, arguments)
    say: Callable[[str], None] = (lambda _: None) if arguments.quiet else lambda text: print(text, flush=True)

    for loss, y, which in problems:
        objective = LinearObjective(X, y, loss, arguments.l2, penalize_intercept=arguments.penalize_intercept)
        scale = "" if arguments.scale == "none" else f", {arguments.scale} scaling"
        source = f"{os.path.basename(arguments.data)} ({len(y):,} × {data.X.shape[1]:,}{scale}{which})"
        title = f"{source}, {loss.replace('_', ' ')} loss, l2 = {arguments.l2:g}"
        say(title.replace("×", "x"))
        optimum = find_optimum(objective)
        if optimum is None:
            warn(
                f"the optimum of the {loss} loss could not be established, so gaps are measured from the "
                "least value seen. A larger --l2 makes it easier to find."
            )
        results = {name: _run_method(objective, name, optimum, arguments) for name in names}
        if not any(len(result.history) for result in results.values()):
            raise ValueError("no method finished an iteration, so there is nothing to plot; raise --max-time")
        comparison = Comparison(loss, title, results, optimum)
        traces += comparison.rows()
        outputs[_TRACES].write(traces)
        for pattern, against in _PLOTS.items():
            outputs[pattern.format(loss)].write([comparison.plot(against)])
        say(f"{comparison.summary()}\n")
    say(f"saved in {arguments.output}: {', '.join(files)}")


def _targets(y: NDArray[Any], loss: str | None, name: str) -> tuple[str, NDArray[Any], str]:
    """The loss, the targets, and what the title must say of them. Two classes are ±1 where they can be."""
    labels, counts = np.unique(y, return_counts=True)
    task = choose_task(y, loss, name)
    if task.loss in ("softmax", "poisson"):
        return task.loss, next(iter(task.targets(y))), ""
    if len(labels) == 2:
        return task.loss, np.where(y == labels[1], 1.0, -1.0), ""
    if task.labels is None:
        return task.loss, y, ""
    commonest = labels[[counts.argmax()]]
    which = f"class {show_labels(commonest)} against the rest"
    warn(f"{name} has {len(labels)} classes; comparing on the commonest, {which}")
    return task.loss, np.where(y == commonest[0], 1.0, -1.0), f", {which}"


def _scaled(data: Dataset, arguments: argparse.Namespace) -> Any:
    # Sparse data is scaled but never shifted. That gives the same model only if the intercept is not
    # penalized, so otherwise the data is made dense first.
    shifts = arguments.penalize_intercept and arguments.scale in ("minmax", "standard")
    if shifts and issparse(data.X) and data.schema.is_plain:
        data = data._replace(X=take_columns(data.X, used_columns(data.X)).toarray())
    return Design(data, arguments.scale).X


def _run_method(
    objective: LinearObjective, name: str, optimum: Optimum | None, arguments: argparse.Namespace
) -> Any:
    method, options = methods.get(name), {"seed": arguments.seed}
    if isinstance(method.line_search, FixedStep):
        options["step_size"] = arguments.step_size
    if optimum and estimates_gap(method):
        options["gap_tol"] = optimum.accuracy
    passes = arguments.max_passes or (math.inf if arguments.max_iter or arguments.max_time else PASSES)

    def finish(**limits: Any) -> Any:
        def stop_when_spent(_: Step) -> None:
            if steps._meter.passes >= passes:
                raise StopIteration

        steps = method.iterate(objective, **options, **limits)
        return uninterrupted(steps._finish(stop_when_spent))

    finish(maxiter=1, maxtime=arguments.max_time)  # Loads or compiles the kernels, outside the time.
    return finish(maxiter=arguments.max_iter or math.inf, maxtime=arguments.max_time)


def _names(kind: str, choices: Collection[str], text: str) -> list[str]:
    return [values.choice(kind, choices, part) for part in text.strip(", ").split(",")]


def _distinct(lists: list[list[str]] | None) -> list[str]:
    return list(dict.fromkeys(name for names in lists or () for name in names))

"""`optkit train`: fit a linear model to a data file, and save it."""

import argparse
import json
from time import perf_counter
from typing import Any

import numpy as np

from optkit import methods
from optkit._cli import reading, values
from optkit._cli.column_summary import list_columns, show_columns
from optkit._cli.output import Output
from optkit._cli.parsers import add_command, add_model_options, add_run_options
from optkit._cli.progress import progress_bar
from optkit._cli.report import measure, show_labels, show_lines, show_metrics
from optkit._linear.objective import LOSSES, LinearObjective
from optkit._objectives.backend import sent
from optkit._support.warning import warn
from optkit._training.design import Design
from optkit._training.fitting import Solver, fit
from optkit._training.model_file import encode_model
from optkit._training.task import MOST_CLASSES, Task, choose_task
from optkit.linesearch import FixedStep

_DESCRIPTION = """\
Fit a linear model to a data file, and save it. The fit minimizes
mean(loss) + l2*|w|^2 + l1*|w|_1. With more than two classes, each is fitted
against the rest, unless the loss is softmax.

In a table, text becomes one-hot features, missing numbers are filled in, and
identifiers are left out. The summary says what was done with each column."""

_EXAMPLES = """\
examples:
  optkit train a9a.bz2 -o a9a.model --test a9a.t.bz2
  optkit train flowers.csv -o flowers.model --target species
  optkit train prices.tsv -o prices.model --loss squared --l2 0.01 --json"""


def add_parser(commands: Any) -> None:
    summary = "fit a linear model to a data file"
    parser = add_command(commands, "train DATA -o MODEL", summary, _DESCRIPTION, _EXAMPLES, run)
    add = parser.add_argument
    add("-o", "--output", metavar="MODEL", required=True, help="the model file, or - for standard output")
    add("--test", metavar="FILE", help="also measure the model on this file")
    add("--json", action="store_true", help="print the summary as JSON")

    add = parser.add_argument_group("the model").add_argument
    quantity = f"a target that looks like a quantity, as with over {MOST_CLASSES} distinct numbers"
    losses = f"{', '.join(LOSSES)} (default: logistic, but squared for {quantity})"
    add("--loss", choices=LOSSES, metavar="NAME", help=losses)
    l1 = "the weight of the l1 penalty, which makes zeros; add --l2 0 for the lasso (default: 0)"
    add("--l1", type=values.non_negative, default=0.0, help=l1)
    add_model_options(add)

    add = parser.add_argument_group("the solver").add_argument
    names = f"{', '.join(methods.names())} (default: cgvr, or prox-newton with --l1)"
    add("--method", type=_method, metavar="NAME", help=names)
    add("--backend", choices=("numpy", "cupy"), help="compute on the CPU or a GPU (default: numpy)")
    tol = "stop at this relative gap to the optimum (cgvr, prox-newton), or else this size of gradient"
    add("--tol", type=values.non_negative, help=tol)
    add_run_options(add)
    reading.add_options(parser, training=True)


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.output, [arguments.data, arguments.test])
    arguments.method = arguments.method or ("prox-newton" if arguments.l1 else "cgvr")
    _check_combination(arguments)
    solver = Solver(
        method=arguments.method,
        max_iter=arguments.max_iter,
        tol=arguments.tol,
        seed=arguments.seed,
        backend=arguments.backend,
        options={} if arguments.step_size is None else {"step_size": arguments.step_size},
    )
    data = reading.read_training(arguments)
    task = choose_task(data.y, arguments.loss, reading.name_target(arguments, data.schema))
    test = reading.read_test(arguments, data, task.labels) if arguments.test else None

    penalties = {"l2": arguments.l2, "l1": arguments.l1}
    began = perf_counter()
    design = Design(data, arguments.scale)
    X = sent(design.X, arguments.backend)  # Once, for all the classes.
    objectives = (LinearObjective(X, y, task.loss, **penalties) for y in task.targets(data.y))
    with progress_bar(task.n_problems, arguments.max_iter, arguments.quiet) as observer:
        fitted = fit(objectives, solver, observer=observer)
    seconds = perf_counter() - began
    model = design.model(task, fitted.weights, fitted.intercepts, **penalties)
    output.write([encode_model(model)])
    if fitted.complaint:
        warn(fitted.complaint)

    summary = {
        "model": arguments.output,
        "rows": data.X.shape[0],
        "features": data.X.shape[1],
        "columns": list_columns(data.schema),
        "target": data.schema.target_name,
        "labels": None if task.labels is None else task.labels.tolist(),
        "loss": task.loss,
        **penalties,
        "scale": arguments.scale,
        "method": arguments.method,
        "nonzero_weights": int(np.count_nonzero(model._parameters.weights)),
        "converged": fitted.complaint is None,
        "objective": float(fitted.objectives.sum()),
        "iterations": int(fitted.iterations.sum()),
        "passes": float(fitted.passes.sum()),
        "seconds": seconds,
        "train": measure(arguments.data, model, data),
        "test": test and measure(arguments.test, model, test),
    }
    if arguments.json:
        print(json.dumps(summary), file=output.beside)
    elif not arguments.quiet:
        print(_show(summary, task, show_columns(data, arguments.scale)), file=output.beside)


def _method(name: str) -> str:
    values.choice("method", methods.names(), name)
    return name.strip()  # The summary repeats the user's spelling.


def _check_combination(arguments: argparse.Namespace) -> None:
    """Refuse options that do not go together, before any data is read."""
    method = methods.get(arguments.method)
    if arguments.step_size and not isinstance(method.line_search, FixedStep):
        raise ValueError(f"--step-size does not apply to {arguments.method}, which searches for each step")
    if arguments.l1 and not getattr(method.direction, "handles_prox", False):
        raise ValueError(f"{arguments.method} cannot handle --l1; leave out --method to get prox-newton")
    if arguments.l1 and arguments.loss == "hinge":
        raise ValueError("--l1 needs a smooth loss, which the hinge is not; give --loss squared_hinge")


def _show(summary: dict[str, Any], task: Task, columns: str) -> str:
    labels = task.labels
    goal = "regression" if labels is None else f"{len(labels)} classes ({show_labels(labels)})"
    target = "" if summary["target"] is None else f", target {summary['target']!r}"
    scale = "" if summary["scale"] == "none" else f", {summary['scale']} scaling"
    l1 = f", l1 = {summary['l1']:g} ({summary['nonzero_weights']:,} weights are not zero)"
    several = ", summed over the classes" if task.n_problems > 1 else ""
    lines = {
        "data": f"{summary['rows']:,} rows, {summary['features']:,} features{target}, {goal}",
        "columns": columns,
        "model": f"{summary['loss']} loss, l2 = {summary['l2']:g}{l1 if summary['l1'] else ''}{scale}",
        "method": f"{summary['method']}, {'converged' if summary['converged'] else 'not converged'}",
        "objective": f"{summary['objective']:.7g}{several}",
        "passes": f"{summary['passes']:,.1f}{several}",
        "time": f"{summary['seconds']:.2f} s",
        **{part: show_metrics(summary[part]) for part in ("train", "test") if summary[part]},
        "saved": "" if summary["model"] == "-" else summary["model"],
    }
    return show_lines(lines)

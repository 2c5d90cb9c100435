"""`optkit path`: fit a linear model at many strengths of the l1 penalty, to choose one."""

import argparse
import io
import warnings
from typing import Any

import numpy as np

from optkit import plot
from optkit._cli import reading, values
from optkit._cli.output import outputs_in
from optkit._cli.parsers import DATA_HELP, add_command
from optkit._cli.report import measure, shorten, show_metrics
from optkit._linear.objective import LOSSES
from optkit._support.extras import require
from optkit._support.warning import warn
from optkit._training import scaling
from optkit._training.path import regularization_path
from optkit._training.schema import Dataset
from optkit._training.task import Task, choose_task
from optkit._training.train import default_scaling, make_model, prepare
from optkit.stopping._outcomes import Outcome

_DESCRIPTION = """\
Minimize mean(loss) + l2*|w|^2 + l1*|w|_1 for falling values of l1, starting with
the least one that keeps every weight at zero. FOLDER gets path.csv, with the
figures of each fit, and path.png, a plot of the weights. To save one of the
models, give its l1 to 'optkit train'."""

_EXAMPLES = """\
examples:
  optkit path a9a.bz2 -o fits --test a9a.t.bz2
  optkit path houses.csv -o fits --target price --l2 0"""

_SMOOTH_LOSSES = [name for name in LOSSES if name != "hinge"]
_TABLE, _PLOT = "path.csv", "path.png"


def add_parser(commands: Any) -> None:
    summary = "fit a model at many strengths of the l1 penalty"
    parser = add_command(commands, "path DATA -o FOLDER", summary, _DESCRIPTION, _EXAMPLES, run)
    add = parser.add_argument
    add("data", metavar="DATA", help=DATA_HELP)
    add("-o", "--output", metavar="FOLDER", required=True, help="the folder to write to; made if need be")
    add("--test", metavar="FILE", help="also measure each model on this file")
    add("-q", "--quiet", action="store_true", help="print no summary")

    add = parser.add_argument_group("the models").add_argument
    losses = f"{', '.join(_SMOOTH_LOSSES)} (default: as in train, but softmax for three or more classes)"
    add("--loss", choices=_SMOOTH_LOSSES, metavar="NAME", help=losses)
    add("--l2", type=values.non_negative, default=1e-4, help="the weight of the l2 penalty (default: 1e-4)")
    add("--scale", choices=scaling.KINDS, metavar="KIND", help="as in train")
    add("--count", type=values.count, default=30, metavar="N", help="the number of fits (default: 30)")
    add("--ratio", type=values.share, default=1e-3, help="the last l1 over the first (default: 1e-3)")
    reading.add_options(parser, training=True)


def run(arguments: argparse.Namespace) -> None:
    figures = require("matplotlib.figure", "plot", "optkit path")
    data = reading.read_training(arguments)
    assert data.y is not None
    task = _task(data, arguments)
    files = {"train": (arguments.data, data)}
    if arguments.test:
        files["test"] = arguments.test, reading.read_test(arguments, data, task.labels)
    outputs = outputs_in(arguments.output, [_TABLE, _PLOT], [arguments.data, arguments.test])

    X, columns, scaled = prepare(data, arguments.scale or default_scaling(data))
    [y] = task.targets(data.y)
    path = regularization_path(X, y, task.loss, count=arguments.count, ratio=arguments.ratio, l2=arguments.l2)
    if Outcome.INTERRUPTED.status in path.status:
        raise KeyboardInterrupt
    if not path.success:
        warn(f"not every fit converged. {path.message}")

    rows, lines = list[dict[str, Any]](), [f"{'l1':>10}{'weights':>9}"]
    for l1, x, objective in zip(path.l1.tolist(), path.x, path.fun.tolist(), strict=True):
        weights, intercepts = np.atleast_2d(x)[:, :-1], np.atleast_2d(x)[:, -1]
        model = make_model(data, task, columns, scaled, weights, intercepts, l2=arguments.l2, l1=l1)
        nonzero = np.count_nonzero(model._parameters.weights)
        with warnings.catch_warnings(action="ignore" if rows else None):  # They are the same for each fit.
            metrics = {part: measure(name, model, dataset) for part, (name, dataset) in files.items()}
        flat = {f"{part}_{name}": value for part in metrics for name, value in metrics[part].items()}
        rows.append({"l1": l1, "nonzero_weights": nonzero, "objective": objective, **flat})
        lines.append(
            f"{l1:>10.4g}{nonzero:>9,}" + "".join(f"   {p} {show_metrics(m)}" for p, m in metrics.items())
        )
    cells = [
        list(rows[0]),
        *(["" if value is None else str(value) for value in row.values()] for row in rows),
    ]
    outputs[_TABLE].write(",".join(row) + "\n" for row in cells)

    figure, image = figures.Figure(layout="constrained"), io.BytesIO()
    plot.path(path, _names(data, columns), axes=figure.subplots())
    figure.savefig(image, format="png", dpi=150)
    outputs[_PLOT].write([image.getvalue()])
    if not arguments.quiet:
        print(*lines, f"{task.loss} loss; saved in {arguments.output}: {_TABLE}, {_PLOT}", sep="\n")


def _task(data: Dataset, arguments: argparse.Namespace) -> Task:
    assert data.y is not None
    target = reading.name_target(arguments, data.schema)
    task = choose_task(data.y, arguments.loss, target)
    if task.n_problems > 1 and arguments.loss:
        raise ValueError(f"{target} has {task.n_problems} classes, and their path needs --loss softmax")
    return task._replace(loss="softmax") if task.n_problems > 1 else task


def _names(data: Dataset, columns: Any) -> list[str]:
    """What the plot calls the features that were fitted. Those of a LIBSVM file have their indices."""
    schema = data.schema
    if schema.zero_based is None:
        return [shorten(name) for name in schema.encoded_names]
    fitted = range(schema.n_features) if columns is None else columns.tolist()
    return [f"feature {at + (not schema.zero_based)}" for at in fitted]

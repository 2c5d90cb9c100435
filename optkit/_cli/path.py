"""`optkit path`: fit a linear model at many strengths of the l1 penalty, to choose one."""

import argparse
import csv
import io
import warnings
from typing import Any

import numpy as np

from optkit import plot
from optkit._cli import reading, values
from optkit._cli.output import outputs_in
from optkit._cli.parsers import add_command, add_model_options
from optkit._cli.report import measure, shorten, show_metrics
from optkit._linear.objective import LOSSES
from optkit._support.extras import require
from optkit._support.warning import warn
from optkit._training.design import Design
from optkit._training.fitting import split
from optkit._training.path import regularization_path
from optkit._training.schema import Schema
from optkit._training.task import choose_task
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
    add("-o", "--output", metavar="FOLDER", required=True, help="the folder to write to; made if need be")
    add("--test", metavar="FILE", help="also measure each model on this file")

    add = parser.add_argument_group("the models").add_argument
    losses = f"{', '.join(_SMOOTH_LOSSES)} (default: as in train, but softmax for three or more classes)"
    add("--loss", choices=_SMOOTH_LOSSES, metavar="NAME", help=losses)
    add_model_options(add)
    add("--count", type=values.count, default=30, metavar="N", help="the number of fits (default: 30)")
    add("--ratio", type=values.share, default=1e-3, help="the last l1 over the first (default: 1e-3)")
    reading.add_options(parser, training=True)


def run(arguments: argparse.Namespace) -> None:
    figures = require("matplotlib.figure", "plot", "optkit path")
    data = reading.read_training(arguments)
    target = reading.name_target(arguments, data.schema)
    task = choose_task(data.y, arguments.loss, target)
    if task.n_problems > 1:
        if arguments.loss:
            raise ValueError(f"{target} has {task.n_problems} classes, and their path needs --loss softmax")
        task = task._replace(loss="softmax")
    files = {"train": (arguments.data, data)}
    if arguments.test:
        files["test"] = arguments.test, reading.read_test(arguments, data, task.labels)
    outputs = outputs_in(arguments.output, [_TABLE, _PLOT], [arguments.data, arguments.test])

    design = Design(data, arguments.scale)
    [y] = task.targets(data.y)
    settings = {name: getattr(arguments, name) for name in ("count", "ratio", "l2")}
    path = regularization_path(design.X, y, task.loss, **settings)
    if Outcome.INTERRUPTED.status in path.status:
        raise KeyboardInterrupt
    if not path.success:
        warn(f"not every fit converged. {path.message}")

    rows, lines = list[dict[str, Any]](), [f"{'l1':>10}{'weights':>9}"]
    for l1, x, objective in zip(path.l1.tolist(), path.x, path.fun.tolist(), strict=True):
        model = design.model(task, *split(x, design.X.shape[1]), arguments.l2, l1)
        nonzero = np.count_nonzero(model._parameters.weights)
        with warnings.catch_warnings(action="ignore" if rows else None):  # They are the same for each fit.
            metrics = {part: measure(name, model, dataset) for part, (name, dataset) in files.items()}
        flat = {f"{part}_{name}": value for part in metrics for name, value in metrics[part].items()}
        rows.append({"l1": l1, "nonzero_weights": nonzero, "objective": objective, **flat})
        shown = "".join(f"   {part} {show_metrics(each)}" for part, each in metrics.items())
        lines.append(f"{l1:>10.4g}{nonzero:>9,}{shown}")
    table = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    table.writeheader()
    table.writerows(rows)
    outputs[_TABLE].write([text.getvalue()])

    figure, image = figures.Figure(layout="constrained"), io.BytesIO()
    plot.path(path, _names(data.schema, design.columns), axes=figure.subplots())
    figure.savefig(image, format="png", dpi=150)
    outputs[_PLOT].write([image.getvalue()])
    if not arguments.quiet:
        print(*lines, f"{task.loss} loss; saved in {arguments.output}: {_TABLE}, {_PLOT}", sep="\n")


def _names(schema: Schema, columns: Any) -> list[str]:
    """What the plot calls the features that were fitted. Those of a LIBSVM file have their indices."""
    if schema.zero_based is None:
        return [shorten(name) for name in schema.encoded_names]
    fitted = range(schema.n_features) if columns is None else columns.tolist()
    return [f"feature {at + (not schema.zero_based)}" for at in fitted]

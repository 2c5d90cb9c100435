"""`optkit predict`: apply a saved model to a data file."""

import argparse
import json
import re
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from optkit._cli import reading
from optkit._cli.output import Output
from optkit._cli.parsers import add_command
from optkit._cli.report import measure, show_labels, show_lines, show_metrics
from optkit._training.matching import read_like
from optkit._training.model import TrainedModel
from optkit._training.model_file import load_model
from optkit.io._cells import is_numeral

_DESCRIPTION = """\
Write one prediction per row of a data file, in the labels of the training file.
A table's columns are matched by name. If the file has labels, also report
accuracy and AUC, or RMSE.

With two classes, a score or probability is that of the later label in sorted
order. With more, a line has one for each label in that order, between tabs."""

_EXAMPLES = """\
examples:
  optkit predict a9a.model a9a.t.bz2 -o predictions.txt
  optkit predict flowers.model new.csv --probabilities | head"""

# Rows turned into text at a time: more are quicker and take more memory.
_BATCH_ROWS = 10_000


def add_parser(commands: Any) -> None:
    summary = "apply a model to a data file"
    parser = add_command(commands, "predict MODEL DATA [-o OUT]", summary, _DESCRIPTION, _EXAMPLES, run)
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file written by 'optkit train'")
    add("-o", "--output", metavar="OUT", default="-", help="the file to write (default: standard output)")
    kind = parser.add_mutually_exclusive_group().add_argument
    kind("--scores", action="store_true", help="write x.w + b instead of labels")
    kind("--probabilities", action="store_true", help="write probabilities instead (logistic and softmax)")
    add("--exact-labels", action="store_true", help="do not escape labels in a .csv or .tsv OUT")
    add("--json", action="store_true", help="print the summary as JSON; without -o it holds the predictions")
    reading.add_options(parser, training=False)


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.output, [arguments.model, arguments.data])
    model = load_model(arguments.model)
    if arguments.probabilities:
        model._require_probabilities()
    choices = reading.choices_of(arguments)
    data = read_like(arguments.data, model._schema, model.labels, "predict and measure", choices)
    metrics = measure(arguments.data, model, data) if len(data.y) else {}
    predictions = (_predict(model, scores, arguments) for scores in model._parameters.score_batches(data.X))
    summary = {
        "output": None if output.is_standard else arguments.output,
        "rows": data.X.shape[0],
        "labels": None if model.labels is None else model.labels.tolist(),
        **metrics,
    }

    if arguments.json and output.is_standard:
        summary["predictions"] = [row for batch in predictions for row in batch.tolist()]
    else:
        escapes = arguments.output.lower().endswith((".csv", ".tsv")) and not arguments.exact_labels
        output.write(text for batch in predictions for text in _lines(batch, escapes))
    if arguments.json:
        print(json.dumps(summary))
    elif not arguments.quiet:
        lines = {
            "predicted": f"{summary['rows']:,} rows{_meaning(model, arguments)}",
            "test": show_metrics(metrics),
            "saved": "" if output.is_standard else arguments.output,
        }
        print(show_lines(lines), file=output.beside)


def _predict(model: TrainedModel, scores: NDArray[Any], arguments: argparse.Namespace) -> NDArray[Any]:
    if arguments.probabilities:
        probabilities = model._probabilities(scores)
        return probabilities[:, 1] if probabilities.shape[1] == 2 else probabilities
    return model._decisions(scores) if arguments.scores else model._labelled(model._predicted(scores))


def _as_cell(label: str) -> str:
    """The label in a form that a spreadsheet opens as one cell, and does not run as a formula."""
    text = "'" + label if re.match(r"[-+=@].", label, re.DOTALL) and not is_numeral(label) else label
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t"]', text) else text


def _lines(predictions: NDArray[Any], escapes: bool) -> Iterator[str]:
    for start in range(0, len(predictions), _BATCH_ROWS):
        for row in predictions[start : start + _BATCH_ROWS].tolist():
            text = "\t".join(map(str, row)) if predictions.ndim == 2 else str(row)
            # A quoted label may hold a line break, which would shift every later prediction.
            yield " ".join((_as_cell(text) if escapes and isinstance(row, str) else text).splitlines()) + "\n"


def _meaning(model: TrainedModel, arguments: argparse.Namespace) -> str:
    """The classes to which the scores or probabilities belong."""
    if model.labels is None or not (arguments.scores or arguments.probabilities):
        return ""
    columns = model.labels[1:] if len(model.labels) == 2 else model.labels
    return f", the {'score' if arguments.scores else 'probability'} of {show_labels(columns)}"

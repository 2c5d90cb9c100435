"""The options that say how to read data files, and reading by them."""

import argparse
import re
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from optkit._support.warning import warn
from optkit._training.choices import Choices
from optkit._training.dataset import read_dataset
from optkit._training.encodings import Category, Date, Ignored, Number
from optkit._training.matching import read_like
from optkit._training.schema import Dataset, Schema
from optkit._training.task import MOST_CLASSES
from optkit.io._errors import DataFileError

_KINDS = {
    "--numeric": (Number.kind, "columns to read as numbers"),
    "--categorical": (Category.kind, "columns to encode as categories, even if they hold numbers"),
    "--dates": (Date.kind, "columns to read as dates or times"),
    "--ignore": (Ignored.kind, "columns to leave out"),
}
_TARGET_NAMES = ("class", "label", "outcome", "response", "target")


def add_options(parser: argparse.ArgumentParser, *, training: bool) -> None:
    """Add DATA, and an option for each field of `Choices`."""
    parser.add_argument("data", metavar="DATA", help="a LIBSVM, CSV or TSV file, which may be compressed")
    group = parser.add_argument_group("reading data", "What is not given here is detected from the file.")
    add = group.add_argument
    if training:
        target = "a table's column to predict: a name, or a position from 0 (default: the last)"
        add("--target", type=_column, metavar="COLUMN", help=target)
        features = "a table's features, by name or position (default: all but the target)"
        add_list = partial(add, metavar="A,B,...")
        add_list("--columns", type=_columns, help=features)
        for flag, (kind, text) in _KINDS.items():
            add_list(flag, dest="kinds", type=partial(_of_kind, kind), action="extend", help=text)
        missing = "a further spelling of a missing value, such as -999; may be repeated"
        add("--missing", action="append", metavar="TEXT", help=missing)
        add("--text-labels", action="store_true", help="keep a table's labels as written, even numbers")
        add("--index-base", type=int, choices=(0, 1), help="the first feature index of a LIBSVM file")
    add("--format", choices=("libsvm", "csv"), help="the kind of file; csv stands for any table")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns")
    add("--separator", type=_separator, metavar="CHAR", help="the character between cells, or 'tab'")
    add("--quoting", action=argparse.BooleanOptionalAction, help="whether quotation marks enclose cells")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, '.' or ','")
    add("--date-order", choices=("dmy", "mdy"), help="whether the day or the month is first in 01/02/2024")
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode, such as cp1251")
    add("--skip-lines", type=_lines, metavar="N,N,...", help="lines of DATA to leave out, from 1")


def choices_of(arguments: argparse.Namespace) -> Choices:
    given: dict[str, Any] = {field.name: getattr(arguments, field.name, None) for field in fields(Choices)}
    return Choices(**{name: value for name, value in given.items() if value is not None})


def read_training(arguments: argparse.Namespace) -> Dataset:
    """Read the file `arguments.data`, and settle the default of `arguments.scale`."""
    data = read_dataset(arguments.data, choices_of(arguments))
    arguments.scale = arguments.scale or ("none" if data.schema.is_plain else "standard")
    if not data.schema.n_features:
        raise DataFileError(arguments.data, "the file has labels but no features")
    if arguments.target is None and (doubt := _doubt_about_target(data)):
        name = "" if data.schema.target_name is None else f", {data.schema.target_name!r},"
        warn(f"{arguments.data}: the last column{name} was taken as the target{doubt}")
    return data


def name_target(arguments: argparse.Namespace, schema: Schema) -> str:
    """What to call the target in a message, so that a wrong default shows."""
    name = "" if schema.target_name is None else f" {schema.target_name!r}"
    by_default = arguments.target is None and schema.target_position is not None
    return f"{arguments.data}: the target{name}{' (the last column)' * by_default}"


def read_test(arguments: argparse.Namespace, data: Dataset, labels: Any) -> Dataset:
    """Read the file `arguments.test`, which must have labels, into the features of the training file."""
    choices = replace(choices_of(arguments), skip_lines=())
    test = read_like(arguments.test, data.schema, labels, "measure", choices)
    if not len(test.y):
        raise DataFileError(arguments.test, "a test file needs the target column, with its values")
    return test


def _doubt_about_target(data: Dataset) -> str | None:
    """The end of a warning, if another column is named like a target or the first one looks like labels."""
    schema = data.schema
    if schema.encodings is None or (schema.target_name or "").lower() in _TARGET_NAMES:
        return None
    if schema.feature_names:
        likelier = next((name for name in schema.feature_names if name.lower() in _TARGET_NAMES), None)
        return likelier and f"; give --target if you meant {likelier!r}"
    first = schema.encodings[0]
    if schema.is_plain and isinstance(first, Number):
        has_classes = _look_like_classes(data.X[:, 0])
    else:
        has_classes = isinstance(first, Category) and len(first.levels) <= MOST_CLASSES
    if has_classes and not schema.text_labels and not _look_like_classes(data.y):
        return ", but the first column looks like the labels; --target 0 chooses it"
    return None


def _look_like_classes(values: Any) -> bool:
    distinct = np.unique(values)
    return 2 <= len(distinct) <= min(MOST_CLASSES, max(2, len(values) // 2)) and not (distinct % 1).any()


def _column(text: str) -> str | int:
    return int(text) if re.fullmatch(r"\s*-?\d+\s*", text) else text


def _columns(text: str) -> list[str | int]:
    return [_column(part) for part in text.split(",")]


def _of_kind(kind: str, text: str) -> list[tuple[str | int, str]]:
    return [(column, kind) for column in _columns(text)]


def _separator(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


def _lines(text: str) -> list[int]:
    if not re.fullmatch(r"[1-9]\d*(, ?[1-9]\d*)*", text):
        raise argparse.ArgumentTypeError(f"expected line numbers such as 1,2,40, not {text!r}")
    return [int(part) for part in text.split(",")]

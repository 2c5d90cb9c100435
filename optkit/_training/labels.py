"""The target column of a table: which rows have a label, and which spellings are one class."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optkit._support.strings import strings
from optkit._training.cells import Cells
from optkit._training.spelling import find_words, is_slip, split_unit, unify, without_unit
from optkit._training.task import MOST_CLASSES
from optkit.io import _cells
from optkit.io._errors import quote
from optkit.io._values import numeric_labels
from optkit.io._words import Words

# From here on, float64 no longer holds every whole number.
EXACT_INTEGERS = 2**53


class Labels(NamedTuple):
    y: NDArray[Any]  #: The labels of the rows that have one, in float64 or as strings.
    present: NDArray[np.bool_]  #: Which rows those are.


def target_unit(sample: Sequence[str]) -> str:
    """The unit of a target such as "$1,200" or "7.5%", if it has too many values to be classes."""
    cells = {cell for cell in sample if not _cells.is_missing_number(cell)}
    units = {split_unit(cell)[1] for cell in cells}
    is_quantity = len(cells) > MOST_CLASSES and 2 * len(cells) > len(sample)
    return units.pop() if is_quantity and len(units) == 1 else ""


def learn_labels(cells: Cells, at: int, as_text: bool | None, unit: str) -> Labels:
    """The labels of a training file. With `as_text`, they are taken exactly as written."""
    if not as_text and (found := _numbers(cells, at, False if unit else None, bool(unit))):
        large = abs(found.y).max(initial=0) >= EXACT_INTEGERS
        if not (large and are_long_codes(cells.words[at].of_rows(found.present).distinct, len(found.y))):
            return found
    words = cells.words[at]
    texts, counts = cells.table.texts(words, at), np.bincount(words.codes)
    if as_text:
        return _texts(words, texts, cells.is_missing(at, ""))
    missing = cells.is_missing(at, _cells.MISSING)
    if not _is_na_a_class(texts, counts, missing):
        missing = missing | words.match("na")
    unified = unify(texts, counts.tolist())
    if changed := [code for code, text in enumerate(texts) if text != unified[code] and not missing[code]]:
        first, line = changed[0], cells.table.lines[words.first_rows[changed[0]]]
        merged = f"has {quote(texts[first])} on line {line}, which was taken as {quote(unified[first])}"
        others = f", like {len(changed) - 1} more such spellings" * (len(changed) > 1)
        cells.warn(at, f"{merged}{others}; --text-labels keeps labels as they are written")
    return _texts(words, unified, missing)


def read_labels(cells: Cells, at: int, classes: Sequence[str] | None) -> Labels:
    """The labels of a later file: numbers, or if the model's `classes` are text, those in any spelling."""
    if classes is None:
        found = _numbers(cells, at, False, True)
        assert found is not None
        return found
    texts = cells.table.texts(cells.words[at], at)
    known = find_words(texts, classes)
    missing = cells.is_missing(at) & (np.array(known) < 0)
    spelled = [classes[code] if code >= 0 else text for code, text in zip(known, texts, strict=True)]
    return _texts(cells.words[at], spelled, missing)


def are_long_codes(labels: Sequence[str], rows: int) -> bool:
    """Whether labels too large for float64 are whole numbers that recur as classes do."""
    return len(labels) <= max(2, rows // 2) and all(re.fullmatch(r"\s*[-+]?\d+\s*", text) for text in labels)


def _numbers(cells: Cells, at: int, as_text: bool | None, with_unit: bool) -> Labels | None:
    def convert(cell: str, decimal: str) -> float | None:
        return _cells.number(without_unit(cell) if with_unit else cell, decimal)

    values = cells.values(at, convert)
    if numeric_labels(cells.table, cells.words[at], values, at, cells.decimal, as_text) is None:
        return None
    present = ~np.isnan(values)
    return Labels(values[present], present)


def _texts(words: Words, texts: list[str], missing: NDArray[np.bool_]) -> Labels:
    present = ~missing[words.codes]
    return Labels(strings(texts, words.codes[present]), present)


def _is_na_a_class(texts: list[str], counts: NDArray[np.intp], missing: NDArray[np.bool_]) -> bool:
    """Whether "NA" is a class and not a missing label.

    It is a class if there is at most one other, or if the others are codes too, as with NA for North America
    among EU and AS.
    """
    count = sum(n for text, n in zip(texts, counts.tolist(), strict=True) if text.upper() == "NA")
    others = {text for text, gap in zip(texts, missing, strict=True) if not gap and text.upper() != "NA"}
    if "Na" in texts or len(others) < 2:  # Sodium.
        return True
    are_codes = all(re.fullmatch(r"[A-Z]{2,5}", text) for text in others) and others != {"YES", "NO"}
    return are_codes and not is_slip(count, int(counts.sum()) // (len(others) + 1))

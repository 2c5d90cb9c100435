"""Choosing an encoding for each column of a training file. docs/reference/column-types.md has the rules."""

import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._training.cells import Cells, amount
from optkit._training.dates import PARTS, read_moments
from optkit._training.encodings import ON_REQUEST, Category, Date, Encoding, Ignored, Number
from optkit._training.spelling import level_order, split_unit, unify
from optkit._training.task import MOST_CLASSES
from optkit.io import _cells
from optkit.io._errors import quote

Learned = tuple[Encoding, Any]
"""An encoding, and the values of the training file from which it makes its blocks."""

# The kind of a column is judged from this many cells, evenly spaced. More only take longer.
_PROBED_CELLS = 1000
# A column is an identifier or free text if this share of its cells occur once: a new row would match none.
_UNIQUE_SHARE = 0.9
# With fewer rows than this, categories may well occur once each.
_FEWEST_ROWS_OF_NAMES = 10
# A suffix is a unit if this share of the cells have it. At a lower share it is a word, as in "3rd".
_UNIT_SHARE = 0.9
# A word in this share of the cells may stand for no value. At a lower share, so might many real levels.
_FILLER_SHARE = 0.05
# A part of a date gets features if its levels average this many rows. With fewer they would fit noise.
_ROWS_PER_LEVEL = 10

_IDENTIFIER_NAME = re.compile(
    r"(.*[\W_])?(id|uuid|key)|id[\W_].*|(?-i:.*[a-z]I[dD])"
    r"|index|no\.?|#|unnamed: 0|row[\W_]?(num|number|names)?",
    re.IGNORECASE,
)


def learn(cells: Cells, at: int, kind: str | None) -> Learned:
    """Encode a column as the `kind` that the user gave, or as the kind that it seems to be."""
    if kind == Ignored.kind:
        return ON_REQUEST, None
    chosen, unit = _guess(cells, at, kind) if at in cells.words else (Number.kind, "")
    if chosen == Category.kind:
        return _category(cells, at, is_guess=kind is None)
    moments = cells.moments(at) if chosen == Date.kind else None
    values = cells.without_strays(moments.days if moments else cells.numbers(at, unit), at, chosen)
    present = values[~np.isnan(values)]
    if not len(present):
        return Ignored("empty"), None
    fill, indicator = float((present / len(present)).sum()), len(present) < len(values)
    if moments:
        return Date(fill, indicator, "", _parts(present), moments.day_first), values
    return Number(fill, indicator, unit), values


def is_numeric_identifier(name: str | int, values: NDArray[np.float64]) -> bool:
    """Whether a column is named like an identifier, and holds whole numbers that all differ."""
    if not _IDENTIFIER_NAME.fullmatch(str(name)):
        return False
    return bool((values == np.trunc(values)).all()) and len(np.unique(values)) == len(values) > 2


def _guess(cells: Cells, at: int, kind: str | None) -> tuple[str, str]:
    """The kind of a column that has words in it, unless that is given, and the unit of its numbers."""
    words = cells.words[at]
    rows = np.flatnonzero(~_without_value(cells, at)[words.codes])
    probed = words.of_rows(np.isin(np.arange(len(words.codes)), rows[:: len(rows) // _PROBED_CELLS + 1]))
    probe = [_cells.tidy(cell) for cell in probed.pick(probed.codes) if not _cells.is_missing_number(cell)]
    unit = _unit(probe)
    numbers = [cell for cell in probe if any(amount(cell, mark, unit) is not None for mark in ".,")]
    if kind or (numbers and 2 * len(numbers) >= len(probe)):
        others = Counter(probe) - Counter(numbers)
        if kind or not _are_codes(others, len(set(numbers))):
            return kind or Number.kind, unit
        found = f"has several words among its numbers, such as {quote(min(others))}"
        cells.warn(at, f"{found}, so it was read as categories; --categorical or --numeric settles that")
    elif probe and 2 * np.isfinite(read_moments(probed).days).sum() > len(probe):
        return Date.kind, ""
    return Category.kind, ""


def _without_value(cells: Cells, at: int) -> NDArray[np.bool_]:
    """Which distinct cells are missing, or frequent words such as "Not captured" among many values."""
    words, missing = cells.words[at], cells.is_missing(at)
    counts = np.bincount(words.codes) * ~missing
    fillers = (counts >= _FILLER_SHARE * counts.sum()) & ~words.match(r".*\d.*")
    return missing | fillers if (~missing & ~fillers).sum() > MOST_CLASSES else missing


def _are_codes(words: Counter[str], distinct_numbers: int) -> bool:
    """Whether the words among a column's numbers are values of their own, as J, Q and K are in cards."""
    recur = len(words) > 1 and min(words.values()) > 1 and distinct_numbers <= MOST_CLASSES
    return recur or len(words) > distinct_numbers


def _unit(probe: list[str]) -> str:
    units = Counter(unit for cell in probe if (unit := split_unit(cell)[1]))
    if not units:
        return ""
    unit, count = units.most_common(1)[0]
    bare = sum(map(_cells.is_number, probe))
    is_symbol = not any(map(str.isalpha, unit)) or "$" in unit
    shared = count + bare * is_symbol >= _UNIT_SHARE * len(probe)
    return unit if shared and (is_symbol or len(set(probe)) > 2) else ""


def _category(cells: Cells, at: int, is_guess: bool) -> Learned:
    words, missing = cells.words[at], cells.is_missing(at)
    counts = np.bincount(words.codes)[~missing]
    if is_guess and not len(counts):
        return Ignored("empty"), None
    named = bool(_IDENTIFIER_NAME.fullmatch(str(cells.table.column(at))))
    enough = counts.sum() > (2 if named else max(len(words.codes) / 2, _FEWEST_ROWS_OF_NAMES))
    if is_guess and enough and (counts == 1).sum() > _UNIQUE_SHARE * counts.sum():
        return Ignored("identifier or free text"), None
    texts = [text for text, gap in zip(cells.table.texts(words, at), missing, strict=True) if not gap]
    levels = sorted({*unify(texts, counts.tolist()), *[None] * bool(missing.any())}, key=level_order)
    if is_guess and len(levels) == 1:
        return Ignored("constant"), None
    category = Category(levels)
    return category, category.read(cells, at)


def _parts(days: NDArray[np.float64]) -> dict[str, list[int]]:
    levels = {name: np.unique(part(days)).tolist() for name, part in PARTS.items()}
    return {name: found for name, found in levels.items() if 1 < len(found) <= len(days) / _ROWS_PER_LEVEL}

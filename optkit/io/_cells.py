"""What the text of one table cell means."""

import re
import unicodedata

# How spreadsheets, databases, R and pandas write the absence of a value.
MISSING = r"|\?|\\N|nan|n/a|<na>|null|#n/a|#(div/0|value|ref|num|null)!|#name\?"
# The added spellings mean a missing value only among numbers, since each could be the name of a class.
_MISSING_NUMBER = re.compile(rf"{MISSING}|na|none|-+|\.|[-+]?inf(inity)?", re.IGNORECASE)

_TRUTH_VALUES = {"true": 1.0, "false": 0.0}

_GROUP_MARKS = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(\d+([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
        rf"|[-+]?[1-9]\d{{0,2}}(?P<group>[{other}{_GROUP_MARKS}])\d{{3}}((?P=group)\d{{3}})*([{decimal}]\d*)?"
    )
    for decimal, other in (".,", ",.")
}

# Python's stand-ins for bytes that are not UTF-8.
_UNDECODED = re.compile("[\udc80-\udcff]")


def number(cell: str, decimal: str) -> float | None:
    """Return the value of a cell under the given decimal mark, or None if it is not a number."""
    cell = _UNDECODED.sub(_as_western, cell).strip().replace("\N{MINUS SIGN}", "-")
    match = _NUMBERS[decimal].fullmatch(cell)
    if match is None:
        return None
    if match["group"]:
        cell = cell.replace(match["group"], "")
    return float(cell.replace(decimal, "."))


def feature_value(cell: str, decimal: str) -> float | None:
    """Like `number`, but true and false count as 1 and 0."""
    value = number(cell, decimal)
    return _TRUTH_VALUES.get(cell.strip().lower()) if value is None else value


def is_numeral(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_number(cell: str) -> bool:
    return is_numeral(cell) or cell.strip().lower() in _TRUTH_VALUES


def is_missing_number(cell: str) -> bool:
    """Return whether a cell stands for no usable value in a column of numbers."""
    return bool(_MISSING_NUMBER.fullmatch(cell.strip()))


def tidy(cell: str) -> str:
    """Return a name or label without outer spaces and with accents in one canonical form."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", _UNDECODED.sub(_as_western, cell).strip())


def is_utf8(cell: str) -> bool:
    """Return whether all bytes of a cell were decoded."""
    return not _UNDECODED.search(cell)


def looks_western(cell: str) -> bool:
    """Return whether Windows-1252 is a plausible reading of a cell that is not UTF-8.

    Western words have a few accented letters among plain ones. Other scripts decode to runs of such letters.
    """
    return not re.search(r"\ufffd|[^\0-\x7f]{3}|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])", tidy(cell))


def _as_western(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")

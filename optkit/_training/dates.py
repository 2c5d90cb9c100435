"""Dates and times of day, as days since 1 January 1970 in UTC."""

import calendar
import math
import re
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optkit.io._words import Words

_STAMP = (
    r"(?P<day>.*?)(?:[T ,]*(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d)(?:[.,]\d+)?)?"
    r" *(?P<half>[ap]m)? *(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)?"
)
_WEEKDAY, _DAY, _YEAR = r"(?:[a-z]{3,9},? )?", r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<y>\d\d(?:\d\d)?)"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<y>\d{4})([-/. ])(?P<m>\d\d?|[a-z]+)(?:\2(?P<d>\d\d?))?",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?:T\d{6}Z?)?",
        rf"(?P<first>\d\d?)([-/]|\.(?=\d\d\.|\d\.\d{{4}}))(?P<second>\d\d?)\2{_YEAR}",
        rf"{_WEEKDAY}{_DAY}[-/ ]?(?P<m>[a-z]+)[-/ .,]*{_YEAR}",
        rf"{_WEEKDAY}(?P<m>[a-z]+)[-/ .]+(?:{_DAY}[-/ ,]+)?(?P<y>\d{{4}})",
    )
]
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: n for n, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, None)}
_EPOCH = date(1970, 1, 1).toordinal()
_SECONDS_A_DAY = 86_400

Days = NDArray[np.float64]


def _whole(days: Days) -> NDArray[np.int64]:
    return np.floor(days).astype(np.int64)


# The ways to sort moments into categories, which are whole numbers.
PARTS: dict[str, Callable[[Days], NDArray[np.int64]]] = {
    "month": lambda days: _whole(days).astype("M8[D]").astype("M8[M]").astype(np.int64) % 12 + 1,
    "weekday": lambda days: (_whole(days) + calendar.THURSDAY) % 7 + 1,
    "hour": lambda days: np.rint(days * _SECONDS_A_DAY).astype(np.int64) // 3600 % 24,
    "day": _whole,
}


class Moments(NamedTuple):
    days: Days  #: NaN where a cell is not a date or a time.
    day_first: bool | None  #: Whether 01/02/2024 is in February. None if the data does not show the order.
    is_guess: bool  #: Whether some dates were read month first, though the other order fits as well.


def read_moments(words: Words, given: bool | None = None, usual: bool | None = None) -> Moments:
    """Read a column in the `given` order, or else the one that fits more of it, or else the `usual` one."""
    fields = words.groups(_STAMP)
    texts, codes = fields["day"].distinct, fields["day"].codes
    matches = [next(filter(None, (form.fullmatch(text.strip()) for form in _FORMS)), None) for text in texts]
    readings = [np.array([_day(match, day_first) for match in matches], float) for day_first in (False, True)]
    unread = [np.isnan(days).sum() for days in readings]
    fitting = usual if unread[0] == unread[1] else bool(unread[1] < unread[0])
    day_first = fitting if given is None else given
    doubtful = day_first is None and not np.array_equal(readings[0], readings[1], equal_nan=True)
    if doubtful and any("." in text for text in texts):  # Dates with points put the day first.
        day_first, doubtful = True, False
    days = readings[bool(day_first)][codes]

    hour, minute, second = (fields[name].values(".") for name in ("hour", "minute", "second"))
    days[fields["day"].match("")[codes] & ~np.isnan(hour)] = 0
    days[hour > 24] = math.nan
    morning, afternoon = (fields["half"].match(half)[fields["half"].codes] for half in ("am", "pm"))
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    zone = np.array([_minutes_ahead(zone) for zone in fields["zone"].distinct])[fields["zone"].codes]
    seconds = np.nan_to_num(3600 * hour + 60 * (minute - zone)) + np.nan_to_num(second)
    return Moments((days * _SECONDS_A_DAY + seconds) / _SECONDS_A_DAY, day_first, doubtful)


def _day(match: re.Match[str] | None, day_first: bool) -> float:
    if match is None:
        return math.nan
    found = match.groupdict()
    if "first" in found:
        found["d"], found["m"] = match.group("first", "second")[:: 1 if day_first else -1]
    year = int(found["y"])
    if len(found["y"]) == 2:
        year += 1900 if year >= 69 else 2000  # As POSIX has it.
    try:
        month = _MONTHS.get(found["m"].lower()) or int(found["m"])
        return date(year, month, int(found["d"] or 1)).toordinal() - _EPOCH
    except ValueError:
        return math.nan


def _minutes_ahead(zone: str) -> int:
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * (-1 if zone.startswith("-") else 1)

"""Telling when two cells are the same word, and taking a number out of a cell that has a unit."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

# A spelling counts as a typing slip if another is this many times as common. Less would merge "a" with "A".
_SLIP_RATIO = 10

_CURRENCY = r"(?:[A-Z]{1,2})?[$€£¥₹₩₽]"
_AMOUNT = re.compile(
    rf"""
    (?P<bracket>\()? (?P<sign>[-−])? (?P<before>{_CURRENCY})? \s*
    (?P<digits>[-−+]?[\d.,](?:[\d.,'’\s]*\d)?) (?P<minus>-)?
    (?P<after> \s*(?:{_CURRENCY}|[%°][CF]?) | \s+[^\W\d][\w/]* | [a-zµ][a-z/]* )?
    (?(bracket)\))
    """,
    re.VERBOSE,
)


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "12 kg", "45%" or "($1,200)", which is negative."""
    match = _AMOUNT.fullmatch(cell.strip())
    if match is None:
        return cell, ""
    sign = "-" if match["bracket"] or match["sign"] or match["minus"] else ""
    return sign + match["digits"], (match["before"] or "") + (match["after"] or "").strip()


def without_unit(cell: str) -> str:
    return split_unit(cell)[0]


def fold(word: str) -> str:
    """What is left of a word without letter case, width, a final full stop or a needless ".0"."""
    if not word.isascii():
        word = unicodedata.normalize("NFKC", word)
    if "." in word or "," in word:
        word = re.sub(r"(?<=\d)[.,]0$|(?<=\w)\.$", "", word)
    return word.casefold()


def level_order(level: str | None) -> tuple[bool, str, str]:
    return level is None, fold(level or ""), level or ""


def is_slip(count: int, usual_count: int) -> bool:
    return count == 1 or _SLIP_RATIO * count <= usual_count


def unify(words: Sequence[str], counts: Iterable[int]) -> list[str]:
    """The commonest spelling of each word. Short codes, such as "Bb" and "BB", stay apart unless rare."""
    groups: defaultdict[str, Counter[str]] = defaultdict(Counter)
    keys = [fold(word) for word in words]
    for key, word, count in zip(keys, words, counts, strict=True):
        groups[key][word] += count

    def usual(key: str, word: str) -> str:
        if len(group := groups[key]) == 1:
            return word
        commonest = max(group, key=lambda spelling: (group[spelling], spelling))
        is_code = len(key) <= 2 and key.isalpha() and key != "no"
        return word if is_code and not is_slip(group[word], group[commonest]) else commonest

    return list(map(usual, keys, words))


def find_words(words: Iterable[str], known: Sequence[str | None]) -> list[int]:
    """The position of each word among the known ones, in any spelling if not in its own, or else −1."""
    exact = {word: at for at, word in enumerate(known) if word is not None}
    folded = {fold(word): at for word, at in exact.items()}
    return [exact[word] if word in exact else folded.get(fold(word), -1) for word in words]

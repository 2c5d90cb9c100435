"""How each column of a table becomes features. An encoding is learned in training and saved in the model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from optkit._training.cells import Cells
from optkit._training.dates import PARTS
from optkit._training.spelling import find_words


class OneHot(NamedTuple):
    """`width` features, of which each row sets the one given by its code, or none if that is −1."""

    codes: NDArray[Any]
    width: int


Block = NDArray[np.float64] | OneHot
"""Neighbouring features that have at most one entry in a row. An array is one numeric feature."""


@dataclass(frozen=True)
class Ignored:
    """A column that is left out, and so gives no features."""

    kind: ClassVar[str] = "ignored"
    reason: str

    def suffixes(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Number:
    """A numeric feature, in which a missing value is replaced by `fill`.

    With `indicator`, a second feature is 1 in the rows where the value was missing.
    """

    kind: ClassVar[str] = "number"
    fill: float
    indicator: bool = False
    unit: str = ""

    def read(self, cells: Cells, at: int) -> NDArray[np.float64]:
        return cells.without_strays(cells.numbers(at, self.unit), at, "number", self.indicator)

    def suffixes(self) -> list[str]:
        """What each feature's name adds to the name of the column."""
        return ["", " is missing"] if self.indicator else [""]

    def blocks(self, values: NDArray[np.float64]) -> list[Block]:
        missing = np.isnan(values)
        filled = np.where(missing, self.fill, values)
        return [filled, OneHot(missing - np.int8(1), 1)] if self.indicator else [filled]


@dataclass(frozen=True)
class Date(Number):
    """The moment as a number of days, and one feature for each of the listed months, weekdays and so on."""

    kind: ClassVar[str] = "date"
    parts: Mapping[str, Sequence[int]] = field(default_factory=dict)
    day_first: bool | None = None

    def read(self, cells: Cells, at: int) -> NDArray[np.float64]:
        return cells.without_strays(cells.moments(at, self.day_first).days, at, "date", self.indicator)

    def suffixes(self) -> list[str]:
        parts = ((part, level) for part, levels in self.parts.items() for level in levels)
        named = (f" {part}={np.datetime64(level, 'D') if part == 'day' else level}" for part, level in parts)
        return [*super().suffixes(), *named]

    def blocks(self, values: NDArray[np.float64]) -> list[Block]:
        blocks = super().blocks(values)
        for part, levels in self.parts.items():
            found = PARTS[part](np.nan_to_num(values))
            known = np.isin(found, levels) & ~np.isnan(values)
            blocks.append(OneHot(np.where(known, np.searchsorted(levels, found), -1), len(levels)))
        return blocks


@dataclass(frozen=True)
class Category:
    """One feature for each level. The level None stands for a missing value."""

    kind: ClassVar[str] = "category"
    levels: Sequence[str | None]

    def read(self, cells: Cells, at: int) -> NDArray[np.float64]:
        """The position of each row's level, or NaN for one that training did not see."""
        words = cells.words[at]
        codes = np.array(find_words(cells.table.texts(words, at), self.levels), np.float64)
        codes[cells.is_missing(at)] = self.levels.index(None) if None in self.levels else -1
        return np.where(codes < 0, math.nan, codes)[words.codes]

    def suffixes(self) -> list[str]:
        return [" is missing" if level is None else f"={level}" for level in self.levels]

    def blocks(self, values: NDArray[np.float64]) -> list[Block]:
        return [OneHot(np.nan_to_num(values, nan=-1).astype(np.int32), len(self.levels))]


Encoding = Ignored | Number | Category
ON_REQUEST = Ignored("on request")


def is_plain(encoding: Encoding) -> bool:
    """Whether the encoding is that of numbers with no unit and no gaps, or the user left the column out."""
    return encoding == ON_REQUEST or (type(encoding) is Number and not (encoding.indicator or encoding.unit))


def assemble(blocks: Sequence[Block]) -> NDArray[np.float64] | csr_matrix:
    """The features side by side: sparse if there are categories, but with every numeric entry stored."""
    widths = [block.width if isinstance(block, OneHot) else 1 for block in blocks]
    if max(widths) == 1:
        return np.column_stack([b.codes + 1.0 if isinstance(b, OneHot) else b for b in blocks])
    rows = len(blocks[0].codes if isinstance(blocks[0], OneHot) else blocks[0])
    values, columns = np.ones((len(blocks), rows)), np.empty((len(blocks), rows), np.int32)
    for slot, (block, first) in enumerate(zip(blocks, np.cumsum([0, *widths[:-1]]).tolist(), strict=True)):
        if isinstance(block, OneHot):
            columns[slot] = np.where(block.codes < 0, -1, block.codes.astype(np.int32) + first)
        else:
            values[slot], columns[slot] = block, first
    stored = (columns >= 0).T
    starts = np.concatenate([[0], np.cumsum(stored.sum(axis=1))])
    return csr_matrix((values.T[stored], columns.T[stored], starts), shape=(rows, sum(widths)))

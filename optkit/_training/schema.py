"""What a model remembers of its training file, and the data read from a file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from optkit._training.encodings import Category, Encoding, Ignored, Number, is_plain
from optkit.io._csv import CsvOptions


@dataclass(frozen=True, kw_only=True)
class Schema:
    """The layout of a training file. Fields that were added after the first release have defaults."""

    n_features: int  #: The number of columns of X.
    zero_based: bool | None = None  #: The index base of a LIBSVM file; None for a table.
    feature_names: Sequence[str] | None = None
    """The names of a table's columns, before they are encoded; None without a header."""
    target_name: str | None = None
    target_position: int | None = None
    """How many of the other columns came before the target in a table; None for a LIBSVM file."""
    text_labels: bool = False
    encodings: Sequence[Encoding] | None = None
    """One for each column of a table but the target. None stands for numbers that may not be missing."""
    dialect: CsvOptions = CsvOptions()  # noqa: RUF009 (frozen)
    """How the table was read. It is used where a later file's own format is ambiguous."""
    missing: Sequence[str] = ()  #: The user's own spellings of a missing value.

    @property
    def n_inputs(self) -> int:
        """The number of columns of the table, without the target."""
        return self.n_features if self.encodings is None else len(self.encodings)

    @property
    def used(self) -> Sequence[int]:
        """The columns that give features."""
        if self.encodings is None:
            return range(self.n_features)
        return [slot for slot, encoding in enumerate(self.encodings) if not isinstance(encoding, Ignored)]

    @property
    def used_names(self) -> list[str]:
        return list(map(self.input_names.__getitem__, self.used))

    @property
    def used_encodings(self) -> list[Number | Category]:
        encodings = self.encodings or [Number(math.nan)] * self.n_features
        return [encoding for encoding in encodings if not isinstance(encoding, Ignored)]

    @property
    def is_plain(self) -> bool:
        """Whether the features are the file's own numbers."""
        return all(map(is_plain, self.encodings or ()))

    @property
    def input_names(self) -> list[str]:
        """The names of the columns, or without a header their positions as the options count them."""
        if self.feature_names is not None:
            return list(self.feature_names)
        target = self.n_inputs if self.target_position is None else self.target_position
        return [f"#{at + (at >= target)}" for at in range(self.n_inputs)]

    @property
    def encoded_names(self) -> list[str]:
        """A name for each column of X."""
        if self.encodings is None:
            return self.input_names
        columns = zip(self.input_names, self.encodings, strict=True)
        return [name + suffix for name, encoding in columns for suffix in encoding.suffixes()]

    @property
    def scalable(self) -> NDArray[np.bool_] | None:
        """Which columns of X are quantities, as opposed to one-hot indicators. None means all of them."""
        if self.is_plain:
            return None
        return np.array([not suffix for encoding in self.encodings or () for suffix in encoding.suffixes()])


class Dataset(NamedTuple):
    """Features, the layout that they follow, and labels, of which a file to predict may have none."""

    X: csr_matrix | NDArray[np.float64]
    schema: Schema
    y: NDArray[Any] = np.empty(0)
    labelled: NDArray[np.bool_] | None = None  #: The rows to which `y` belongs, if not to all.

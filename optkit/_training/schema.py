"""What a model remembers of its training file, and the data read from a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from optkit._training.encodings import Encoding, Ignored, is_plain
from optkit.io._csv import CsvOptions

ON_REQUEST = Ignored("on request")


@dataclass(frozen=True, kw_only=True)
class Schema:
    """The layout of a training file. Fields that were added after the first release have defaults.

    Attributes
    ----------
    n_features
        The number of columns of X.
    zero_based
        The index base of a LIBSVM file; None for a table.
    feature_names, target_name
        The names of a table's columns, before they are encoded; None without a header.
    target_position
        How many of the other columns came before the target in a table; None for a LIBSVM file.
    text_labels
        Whether the labels are strings.
    encodings
        One for each column of a table but the target. None stands for numbers that may not be missing.
    dialect
        How the table was read. It is used where a later file's own format is ambiguous.
    missing
        The user's own spellings of a missing value.
    """

    n_features: int
    zero_based: bool | None = None
    feature_names: Sequence[str] | None = None
    target_name: str | None = None
    target_position: int | None = None
    text_labels: bool = False
    encodings: Sequence[Encoding] | None = None
    dialect: CsvOptions = CsvOptions()  # noqa: RUF009 (frozen)
    missing: Sequence[str] = ()

    @property
    def n_inputs(self) -> int:
        """The number of columns of the table, without the target."""
        return self.n_features if self.encodings is None else len(self.encodings)

    @property
    def is_plain(self) -> bool:
        """Whether the features are the file's own numbers."""
        return all(is_plain(encoding) or encoding == ON_REQUEST for encoding in self.encodings or ())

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


@dataclass(frozen=True)
class Dataset:
    """Features, labels unless a file to predict has none, and the layout they follow."""

    X: csr_matrix | NDArray[np.float64]
    y: NDArray[Any] | None
    schema: Schema
    labelled: NDArray[np.bool_] | None = None
    """The rows to which `y` belongs, if not to all."""

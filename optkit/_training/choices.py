"""What the user says about a data file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from optkit.io._csv import CsvOptions

Format = Literal["libsvm", "csv"]


@dataclass(frozen=True, kw_only=True)
class Choices(CsvOptions):
    """The command line's options for reading, under the same names. A column is a name or a position."""

    format: Format | None = None
    index_base: Literal[0, 1] | None = None
    target: str | int | None = None
    columns: Sequence[str | int] | None = None
    kinds: Sequence[tuple[str | int, str]] = ()
    """Columns, each with the kind of encoding that it is to have."""
    missing: Sequence[str] = ()  #: Further spellings of a missing value.
    date_order: Literal["dmy", "mdy"] | None = None
    text_labels: bool = False


NO_CHOICES = Choices()

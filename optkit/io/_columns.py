"""Which columns of a table are the features and the target."""

from collections import defaultdict
from collections.abc import Sequence

from optkit.io._cells import tidy
from optkit.io._errors import DataFileError, option, quote, warn
from optkit.io._table import Table

# More names than this do not fit in a one-line message.
_NAMES_SHOWN = 8


class Columns:
    """Finds columns by name or position."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._by_folded_name: defaultdict[str, list[int]] = defaultdict(list)
        if table.names:
            for at in table.positions:
                self._by_folded_name[table.names[at].casefold()].append(at)

    def find(self, column: str | int) -> int | None:
        """Return a column's position, or None. Letter case matters only if two names differ in nothing else.

        A number is a position, or a name such as 2021 if the table has no such position.
        """
        table = self._table
        if not isinstance(column, str) and -len(table.positions) <= column < len(table.positions):
            return table.positions[column]
        name = tidy(str(column))
        similar = self._by_folded_name.get(name.casefold(), [])
        matches = [at for at in similar if table.names and table.names[at] == name] or similar
        if len(matches) > 1:
            cause = f"columns {matches[0] + 1} and {matches[1] + 1} are both named {quote(name)}"
            raise DataFileError(table.path, cause)
        return matches[0] if matches else None

    def require(self, column: str | int) -> int:
        """Return where a column is."""
        table = self._table
        if (at := self.find(column)) is not None:
            return at
        if not isinstance(column, str):
            last = len(table.positions) - 1
            cause = f"there is no column at position {column}; positions run from 0 to {last}"
        elif table.names is None:
            cause = f"there is no header in which to find the column {quote(column)}"
        else:
            for at in table.positions:
                table.name(at)  # This raises if the encoding is wrong, which is the likelier cause.
            shown = [quote(table.names[at]) for at in table.positions[:_NAMES_SHOWN]]
            more = ", ..." if len(table.positions) > _NAMES_SHOWN else ""
            cause = f"there is no column {quote(column)}; the header has {', '.join(shown)}{more}"
        raise DataFileError(table.path, cause)

    def features(self, wanted: Sequence[str | int] | None, target: int | None) -> list[int]:
        """Return where the wanted columns are, or by default all but the target."""
        table = self._table
        if wanted is not None:
            features = [self.require(column) for column in wanted]
            if target in features:
                cause = f"the target is also among the features; set {option('target')} to another column"
                raise DataFileError(table.path, cause)
            return features

        features = [at for at in table.positions if at != target]
        if table.names:
            if features[:1] == [0] and not table.names[0]:
                warn(table.path, "the first column has no name, so it was taken for row names and left out")
                del features[0]
            for at in features:
                if not table.names[at]:
                    raise DataFileError(table.path, "the column has values but no name", column=at + 1)
                self.find(table.names[at])  # A repeated name could not be matched in another file.
        if not features:
            cause = f"there is no column besides the target; if there should be, set {option('separator')}"
            raise DataFileError(table.path, cause)
        return features

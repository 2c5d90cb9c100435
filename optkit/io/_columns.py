"""Which columns of a table are the features and the target."""

from collections.abc import Sequence

from optkit.io._cells import tidy
from optkit.io._errors import DataFileError, listed, option, quote, warn
from optkit.io._table import Table


def find_column(table: Table, column: str | int) -> int | None:
    """Return a column's position, or None. Letter case matters only if two names differ in nothing else.

    A number is a position, or a name such as 2021 if the table has no such position.
    """
    if not isinstance(column, str) and -len(table.positions) <= column < len(table.positions):
        return table.positions[column]
    name = tidy(str(column))
    similar = table.by_folded_name.get(name.casefold(), [])
    matches = [at for at in similar if table.names[at] == name] or similar
    if len(matches) > 1:
        cause = f"columns {matches[0] + 1} and {matches[1] + 1} are both named {quote(name)}"
        raise DataFileError(table.path, cause)
    return matches[0] if matches else None


def require_column(table: Table, column: str | int) -> int:
    if (at := find_column(table, column)) is not None:
        return at
    if not isinstance(column, str):
        cause = f"there is no column at position {column}; positions run from 0 to {len(table.positions) - 1}"
    elif not table.names:
        cause = f"there is no header in which to find the column {quote(column)}"
    else:
        # `name` raises if the encoding is wrong, which is the likelier cause.
        names = [quote(table.name(at)) for at in table.positions]
        cause = f"there is no column {quote(column)}; the header has {listed(names)}"
    raise DataFileError(table.path, cause)


def feature_columns(table: Table, wanted: Sequence[str | int] | None, target: int | None) -> list[int]:
    """Return where the wanted columns are, or by default all but the target."""
    if wanted is not None:
        features = [require_column(table, column) for column in wanted]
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
            find_column(table, table.names[at])  # A repeated name could not be matched in another file.
    if not features:
        cause = f"there is no column besides the target; if there should be, set {option('separator')}"
        raise DataFileError(table.path, cause)
    return features

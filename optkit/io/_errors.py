"""How readers report what is wrong with a file."""

import os
from collections.abc import Sequence
from contextvars import ContextVar

from optkit._support import warning

FilePath = str | os.PathLike[str]

# A longer quotation would not explain more, and the message would no longer fit on one line.
_LONGEST_QUOTATION = 40

on_command_line = ContextVar("on_command_line", default=False)


class DataFileError(ValueError):
    """A data file is damaged, wrong or ambiguous.

    Attributes
    ----------
    path : str
        The file.
    cause : str
        What is wrong, and where possible what to do about it.
    line : int or None
        The line, counted from 1, if the fault lies on one.
    column : str or int or None
        The column of a table: its name, or without one its number counted from 1.
    """

    def __init__(
        self, path: FilePath, cause: str, line: int | None = None, column: str | int | None = None
    ) -> None:
        super().__init__(path, cause, line, column)
        self.path = os.fspath(path)
        self.cause = cause
        self.line = line
        self.column = column

    def __str__(self) -> str:
        line = "" if self.line is None else f", line {self.line}"
        column = "" if self.column is None else f", column {self.column!r}"
        return f"{self.path}{line}{column}: {self.cause}"


def option(name: str) -> str:
    """Return how the user spells an option: as an argument in Python, or as a flag of the command."""
    if not on_command_line.get():
        return "quoting=False" if name == "quoting" else name
    flags = {"header": "--header or --no-header", "quoting": "--no-quoting"}
    return flags.get(name, f"--{name.replace('_', '-')}")


def quote(text: str | bytes) -> str:
    """Return a piece of a file in a form that is short and safe to print."""
    if isinstance(text, bytes):
        text = text.decode(errors="replace")
    return repr(text if len(text) <= _LONGEST_QUOTATION else text[:_LONGEST_QUOTATION] + "...")


def listed(names: Sequence[str], most: int = 8) -> str:
    """Return the first of some names, by default as many as fit in a one-line message."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def warn(path: FilePath, assumption: str) -> None:
    """Tell the caller of a reader what was assumed about a file."""
    warning.warn(f"{os.fspath(path)}: {assumption}")

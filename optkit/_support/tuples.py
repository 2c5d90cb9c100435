"""Named tuples that can gain attributes without changing how they unpack, and that describe their fields."""

import re
import sys
from functools import cache
from inspect import cleandoc
from linecache import getlines
from textwrap import indent
from typing import Any, Self

# A class's name, or a field with its description: a comment after "#:", or a string on the next line.
_DECLARED = re.compile(r'\n(?:class (\w+)|    (\w+): .*(?:#: (.*)|\n    """((?s:.*?))"""))')


@cache
def _descriptions(module: str) -> dict[str, dict[str, str]]:
    """The description of each field of each class. Python drops them, so they are read from the source."""
    classes: dict[str, dict[str, str]] = {}
    fields: dict[str, str] = {}
    names = vars(sys.modules[module])
    for cls, name, comment, string in _DECLARED.findall("".join(getlines(names["__file__"], names))):
        if cls:
            fields = classes[cls] = {}
        else:
            fields[name] = cleandoc(comment or string).replace("\n\n", "\n")
    return classes


def describe_fields(*members: object) -> None:
    """For each class among `members`, show the descriptions of its fields in `help` and the API pages."""
    for cls in (member for member in members if isinstance(member, type) and member is not Any):
        section = ""
        for base in reversed(cls.__mro__):
            for name, text in _descriptions(cls.__module__).get(base.__name__, {}).items():
                section += f"\n{name}\n{indent(text, '    ')}"
                if name in getattr(cls, "_fields", ()):
                    getattr(cls, name).__doc__ = text
        if section:
            cls.__doc__ = f"{cleandoc(cls.__doc__ or '')}\n\nAttributes\n----------{section}"


class Extras:
    """A base for the subclass of a NamedTuple. Its further attributes have defaults on the class."""

    _fields: tuple[str, ...]

    def _replace(self, **changes: Any) -> Self:
        """A copy that keeps the further attributes, and may change them too."""
        extras = {name: changes.pop(name) for name in list(changes) if name in vars(type(self))}
        copy: Self = super()._replace(**changes)  # type: ignore[misc]
        vars(copy).update(vars(self), **extras)
        return copy

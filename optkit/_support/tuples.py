"""Named tuples that can gain attributes without changing how they unpack."""

from typing import Any, Self


class Extras:
    """A base for the subclass of a NamedTuple. Its further attributes have defaults on the class."""

    _fields: tuple[str, ...]

    def _replace(self, **changes: Any) -> Self:
        """A copy that keeps the further attributes, and may change them too."""
        extras = {name: changes.pop(name) for name in list(changes) if name in vars(type(self))}
        copy: Self = super()._replace(**changes)  # type: ignore[misc]
        vars(copy).update(vars(self), **extras)
        return copy

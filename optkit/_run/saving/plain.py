"""Pieces' states as plain data, and back.

The data is a list of nodes. Each is a list that starts with its kind, and refers to earlier nodes by their
numbers, so an object that was shared is still shared after decoding. A record (a NamedTuple, a dataclass, or
an instance of a class defined beside a piece) is saved as a label and its fields. It is rebuilt as the loaded
class that has that label and those fields. Nothing is imported, and no constructor is called.
"""

import dataclasses
from collections import OrderedDict, deque
from collections.abc import Collection, Iterator
from copy import deepcopy
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from optkit._objectives.view import CountedCurvature, View
from optkit._support.arrays import duplicate, is_array

Node = list[Any]

_COLLECTIONS = {kind.__name__: kind for kind in (tuple, list, set, frozenset)}
_SCALARS = (type(None), bool, int, float, str)
_DERIVATIONS = ("subset", "smoothed", "curvature_model")


class UnknownRecord(ValueError):
    """No class that is loaded has a saved record's label and fields."""


class Refer(int):
    """Stands for the value of the node with this number."""


class Codec:
    """Saves and restores the states of pieces that are defined in `modules`."""

    def __init__(self, modules: Collection[str]) -> None:
        self._modules = {module for module in modules if not _is_ours(module)}

    @cached_property
    def _classes(self) -> dict[str, type]:
        """The record classes by label.

        If several have the same label, the pieces' own class is preferred, and then the one defined last.
        """

        def rank(kind: type) -> tuple[bool, bool]:
            return kind.__module__ in self._modules, _is_ours(str(kind.__module__))

        kinds = sorted([*self._records(tuple), *self._records(object)], key=rank)
        return {_label(kind): kind for kind in kinds}

    def _records(self, base: type) -> Iterator[type]:
        kind: type
        for kind in type.__subclasses__(base):
            if self._is_record(kind):
                yield kind
                yield from self._records(kind)

    def _is_record(self, kind: type) -> bool:
        if issubclass(kind, tuple):
            return hasattr(kind, "_fields")
        ours = dataclasses.is_dataclass(kind)
        homes = [str(base.__module__) for base in kind.__mro__[:-1]]
        return bool(homes) and all(home in self._modules or (ours and _is_ours(home)) for home in homes)

    def encode(self, root: object, earlier: Collection[Node] = ()) -> list[Node]:
        """Return the nodes of `root`, itself the last. They follow `earlier`, to which it may `Refer`.

        Arrays are not copied. A value that is not plain data is kept as it is, in an "object" node.
        """
        nodes = list(earlier)
        seen: dict[int, tuple[int, object]] = {}  # It holds each value, so that no id is used twice.

        def add(value: Any) -> int:
            if (known := seen.get(key := id(value))) is not None:
                return known[0]
            if type(value) in _SCALARS:
                nodes.append(["scalar", value])
            elif type(value) is Refer:
                return int(value)
            else:
                kind, detail, parts = self._take_apart(value)
                nodes.append([kind, detail, *map(add, parts)])
            seen[key] = (number := len(nodes) - 1, value)
            return number

        add(root)
        return nodes

    def decode(self, nodes: list[Node], problem: View | None = None) -> Any:
        """Rebuild the root, sharing no array with `nodes`.

        Subsets and other things that came from the saved run's problem are made again from `problem`.
        """
        values: list[Any] = []
        for kind, detail, *numbers in nodes:
            values.append(self._put_together(kind, detail, [values[number] for number in numbers], problem))
        return values[-1]

    def _take_apart(self, value: Any) -> tuple[str, Any, Collection[Any]]:
        kind: type = type(value)
        if kind is np.ndarray:
            return "array", value, ()
        if kind in _COLLECTIONS.values():
            return kind.__name__, None, value
        if kind is deque:
            return "deque", value.maxlen, value
        if kind in (dict, OrderedDict):
            return "dict", kind is OrderedDict, [part for item in value.items() for part in item]
        if isinstance(value, View | CountedCurvature):
            if (origin := value.origin) is None:
                return "problem", None, ()
            return "derived", origin.method, (origin.view, origin.argument)
        if isinstance(value, np.generic):
            return "numpy scalar", np.asarray(value), ()
        if kind is np.random.Generator and type(value.bit_generator) is np.random.PCG64:
            return "generator", value.bit_generator.state, ()
        if self._is_record(kind) and (attributes := _attributes(value)) is not None:
            return "record", _label(kind), [attributes, *(value if isinstance(value, tuple) else ())]
        return "array" if is_array(value) else "object", value, ()

    def _put_together(self, kind: str, detail: Any, parts: list[Any], problem: View | None) -> Any:
        match kind:
            case "scalar":
                return detail
            case "array":
                return np.copy(detail, subok=True) if isinstance(detail, np.ndarray) else duplicate(detail)
            case "numpy scalar":
                return detail[()]
            case "object":
                return deepcopy(detail)
            case "deque":
                return deque(parts, detail)
            case "dict":
                return (OrderedDict if detail else dict)(zip(parts[::2], parts[1::2], strict=True))
            case "generator":
                generator = np.random.default_rng(0)
                generator.bit_generator.state = detail
                return generator
            case "problem":
                return problem
            case "derived" if detail in _DERIVATIONS and isinstance(parts[0], View):
                return getattr(parts[0], detail)(parts[1])
            case "record":
                return self._record(detail, *parts)
        return _COLLECTIONS[kind](parts)

    def _record(self, label: str, attributes: dict[str, Any], *items: Any) -> Any:
        if (kind := self._classes.get(label)) is None:
            raise UnknownRecord(label)
        record = tuple.__new__(kind, items) if issubclass(kind, tuple) else object.__new__(kind)
        for name, value in attributes.items():
            object.__setattr__(record, name, value)
        return record


def _is_ours(module: str) -> bool:
    return module.startswith("optkit.")


def _field_names(kind: type) -> Collection[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return getattr(kind, "_fields", ())


@lru_cache(1024)
def _label(kind: type) -> str:
    return f"{kind.__name__.lstrip('_').lower()}({', '.join(map(str, _field_names(kind)))})"


def _attributes(value: Any) -> dict[str, Any] | None:
    """The object's attributes by name, or None if they cannot be read from fields or a `__dict__`."""
    if not isinstance(value, tuple) and dataclasses.is_dataclass(value):
        fields = {name: getattr(value, name) for name in _field_names(type(value))}
        return fields | getattr(value, "__dict__", {})
    return getattr(value, "__dict__", {} if isinstance(value, tuple) else None)

"""Python source that builds a value again, so that a counterexample can be pasted and run."""

import dataclasses
import inspect
import math
import sys
from collections.abc import Mapping
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

# An array with more entries than this is named, not written out.
MOST_ENTRIES = 30


class Case:
    """A dataclass that prints as its constructor, without the arguments that have their defaults."""

    def __repr__(self) -> str:
        return Script().expression(self)


class _UnwritableError(Exception):
    pass


class Script:
    """Writes expressions, and collects the imports that they need."""

    def __init__(self) -> None:
        self._imports: list[tuple[str, str]] = []
        self._notes: list[str] = []

    def call(self, function: Any, piece: Any, role: str, arguments: Mapping[str, Any]) -> str:
        """A program that calls `function(piece, **arguments)`.

        An argument that cannot be written as source appears as a variable, with a comment that says so.
        """
        parts = [self._argument(role, piece)]
        parts += [f"{k}={self._argument(k, v)}" for k, v in _changed(function, arguments).items()]
        statement = f"{self._name(function)}({', '.join(parts)})"
        groups = groupby(sorted(set(self._imports)), lambda pair: pair[0])
        imports = [f"from {module} import {', '.join(name for _, name in pairs)}" for module, pairs in groups]
        return "\n".join([*imports, *self._notes, statement])

    def expression(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return f"float('{value}')"
        if value is None or type(value) in (bool, int, float, str):
            return repr(value)
        if type(value) in (list, tuple):
            items = ", ".join(map(self.expression, value))
            return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
        if isinstance(value, np.ndarray) and value.size <= MOST_ENTRIES:
            dtype = "" if value.dtype == float else f", dtype={str(value.dtype)!r}"
            self._imports.append(("numpy", "array"))
            return f"array({self.expression(value.tolist())}{dtype})"
        if inspect.isfunction(value) or inspect.isclass(value):
            return self._name(value)
        if isinstance(value, partial):
            return self._construct(partial, [value.func, *value.args], value.keywords)
        return self._construct(type(value), [], _changed(type(value), _settings(value)))

    def _argument(self, name: str, value: Any) -> str:
        imports = self._imports.copy()
        try:
            return self.expression(value)
        except (_UnwritableError, RecursionError):
            self._imports = imports
            self._notes.append(f"# {name} is the {type(value).__name__} that you passed.")
            return name

    def _construct(self, kind: type, positional: list[Any], named: Mapping[str, Any]) -> str:
        parts = [*map(self.expression, positional), *(f"{k}={self.expression(v)}" for k, v in named.items())]
        return f"{self._name(kind)}({', '.join(parts)})"

    def _name(self, thing: Any) -> str:
        """The name of a class or function, imported from the nearest public module that has it."""
        name: str = thing.__name__
        if not name.isidentifier():
            raise _UnwritableError
        for module in (thing.__module__.partition("._")[0], thing.__module__):
            if module != "__main__" and getattr(sys.modules.get(module), name, None) is thing:
                self._imports.append((module, name))
                break
        return name


def _settings(value: Any) -> dict[str, Any]:
    """The constructor's arguments, read from attributes of their names."""
    if not (hasattr(value, "__dict__") or hasattr(value, "__slots__") or dataclasses.is_dataclass(value)):
        raise _UnwritableError
    try:
        parameters = inspect.signature(type(value)).parameters
    except ValueError:
        raise _UnwritableError from None
    settings: dict[str, Any] = {}
    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and isinstance(getattr(value, name, None), dict):
            settings |= getattr(value, name)
            continue
        stored = next((key for key in (name, f"_{name}") if hasattr(value, key)), None)
        if stored is None or parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise _UnwritableError
        settings[name] = getattr(value, stored)
    return settings


def _changed(function: Any, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that differ from their defaults."""
    defaults = {name: each.default for name, each in inspect.signature(function).parameters.items()}
    plain = {name for name in arguments if isinstance(arguments[name], int | float | str | None)}
    return {k: v for k, v in arguments.items() if not (k in plain and v == defaults.get(k, ...))}

"""A method's settings as text, by which a saved run recognizes the method that it came from."""

import dataclasses
import inspect
import zlib
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Number
from types import FunctionType
from typing import Any

from optkit._support.arrays import is_array, to_host

# The stopping rule is left out. Like a tolerance, it may change from one call to the next.
_ROLES = ("gradient", "direction", "line_search", "preconditioner", "retry")
_DEEPEST = 4


def settings_of(optimizer: Any) -> dict[str, str]:
    """Such as {"direction": "LBFGS", "direction.memory": "10", ...}."""
    return dict(item for role in _ROLES for item in _described(role, getattr(optimizer, role), _DEEPEST))


def changes(saved: Mapping[str, str], present: Mapping[str, str]) -> list[str]:
    """A phrase for each setting that differs. One that only a later release has does not count."""
    shared = [name for name in saved if name in present and saved[name] != present[name]]
    return [f"{name} was {saved[name]} and is now {present[name]}" for name in shared]


def _described(name: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    if value is None or isinstance(value, str | bool):
        yield name, repr(value)
    elif isinstance(value, Number):
        yield name, repr(float(value)).removesuffix(".0") if hasattr(value, "__float__") else repr(value)
    elif is_array(value):
        yield name, f"an array with the checksum {zlib.crc32(to_host(value).tobytes()):x}"
    elif isinstance(value, FunctionType):  # Its numbers are what tells one schedule from another.
        code = value.__code__
        found = [*code.co_consts, *(value.__defaults__ or ()), *map(value.__globals__.get, code.co_names)]
        found += inspect.getclosurevars(value).nonlocals.values()
        numbers = [float(each) for each in found if isinstance(each, float | int)]
        yield name, f"{value.__name__} with {numbers}"
    else:
        yield name, type(value).__name__
        for part, setting in _parts(value) if depth else ():
            yield from _described(f"{name}.{part}", setting, depth - 1)


def _parts(value: Any) -> list[tuple[Any, Any]]:
    """What the object was made from. Anything else on it may be a counter or a cache."""
    if isinstance(value, partial):
        return [("func", value.func), *enumerate(value.args), *value.keywords.items()]
    if isinstance(value, tuple):
        return list(enumerate(value))
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
    else:
        code = getattr(type(value).__init__, "__code__", None)
        names = code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount] if code else []
    return [(name, getattr(value, name, getattr(value, f"_{name}", None))) for name in names]

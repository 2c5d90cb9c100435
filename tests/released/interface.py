"""The public interface as plain data: names, arguments, tuples' fields and the command line's flags."""

import argparse
import inspect
from contextlib import suppress
from enum import Enum
from importlib import import_module
from pkgutil import iter_modules
from unittest.mock import patch

import optkit
from optkit._cli import main

MODULES = [module.name for module in iter_modules(optkit.__path__) if not module.name.startswith("_")]


def names():
    found = {}
    for module in ["optkit", *(f"optkit.{name}" for name in MODULES if name != "torch")]:
        for name in import_module(module).__all__:
            value = getattr(import_module(module), name)
            found[f"{module}.{name}"] = _describe(value)
            for member in dir(value) if inspect.isclass(value) and name != "Array" else ():
                if member == "__call__" or not member.startswith("_"):
                    owner = next((base for base in value.__mro__ if member in vars(base)), object)
                    if owner.__module__.startswith("optkit"):
                        found[f"{module}.{name}.{member}"] = _describe(getattr(value, member))
    return found


def _describe(value):
    if inspect.isclass(value) and issubclass(value, tuple):
        return {"fields": list(value._fields)}
    if inspect.isclass(value) and (issubclass(value, Enum | Exception) or hasattr(value, "_is_protocol")):
        return {}
    if inspect.isclass(value) and getattr(value.__init__, "__module__", "").startswith("sklearn."):
        return {"inherited": True}  # A replacement takes the arguments of the installed scikit-learn.
    if inspect.isclass(value) or inspect.isfunction(value):
        parameters = inspect.signature(value).parameters.values()
        return {"arguments": [[each.name, each.kind.name, each.default is each.empty] for each in parameters]}
    return {}


def flags():
    """For each command, its flags and the values that each is limited to."""
    with (
        patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse,
        suppress(SystemExit),
    ):
        main([])
    top = parse.call_args.args[0]
    (commands,) = (action.choices for action in top._actions if isinstance(action.choices, dict))
    return {
        name: {flag: list(each.choices or ()) for each in parser._actions for flag in each.option_strings}
        for name, parser in {"optkit": top, **commands}.items()
    }

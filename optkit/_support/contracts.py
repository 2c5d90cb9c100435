"""Errors that name a user's piece, and what it lacks, before it can fail obscurely inside a run."""

import inspect
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from types import FunctionType
from typing import Any, Protocol

from optkit._support.arrays import Array, namespace


def offers(candidate: object, protocol: type) -> bool:
    """`isinstance` for a protocol, at a fraction of its cost."""
    return not lacks(candidate, protocol)


def lacks(candidate: object, protocol: type) -> list[str]:
    """The members of `protocol` that `candidate` does not have, or has set to None."""
    return [name for name in _members(protocol) if getattr(candidate, name, None) is None]


def withdraw_shortcuts(subclass: type, base: type, names: Collection[str]) -> None:
    """If `subclass` overrides `value_and_gradient`, set to None the members that would bypass it."""
    if subclass.value_and_gradient is not base.value_and_gradient:  # type: ignore[attr-defined]
        for name in names:
            if getattr(subclass, name) is getattr(base, name):
                setattr(subclass, name, None)


def check_piece(role: str, piece: object, protocol: type) -> None:
    """Require an instance whose methods can be called as those of `protocol` are."""
    if isinstance(piece, type):
        raise TypeError(f"{role} is the class {piece.__name__}; pass an instance, {piece.__name__}()")
    if missing := lacks(piece, protocol):
        if role == "preconditioner" and callable(piece):
            return check_call(f"the preconditioner {describe(piece)}", piece, ["vector"])
        cause = f"it lacks the method {missing[0]}"
        raise TypeError(f"{role}={describe(piece)} is not a {protocol.__name__}: {cause}")
    needs = getattr(piece, "needs", ())
    if not (isinstance(needs, Collection) and all(isinstance(need, type) for need in needs)):
        raise TypeError(f"{type(piece).__name__}.needs must be a tuple of protocols, such as (HasTerms,)")
    for name, arguments in _methods(protocol):
        check_call(f"{type(piece).__name__}.{name} (the {role})", getattr(piece, name), arguments)
    return None


def check_call(name: str, function: Any, arguments: Sequence[str]) -> None:
    """Require a function that takes one positional argument for each name in `arguments`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of ({', '.join(arguments)}), not {function!r}")
    if inspect.ismethod(function) and _method_takes(function.__func__, len(arguments)):
        return
    if not _takes(function, len(arguments)):
        raise TypeError(f"{name} must take ({', '.join(arguments)}), but takes {inspect.signature(function)}")


def check_shape(piece: object, name: str, vector: Any, model: Array) -> None:
    """Require that `piece` made a vector like `model`."""
    shape = getattr(vector, "shape", None)
    if shape != model.shape:
        found = type(vector).__name__ if shape is None else f"shape {tuple(shape)}"
        raise ValueError(f"{name} of {describe(piece)} must have shape {tuple(model.shape)}, not {found}")


def check_entrywise(loss: object, ones: Array, outputs: int = 0) -> None:
    """Require a loss to answer row by row. A mean over the rows would be summed into a wrong objective."""
    z = namespace(ones).stack([ones / (2 + k) for k in range(outputs)]) if outputs else ones / 2
    for name, model in (("value", ones), ("derivative", z), ("curvature", z)):
        if hasattr(loss, name):
            check_shape(loss, f"`{name}`", getattr(loss, name)(z, ones), model)
    if outputs:
        value: Any = loss.value  # type: ignore[attr-defined]
        before, after = float(value(z, ones)[0]), float(value(z + 1, ones)[0])
        if abs(after - before) > 1e-9 * (1 + abs(before)):
            raise ValueError(
                f"{describe(loss)} is multiclass, so its value must stay the same when one number is added "
                "to all of a row's predictions"
            )


def describe(piece: object) -> str:
    """`repr`, except that a function or a plain class is shown by its name and settings, not its address."""
    if isinstance(piece, FunctionType):
        return piece.__name__
    if type(piece).__repr__ is not object.__repr__:
        return repr(piece)
    settings = getattr(piece, "__dict__", {}).items()
    shown = ", ".join(f"{name}={value!r}" for name, value in settings if not name.startswith("_"))
    return f"{type(piece).__name__}({shown})"


@lru_cache
def _members(protocol: type) -> tuple[str, ...]:
    bases = [base for base in protocol.__mro__ if base not in Protocol.__mro__]
    members = {name: member for base in bases for name, member in vars(base).items()}
    declared = (name for name, member in members.items() if isinstance(member, FunctionType | property))
    return tuple(name for name in declared if not name.startswith("__"))


@lru_cache
def _methods(protocol: type) -> list[tuple[str, list[str]]]:
    public = {name: member for name, member in vars(protocol).items() if not name.startswith("_")}
    return [(name, list(inspect.signature(member).parameters)[1:]) for name, member in public.items()]


@lru_cache
def _method_takes(function: Callable[..., Any], count: int) -> bool:
    """Cached, since reading a signature takes as long as a step of a small problem."""
    return _takes(function, count + 1)


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A compiled function may have no signature to read.
        pass
    return True

"""Turns elementwise array code into C, by running it on symbols.

A loss is therefore written only once, and a user's loss is fused into kernels just as a built-in one is. Code
that is not elementwise, such as a reduction or an `if` on an array, raises an error on symbols.
"""

from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from types import ModuleType
from typing import Any, NamedTuple, NoReturn

import numpy as np

_C_FUNCTIONS = "exp expm1 log log1p log2 log10 sqrt sin cos tan atan sinh cosh tanh asinh floor ceil"
_BINARY = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_BINARY |= {"logical_and": "&&", "logical_or": "||", "logical_xor": "!="}
# The C for each function of the array API. A truth value is 0.0 or 1.0.
_FORMULAS = {
    **{name: f"{name}({{0}})" for name in _C_FUNCTIONS.split()},
    **{name: f"{name}({{0}}, {{1}})" for name in ("pow", "hypot", "copysign")},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _BINARY.items()},
    "negative": "-{0}",
    "logical_not": "!{0}",
    "abs": "fabs({0})",
    "square": "{0} * {0}",
    "where": "{0} ? {1} : {2}",
    "zeros_like": "0.0",
    "ones_like": "1.0",
    "full_like": "{1}",
    # C's own fmax and fmin would drop a NaN.
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "sign": "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}",
    "logaddexp": "fmax({0}, {1}) + log1p({0} == {1} ? 1.0 : exp(-fabs({0} - {1})))",
}
# The C operator for each of Python's special methods that take two operands.
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&&", "or": "||", "xor": "!="}
_OPERATORS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


class Program(NamedTuple):
    statements: str
    results: tuple[str, ...]  #: The C names of what the function returned.
    constants: tuple[float, ...]
    """The values of c0, c1 and so on. They are not in the source, so changing one needs no recompilation."""


def traced(function: Callable[..., tuple[Any, ...]], *names: str) -> Program:
    """The C for `function`, whose arguments are the doubles with these `names`."""
    tape = Tape()
    results = tuple(map(tape.number, function(*(Symbol(tape, name) for name in names))))
    statements = (f"const double {name} = {expression};" for expression, name in tape.names.items())
    return Program("\n".join(statements), results, tuple(tape.constants))


class Tape:
    """The C expressions so far, each with the name of its result, and the constants in them."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.constants: list[float] = []

    def number(self, operand: Any) -> str:
        """The C for a symbol or a scalar."""
        if isinstance(operand, Symbol):
            return operand.name
        if isinstance(operand, Integral):
            return f"({int(operand)}.0)"
        if not isinstance(operand, Real):
            raise TypeError(f"a {type(operand).__name__} cannot be traced")
        self.constants.append(float(operand))
        return f"c{len(self.constants) - 1}"


class Symbol:
    """Stands for a vector, of which the C code sees one entry."""

    __array_ufunc__ = None  # A NumPy scalar on the left then leaves the operation to the symbol.
    ndim, device, dtype = 1, None, np.dtype(np.float64)

    def __init__(self, tape: Tape, name: str) -> None:
        self.tape, self.name = tape, name

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return _xp

    def __bool__(self) -> NoReturn:
        raise TypeError("a symbol has no truth value")

    def __array__(self, *args: Any, **keywords: Any) -> NoReturn:
        raise TypeError("a symbol has no entries")

    def __pow__(self, exponent: Any) -> Any:
        return _xp.square(self) if isinstance(exponent, int) and exponent == 2 else _xp.pow(self, exponent)


def _record(formula: str, *operands: Any) -> Symbol:
    tape = next(operand.tape for operand in operands if isinstance(operand, Symbol))
    expression = formula.format(*map(tape.number, operands))
    return Symbol(tape, tape.names.setdefault(expression, f"t{len(tape.names)}"))


def _clip(values: Symbol, min: Any = None, max: Any = None) -> Any:
    values = values if min is None else _xp.maximum(values, min)
    return values if max is None else _xp.minimum(values, max)


def _astype(values: Symbol, dtype: Any, copy: bool = True) -> Symbol:
    if dtype != Symbol.dtype:
        raise TypeError(f"{dtype} cannot be traced")
    return values


_xp: Any = ModuleType(__name__)  # The array namespace of symbols.
_xp.float64, _xp.clip, _xp.astype = Symbol.dtype, _clip, _astype
vars(_xp).update({name: partial(_record, formula) for name, formula in _FORMULAS.items()})
for _name, _sign in _OPERATORS.items():
    setattr(Symbol, f"__{_name}__", lambda *both, sign=_sign: _record(f"{{0}} {sign} {{1}}", *both))
    setattr(Symbol, f"__r{_name}__", lambda *both, sign=_sign: _record(f"{{1}} {sign} {{0}}", *both))
for _name, _function in {"neg": _xp.negative, "abs": _xp.abs, "invert": _xp.logical_not}.items():
    setattr(Symbol, f"__{_name}__", lambda self, function=_function: function(self))

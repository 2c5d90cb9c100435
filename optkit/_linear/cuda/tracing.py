"""Turns elementwise array code into C, by running it on symbols.

A loss is therefore written only once, and a user's loss is fused into kernels just as a built-in one is. Code
that is not elementwise, such as a reduction or an `if` on an array, raises an error on symbols.
"""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

_NUMBER, _TRUTH = np.dtype(np.float64), np.dtype(bool)

_C_FUNCTIONS = "exp expm1 log log1p log2 log10 sqrt sin cos tan atan sinh cosh tanh asinh floor ceil"
# The array API's name of each function, its C, and the special method that Python calls for it, if any.
_ARITHMETIC: dict[str, tuple[str, str | None]] = {
    **{name: (f"{name}({{0}})", None) for name in _C_FUNCTIONS.split()},
    "add": ("{0} + {1}", "add"),
    "subtract": ("{0} - {1}", "sub"),
    "multiply": ("{0} * {1}", "mul"),
    "divide": ("{0} / {1}", "truediv"),
    "negative": ("-{0}", "neg"),
    "abs": ("fabs({0})", "abs"),
    "square": ("{0} * {0}", None),
    "hypot": ("hypot({0}, {1})", None),
    "copysign": ("copysign({0}, {1})", None),
    # C's own fmax and fmin would drop a NaN.
    "maximum": ("{0} > {1} || {0} != {0} ? {0} : {1}", None),
    "minimum": ("{0} < {1} || {0} != {0} ? {0} : {1}", None),
    "sign": ("{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}", None),
    "logaddexp": ("fmax({0}, {1}) + log1p({0} == {1} ? 1.0 : exp(-fabs({0} - {1})))", None),
}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_LOGIC = {"and": "{0} && {1}", "or": "{0} || {1}", "xor": "{0} != {1}", "not": "!{0}"}


class Program(NamedTuple):
    statements: str
    results: tuple[str, ...]
    """The C names of what the function returned."""
    constants: tuple[float, ...]
    """The values of c0, c1 and so on. They are not in the source, so changing one needs no recompilation."""


def traced(function: Callable[..., tuple[Any, ...]], *names: str) -> Program:
    """The C for `function`, whose arguments are the doubles with these `names`."""
    tape = Tape()
    results = function(*(Symbol(tape, name, _NUMBER) for name in names))
    returned = tuple(tape.number(result) for result in results)
    return Program("\n".join(tape.statements), returned, tuple(tape.constants))


class Symbol:
    """Stands for a vector, of which the C code sees one entry."""

    __array_ufunc__ = None  # A NumPy scalar on the left then leaves the operation to the symbol.
    ndim, device = 1, None

    def __init__(self, tape: "Tape", name: str, dtype: np.dtype[Any]) -> None:
        self.tape, self.name, self.dtype = tape, name, dtype

    def __array_namespace__(self, api_version: str | None = None) -> "_Namespace":
        return _NAMESPACE

    def __bool__(self) -> NoReturn:
        raise TypeError("a symbol has no truth value")

    def __array__(self, *args: Any, **keywords: Any) -> NoReturn:
        raise TypeError("a symbol has no entries")

    def __pow__(self, exponent: Any) -> "Symbol":
        return self.tape.pow(self, exponent)


class _Namespace:
    """The array namespace of all symbols. Each function is a method of its operands' tape."""

    __name__ = __name__  # array-api-compat takes a namespace for a module.
    float64 = _NUMBER

    def __getattr__(self, name: str) -> Callable[..., Any]:
        method = getattr(Tape, name)

        def function(*operands: Any, **keywords: Any) -> Any:
            tapes = [operand.tape for operand in operands if isinstance(operand, Symbol)]
            return method(tapes[0], *operands, **keywords)

        return function


_NAMESPACE = _Namespace()


class Tape:
    """Writes a C statement for each operation that it has not met before."""

    def __init__(self) -> None:
        self.statements: list[str] = []
        self.constants: list[float] = []
        self._known: dict[str, Symbol] = {}

    def number(self, operand: Any) -> str:
        """The C for a symbol or a scalar, as a double."""
        if isinstance(operand, Symbol):
            return operand.name if operand.dtype == _NUMBER else f"(double){operand.name}"
        if isinstance(operand, Integral):
            return f"({int(operand)}.0)"
        if not isinstance(operand, Real):
            raise TypeError(f"a {type(operand).__name__} cannot be traced")
        self.constants.append(float(operand))
        return f"c{len(self.constants) - 1}"

    def record(self, expression: str, dtype: np.dtype[Any] = _NUMBER) -> Symbol:
        if expression not in self._known:
            symbol = self._known[expression] = Symbol(self, f"t{len(self._known)}", dtype)
            kind = "double" if dtype == _NUMBER else "bool"
            self.statements.append(f"const {kind} {symbol.name} = {expression};")
        return self._known[expression]

    def pow(self, base: Any, exponent: Any) -> Symbol:
        formula = "{0} * {0}" if isinstance(exponent, int) and exponent == 2 else "pow({0}, {1})"
        return self.record(formula.format(self.number(base), self.number(exponent)))

    def where(self, condition: Symbol, yes: Any, no: Any) -> Symbol:
        return self.record(f"{condition.name} ? {self.number(yes)} : {self.number(no)}")

    def clip(self, values: Symbol, min: Any = None, max: Any = None) -> Symbol:
        for name, limit in (("maximum", min), ("minimum", max)):
            values = values if limit is None else getattr(self, name)(values, limit)
        return values

    def astype(self, values: Symbol, dtype: Any, copy: bool = True) -> Symbol:
        if dtype != _NUMBER:
            raise TypeError(f"{dtype} cannot be traced")
        return self.record(self.number(values))

    def full_like(self, model: Symbol, fill_value: float) -> Symbol:
        return self.record(self.number(fill_value))

    def zeros_like(self, model: Symbol) -> Symbol:
        return self.full_like(model, 0)

    def ones_like(self, model: Symbol) -> Symbol:
        return self.full_like(model, 1)


def _define(formula: str, name: str | None, special: str | None, dtype: np.dtype[Any] = _NUMBER) -> None:
    def function(tape: Tape, *operands: Any) -> Symbol:
        return tape.record(formula.format(*map(tape.number, operands)), dtype)

    if name:
        setattr(Tape, name, function)
    if special:
        setattr(Symbol, f"__{special}__", lambda self, *other: function(self.tape, self, *other))
        setattr(Symbol, f"__r{special}__", lambda self, other: function(self.tape, other, self))


for _name, (_formula, _special) in _ARITHMETIC.items():
    _define(_formula, _name, _special)
for _name, _sign in _COMPARISONS.items():
    _define(f"{{0}} {_sign} {{1}}", None, _name, _TRUTH)
for _name, _formula in _LOGIC.items():
    _define(_formula, f"logical_{_name}", "invert" if _name == "not" else _name, _TRUTH)

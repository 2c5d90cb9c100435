"""How the kernels over rows are compiled: their decorators, and the few primitives that Numba lacks."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from optkit._support.jit import HELPER, cached_kernel, fingerprint

# Sums may be reordered, but NaN and infinity keep their meaning.
_SUMS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_INNER = {**HELPER, "forceinline": True}

# Every file with helpers that a kernel in another file compiles into itself must be named here.
_HELPERS = fingerprint(__file__, "compiling.py", "formats.py", "loss_terms.py")

_kernel = cached_kernel(_HELPERS, nogil=True, **_SUMS)
_helper: Callable[[Any], Any] = njit(**_SUMS, **_INNER)
_exact_helper: Callable[[Any], Any] = njit(fastmath={"contract"}, error_model="numpy", **_INNER)
_unsigned = np.uint64  # An unsigned index needs no test for being negative.
_min = _helper(lambda a, b: b if b < a else a)  # Numba's own take several times as long to compile.
_max = _helper(lambda a, b: b if b > a else a)


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(context: Any, array: Any, offset: Any) -> Any:
    """Prefetch the cache line `offset` bytes into `array`. An address out of range is ignored."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.gep(builder.bitcast(data, pointer), [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(prefetch, [address, word(0), word(3), word(1)])

    return types.void(array, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def _call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at `address`, which was compiled for just these types and returns a float."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kinds, values = (types.float64, arguments.types), cgutils.unpack_tuple(builder, given[1])
        kernel = builder.inttoptr(given[0], context.call_conv.get_function_type(*kinds).as_pointer())
        return context.call_conv.call_function(builder, kernel, *kinds, values)[1]

    return types.float64(address, arguments), generate


@intrinsic  # type: ignore[untyped-decorator]
def _bits(context: Any, number: Any) -> Any:
    """A float64's bits as an int64, or the reverse. A scalar's `view` takes far longer to compile."""
    other = types.int64 if number == types.float64 else types.float64
    return other(number), lambda context, code, _, given: code.bitcast(*given, context.get_value_type(other))


@intrinsic  # type: ignore[untyped-decorator]
def _polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, written out. A loop here would keep the loop around it from being vectorized."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        terms = cgutils.unpack_tuple(builder, given[1])
        return reduce(lambda total, term: builder.fadd(builder.fmul(total, given[0]), term), terms)

    return types.float64(types.float64, coefficients), generate


def _by_format(sparse: Any, by_rows: Any, by_columns: Any) -> Any:
    """Return a function that Numba compiles as one of the three, by the type of its first argument."""

    def choose(*arguments: Any) -> Any:
        layout = getattr(arguments[0], "layout", None)  # A CSR triple has none.
        return sparse if layout is None else by_rows if layout == "C" else by_columns

    overload(sparse, jit_options={**_SUMS, **_INNER}, strict=False)(choose)
    return sparse

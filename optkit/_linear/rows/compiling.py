"""How the kernels over rows are compiled: their decorators, and the few primitives that Numba lacks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, overload

from optkit._support.jit import cached_kernel, fingerprint

# Sums may be reordered, but NaN and infinity keep their meaning.
_SUMS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_EXACT: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_INNER: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "forceinline": True,
}

# Every file with helpers that a kernel in another file compiles into itself must be named here.
_HELPERS = fingerprint(__file__, "compiling.py", "formats.py", "loss_terms.py")

_kernel = cached_kernel(_HELPERS, nogil=True, no_cfunc_wrapper=True, **_SUMS)
_helper: Callable[[Any], Any] = njit(**_SUMS, **_INNER)
_exact_helper: Callable[[Any], Any] = njit(**_EXACT, **_INNER)
_unsigned = np.uint64  # An unsigned index needs no test for being negative.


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


def _by_format(sparse: Any, by_rows: Any, by_columns: Any) -> Any:
    """Return a function that Numba compiles as one of the three, by the type of its first argument."""

    def operation(*arguments: Any) -> None:
        raise TypeError("only a kernel can call this")

    def choose(*arguments: Any) -> Any:
        matrix = arguments[0]
        return (
            sparse if isinstance(matrix, types.BaseTuple) else by_rows if matrix.layout == "C" else by_columns
        )

    overload(operation, jit_options={**_SUMS, **_INNER}, strict=False)(choose)
    return operation

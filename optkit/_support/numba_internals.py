"""A quicker compiler and a sturdier cache, made from private parts of Numba. `jit` can do without both."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core import caching, codegen, compiler, cpu

# Numba's passes for what kernels never do: define functions, inline, raise, allocate, or unroll tuples.
_UNUSED_PASSES = {"inline_closure_likes", "make_function_op_code_to_jit_function", "with_lifting"}
_UNUSED_PASSES |= {"inline_inlinables", "inline_overloads", "Rewrite dynamic raises", "nopython_rewrites"}
_UNUSED_PASSES |= {"ir_legalization", "find_literally", "literal_unroll", "LiteralPropagation"}


class _KernelCode(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is optimized only as a whole, and without the wrapper through which Python calls it."""

    def _optimize_functions(self, module: Any) -> None: ...

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if module.name == "wrapper" and not function.is_declaration:
                function.attributes.update({"noinline", "optnone"})
        super().add_ir_module(module)


class _HelperCode(_KernelCode):
    """Code that is optimized and turned into machine code only as a part of each kernel that calls it."""

    codegen = SimpleNamespace(set_env=lambda *_: None)  # Numba would write to its machine code.

    def _optimize_final_module(self) -> None: ...

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Compiler(compiler.Compiler):  # type: ignore[misc]
    """Compiles with less work than Numba's own compiler, or with that one if this fails."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._usual = partial(compiler.Compiler, *arguments)

    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _UNUSED_PASSES]
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        with suppress(Exception):
            is_helper = self.state.flags.no_cpython_wrapper
            code = _HelperCode if is_helper else _KernelCode
            self.state.library = code(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            with nullcontext() if is_helper else _compiling():
                return super().compile_extra(function)
        return self._usual().compile_extra(function)


_resolve = types.Function.get_call_type
_resolve_once = cache(lambda function, context, kinds: _resolve(function, context, kinds, {}))


@contextmanager
def _compiling() -> Iterator[None]:
    """Tell a terminal of the wait, and search a function's overloads only once for the same types.

    Numba compiles under a global lock, so no other thread's code is compiled meanwhile.
    """
    types.Function.get_call_type = lambda function, context, kinds, named: (
        _resolve(function, context, kinds, named) if named else _resolve_once(function, context, tuple(kinds))
    )
    try:
        _show("optkit is compiling its kernels for this machine ...")
        yield
    finally:
        types.Function.get_call_type = _resolve
        _show("")


def _show(status: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # Standard error may be None, or closed.
        if sys.stderr.isatty():
            print(f"\r\x1b[K{status}", end="", file=sys.stderr, flush=True)


# Python calls a kernel, and only compiled code a helper. With no reference counts, neither can allocate.
_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
cpu.CPUTargetOptions.parse_as_flags(compiler.Flags(), _OPTIONS)  # This raises if Numba lacks one of them.
HELPER = {**_OPTIONS, "pipeline_class": Compiler}
KERNEL = {**HELPER, "no_cpython_wrapper": False}


class Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, except that a damaged file or a failed write costs only a compilation."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple()  # Numba adds a closure's helpers, which differ in each run.

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Unpickling a damaged file can raise anything.
            found = super().load_overload(signature, context)
            # Two processes that save at once may give one file name to code for different types.
            return found if found.signature.args == tuple(signature) else None
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for _ in range(2):
            with suppress(Exception):
                super().save_overload(signature, compiled)
                return
            # The index is damaged, or it now names a file that was not written and may hold older code.
            with suppress(Exception):
                Path(self._cache_file._index_path).unlink()

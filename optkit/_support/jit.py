"""Compilation with Numba. Importing this module imports Numba."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from numba import njit
from numba.core import caching, codegen, compiler


class _KernelCode(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is optimized only as a whole, and not first function by function."""

    def _optimize_functions(self, module: Any) -> None: ...


class _HelperCode(_KernelCode):
    """Code that is optimized and turned into machine code only as a part of each kernel that calls it."""

    codegen = SimpleNamespace(set_env=lambda *_: None)  # Numba would write to its machine code.

    def _optimize_final_module(self) -> None: ...

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        [pipeline], unused = super().define_pipelines(), ("inline_closure_likes", "nopython_rewrites")
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in unused]
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        code = _HelperCode if self.state.flags.no_cpython_wrapper else _KernelCode
        self.state.library = code(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        _show("optkit is compiling its kernels for this machine ...")
        try:
            return super().compile_extra(function)
        finally:
            if code is _KernelCode:
                _show("")


def _show(status: str) -> None:
    with suppress(AttributeError, OSError, ValueError):  # Standard error may be None, or closed.
        if sys.stderr.isatty():
            print(f"\r\x1b[K{status}", end="", file=sys.stderr, flush=True)


# Python calls a kernel, and only compiled code a helper. With no reference counts, neither can allocate.
_KERNEL: dict[str, Any] = {"pipeline_class": _Compiler, "_nrt": False, "no_cfunc_wrapper": True}
HELPER: dict[str, Any] = {**_KERNEL, "no_cpython_wrapper": True}


class _OptionalCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, except that a damaged file or a failed write costs only a compilation."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return signature, codegen.magic_tuple()  # Numba adds a closure's helpers, which differ in each run.

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Unpickling a damaged file can raise anything.
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for _ in range(2):
            with suppress(Exception):
                super().save_overload(signature, compiled)
                return
            # The index is damaged, or it now names a file that was not written and may hold older code.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def fingerprint(beside: str, *names: str) -> str:
    """A checksum of those of the named files that are in the folder of the file `beside`."""
    paths = (Path(beside).with_name(name) for name in names)
    return f"_{zlib.crc32(b''.join(path.read_bytes() for path in paths if path.is_file())):08x}"


def cached_kernel(helpers: str = "", **options: Any) -> Callable[..., Any]:
    """`njit` with a cache on disk, or without one where no folder can be written.

    Numba's cache notices a change only in the kernel's own file. `helpers` is the `fingerprint` of the other
    files that it compiles in, and becomes part of the name under which it is cached. Machine code is found
    by name too, so each closure that is made from one function needs a `variant` of its own.
    """

    def compile_lazily(function: Callable[..., Any], variant: object = "") -> Any:
        function.__qualname__ += f"{variant}{helpers}"
        kernel = njit(**_KERNEL, **options)(function)
        with suppress(RuntimeError, OSError):
            kernel._cache = _OptionalCache(function)  # This is all that `cache=True` does.
        return kernel

    return compile_lazily

"""Compilation with Numba. Importing this module imports Numba."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, except that a damaged file or a failed write costs only a compilation."""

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


def cached_kernel(helpers: str = "", **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`njit` with a cache on disk, or without one where no folder can be written.

    Numba's cache notices a change only in the kernel's own file. `helpers` is the `fingerprint` of the other
    files that it compiles in, and becomes part of the name under which it is cached.
    """

    def compile_lazily(function: Callable[..., Any]) -> Any:
        function.__qualname__ += helpers
        kernel = njit(**options)(function)
        with suppress(RuntimeError, OSError):
            kernel._cache = _OptionalCache(function)  # This is all that `cache=True` does.
        return kernel

    return compile_lazily

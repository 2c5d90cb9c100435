"""Compilation with Numba. Importing this module imports Numba."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit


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
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return compile_lazily

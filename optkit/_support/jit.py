"""Compilation with Numba. Importing this module imports Numba."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit

try:
    from optkit._support.numba_internals import HELPER, KERNEL, Cache
except Exception:  # This Numba differs inside, so it compiles and caches in its own way.
    HELPER, KERNEL, Cache = {}, {}, None  # type: ignore[assignment, misc]

__all__ = ["HELPER", "cached_kernel", "fingerprint"]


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
        kernel = njit(**KERNEL, **options)(function)
        with suppress(Exception):  # No folder can be written, or else Numba's own cache stays.
            kernel.enable_caching()
            kernel._cache.__class__ = Cache
        return kernel

    return compile_lazily

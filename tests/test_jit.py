"""Numba's cache of a kernel follows the files whose helpers it compiles in, and never ends a fit."""

import errno
import io
import subprocess
import sys

import pytest
from numba import config, njit
from numba.core.caching import IndexDataCacheFile

from optkit._support.jit import HELPER, cached_kernel

KERNEL = """
from helper import amount
from optkit._support.jit import cached_kernel, fingerprint

@cached_kernel(fingerprint(__file__, "helper.py"))
def kernel():
    return amount()

print(kernel(), len(kernel.stats.cache_hits))
"""


def test_a_kernel_is_cached_until_a_helper_in_another_file_changes(tmp_path):
    def run(amount):
        (tmp_path / "helper.py").write_text(f"import numba\namount = numba.njit(lambda: {amount})\n")
        return subprocess.check_output([sys.executable, "-B", tmp_path / "kernel.py"], text=True).split()

    (tmp_path / "kernel.py").write_text(KERNEL)
    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]


def double(x):
    return 2 * x


@pytest.fixture
def hits(tmp_path, monkeypatch):
    """Call a kernel as a new process would, and return whether it came from the cache."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))

    def hits(x=4):
        kernel = cached_kernel()(double)
        assert kernel(x) == 2 * x
        return bool(kernel.stats.cache_hits)

    return hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_truncated_file_of_the_cache_is_written_again(hits, tmp_path, suffix, share):
    hits()
    [file] = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert [hits(), hits()] == [False, True]


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_full_disk_costs_a_compilation_and_revives_no_older_code(hits, tmp_path, monkeypatch, write):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    hits(4)
    next(tmp_path.rglob("*.nbi")).unlink()  # As after an upgrade, which leaves the old code's files.
    with monkeypatch.context() as full:
        full.setattr(IndexDataCacheFile, write, fail)
        assert not hits(0.25)
    assert [hits(0.25), hits(0.25)] == [False, True]


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_compiling_and_the_line_is_then_erased(hits, monkeypatch, terminal):
    monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
    stream.isatty = lambda: terminal
    hits()
    shown = stream.getvalue()
    assert ("optkit is compiling" in shown and shown.endswith("\r\x1b[K")) if terminal else not shown
    assert hits()
    assert stream.getvalue() == shown


def test_compiling_needs_no_standard_error(hits, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert [hits(), hits()] == [False, True]


def test_closures_of_one_function_are_cached_apart_whichever_helper_objects_they_hold(hits):
    def call(factor):
        times = njit(**HELPER)(lambda x: factor * x)
        kernel = cached_kernel()(lambda x: times(x), factor)
        return kernel(5), bool(kernel.stats.cache_hits)

    assert [call(2), call(3), call(2), call(3)] == [(10, False), (15, False), (10, True), (15, True)]

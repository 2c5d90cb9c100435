"""Numba's cache of a kernel follows the files whose helpers it compiles in, and never ends a fit."""

import errno
import importlib.util
import io
import sys
from pathlib import Path

import numpy as np
import pytest
from numba import config, njit, types
from numba.core import caching, codegen, compiler, cpu
from numba.core.caching import IndexDataCacheFile

from optkit._support import jit, numba_internals
from optkit._support.jit import HELPER, cached_kernel

KERNEL = """
import runpy
from optkit._support.jit import cached_kernel, fingerprint

amount = runpy.run_path(__file__.replace("kernel.py", "helper.py"))["amount"]

@cached_kernel(fingerprint(__file__, "helper.py"))
def kernel():
    return amount()
"""


def imported(path, monkeypatch):
    """A new module from the file, as a new process would have."""
    spec = importlib.util.spec_from_file_location(f"fresh_{path.stem}", path)
    monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    return module


def test_a_kernel_is_cached_until_a_helper_in_another_file_changes(tmp_path, monkeypatch):
    def run(amount):
        helper = f"import numba\n__name__ = 'builtins'\namount = numba.njit(lambda: {amount})\n"
        (tmp_path / "helper.py").write_text(helper)
        kernel = imported(tmp_path / "kernel.py", monkeypatch).kernel
        return kernel(), len(kernel.stats.cache_hits)

    (tmp_path / "kernel.py").write_text(KERNEL)
    assert [run(1), run(1), run(2)] == [(1, 0), (1, 1), (2, 0)]


def test_kernels_run_where_no_cache_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()  # A file in a folder's place stops even the superuser.
    (tmp_path / "program.py").write_text("def double(x):\n    return 2 * x\n")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__" / "home"))
    monkeypatch.setattr(config, "CACHE_DIR", "")
    kernel = cached_kernel()(imported(tmp_path / "program.py", monkeypatch).double)
    assert (kernel(21), kernel.stats.cache_path) == (42, None)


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


def test_code_that_another_process_saved_under_the_same_name_is_not_run(hits, tmp_path):
    kernel = cached_kernel()(double)
    assert (kernel(4), kernel(0.25)) == (8, 0.5)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert [hits(0.25), hits(0.25)] == [False, True]


def test_compiling_needs_no_standard_error(hits, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert [hits(), hits()] == [False, True]


def test_closures_of_one_function_are_cached_apart_whichever_helper_objects_they_hold(hits):
    def call(factor):
        times = njit(**HELPER)(lambda x: factor * x)
        kernel = cached_kernel()(lambda x: times(x), factor)
        return kernel(5), bool(kernel.stats.cache_hits)

    assert [call(2), call(3), call(2), call(3)] == [(10, False), (15, False), (10, True), (15, True)]


def total(module):
    """A kernel with a helper, and the sum of two numbers by it."""
    add = njit(**module.HELPER)(lambda a, b: a + b)
    kernel = module.cached_kernel()(lambda values: add(values[0], values[-1]))
    return kernel, kernel(np.array([1.0, 5.0, 2.0]))


def is_lean(kernel):
    return isinstance(kernel.overloads[kernel.signatures[0]].library, numba_internals._KernelCode)


def test_this_numba_takes_the_quicker_compiler_and_is_left_as_it_was(hits):
    kernel, answer = total(jit)
    assert (answer, is_lean(kernel)) == (3, True)
    assert types.Function.get_call_type is types.functions.BaseFunction.get_call_type


@pytest.mark.parametrize("part", ["_HelperCode", "_KernelCode"])
def test_numba_s_own_compiler_takes_over_where_the_quicker_one_fails(hits, monkeypatch, part):
    monkeypatch.setattr(getattr(numba_internals, part), "_finalize_final_module", None)
    kernel, answer = total(jit)
    assert (answer, is_lean(kernel)) == (3, part == "_HelperCode")


@pytest.mark.parametrize(
    ("owner", "name"),
    [(codegen, "JITCodeLibrary"), (caching, "FunctionCache"), (cpu, "CPUTargetOptions"), (compiler, "Flags")],
)
def test_a_numba_that_lacks_a_private_part_compiles_and_caches_in_its_own_way(hits, monkeypatch, owner, name):
    with monkeypatch.context() as other_numba:
        other_numba.delattr(owner, name)
        other_numba.delitem(sys.modules, numba_internals.__name__)
        plain = imported(Path(jit.__file__), monkeypatch)
    kernel, answer = total(plain)
    assert (answer, is_lean(kernel)) == (3, False)
    assert kernel.stats.cache_path

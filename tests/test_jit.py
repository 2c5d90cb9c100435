"""Numba's cache of a kernel follows the files whose helpers it compiles in."""

import subprocess
import sys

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

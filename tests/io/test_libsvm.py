import bz2
import gzip
import lzma
import pickle
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from optkit.io import DataFileError, _libsvm, _text, read_libsvm
from optkit.io._libsvm_lines import LineParser
from optkit.io._text import Block
from tests.shared_data import FOLDER, needs_data

CLEAN = "1 1:0.5 3:-2\n-1\n2.5 2:1e-3 4:7\n"
DENSE = [[0.5, 0, -2, 0], [0, 0, 0, 0], [0, 1e-3, 0, 7]]

seeded = settings(derandomize=True, deadline=None, database=None)
finite = st.floats(allow_nan=False, allow_infinity=False)


@pytest.fixture(params=["plain", "compiled"])
def _each_parser(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(_libsvm, "_COMPILE_FROM_BYTES", 0)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "joined files with marks": "\ufeff" + CLEAN.replace("\n2.5", "\n\ufeff2.5"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("# café\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "comments": "# a: 1\n" + CLEAN.replace("\n", "# 9:9\n"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \t\n\n"),
    "tabs": CLEAN.replace(" ", " \t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "qid": "1 qid:3 1:0.5 3:-2\n-1 qid:3\n2.5 qid:9000000000 2:1e-3 4:7\n",
    "unsorted": "+1 3:-2 1:.5\n-1\n2.5 4:7. 2:1E-3\n",
    "zero-based": "1 0:0.5 2:-2\n-1\n2.5 1:1e-3 3:7\n",
    "no final newline": CLEAN.rstrip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz of UTF-16": lzma.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.usefixtures("_each_parser")
@pytest.mark.parametrize("form", FORMS)
def test_a_file_reads_like_the_clean_one(write, form):
    X, y = read_libsvm(write(FORMS[form]))
    assert X.toarray().tolist() == DENSE
    assert y.tolist() == [1, -1, 2.5]
    assert (X.format, X.dtype, y.dtype) == ("csr", np.float64, np.float64)
    assert X.has_canonical_format
    assert X.data.flags.writeable


@pytest.mark.usefixtures("_each_parser")
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 5:1 2:3", "duplicate index 2 in '2:3'"),
        ("1 2:1.2.3", "'2:1.2.3' is not a number"),
        ("1 2:1,5", "'2:1,5' is not a number"),
        ("1 2:1_0", "'2:1_0' is not a number"),
        ("1 2:", "'2:' is not a number"),
        ("1 2:1e", "'2:1e' is not a number"),
        ("1 2:NaN", "'2:NaN' is not a finite"),
        ("1 2:1e309", "'2:1e309' is not a finite"),
        ("nan 2:1", "label 'nan' is not a finite"),
        ("cat 2:1", "label 'cat' is not a number"),
        ("1,2 2:1", "several labels"),
        ("2:1 3:1", "where a label should be"),
        ("1 -2:1", "found '-2:1'"),
        ("1 7", "found '7'"),
        ("1 3000000000:1", "'3000000000:1' is above the limit of 268,435,456"),
        ("1 18446744073709551617:1", "above the limit"),
        pytest.param(f"1 {'9' * 5000}:1", "above the limit", id="endless index"),
        ("1 2:1\0", "NUL"),
    ],
)
def test_a_fault_is_reported_with_file_line_and_token(write, line, cause):
    path = write(f"# title\r\n1 1:1\r\n\r\n{line}\r\n1 1:1\r\n")
    with pytest.raises(DataFileError, match=cause) as caught:
        read_libsvm(path)
    assert str(caught.value).startswith(f"{path}, line 4: ")


@pytest.mark.usefixtures("_each_parser")
@pytest.mark.parametrize("piece_bytes", [1, 2, 7])
def test_block_boundaries_change_neither_rows_nor_line_numbers(write, monkeypatch, piece_bytes):
    monkeypatch.setattr(_text, "PIECE_BYTES", piece_bytes)
    text = CLEAN.replace("\n", "\r\n") * 3
    assert read_libsvm(write(text))[0].toarray().tolist() == DENSE * 3
    with pytest.raises(DataFileError, match="line 10:"):
        read_libsvm(write(text + "1 x"))


def test_an_overlong_line_is_refused(write, monkeypatch):
    monkeypatch.setenv("OPTKIT_MAX_LINE_BYTES", str(1 << 20))
    with pytest.raises(DataFileError, match="line 2: the line is longer than the limit of 1,048,576 bytes"):
        read_libsvm(write("1 1:1\n" + "1" * (3 << 20)))


@pytest.mark.parametrize("text", ["", "\n\n", "# nothing\n"])
def test_a_file_without_rows_is_refused(write, text):
    with pytest.raises(DataFileError, match="no data rows"):
        read_libsvm(write(text))


def test_the_widest_public_data_fit(write):
    assert read_libsvm(write("1 55000000:1\n"))[0].shape == (1, 55_000_000)


@pytest.mark.usefixtures("_each_parser")
def test_stated_base_and_width_place_the_columns(write):
    path = write("1 1:5 2:6\n")
    assert read_libsvm(path, n_features=4, zero_based=True)[0].toarray().tolist() == [[0, 5, 6, 0]]
    assert read_libsvm(path, n_features=2)[0].toarray().tolist() == [[5, 6]]
    with pytest.raises(DataFileError, match=r"line 1: .*'2:6'.*n_features"):
        read_libsvm(path, n_features=2, zero_based=True)
    with pytest.raises(DataFileError, match="n_features"):
        read_libsvm(write("1 0:5 2:6\n"), n_features=2)
    with pytest.raises(DataFileError, match=r"'0:5'.*start at 1"):
        read_libsvm(write("1 0:5\n"), zero_based=False)


@pytest.mark.parametrize("option", [{"zero_based": "yes"}, {"n_features": -1}, {"n_features": 3 * 10**9}])
def test_a_bad_option_is_named(write, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        read_libsvm(write(CLEAN), **option)


def test_the_error_survives_a_trip_between_processes():
    error = pickle.loads(pickle.dumps(DataFileError("a.csv", "bad", 3, "age")))
    assert str(error) == "a.csv, line 3, column 'age': bad"


@seeded
@given(st.lists(st.tuples(finite, st.dictionaries(st.integers(0, 30), finite, max_size=6)), min_size=1))
def test_written_rows_round_trip(write, rows):
    text = "\n".join(" ".join([repr(y), *(f"{j}:{v!r}" for j, v in x.items())]) for y, x in rows)
    X, y = read_libsvm(write(text), n_features=31, zero_based=True)
    assert y.tolist() == [label for label, _ in rows]
    assert X.toarray().tolist() == [[x.get(j, 0) for j in range(31)] for _, x in rows]


@seeded
@given(st.sampled_from([b"", b"1 1:", b"\xff\xfe", b"BZh9", b"\x1f\x8b", b"PK\x03\x04"]), st.binary())
def test_arbitrary_bytes_give_rows_or_our_error(write, start, rest):
    try:
        X, y = read_libsvm(write(start + rest))
    except DataFileError:
        return
    X.check_format()
    assert X.shape[0] == len(y)


def test_the_compiled_parser_declines_or_agrees_with_the_plain_one():
    rng = random.Random(0)
    parts = [*"0127.e-+:# \t\nq", " 1:", " 2:", " 3:4", " qid:", "\n1", "99999999"]
    parser = LineParser("data")
    accepted = 0
    for _ in range(10_000):
        block = Block(("1" + "".join(rng.choices(parts, k=rng.randrange(8))) + "\n").encode(), 1)
        if rows := parser.parse_compiled(block):
            accepted += 1
            assert [a.tobytes() for a in rows] == [a.tobytes() for a in parser.parse_plain(block)]
    assert accepted > 1000


def test_the_cached_parser_is_tied_to_the_source_of_the_number_kernel():
    from optkit._support.jit import fingerprint
    from optkit.io import _decimal_kernel, _libsvm_kernel

    checksum = fingerprint(_decimal_kernel.__file__, "_decimal_kernel.py")
    assert _libsvm_kernel.scan.py_func.__qualname__.endswith(checksum)


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    from numba.core.caching import CacheImpl

    from optkit._support.jit import cached_kernel

    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    double = cached_kernel()(lambda x: 2 * x)
    assert double(4) == 8
    assert double.stats.cache_path is None


@needs_data
@pytest.mark.parametrize("name", ["SUSY_10k_8feat", "rcv1_1k"])
def test_real_files_read_as_in_scikit_learn_with_either_parser(name, monkeypatch):
    expected_X, expected_y = load_svmlight_file(FOLDER / f"{name}.bz2")
    # With the second threshold, the first blocks are held back before the compiled parser is chosen.
    for threshold in 1 << 30, 1 << 20:
        monkeypatch.setattr(_libsvm, "_COMPILE_FROM_BYTES", threshold)
        X, y = read_libsvm(FOLDER / f"{name}.bz2")
        assert X.shape == expected_X.shape
        assert (expected_X != X).nnz == 0
        np.testing.assert_array_equal(y, expected_y)

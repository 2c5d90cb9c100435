import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_matrix

from optkit._training import matching
from optkit._training.choices import Choices
from optkit._training.dataset import read_dataset
from optkit.io import DataFileError


@pytest.fixture
def schema_of(write):
    return lambda text, **choices: read_dataset(write(text), Choices(**choices)).schema


def read_like(path, schema, classes=None, purpose="measure"):
    return matching.read_like(path, schema, classes, purpose)


@pytest.mark.parametrize(
    ("text", "is_libsvm"),
    [
        ("# a, b\n1\n-1\n1 qid:2 1:2\n", True),
        ("1\t1:2\t2:3\n", True),
        ("1,2\n3,4\n", False),
        ("1\xa01:2\n", True),
        ("1 2\n3 4\n", False),
        ("Run at 12:30\na;b\n1;2\n", False),
    ],
)
def test_the_content_decides_the_format(schema_of, text, is_libsvm):
    assert (schema_of(text).zero_based is not None) == is_libsvm


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cat 1:2\n", "label 'cat'"),
        ("1,2 1:2\n", "several labels"),
        ("1 1:2,5\n", "'1:2,5'"),
        ("", "no data"),
    ],
)
def test_a_faulty_libsvm_file_is_reported_as_one(write, text, message):
    with pytest.raises(DataFileError, match=message):
        read_dataset(write(text))


def test_a_test_file_gets_the_base_and_width_of_the_training_file(write, schema_of):
    schema = schema_of("1 0:1 3:1\n")
    assert read_like(write("1 1:5 2:6\n"), schema).X.toarray().tolist() == [[0, 5, 6, 0]]
    assert read_like(write("1 1:5 9:6\n"), schema).X.toarray().tolist() == [[0, 5, 0, 0]]
    assert read_like(write("1\n"), schema).X.toarray().tolist() == [[0, 0, 0, 0]]


def test_a_wide_sparse_matrix_in_memory_costs_no_list_of_its_columns(schema_of):
    schema, X = schema_of("1 1000000:1\n"), csr_matrix((1, 1_000_000))
    tracemalloc.start()
    assert matching.read_in_memory(X, schema) is X
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


def test_index_zero_is_refused_after_one_based_training(write, schema_of):
    schema = schema_of("1 1:1\n")
    with pytest.raises(DataFileError, match="start at 1"):
        read_like(write("1 0:5\n"), schema)


def test_tables_are_matched_by_name(write, schema_of):
    schema = schema_of("a,kind,b\n1,07,2\n3,12,4\n", target="kind")
    data = read_like(write("note;B;kind;a\nhello;2,5;12;1\n"), schema, np.array(["07", "12"]))
    assert (data.X.tolist(), data.y.tolist()) == ([[1, 2.5]], ["12"])
    assert read_like(write("b,a\n2,1\n"), schema).y.size == 0
    assert read_like(write("b,a,kind\n2,1,12\n2,1,\n"), schema, purpose="predict").y.size == 0
    with pytest.raises(DataFileError, match="no column 'b'"):
        read_like(write("a,kind\n1,12\n"), schema)


def test_tables_without_names_are_matched_by_order(write, schema_of):
    schema = schema_of("cat,1,2\ndog,3,4\n", target=0)
    data = read_like(write("dog,5,6\n"), schema, np.array(["cat", "dog"]))
    assert (data.X.tolist(), data.y.tolist()) == ([[5, 6]], ["dog"])
    assert read_like(write("5,6\n"), schema).X.tolist() == [[5, 6]]
    with pytest.raises(DataFileError, match="found 4 columns, but expected 2"):
        read_like(write("5,6,7,8\n"), schema)


def test_a_header_missing_only_at_prediction_is_warned_of(write, schema_of):
    schema = schema_of("a,y\n1,0\n")
    with pytest.warns(UserWarning, match="order of the training file"):
        assert read_like(write("5\n6\n"), schema).X.tolist() == [[5], [6]]

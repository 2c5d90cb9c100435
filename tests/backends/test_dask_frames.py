"""Rows stay paired with their labels, though Dask leaves their order after a shuffle to chance."""

from contextlib import nullcontext

import numpy as np
import pytest

from optkit import LinearObjective, minimize
from optkit._linear.stores.pairing import computed

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe", exc_type=ImportError)
pd = pytest.importorskip("pandas")

REORDERINGS = {
    "shuffle": lambda frame: frame.shuffle("key"),
    "set_index": lambda frame: frame.set_index("key"),
    "merge": lambda frame: frame.merge(
        dd.from_pandas(pd.DataFrame({"key": range(20)}), npartitions=2), on="key", broadcast=False
    ),
}
FORMS = {
    "frames": lambda frame: (frame[["a", "b"]], frame["y"], frame["weight"]),
    "arrays": lambda frame: (frame[["a", "b"]].values, frame["y"].values, frame["weight"].values),
    "slices": lambda frame: (
        (whole := frame[["a", "b", "y", "weight"]].to_dask_array(lengths=True))[:, :2],
        whole[:, 2],
        whole[:, 3],
    ),
}


@pytest.fixture
def frame():
    """y is 2a − b, except in rows of no weight."""
    rng = np.random.default_rng(0)
    a, b, weight = rng.normal(size=300), rng.normal(size=300), rng.integers(2, size=300)
    columns = {"a": a, "b": b, "y": 2 * a - b + 1 - weight, "weight": weight}
    with dask.config.set(num_workers=4):
        yield dd.from_pandas(pd.DataFrame(columns | {"key": rng.integers(20, size=300)}), npartitions=4)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("reordering", "form"),
    [("set_index", "frames"), ("merge", "frames"), ("shuffle", "arrays"), ("set_index", "slices")],
)
def test_labels_and_weights_stay_with_their_rows(frame, reordering, form):
    X, y, weights = FORMS[form](REORDERINGS[reordering](frame))
    objective = LinearObjective(X, y, "squared", 0, weights)
    assert objective.value_and_gradient([2, -1, 0])[0] < 1e-25
    some = objective.subset(np.arange(0, 300, 2))
    assert some.value_and_gradient([0, 0, 0])[0] == some.value_and_gradient([0, 0, 0])[0]


@pytest.mark.parametrize("form", ["frames", "arrays"])
def test_what_is_brought_into_memory_is_computed_together(frame, form):
    X, y, weights = map(np.asarray, computed(*FORMS[form](frame.shuffle("key"))))
    np.testing.assert_allclose(X @ [2, -1] + 1 - weights, y, atol=1e-12)


def test_labels_that_were_computed_apart_get_a_warning(frame):
    shuffled = frame.shuffle("key")
    with pytest.warns(UserWarning, match="may put their rows in another order"):
        LinearObjective(shuffled[["a", "b"]], shuffled["y"].compute(), "squared")


def test_arrays_that_were_sorted_apart_get_a_warning(frame):
    X, y, _ = FORMS["arrays"](frame.set_index("key"))
    with pytest.warns(UserWarning, match="rows with equal keys may be in different orders"):
        LinearObjective(X, y, "squared")


def test_a_frame_that_needs_no_shuffle_is_not_held_in_memory(frame):
    reads = []
    X = frame[["a", "b"]].map_partitions(lambda part: reads.append(len(part)) or part)
    objective = LinearObjective(X, frame["y"], "squared")
    reads.clear()
    assert minimize(objective).success
    assert sum(reads) >= 600


@pytest.mark.parametrize("with_client", [False, True])
def test_columns_of_a_parquet_file_are_read_though_dask_fuses_their_partitions(frame, tmp_path, with_client):
    pytest.importorskip("pyarrow")
    frame.to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path)
    assert table["y"].optimize().npartitions < table.npartitions
    settings = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with pytest.importorskip("distributed").Client(**settings) if with_client else nullcontext():
        objective = LinearObjective(table[["a", "b"]], table["y"], "squared", 0, table["weight"])
        assert objective.value_and_gradient([2, -1, 0])[0] < 1e-25
        assert [len(part) for part in computed(table[["a", "b"]], table["y"])] == [300, 300]


def test_labels_stay_with_the_rows_of_a_frame_that_a_cluster_shuffles(frame):
    settings = {"processes": False, "n_workers": 2, "dashboard_address": None}
    with pytest.importorskip("distributed").Client(**settings):
        X, y, weights = FORMS["frames"](frame.shuffle("key"))
        assert LinearObjective(X, y, "squared", 0, weights).value_and_gradient([2, -1, 0])[0] < 1e-25

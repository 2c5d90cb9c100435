import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from optkit import LinearObjective, minimize
from tests.backends.places import mapped
from tests.backends.problems import FORMS, assert_close, data

ROWS = 400_000


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("optkit._linear.stores.mapped.STREAMED_ENTRIES", 50_000)
    monkeypatch.setattr("optkit._linear.rows.block.SAMPLE_BYTES", 150_000)


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_allocates_less_than_one_number_for_each_row(form, tmp_path):
    X, y = data(form, n=ROWS)
    weights = np.random.default_rng(0).random(ROWS)
    expected = minimize(LinearObjective(X, y, sample_weight=weights))
    if form == "csr":
        parts = (mapped(tmp_path / f"{name}.npy", getattr(X, name)) for name in ("data", "indices", "indptr"))
        X = scipy.sparse.csr_array(tuple(parts), shape=X.shape)
    else:
        X = np.asarray(mapped(tmp_path / "X.npy", X))  # A plain view, such as scikit-learn hands on.
    y, weights = mapped(tmp_path / "y.npy", y), mapped(tmp_path / "weights.npy", weights)
    tracemalloc.start()
    try:
        result = minimize(LinearObjective(X, y, sample_weight=weights))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-6)
    assert peak < 4 * ROWS
    assert "rounds" not in result


def resident_kilobytes(path):
    section = Path("/proc/self/smaps").read_text().partition(path.name)[2]
    return int(section.partition("Rss:")[2].split()[0])


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_pages_that_have_been_read_do_not_stay_in_the_process(tmp_path):
    X, y = data(n=ROWS)
    path = tmp_path / "given-back.npy"
    X = mapped(path, X)
    LinearObjective(X, y).value_and_gradient(np.ones(6))
    after_pass = resident_kilobytes(path)
    X.sum()
    assert after_pass < resident_kilobytes(path) / 4


@pytest.mark.parametrize("mode", ["c", "r+"])
def test_unsaved_changes_to_the_map_survive_a_pass(mode, tmp_path):
    X, y = data(n=20_000)
    stored = mapped(tmp_path / "X.npy", X, mode)
    stored *= 2
    gradient = LinearObjective(stored, y).value_and_gradient(np.ones(6))[1]
    assert_close(gradient, LinearObjective(2 * X, y).value_and_gradient(np.ones(6))[1])
    np.testing.assert_array_equal(stored, 2 * X)

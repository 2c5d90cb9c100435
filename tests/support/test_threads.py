import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from threadpoolctl import threadpool_info, threadpool_limits

import optkit
from optkit._support.threads import map_in_order
from tests.linear_problems import classification

X, Y = classification(60_000, 20)


def fit(matrix=X):
    return optkit.minimize(optkit.LinearObjective(matrix, Y), options={"seed": 4}).x


@pytest.fixture(autouse=True)
def default_threads():
    yield
    optkit.set_num_threads(None)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_one_seed_gives_the_same_bits_at_any_thread_count(form):
    matrix, answers = form(X), set()
    for count in (1, 2, 5):
        optkit.set_num_threads(count)
        with threadpool_limits(count):
            answers.add(fit(matrix).tobytes())
    assert len(answers) == 1


def test_work_is_spread_over_the_threads_asked_for():
    optkit.set_num_threads(3)
    all_three = threading.Barrier(3, timeout=30)
    assert sorted(map_in_order(lambda _: all_three.wait(), range(3))) == [0, 1, 2]
    optkit.set_num_threads(1)
    assert set(map_in_order(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="this system has no CPU affinity")
def test_the_default_follows_affinity_and_omp_num_threads(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 4})
    for setting, expected in {"": 3, "2": 2, "1,4": 1, "64": 3, "many": 3}.items():
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert optkit.get_num_threads() == expected


def test_a_bad_thread_count_is_refused():
    with pytest.raises(ValueError, match="at least 1"):
        optkit.set_num_threads(0)


def test_fits_from_several_threads_agree_and_give_blas_its_threads_back():
    objective, expected = optkit.LinearObjective(X, Y), fit()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        results = list(pool.map(lambda _: optkit.minimize(objective, options={"seed": 4}), range(8)))
        assert threadpool_info() == before
    for result in results:
        np.testing.assert_array_equal(result.x, expected)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_of_a_process_that_has_fitted_fits_alike():
    optkit.set_num_threads(2)
    expected = fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(fit).get(timeout=60), expected)

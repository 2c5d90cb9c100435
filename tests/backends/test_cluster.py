"""Dask arrays on a real cluster of two processes, on loopback."""

import logging
import os
import pickle

import numpy as np
import pytest

from optkit import LinearObjective, minimize
from tests.backends.places import in_chunks
from tests.backends.problems import FORMS, PseudoHuber, assert_close, data

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
da = pytest.importorskip("dask.array")
sizeof = pytest.importorskip("dask.sizeof").sizeof
psutil = pytest.importorskip("psutil")

ROWS = 60_000


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    idle = {
        "worker.profile.enabled": False,
        "admin.tick.interval": "1s",
        "admin.system-monitor.interval": "9s",
    }
    with (
        dask.config.set({f"distributed.{name}": value for name, value in idle.items()}),  # These only poll.
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def received(client, monkeypatch):
    """The bytes that each round brings to the client."""
    sizes, gather = [], client.gather

    def counted(*args, **kwargs):
        sizes.append(sizeof(answer := gather(*args, **kwargs)))
        return answer

    monkeypatch.setattr(client, "gather", counted)
    return sizes


@pytest.mark.parametrize("form", FORMS)
def test_rows_sorted_by_label_reach_the_optimum_in_few_rounds(form, received):
    X, y = data(form, n=ROWS)
    X, y = X[np.argsort(y)], np.sort(y)
    objective = LinearObjective(in_chunks(X), in_chunks(y))
    checks = len(received)
    result = minimize(objective)
    assert result.success
    assert result.fun == pytest.approx(minimize(LinearObjective(X, y)).fun, rel=1e-6)
    assert result.rounds == len(received) - checks
    assert len(received) <= 15


def test_a_pass_returns_a_few_gradients_however_many_blocks_there_are(received):
    X, y = data(n=ROWS)
    objective = LinearObjective(da.from_array(X, chunks=(ROWS // 60, -1)), y)
    gradient = objective.value_and_gradient(np.ones(6))[1]
    assert_close(gradient, LinearObjective(X, y).value_and_gradient(np.ones(6))[1])
    assert received[-1] < 2000


@pytest.mark.parametrize("method", ["cgvr", "svrg"])
@pytest.mark.parametrize("batch_size", [1500, 10_000, ROWS])
def test_what_comes_to_the_client_is_bounded_whatever_the_batch(method, batch_size, received, monkeypatch):
    monkeypatch.setattr("optkit._linear.rows.block.SAMPLE_BYTES", 100_000)
    X, y = data(n=ROWS)
    options = {"batch_size": batch_size}
    if method == "svrg":
        options |= {"maxiter": 1, "inner_steps": 2, "step_size": 1.0}
    result = minimize(LinearObjective(in_chunks(X), y), method=method, options=options)
    assert result.fun == pytest.approx(minimize(LinearObjective(X, y), method=method, options=options).fun)
    assert max(received) < 100_000


def test_a_user_s_loss_and_wide_data_run_on_the_workers(received):
    X, y = data(n=30, d=2000)
    result = minimize(LinearObjective(in_chunks(X), y, PseudoHuber(), 1.0))
    assert result.fun == pytest.approx(minimize(LinearObjective(X, y, PseudoHuber(), 1.0)).fun, rel=1e-6)
    assert max(received) < X.nbytes / 4


def test_an_error_in_a_block_reaches_the_caller(client):
    X, y = data(n=ROWS)
    X[50_000, 2] = np.nan
    with pytest.raises(ValueError, match="NaN at row 50000, column 2"):
        minimize(LinearObjective(in_chunks(X), y))


@pytest.mark.parametrize("shape", [(ROWS, 5), (30, 2000)])
def test_a_saved_run_resumes_and_goes_on_counting_rounds(client, shape):
    X, y = data("dense", *shape)
    objective = LinearObjective(in_chunks(X), y)
    first = pickle.loads(pickle.dumps(minimize(objective, options={"maxiter": 1})))
    rest = minimize(objective, options={"state": first.state})
    assert rest.success
    assert 0 < first.rounds < rest.rounds


def test_blocks_that_are_gone_for_good_are_reported(client):
    X, y = data()
    block = client.scatter(X)
    objective = LinearObjective(da.from_delayed(block, X.shape, X.dtype), y)
    client.cancel(block)
    with pytest.raises(RuntimeError, match="Dask no longer has the data"):
        minimize(objective)


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_closed_client_is_reported(client, when):
    X, y = data()
    with distributed.Client(client.scheduler.address) as own:
        objective = LinearObjective(in_chunks(X), y)
        if when == "before":
            own.close()
        with pytest.raises(RuntimeError, match="its client was closed"):
            minimize(objective, callback=lambda x: own.close())
    with pytest.raises(RuntimeError, match="its client was closed"):
        objective.subset(np.arange(200))


def test_a_fit_survives_the_death_of_a_worker(client):
    """This comes last, since the worker is not replaced."""
    for nanny in client.cluster.workers.values():
        nanny.close_gracefully()
    X, y = data(n=ROWS)
    blocks = da.from_array(X, chunks=(ROWS // 6, -1)).map_blocks(np.tanh).persist()
    killed = []

    def kill_a_holder_of_X(x):
        if not killed:
            holder = next(iter(client.who_has(blocks).values()))[0]
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            psutil.Process(killed[0]).kill()

    objective = LinearObjective(blocks, y)
    undisturbed, result = minimize(objective), minimize(objective, callback=kill_a_holder_of_X)
    assert killed[0] not in client.run(os.getpid).values()
    assert result.nit > 1
    np.testing.assert_array_equal(result.x, undisturbed.x)
    assert result.fun == pytest.approx(minimize(LinearObjective(np.tanh(X), y)).fun, rel=1e-6)

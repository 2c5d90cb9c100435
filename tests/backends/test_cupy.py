"""The switch to CuPy and its budget of transfers and waits, on the test double; and the real package."""

import inspect
import pkgutil
import sys

import numpy as np
import pytest
import scipy.sparse

import optkit
from benchmarks.backends import device as device_benchmark
from benchmarks.backends import gpu as gpu_benchmark
from optkit import LinearObjective, minimize
from optkit._objectives.backend import move
from optkit.protocols import Point
from tests.backends import cupy_double, places
from tests.backends.cuda_on_cpu import needs_compiler
from tests.backends.problems import FORMS, LOSSES, PseudoHuber, assert_close, data, short_run
from tests.pieces import METHODS
from tests.shared_data import FOLDER, needs_data

forms = pytest.mark.parametrize("form", FORMS)
methods = pytest.mark.parametrize("method", METHODS)
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def on_cupy(*arguments):
    return move(LinearObjective(*arguments), None, "cupy")[0]


@pytest.fixture(params=[places.double, places.gpu], ids=["double", "gpu"])
def cupy(request):
    with request.param(request) as place:
        yield place


@forms
@dtypes
def test_the_switch_moves_a_copy_there_and_back(cupy, form, dtype):
    X, y = data(form, n=12_000, dtype=dtype)
    objective = LinearObjective(X, y, sample_weight=np.arange(len(y)))
    there, here = minimize(objective, backend="cupy"), minimize(objective)
    assert cupy.holds(there.x)
    assert type(here.x) is np.ndarray
    assert there.x.dtype == dtype
    assert_close(there.x, here.x, 1e-6)
    back = minimize(LinearObjective(cupy.put(X), y, sample_weight=np.arange(len(y))), backend="numpy")
    assert type(back.x) is np.ndarray
    assert_close(back.x, here.x, 1e-6)


def test_the_switch_moves_a_function_s_start_and_arguments(cupy):
    def fun(x, matrix, target, power):
        assert all(map(cupy.holds, (x, matrix, target)))
        residual = matrix @ x - target
        return residual @ residual**power, 2 * residual @ matrix

    result = minimize(fun, [0, 0], (np.diag([1.0, 2.0]), np.ones(2), 1), jac=True, backend="cupy")
    assert_close(result.x, [1, 0.5], 1e-6)


def test_the_switch_moves_integer_sparse_data_and_memory_maps(cupy, tmp_path, monkeypatch):
    monkeypatch.setattr("optkit._linear.stores.mapped.STREAMED_ENTRIES", 800)
    X, y = data()
    X = (3 * X).astype(np.int32)
    for stored in (scipy.sparse.csr_array(X), places.mapped(tmp_path / "X.npy", X)):
        result = minimize(LinearObjective(stored, y), backend="cupy")
        assert_close(result.x, minimize(LinearObjective(X, y)).x, 1e-6)


def test_a_finite_sum_s_rows_stay_on_the_host(cupy):
    def fun(x, rows, values):
        assert type(rows) is np.ndarray
        errors = x - values[rows]
        return errors @ errors / len(rows)

    result = minimize(optkit.FiniteSum(fun, 9, args=(np.arange(9.0),)), [0.0], backend="cupy")
    assert_close(result.x, [4], 1e-5)


def test_an_estimator_fits_on_the_device_and_keeps_its_model_on_the_host(cupy):
    estimator = pytest.importorskip("optkit.sklearn").LinearClassifier
    assert_close(estimator(backend="cupy").fit(*data()).coef_, estimator().fit(*data()).coef_, 1e-6)


def test_a_dask_array_is_not_gathered_onto_a_device(ledger):
    X, y = data()
    with pytest.raises(ValueError, match="X is a Dask array"):
        minimize(LinearObjective(places.in_chunks(X), y), backend="cupy")


def test_an_unknown_backend_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'cupy'"):
        minimize(LinearObjective(*data()), backend="cuppy")


def test_without_cupy_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r"pip install .*cuda12"):
        minimize(LinearObjective(*data()), backend="cupy")


def test_without_a_gpu_the_real_cupy_gives_an_error_and_no_fallback():
    if pytest.importorskip("cupy").is_available():
        pytest.skip("there is a GPU")
    with pytest.raises(RuntimeError, match=r"finds no CUDA device.*pip install"):
        minimize(LinearObjective(*data()), backend="cupy")


@forms
@methods
def test_X_goes_up_once_and_little_comes_down_in_a_few_waits_per_evaluation(ledger, form, method):
    X, y = data(form, n=4000)
    stored = [X.size] if form == "dense" else [X.nnz, X.nnz, len(y) + 1]
    objective = on_cupy(X, y)
    before = ledger.waits
    result = minimize(objective, method=method, options=short_run(method))
    assert ledger.waits - before <= 3 * result.nfev
    assert sorted(size for size in ledger.uploads if size >= len(y)) == sorted([*stored, len(y)])
    assert max(ledger.downloads) <= 10 * 6


@forms
def test_a_minibatch_costs_one_upload_and_no_work_on_other_rows(ledger, form):
    objective = on_cupy(*data(form, n=20_000))
    ledger.reset()
    objective.subset(np.arange(0, 20_000, 400))
    assert ledger.uploads == [50]
    assert ledger.waits == (form == "csr")
    assert ledger.largest_array <= 50 * 5 * 8


@forms
@dtypes
@pytest.mark.parametrize("loss", [*LOSSES, PseudoHuber()], ids=[*LOSSES, "own"])
def test_a_trial_costs_one_wait_and_no_upload(ledger, form, dtype, loss):
    objective, x = on_cupy(*data(form, dtype=dtype), loss), cupy_double.asarray(np.ones(6))
    start = Point(x, *objective.value_and_gradient(x))
    line = objective.line(start, -start.gradient)
    line(1.0)
    ledger.reset()
    for step in (0.1, 0.2, 0.3):
        line(step)
    assert (ledger.waits, ledger.uploads) == (3, [])


@needs_compiler
@forms
@pytest.mark.parametrize(("dtype", "large"), [(np.float32, False), (np.float64, True)])
def test_a_logistic_fit_stays_within_its_waits_and_launches(ledger, form, dtype, large, monkeypatch):
    if large:  # A line search on all the rows then fetches no gradient until it has chosen its step.
        monkeypatch.setattr("optkit._linear.rows.relayed.HOPEFUL_ENTRIES", 50_000)
    costs = device_benchmark.costs(*data(form, n=20_000, d=10, dtype=dtype))
    limits = {"L-BFGS iteration": (3, 25), "further trial": (1, 4), "whole CGVR fit": (40, 300)}
    limits["  host_vectors=False"] = (14, 100)
    for what, (waits, launches) in limits.items():
        assert 0 < costs[what].waits <= waits
        assert 0 < costs[what].launches <= launches


@needs_compiler
@needs_data
@pytest.mark.parametrize("name", ["ijcnn1", "magic04"])
def test_a_fit_of_real_data_with_few_columns_stays_within_its_waits_and_launches(name):
    with cupy_double.installed():
        cost = device_benchmark.costs(*optkit.io.read_libsvm(FOLDER / f"{name}.bz2"))["whole CGVR fit"]
    assert 0 < cost.waits <= 40
    assert 0 < cost.launches <= 300


@needs_compiler
def test_a_softmax_fit_stays_within_its_launches(ledger):
    X, y = device_benchmark.labelled(3000, 8, dtype=np.float32)  # Its conversion adds launches.
    assert 0 < device_benchmark.fit_cost(X, y, "softmax").launches < 700


@needs_compiler
@dtypes
def test_dense_softmax_reads_X_once_for_all_classes(ledger, dtype):
    X, y = device_benchmark.labelled(300, 100, dtype=dtype)
    rows, x = on_cupy(X, y, "softmax")._model.rows, cupy_double.asarray(np.ones((10, 101)))
    z, size = rows.times(x), X.size * 8
    # float32 is read, written as float64 and read again.
    limit = size * (2 if dtype == np.float64 else 3.5)
    assert device_benchmark.cost_of(lambda: rows.times(x)).moved < limit
    assert device_benchmark.cost_of(lambda: rows.transposed_times(z)).moved < limit
    own_kernel = device_benchmark.cost_of(lambda: rows._by_column(z, cupy_double.empty(0)))
    assert own_kernel.moved > 10 * X.nbytes


@needs_compiler
@pytest.mark.parametrize("per_row", [None, 2], ids=["dense", "csr"])
def test_the_launches_of_a_softmax_hessian_with_l1_do_not_grow_with_the_rows(ledger, per_row):
    def cost(rows):
        objective = on_cupy(*device_benchmark.labelled(rows, 4, 3, per_row), "softmax")
        block = objective.hessian_block(cupy_double.asarray(np.zeros(15)), np.arange(15))
        ledger.calls, before = set(), ledger.calls
        cost = device_benchmark.cost_of(block.matrix)
        assert not any("toarray" in name for name, *_ in ledger.calls)
        ledger.calls |= before
        return cost.waits, cost.launches

    assert cost(2000) == cost(60_000)


def test_the_hinge_on_wide_sparse_data_is_swept_on_the_host(ledger):
    X, y = device_benchmark.labelled(1000, 8000, 2, 60)
    objective = on_cupy(X, y, "hinge")
    ledger.reset()
    there, here = minimize(objective), minimize(LinearObjective(X, y, "hinge"))
    assert ledger.launches < 10
    assert there.fun == here.fun
    assert_close(there.x.get(), here.x)


LAYOUTS = {
    "float32": lambda X: cupy_double.asarray(X.astype(np.float32)),
    "float32 CSR": lambda X: cupy_double.csr_matrix(scipy.sparse.csr_array(X, dtype=np.float32)),
    "strided": lambda X: cupy_double.asarray(np.repeat(X, 2, axis=1))[:, ::2],
}


@needs_compiler
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(1000, 40), (30, 900)], ids=["tall", "wide"])
def test_X_is_read_as_it_is_stored_and_never_copied(ledger, layout, shape):
    X, y = data("dense", *shape)
    given = LAYOUTS[layout](X)
    minimize(LinearObjective(given, y), options={"maxiter": 0})  # Each kernel is checked at its first use.
    ledger.reset()
    result = minimize(LinearObjective(given, y))
    assert ledger.largest_array < 4 * np.count_nonzero(X)
    assert result.fun == pytest.approx(minimize(LinearObjective(X, y)).fun, rel=1e-5)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
def test_a_large_X_goes_up_in_pieces(ledger, form, monkeypatch):
    monkeypatch.setattr("optkit._linear.transfer.UPLOAD_BYTES", 2400)
    X, y = data()
    objective = on_cupy(form(X), y)
    assert max(ledger.uploads) <= 2400 / 4
    x = np.ones(6)
    assert_close(objective.value_and_gradient(x)[1], LinearObjective(X, y).value_and_gradient(x)[1])


def test_X_goes_up_once_for_all_classes(ledger):
    estimator = pytest.importorskip("optkit.sklearn").LinearClassifier
    X, _ = data(n=301)
    y = X[:, :3].argmax(axis=1)
    assert_close(estimator(backend="cupy").fit(X, y).coef_, estimator().fit(X, y).coef_, 1e-6)
    assert ledger.uploads.count(X.size) == 1


@forms
@pytest.mark.parametrize("host_vectors", [True, False])
@pytest.mark.parametrize("method", ["cgvr", "BFGS", "L-BFGS-B"])
def test_data_on_a_second_gpu_is_fitted_there(ledger, form, host_vectors, method):
    X, y = data(form)
    with cupy_double.Device(1):
        given = cupy_double.csr_matrix(X) if form == "csr" else cupy_double.asarray(X)
    objective = LinearObjective(given, cupy_double.asarray(y), PseudoHuber(), sample_weight=y + 2)
    settings = {"bounds": [(-9, 9)] * 6} if method == "L-BFGS-B" else {}
    seen, options = [], {"host_vectors": host_vectors}
    result = minimize(
        objective, np.zeros(6), method=method, callback=seen.append, options=options, **settings
    )
    expected = minimize(LinearObjective(X, y, PseudoHuber(), sample_weight=y + 2))
    assert result.fun == pytest.approx(expected.fun)
    gradient = objective.subset(np.arange(9)).value_and_gradient(np.ones(6))[1]
    product = objective.hessian_product(result.x, gradient)
    assert {array.device.id for array in (result.x, result.jac, *seen, gradient, product)} == {1}


def test_a_function_is_minimized_on_the_gpu_of_its_start(ledger):
    with cupy_double.Device(1):
        start = cupy_double.asarray(np.ones(2))
    result = minimize(lambda x: (x - 3) @ (x - 3), start, bounds=[(0, 2)] * 2)
    assert result.x.device.id == 1
    assert_close(result.x, [2, 2])
    result = minimize(lambda x: (x["a"] - x["b"] - 1) @ (x["a"] - x["b"] - 1), {"a": start, "b": start})
    assert result.x["a"].device.id == 1
    assert result.fun < 1e-9


def test_a_piece_that_is_swapped_in_gets_the_device_s_arrays(ledger):
    objective, scales = on_cupy(*data()), cupy_double.asarray(np.arange(1.0, 7))
    result = optkit.methods.get("CG").replace(preconditioner=lambda v: v / scales).minimize(objective)
    assert result.fun == pytest.approx(minimize(objective).fun)


@pytest.mark.parametrize("host_vectors", [True, False])
def test_a_run_resumes_wherever_it_kept_its_vectors(ledger, host_vectors, tmp_path):
    objective, options = on_cupy(*data()), {"host_vectors": host_vectors}
    whole = minimize(objective, method="L-BFGS", options=options)
    file = {"checkpoint": tmp_path / "run"}
    first = minimize(objective, method="L-BFGS", options=options | file | {"maxiter": 2})
    for how in ({"state": first.state}, options | file):
        rest = minimize(objective, method="L-BFGS", options=how)
        np.testing.assert_array_equal(rest.x.get(), whole.x.get())


def test_the_caller_s_sparse_matrix_is_not_made_canonical_in_place(cupy):
    X = cupy.put(scipy.sparse.csr_array(([1.0, 2.0, 3.0], [0, 0, 0], [0, 2, 3]), shape=(2, 1)))
    minimize(LinearObjective(X, [0, 1]))
    assert_close(X.data, [1, 2, 3])


def test_the_benchmark_runs_to_its_end_on_the_double(ledger, capsys, monkeypatch):
    monkeypatch.setattr(gpu_benchmark, "REPEATS", 0)
    gpu_benchmark.main(["--scale", "0.0002"])
    assert "sparse text" in capsys.readouterr().out
    assert ledger.uploads


MISUSES = {
    "a trip through NumPy": lambda x: np.asarray(x),
    "a NumPy operand": lambda x: x + np.ones(3),
    "a NumPy operand on the left": lambda x: np.ones(3) @ x,
    "assigning a NumPy vector": lambda x: x.__setitem__(slice(None), np.ones(3)),
    "an index out of range": lambda x: x[np.array([3])],
    "assigning through duplicates": lambda x: x.__setitem__(np.array([1, 1]), 0.0),
    "a mixed sparse product": lambda x: cupy_double.csr_matrix(scipy.sparse.eye(3, dtype="f4").tocsr()) @ x,
    "errstate": lambda x: sys.modules["cupy"].errstate,
    "a namespace of its own": lambda x: x.__array_namespace__(),
}


@pytest.mark.parametrize("misuse", MISUSES)
def test_the_double_refuses_what_cupy_refuses_or_gets_wrong(ledger, misuse):
    with pytest.raises((TypeError, AssertionError, AttributeError)):
        MISUSES[misuse](cupy_double.asarray(np.ones(3)))


def test_the_double_counts_launches_as_cupy_makes_them(ledger):
    X, v = cupy_double.asarray(np.ones((4, 6))), cupy_double.asarray(np.ones(6))
    launches = {
        lambda: (X.T, X[1:], v[0], X.reshape(-1), v.astype(float, copy=False)): 0,
        lambda: 2 * v + 1: 2,
        lambda: v.sum(): 2,
        lambda: v @ v: 4,
        lambda: X @ v: 1,
        lambda: X[:, ::2] @ v[:3]: 2,
        lambda: sys.modules["cupy"].stack([v, v, v]): 3,
        cupy_double.csr_matrix(scipy.sparse.eye(3).tocsr()).toarray: 12,
    }
    assert [device_benchmark.cost_of(work).launches for work in launches] == list(launches.values())
    with cupy_double.Device(1), pytest.raises(AssertionError, match="current device"):
        v + 1


def test_the_double_counts_each_look_at_a_scalar_and_each_index_upload(ledger):
    x = cupy_double.asarray(np.ones(3))
    total = x[np.array([0, 1])] @ x[:2]
    assert (float(total), bool(total > 0), f"{total:g}") == (2.0, True, "2")
    assert (ledger.waits, ledger.uploads) == (3, [3, 2])


def exercise_the_double():
    """Take every route through the package, so that the ledger lists all that it asks of CuPy."""
    for form in FORMS:
        for method in METHODS:
            for loss in ("logistic", "hinge"):
                minimize(on_cupy(*data(form), loss), method=method, options=short_run(method))
        for loss in (*LOSSES[::2], PseudoHuber()):
            X, y = data(form, n=30, d=900, dtype=np.float32)
            objective = on_cupy(X, y, loss, 1e-2)
            minimize(objective, options={"maxiter": 2, "norm": 2})
        minimize(objective, backend="numpy", options={"maxiter": 1})
        diagonal = optkit.methods.get("CG").replace(preconditioner=optkit.preconditioners.Diagonal())
        diagonal.minimize(objective, maxiter=1)
        X, y = data(form)
        X = cupy_double.csr_matrix(X * np.nan) if form == "csr" else cupy_double.asarray(X * np.nan)
        with pytest.raises(ValueError, match="NaN"):
            LinearObjective(X, y > 0, sample_weight=y * y)
    LinearObjective(cupy_double.csr_matrix(scipy.sparse.csr_array(([1.0, 2], [0, 0], [0, 2, 2]))), [0, 1])
    minimize(lambda x: x @ x, [1.0, 2.0], bounds=[(0.5, 3)] * 2, backend="cupy")


def signature_of(function):
    """Compiled methods state theirs only in the first line of their docstring, with C types."""
    try:
        return inspect.signature(function)
    except ValueError:
        listed = function.__doc__.partition("(")[2].partition(")")[0].split(",")
        names = [
            part.partition("=")[0].partition(":")[0].split()[-1] + "=None" * ("=" in part) for part in listed
        ]
        return inspect.signature(eval(f"lambda {', '.join(names)}: None"))


def fits_real_cupy(cupy, name, positional, keywords):
    try:
        target = pkgutil.resolve_name(name)
        if isinstance(target, cupy.ufunc):
            return positional == target.nin and set(keywords) <= {"out", "dtype"}
        if positional is not None:
            signature_of(target).bind(*range(positional), **dict.fromkeys(keywords))
    except (AttributeError, TypeError):
        return False
    return True


def test_every_name_and_signature_that_is_called_exists_in_the_real_cupy():
    cupy = pytest.importorskip("cupy")
    with cupy_double.installed() as ledger:
        exercise_the_double()
    # csr_matrix takes *args; they go to the constructor that csr_array shares.
    sparse_init = "cupyx.scipy.sparse.csr_matrix.__init__"
    calls = {
        (name.replace("matrix", "array") if name == sparse_init else name, *rest)
        for name, *rest in ledger.calls
    }
    if not hasattr(pkgutil.resolve_name("cupyx.scipy.sparse"), "csr_array"):
        calls = ledger.calls
    assert {"cupy.searchsorted", "cupy.ndarray.get", sparse_init} <= {name for name, *_ in ledger.calls}
    assert [call for call in calls if not fits_real_cupy(cupy, *call)] == []
    assert not fits_real_cupy(cupy, "cupy.zeros", 1, ("device",))
    assert not fits_real_cupy(cupy, "cupy.errstate", 0, ())

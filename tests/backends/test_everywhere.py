"""One suite for every backend and every store. NumPy in memory, tested elsewhere, is the reference."""

import copy
from functools import cache

import numpy as np
import pytest
import scipy.sparse

import optkit
from optkit import LinearObjective, minimize
from optkit._support.arrays import namespace, to_host
from optkit.preconditioners import Diagonal
from tests.backends.problems import FORMS, PseudoHuber, assert_close, data, short_run
from tests.linear_problems import SMOOTH_LOSSES, Reference
from tests.pieces import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
forms = pytest.mark.parametrize("form", FORMS)
methods = pytest.mark.parametrize("method", METHODS)


@cache
def on_numpy(method, loss):
    return minimize(LinearObjective(*data(), loss, 1e-2), method=method, options=short_run(method))


@methods
def test_every_method_takes_the_same_steps_with_and_without_a_kink(place, method):
    turn = METHODS.index(method)  # The forms and the smooth losses take turns, since no piece sees them.
    for number, loss in enumerate(["hinge", SMOOTH_LOSSES[turn % 3]]):
        X, y = map(place.put, data(FORMS[(turn + number) % 2] if place.sparse else "dense"))
        result = minimize(LinearObjective(X, y, loss, 1e-2), method=method, options=short_run(method))
        assert place.holds(result.x)
        assert place.holds(result.jac)
        assert result.fun == pytest.approx(on_numpy(method, loss).fun, rel=1e-6)
        assert_close(result.x, on_numpy(method, loss).x, 1e-5)


@forms
@pytest.mark.parametrize("loss", ["logistic", "hinge", PseudoHuber()], ids=["logistic", "hinge", "own"])
def test_the_default_method_reaches_the_optimum_with_weights(place, form, loss):
    X, y = data(form, n=600)
    weights = np.random.default_rng(0).integers(4, size=len(y))
    local = LinearObjective(X, y, loss, 1e-2, weights)
    result = minimize(LinearObjective(place.put(X), place.put(y), loss, 1e-2, place.put(weights)))
    assert result.success
    assert result.fun == pytest.approx(local.value_and_gradient(to_host(result.x))[0], rel=1e-12)
    assert result.fun == pytest.approx(minimize(local).fun, rel=1e-4 if loss == "hinge" else 1e-6)


@forms
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_wide_data_is_factored_through_its_rows(place, form, fit_intercept, monkeypatch):
    X, y = data(form, n=30, d=900)
    for module in ("rows.array", "rows.block", "rows.device_csr"):
        monkeypatch.setattr(f"optkit._linear.{module}.BLOCK_ENTRIES", 7000)
    monkeypatch.setattr("optkit._linear.stores.mapped.STREAMED_ENTRIES", 7000)
    settings = {"loss": "squared_hinge", "l2": 1e-3, "fit_intercept": fit_intercept}
    result = minimize(LinearObjective(place.put(X), place.put(y), **settings))
    assert result.success
    assert result.nit < 20
    assert np.abs(Reference(X, y, **settings).gradient(to_host(result.x))).max() < 1e-7
    assert copy.deepcopy(result.state).steps == result.state.steps


@forms
def test_a_diagonal_preconditioner_takes_the_same_steps(place, form):
    X, y = data(form)
    optimizer = optkit.methods.get("CG").replace(preconditioner=Diagonal())
    result = optimizer.minimize(LinearObjective(place.put(X), place.put(y)), maxiter=3)
    assert_close(result.x, optimizer.minimize(LinearObjective(X, y), maxiter=3).x)


@forms
def test_float32_data_gives_float32_results_from_float64_sums(place, form, monkeypatch):
    for module in ("rows.array", "rows.device_csr"):
        monkeypatch.setattr(f"optkit._linear.{module}.BLOCK_ENTRIES", 400)
    X, y = data(form, dtype=np.float32)
    objective, x = LinearObjective(place.put(X), place.put(y)), np.linspace(-1, 1, 6)
    assert_close(objective.value_and_gradient(x)[1], Reference(X, y).gradient(x), 1e-14)
    result = minimize(objective)
    assert to_host(result.x).dtype == np.float32
    assert Reference(X, y).gap(to_host(result.x)) < 1e-9


@forms
@pytest.mark.parametrize("size", [1, 40, 500])
def test_subsets_may_repeat_rows_in_any_order_and_nest(place, form, size):
    X, y = data(form)
    rng = np.random.default_rng(0)
    first, second, x = rng.integers(len(y), size=size), rng.integers(size, size=size), rng.random(6)
    subset = LinearObjective(place.put(X), place.put(y)).subset(first).subset(second)
    reference = Reference(X[first[second]], y[first[second]])
    assert_close(subset.value_and_gradient(x)[1], reference.gradient(x))
    assert_close(subset.hessian_product(x, x), reference.hessian(x) @ x)


@pytest.mark.parametrize("labels", [np.array([False, True]), np.array([1, 2]), np.float32([0.1, 0.7])])
def test_labels_and_a_start_from_the_host_follow_X(place, labels):
    X, y = data()
    result = minimize(LinearObjective(place.put(X), labels[(y > 0).astype(int), None]), [0] * 6)
    assert place.holds(result.x)
    assert Reference(X, y).gap(to_host(result.x)) < 1e-9


def test_integer_features_are_taken_as_they_are(place):
    X, y = data()
    X = (3 * X).astype(np.int16)
    assert Reference(X, y).gap(to_host(minimize(LinearObjective(place.put(X), place.put(y))).x)) < 1e-9


@forms
@pytest.mark.parametrize("eager", [True, False])
@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_bad_entry_of_X_is_named(place, form, eager, value, name, monkeypatch):
    if not eager:
        monkeypatch.setattr("optkit._linear.inputs.EAGER_CHECK_ENTRIES", 0)
    X, y = data()
    X[250, 3] = value
    X = scipy.sparse.csr_array(X) if form == "csr" else X
    with pytest.raises(ValueError, match=f"X contains {name} at row 250, column 3"):
        minimize(LinearObjective(place.put(X), place.put(y), "hinge"))


def changed(values, row, value):
    values = values.copy()
    values[row] = value
    return values


FAULTS = {
    "y contains NaN at row 250": lambda X, y: {"y": changed(y, [250, 290], np.nan)},
    "y contains infinity at row 7": lambda X, y: {"y": changed(y, 7, np.inf), "loss": "squared"},
    "two classes, but y has 3: -1, 1, 5": lambda X, y: {"y": changed(y, 299, 5)},
    "two classes, but y has 1: 1": lambda X, y: {"y": y * y},
    r"two classes, but y has .*: 0, 1, 2, 3, 4, \.\.\.": lambda X, y: {"y": np.arange(300)[::-1].copy()},
    r"y must have shape \(300,\), not \(299,\)": lambda X, y: {"y": y[1:]},
    "X must be two-dimensional": lambda X, y: {"X": y},
    "X must hold real numbers": lambda X, y: {"X": X + 0j},
    "must not be negative, but is -2 at row 200": lambda X, y: {"sample_weight": changed(y * y, 200, -2)},
    "sample_weight contains NaN at row 200": lambda X, y: {"sample_weight": changed(y * y, 200, np.nan)},
    "is every weight zero": lambda X, y: {"sample_weight": 0 * y},
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input_gets_the_usual_error(place, message):
    X, y = data()
    given = {"X": X, "y": y} | FAULTS[message](X, y)
    given = {name: value if name == "loss" else place.put(value) for name, value in given.items()}
    with pytest.raises(ValueError, match=message):
        LinearObjective(**given)


@pytest.mark.parametrize("index", [-1, 5])
def test_a_damaged_csr_matrix_is_refused(place, index):
    X, y = data("csr")
    X.indices[X.indptr[250] - (index > 0)] = index
    with pytest.raises(ValueError, match="damaged CSR matrix"):
        LinearObjective(place.put(X), y)


def test_unsorted_and_duplicate_entries_add_up(place):
    X, y = data()
    doubled = scipy.sparse.csr_array(np.column_stack([X, X]) / 2)
    doubled = scipy.sparse.csr_array((doubled.data, doubled.indices % 5, doubled.indptr), shape=X.shape)
    given = place.put(doubled)
    assert Reference(X, y).gap(to_host(minimize(LinearObjective(given, y)).x)) < 1e-9


def rosenbrock(x):
    return namespace(x).sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock_gradient(x):
    xp, bend = namespace(x), 200 * (x[1:] - x[:-1] ** 2)
    zero = xp.zeros_like(x[:1])
    return xp.concat([-2 * x[:-1] * bend - 2 * (1 - x[:-1]), zero]) + xp.concat([zero, bend])


@pytest.mark.parametrize("method", ["CG", "BFGS", "L-BFGS", "L-BFGS-B"])
@pytest.mark.parametrize(("jac", "dtype"), [(None, np.float64), (rosenbrock_gradient, np.float32)])
def test_a_function_is_minimized_where_its_start_is(device, method, jac, dtype):
    def fun(x):
        assert device.holds(x)
        return rosenbrock(x)

    result = minimize(fun, device.put(np.array([0.5, 0.8, 1.2], dtype)), method=method, jac=jac)
    assert device.holds(result.x)
    assert to_host(result.x).dtype == dtype
    assert_close(result.x, np.ones(3), 2e-3)


@pytest.mark.parametrize("jac", [None, rosenbrock_gradient])
def test_bounds_hold_on_the_device(device, jac):
    start, settings = np.array([-1.0, 0.2, 0.3]), {"jac": jac, "bounds": [(None, 0.5), (0, 2), (0.2, None)]}
    result = minimize(rosenbrock, device.put(start), **settings)
    assert device.holds(result.x)
    assert_close(result.x, minimize(rosenbrock, start, **settings).x, 1e-5)


def test_a_tensor_s_autograd_may_supply_the_gradient():
    torch = pytest.importorskip("torch")

    def fun(x):
        value = rosenbrock(x.requires_grad_())
        return value, torch.autograd.grad(value, x)[0]

    start = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    result = minimize(fun, start, jac=True)
    assert not result.x.requires_grad
    assert_close(result.x, np.ones(3), 1e-5)


def test_a_device_s_scalars_may_be_bounds(device):
    ends = device.put(np.array([0.25, 0.5]))
    xp = namespace(ends)
    result = minimize(rosenbrock, device.put(np.full(2, 0.3)), bounds=[(xp.min(ends), xp.max(ends))] * 2)
    assert_close(result.x, [0.5, 0.25], 1e-5)


@pytest.mark.parametrize("loss", ["logistic", "squared", "softmax"])
@pytest.mark.parametrize("tensor", [False, True])
def test_bfloat16_labels_and_weights_are_taken(loss, tensor):
    torch = pytest.importorskip("torch")
    X, y = data()
    y = torch.tensor(y + 1, dtype=torch.bfloat16)
    X = torch.tensor(X, dtype=torch.bfloat16)
    result = minimize(LinearObjective(X if tensor else X.double().numpy(), y, loss, sample_weight=y + 1))
    X, y = X.double().numpy(), y.double().numpy()
    assert result.fun == pytest.approx(minimize(LinearObjective(X, y, loss, sample_weight=y + 1)).fun)

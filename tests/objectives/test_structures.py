"""x0 as a dict, a list or a nested structure of arrays, and gradients from PyTorch and JAX."""

import pickle
from collections import OrderedDict, namedtuple
from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

import optkit
from optkit import minimize
from optkit.protocols import Direction
from tests.linear_problems import Reference, classification

Layer = namedtuple("Layer", "w b")
W, B = np.arange(6.0).reshape(2, 3), np.array([-1.0, 7.0])


def start():
    return {"w": np.zeros((2, 3)), "rest": [np.zeros(2), 0.0]}


def distance(x):
    return ((x["w"] - W) ** 2).sum() + 3 * ((x["rest"][0] - B) ** 2).sum() + (x["rest"][1] - 2) ** 2


def slopes(x):
    return {"rest": (6 * (x["rest"][0] - B), 2 * (x["rest"][1] - 2)), "w": 2 * (x["w"] - W)}


class Distance:
    def value_and_gradient(self, x):
        return distance(x), slopes(x)


def flat(x):
    return np.concatenate([x["w"].ravel(), x["rest"][0], [x["rest"][1]]])


@pytest.mark.parametrize(
    "problem",
    [
        {"fun": distance},
        {"fun": distance, "jac": "cs"},
        {"fun": distance, "jac": slopes},
        {"fun": lambda x: (distance(x), slopes(x)), "jac": True},
        {"fun": Distance()},
    ],
)
def test_everything_that_the_caller_sees_has_the_structure_of_x0(problem):
    seen, x0 = [], start()
    result = minimize(x0=x0, callback=seen.append, options={"return_all": True, "disp": True}, **problem)
    assert result.success
    assert_allclose(flat(result.x), [*W.ravel(), *B, 2], atol=1e-5)
    assert result.jac["w"].shape == (2, 3)
    assert_array_equal(flat(seen[-1]), flat(result.allvecs[-1]))
    assert not flat(x0).any()


def test_containers_and_dtypes_come_back_as_they_were_given():
    x0 = OrderedDict(a=Layer(np.ones(2, np.float32), 1), b=(np.ones(2), np.ones(2)), c=[1.0, 2.0], d=())
    x = minimize(lambda x: (x["a"].w ** 2).sum() + x["a"].b ** 2 + x["b"][1] @ x["b"][0] * 0, x0).x
    assert (type(x), type(x["a"]), type(x["b"]), x["d"]) == (OrderedDict, Layer, tuple, ())
    assert (x["a"].w.dtype, x["a"].b.dtype, x["c"].shape) == (np.float32, np.float64, (2,))


def test_a_list_that_makes_one_array_is_still_that_array():
    assert minimize(lambda x: (x**2).sum(), [np.ones(2), np.ones(2)]).x.shape == (2, 2)
    ragged = minimize(lambda x: (x[0] ** 2).sum() + (x[1] ** 2).sum(), [[1.0, 2.0], [3.0]]).x
    assert [part.shape for part in ragged] == [(2,), (1,)]


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ({"w": (1, 4)}, [1, 1, 2, 3, 4, 4, -1, 7, 2]),
        ({"w": None, "rest": [(0, [9, 5]), (None, 1)]}, [0, 1, 2, 3, 4, 5, 0, 5, 1]),
        ({"rest": [[(0, None), (None, 5)], Bounds(3, 4)]}, [0, 1, 2, 3, 4, 5, 0, 5, 3]),
        ({"w": (None, np.array([9, 0, 9])), "rest": (0, 3)}, [0, 0, 2, 3, 0, 5, 0, 3, 2]),
        ((0, 3), [0, 1, 2, 3, 3, 3, 0, 3, 2]),
        (({"w": 2}, {"rest": [0, 1]}), [2, 2, 2, 3, 4, 5, -1, 0, 1]),
        (Bounds({"w": 2}, {"rest": [0, 1]}), [2, 2, 2, 3, 4, 5, -1, 0, 1]),
        (Bounds(0, 3), [0, 1, 2, 3, 3, 3, 0, 3, 2]),
        ([(None, 1)] * 9, [0, 1, 1, 1, 1, 1, -1, 1, 1]),
    ],
)
def test_bounds_may_have_the_structure_too(bounds, expected):
    assert_allclose(flat(minimize(distance, start(), jac=slopes, bounds=bounds).x), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"jac": lambda x: slopes(x) | {"w": W.T}}, r"gradient\['w'\] has shape \(3, 2\)"),
        ({"jac": lambda x: {"w": W}}, r"x has the entry \['rest'\]"),
        ({"jac": lambda x: slopes(x) | {"v": W}}, r"gradient has the entry \['v'\]"),
        ({"jac": lambda x: slopes(x) | {"rest": [B]}}, r"\['rest'\]\[1\]"),
        ({"jac": lambda x: slopes(x) | {"w": None}}, r"gradient\['w'\] must be an array"),
        ({"jac": lambda x: slopes(x) | {"w": W * 1j}}, r"gradient\['w'\] must be an array of real"),
        ({"jac": lambda x: np.zeros(9)}, "is a ndarray, but x is a dict"),
        ({"jac": "autodiff"}, "torch.as_tensor or jax.numpy.asarray"),
        ({"x0": {"w": "text"}}, r"x0\['w'\] must hold real numbers"),
        ({"x0": {}}, "empty"),
        ({"bounds": {"v": (0, 1)}}, r"bounds has the entry \['v'\]"),
        ({"bounds": {"w": (np.zeros(2), 1)}}, r"bounds\['w'\]"),
        ({"bounds": {"w": 3}}, r"bounds\['w'\] must be None"),
    ],
)
def test_an_entry_that_does_not_fit_is_named(changes, text):
    with pytest.raises((TypeError, ValueError), match=text):
        minimize(**{"fun": distance, "x0": start(), "jac": slopes} | changes)


def test_a_structured_run_resumes_from_a_pickle_and_from_a_checkpoint(tmp_path):
    whole, path = minimize(distance, start(), jac=slopes), tmp_path / "run"
    stopped = minimize(distance, start(), jac=slopes, options={"maxiter": 1, "checkpoint": path})
    state = pickle.loads(pickle.dumps(stopped)).state
    assert_array_equal(flat(minimize(distance, jac=slopes, options={"state": state}).x), flat(whole.x))
    resumed = minimize(distance, start(), jac=slopes, options={"checkpoint": path})
    assert (resumed.nfev, list(flat(resumed.x))) == (whole.nfev, list(flat(whole.x)))


def test_a_hessian_product_has_the_structure():
    class Cauchy:
        def direction(self, state, position):
            x, g = position.x, position.gradient
            return Direction(-g, step=(g @ g) / (g @ position.problem.hessian_product(x, g) or 1))

    def hessp(x, p):
        return {"w": 2 * p["w"], "rest": [6 * p["rest"][0], 2 * p["rest"][1]]}

    result = minimize(distance, start(), (), optkit.Optimizer(direction=Cauchy()), slopes, hessp=hessp)
    assert result.nhev > 0
    assert_allclose(result.x["w"], W, atol=1e-5)


@pytest.fixture(params=["torch", "jax"])
def xp(request):
    pytest.importorskip(request.param)
    return import_module({"torch": "torch", "jax": "jax.numpy"}[request.param])


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS"])
def test_autodiff_differentiates_one_array(xp, method):
    x0 = xp.asarray([-1.2, 1.0])
    result = minimize(lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x0, (), method, "autodiff")
    assert result.success
    assert (type(result.x), result.x.dtype) == (type(x0), x0.dtype)
    assert_allclose(np.asarray(result.x), 1, atol=1e-3)


def test_autodiff_takes_a_list_of_like_arrays_as_a_structure_and_unused_ones_as_flat(xp):
    result = minimize(lambda x: ((x[0] - 2) ** 2).sum(), [xp.zeros(2), xp.ones(2)], jac="autodiff")
    assert_allclose([np.asarray(part) for part in result.x], [[2, 2], [1, 1]], atol=1e-4)


def test_autodiff_differentiates_a_finite_sum_over_a_structure(xp):
    X, y = (array.astype(np.float32) for array in classification(300, 3))

    def mean(x, rows):
        margins = xp.asarray(y[rows]) * (xp.asarray(X[rows]) @ x["w"] + x["b"])
        return xp.log1p(xp.exp(-margins)).mean() + 1e-4 * (x["w"] ** 2).sum()

    result = minimize(optkit.FiniteSum(mean, 300, jac="autodiff"), {"w": xp.zeros(3), "b": 0.0})
    assert result.success
    assert Reference(X, y).gap(np.append(np.asarray(result.x["w"]), float(result.x["b"]))) < 1e-5


def test_autodiff_says_what_is_wrong_with_a_value(xp):
    with pytest.raises(ValueError, match=r"one scalar, not an array of shape \(2,\)"):
        minimize(lambda x: x**2, xp.ones(2), jac="autodiff")
    with pytest.raises(TypeError, match=r"x0\['b'\] is not of the same library"):
        minimize(lambda x: x["a"].sum(), {"a": xp.ones(2), "b": np.ones(2)}, jac="autodiff")


def test_a_value_that_was_cut_from_its_graph_is_refused():
    torch = pytest.importorskip("torch")
    with pytest.raises(TypeError, match="cut that link"):
        minimize(lambda x: (x**2).sum().item(), torch.ones(2), jac="autodiff")
    net = torch.nn.Linear(1, 1)
    with pytest.raises(TypeError, match="ModuleObjective"):
        minimize(lambda x: net(torch.ones(1)), dict(net.named_parameters()), jac="autodiff")
    with pytest.raises(TypeError, match="named_parameters"):
        minimize(lambda x: 0.0, net.parameters())


def test_a_sparse_gradient_is_made_dense_even_in_inference_mode():
    torch = pytest.importorskip("torch")
    rows = torch.tensor([0, 2, 2])

    def fun(table):
        return ((torch.nn.functional.embedding(rows, table, sparse=True) - 3) ** 2).sum()

    with torch.inference_mode():
        assert_allclose(minimize(fun, torch.zeros(3, 1), jac="autodiff").x, [[3], [0], [3]], atol=1e-4)


@pytest.mark.parametrize("name", ["bfloat16", "float16"])
def test_one_tensor_in_half_precision_keeps_its_dtype(name):
    torch = pytest.importorskip("torch")
    A = torch.tensor([[1, 1], [0, 2]], dtype=getattr(torch, name))
    x = minimize(lambda x: ((A @ x - 2) ** 2).sum(), torch.zeros_like(A[0]), jac="autodiff").x
    assert x.dtype == A.dtype
    assert_allclose(x.float(), 1, atol=0.02)


def test_autocast_does_not_round_the_methods_own_products():
    torch = pytest.importorskip("torch")
    x0 = torch.tensor([-1.2, 1])
    with torch.autocast("cpu"):
        x = minimize(lambda x: 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x0, (), "L-BFGS", "autodiff").x
    assert x.dtype == x0.dtype
    assert_allclose(x, 1, atol=1e-3)


def test_a_result_is_detached_from_the_start():
    torch = pytest.importorskip("torch")
    assert not minimize(
        lambda x: (x**2).sum(), torch.ones(2, requires_grad=True), jac="autodiff"
    ).x.requires_grad

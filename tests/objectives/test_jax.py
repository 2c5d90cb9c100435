"""JAX's pytrees, devices and transformations."""

import gc
import multiprocessing
import pickle
import weakref
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from shutil import copy

import loky
import numpy as np
import pytest
from numpy.testing import assert_allclose

import optkit
from optkit import minimize
from tests.backends.test_interpreters import output_of

jax = pytest.importorskip("jax")
jnp = jax.numpy


@jax.tree_util.register_dataclass
@dataclass
class Layer:
    w: object
    b: object
    power: int = field(default=4, metadata={"static": True})


@jax.tree_util.register_pytree_node_class
class Pair:
    def __init__(self, first, second, link):
        self.first, self.second, self.link = first, second, link

    def tree_flatten(self):
        return (self.first, self.second), self.link

    @classmethod
    def tree_unflatten(cls, link, children):
        return cls(*children, link)


def start():
    return {"z": [None, None], "pair": Pair(Layer(jnp.zeros(2), None), 0.0, len), "a": None}


@jax.jit
def distance(x):
    layer = x["pair"].first
    return ((layer.w - 1) ** 2 + (layer.w - 1) ** layer.power).sum() + (x["pair"].second - 3) ** 2


def numbers(x):
    assert jax.tree.structure(x) == jax.tree.structure(start())
    return np.hstack(jax.tree.leaves(x)).tolist()


@pytest.mark.parametrize("jac", ["autodiff", jax.grad(distance), None])
def test_none_and_registered_classes_come_back_as_they_were_given(jac):
    result = minimize(distance, start(), jac=jac, options={"disp": True, "return_all": True})
    assert_allclose(numbers(result.x), [1, 1, 3], atol=2e-3)
    assert numbers(result.allvecs[0]) == [0, 0, 0]


@pytest.mark.parametrize("layer", [{"w": (None, 0.5)}, Layer((None, 0.5), None)])
def test_bounds_name_the_fields_of_a_class(layer):
    result = minimize(distance, start(), jac="autodiff", bounds={"pair": {0: layer}})
    assert_allclose(numbers(result.x), [0.5, 0.5, 3], atol=1e-3)


def test_a_run_on_a_pytree_resumes_from_a_pickle_and_from_a_checkpoint(tmp_path):
    run, path = partial(minimize, distance, jac="autodiff"), tmp_path / "run"
    whole = run(start())
    stored = pickle.dumps(run(start(), options={"maxiter": 1, "checkpoint": path}))
    for resumed in (
        run(options={"state": pickle.loads(stored).state}),
        run(start(), options={"checkpoint": path}),
    ):
        assert (numbers(resumed.x), resumed.nfev) == (numbers(whole.x), whole.nfev)


def test_a_checkpoint_from_before_pytrees_resumes(tmp_path):
    """Release c789395 wrote it in this call, with maxiter=1."""
    path = copy(Path(__file__).with_name("jax-c789395.checkpoint"), tmp_path)
    x0, seen = {"w": jnp.zeros(2), "b": [jnp.zeros(()), 0.0]}, []

    def fun(x):
        return ((x["w"] - 1) ** 2).sum() + 5 * (x["b"][0] - 2) ** 2 + (x["b"][1] - 3) ** 2

    result = minimize(jax.jit(fun), x0, jac="autodiff", callback=seen.append, options={"checkpoint": path})
    assert result.nit == len(seen) + 1
    assert_allclose(np.hstack(jax.tree.leaves(result.x)), [2, 3, 1, 1], atol=1e-3)


def test_an_integer_beside_the_weights_is_never_trained_silently():
    def fun(x):
        return (x["w"] ** 2).sum() + x["count"] ** 2

    for count in (jnp.array(3), jnp.array(True), jax.random.key(0)):
        with pytest.raises(TypeError, match=r"x0\['count'\]"):
            minimize(fun, {"w": jnp.ones(2), "count": count}, jac="autodiff")
    with pytest.warns(UserWarning, match="move it to args"):
        minimize(fun, {"w": jnp.ones(2), "count": 3}, jac="autodiff", options={"maxiter": 0})
    assert_allclose(minimize(jax.jit(lambda x: ((x - 0.5) ** 2).sum()), jnp.arange(2), jac="autodiff").x, 0.5)


@pytest.mark.parametrize(
    ("transform", "jac"),
    [(jax.grad, "autodiff"), (jax.jit, None), (lambda f: lambda a: jax.vmap(f)(a[None]), None)],
)
def test_a_run_inside_a_transformation_is_refused(transform, jac):
    for solve in (
        lambda a: minimize(lambda x: (x**2).sum(), a * jnp.ones(2), jac=jac).fun,
        lambda a: minimize(lambda x: ((x - a) ** 2).sum(), jnp.ones(2), jac=jac).fun,
    ):
        with pytest.raises(TypeError, match=r"cannot run inside jax\.jit"):
            transform(solve)(jnp.array(1.0))


def test_a_jitted_function_is_differentiated_once_and_is_not_kept_alive(monkeypatch):
    traces, differentiate = [], jax.value_and_grad
    monkeypatch.setattr(jax, "value_and_grad", lambda f: traces.append(1) or differentiate(f))
    fun = jax.jit(lambda x, centre: ((x - centre) ** 2).sum())
    for centre in (1.0, 2.0):
        assert_allclose(minimize(fun, jnp.zeros(2), (centre,), jac="autodiff").x, centre, atol=1e-4)
    assert len(traces) == 1
    alive = weakref.ref(fun)
    del fun
    gc.collect()
    assert alive() is None


def test_side_effects_branches_static_arguments_and_changing_rows_all_work():
    calls, data = [], jnp.arange(8.0)

    def branching(x):
        calls.append(1)
        return (x[0] - 1) ** 2 if x[0] > 0 else 1 - 2 * x[0]

    result = minimize(branching, -jnp.ones(1), jac="autodiff")
    assert (result.x[0], result.nfev) == (pytest.approx(1, abs=1e-4), len(calls))
    static = jax.jit(lambda x, word: ((x - len(word)) ** 2).sum(), static_argnums=1)
    assert_allclose(minimize(static, jnp.zeros(1), ("four",), jac="autodiff").x, 4, atol=1e-4)
    terms = optkit.FiniteSum(jax.jit(lambda x, rows: ((data[rows] - x) ** 2).mean()), 8, jac="autodiff")
    for rows in ([1, 2], [3, 7], [0, 1, 5]):
        assert terms.subset(np.array(rows)).value_and_gradient(jnp.zeros(1))[1] == -2 * np.mean(rows)


def test_each_array_stays_on_its_devices(tmp_path):
    program = f"""
import os
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
import jax, jax.numpy as jnp, optkit

def places(x):
    return [(leaf.sharding, leaf.committed) for leaf in jax.tree.leaves(x)]

@jax.jit
def fun(x):
    return sum(((leaf - 1) ** 2).sum() + ((leaf - 1) ** 4).sum() for leaf in jax.tree.leaves(x))

split = jax.sharding.NamedSharding(jax.sharding.Mesh(jax.devices(), "i"), jax.sharding.PartitionSpec("i"))
with jax.default_device(jax.devices()[1]):
    loose = jnp.zeros(2)
starts = jax.device_put(loose, jax.devices()[1]), loose, dict(w=jax.device_put(loose, split), b=jnp.zeros(1))
for number, x0 in enumerate(starts):
    file = dict(checkpoint={str(tmp_path / "run")!r} + str(number))
    first = optkit.minimize(fun, x0, jac="autodiff", options=file | dict(maxiter=1))
    again = optkit.minimize(fun, jac="autodiff", options=dict(state=first.state, maxiter=2))
    read = optkit.minimize(fun, x0, jac="autodiff", options=file | dict(maxiter=2))
    print(read.nit == 2 and places(first.x) == places(again.x) == places(read.x) == places(x0))
"""
    assert output_of(program) == ["True"] * 3


def test_workers_are_not_forked_and_are_left_out_if_that_changes_the_function(tmp_path, monkeypatch):
    (tmp_path / "centred.py").write_text(
        "import sys\ncentre = 0.0\n"
        "def fun(x, log):\n"
        "    with open(log, 'a') as file: print('jax' in sys.modules, file=file)\n"
        "    return (x[0] - centre) ** 2\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(multiprocessing, "get_start_method", lambda allow_none: "fork")
    loky.get_reusable_executor().shutdown()  # Its processes have another sys.path.
    centred, log = import_module("centred"), tmp_path / "log"
    assert_allclose(minimize(centred.fun, [1.0], (log,), options={"workers": 2}).x, 0, atol=1e-6)
    assert "False" in log.read_text()
    centred.centre = 3.0
    with pytest.warns(UserWarning, match="workers is ignored"):
        assert_allclose(minimize(centred.fun, [1.0], (log,), options={"workers": 2}).x, 3, atol=1e-6)

"""Our CUDA source: its results on the CPU and on any GPU, what NVRTC makes of it, and the fallback."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from optkit import LinearObjective, losses, minimize
from optkit._linear.cuda import csr, dense, multiclass, rows, tracing
from optkit._linear.cuda.launch import Kernel
from optkit._linear.cuda.loss import SOFTMAX, fused
from optkit._linear.l1.hessian import _multiclass_matrix
from optkit._linear.objective import LOSSES
from optkit._linear.rows.array import ArrayRows
from optkit._linear.rows.base import curvature_of
from optkit._linear.rows.resident import resident_rows
from optkit._linear.validation import as_matrix
from optkit._support.arrays import namespace
from tests.backends import cuda_on_cpu, cupy_double, places
from tests.backends.problems import FORMS, PseudoHuber, assert_close, data

pytestmark = [cuda_on_cpu.needs_compiler, pytest.mark.filterwarnings("error::UserWarning")]


class Everything:
    """Not a sensible loss. It uses each operation that can be traced."""

    def value(self, z, y):
        xp, share = namespace(z), 0.1 + 0.8 / (1 + z * z)
        unary = [*tracing._C_FUNCTIONS.split(), "negative", "square", "sign", "abs"]
        binary = [
            "add",
            "subtract",
            "multiply",
            "divide",
            "hypot",
            "copysign",
            "maximum",
            "minimum",
            "logaddexp",
        ]
        terms = [getattr(xp, name)(share) for name in unary] + [
            getattr(xp, name)(share, y - 9) for name in binary
        ]
        return sum((number + 1) * term for number, term in enumerate(terms))

    def derivative(self, z, y):
        xp = namespace(z)
        tests = [z < y, z <= 1, z > y, z >= 1, z == y, z != 1, (z > 0) & (y > 0), (z > 0) | (y > 0)]
        tests += [(z > 0) ^ (y > 0), ~(z > 0), xp.logical_not(y > 0)]
        flags = sum(2**number * xp.astype(test, z.dtype) for number, test in enumerate(tests))
        return flags + (1 - abs(xp.clip(z, -2.0, 0.5)) ** 1.5) / 3 + np.float64(2) * xp.sign(z)

    def curvature(self, z, y):
        return namespace(z).maximum(z, y)


ELEMENTWISE = [loss for loss in LOSSES.values() if not getattr(loss, "multiclass", False)]
ELEMENTWISE += [losses.Hinge(0.3), PseudoHuber(), Everything()]


@pytest.fixture(params=[places.double, places.gpu], ids=["double", "gpu"])
def cupy(request):
    with request.param(request) as place:
        yield place


@pytest.fixture(params=[1 << 16, 64], ids=["idle threads", "busy threads"])
def threads(request, monkeypatch):
    for module in ("launch", "csr", "loss"):
        monkeypatch.setattr(f"optkit._linear.cuda.{module}.THREADS", request.param)


@pytest.mark.parametrize("loss", ELEMENTWISE, ids=lambda loss: type(loss).__name__)
def test_a_traced_loss_computes_what_numpy_does(cupy, threads, loss):
    rng, kernels = np.random.default_rng(0), fused(loss)
    z = np.concatenate([3 * rng.normal(size=200), [-800, -40, -1, 0, 1e-9, 1, 40, 800] * 2, [np.nan]])
    y = rng.choice([-1.0, 1.0] if getattr(loss, "classifies", False) else [0, 0.5, 1, 7], len(z))
    weights, other = rng.random(len(z)), rng.normal(size=len(z))
    there = [cupy.put(values) for values in (y, weights, z, other)]
    with np.errstate(all="ignore"):
        derivatives, curvatures = loss.derivative(z, y), curvature_of(loss, z, y, other)
    assert_close(kernels.derivatives(*there[:3])[0], weights * derivatives, 1e-12)
    assert_close(kernels.curvatures(*there), weights * curvatures, 1e-8)
    assert np.isnan(float(kernels.derivatives(*there[:3])[1].sum()))

    (y, weights, z, other), there = (
        ([values[:-1] for values in own]) for own in ((y, weights, z, other), there)
    )
    assert_close(kernels.derivatives(there[0], None, there[2])[1].sum(), loss.value(z, y).sum(), 1e-12)
    value, slope = ArrayRows(z[:, None], y, weights).trial_along(loss, z, other)(0.3)
    assert_close(kernels.trial(*there, 0.3), [value, slope], 1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((1, 1), np.float32), ((700, 7), np.float32), ((9, 400), np.float32), ((150, 130), np.float64)],
)
def test_products_agree_with_numpy(cupy, threads, form, shape, dtype):
    rng, (n, d) = np.random.default_rng(0), shape
    X = (rng.normal(size=shape) * (rng.random(shape) < 0.6)).astype(dtype)
    y = rng.normal(size=n)
    ours = resident_rows(
        as_matrix(cupy.put(scipy.sparse.csr_array(X) if form == "csr" else X)), cupy.put(y), None
    )
    assert isinstance(ours, rows.FusedRows)
    A = np.column_stack([X, np.ones(n)])
    for stack in ((), (3,)):
        vectors, coefficients = rng.normal(size=(*stack, d + 1)), rng.normal(size=(*stack, n))
        assert_close(ours.times(cupy.put(vectors)), vectors @ A.T, 1e-12)
        assert_close(ours.transposed_times(cupy.put(coefficients)), coefficients @ A, 1e-12)
        assert_close(ours.transposed_times(cupy.put(coefficients), square=True), coefficients @ A**2, 1e-12)
    assert_close(ours._gram(cupy.put(y)), A.T @ (y[:, None] * A), 1e-12)
    assert_close(ours.row_gram(), A[:, :-1] @ A[:, :-1].T, 1e-12)
    assert_close(ours.packed_sums(losses.Squared(), cupy.put(y + 1)), [*2 * A.sum(axis=0), n], 1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [1, 300], ids=["near zero", "saturated"])
def test_softmax_and_its_hessians_agree_with_numpy(cupy, threads, form, size):
    rng, loss = np.random.default_rng(0), losses.Softmax()
    X = rng.normal(size=(200, 5)) * (rng.random((200, 5)) < 0.6)
    X = scipy.sparse.csr_array(X) if form == "csr" else X
    y, weights, (x, heading) = rng.integers(4, size=200), rng.random(200), size * rng.normal(size=(2, 4, 6))
    ours, plain = (
        resident_rows(as_matrix(cupy.put(X)), cupy.put(y), cupy.put(weights)),
        ArrayRows(X, y, weights),
    )
    variables = np.array([0, 2, 5, 13, 18, 22, 23])  # The second class has none.

    def answers(rows, put):
        trial = rows.margins(loss, put(x), put(heading), None).trial(0.3)
        block = _multiclass_matrix(loss, put(x), *np.divmod(variables, 6), rows)
        return *rows.sums(loss, put(x)), trial, rows.gram(loss, put(x), None), block

    for found, expected in zip(answers(ours, cupy.put), answers(plain, np.asarray), strict=True):
        assert_close(np.array(found) if isinstance(found, float | tuple) else found, expected, 1e-10)


def test_a_loss_s_settings_compile_nothing_and_may_change(ledger):
    assert fused(losses.Hinge(0.1)).kernels == fused(losses.Hinge(0.2)).kernels

    @dataclass
    class Scaled:
        scale: float

        def value(self, z, y):
            return self.scale * (z - y) ** 2

        def derivative(self, z, y):
            return 2 * self.scale * (z - y)

    X, y = data()
    objective = LinearObjective(cupy_double.asarray(X), y, loss := Scaled(1.0))
    assert objective.value_and_gradient(np.zeros(6))[0] == pytest.approx(1)
    loss.scale = 3.0
    assert objective.value_and_gradient(np.zeros(6))[0] == pytest.approx(3)


def test_a_loss_that_is_more_than_elementwise_code_runs_as_it_is_written(ledger):
    class Careful(losses.Squared):
        def value(self, z, y):
            return (z - y) ** 2 if namespace(z).all(z < 1e9) else z

    X, y = data()
    assert fused(Careful()) is None
    result = minimize(LinearObjective(X, y, Careful()), backend="cupy")
    assert_close(result.x, minimize(LinearObjective(X, y, "squared")).x, 1e-6)


FAULTS = {
    "products with X differ": ("_TIMES", "out[i] = total", "out[i] = 2 * total"),
    "products with X failed": ("_GRAM", "const place n", "not C at all"),
    "the loss Logistic differ": (None, "weights.size() ?", "false ?"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_kernel_gives_one_warning_and_the_right_fit(ledger, monkeypatch, form, fault):
    name, right, wrong = FAULTS[fault]
    monkeypatch.setattr(rows, "_verdicts", {})
    if name:
        module = csr if form == "csr" else dense
        monkeypatch.setattr(module, name, _spoiled(getattr(module, name), right, wrong))
    else:
        sound = fused(losses.Logistic())
        spoiled = sound._replace(kernels=tuple(_spoiled(kernel, right, wrong) for kernel in sound.kernels))
        monkeypatch.setattr(rows, "fused", lambda loss: spoiled)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for X, y in (data(form), data(form, n=30, d=900)):
            objective = LinearObjective(X, y, l2=1e-2, sample_weight=y + 2)
            assert_close(minimize(objective, backend="cupy").x, minimize(objective).x, 1e-6)
    assert [fault in str(warning.message) for warning in caught] == [True]


def _spoiled(kernel, right, wrong):
    assert right in kernel.body
    return kernel._replace(body=kernel.body.replace(right, wrong))


def test_nvrtc_compiles_every_kernel_against_cupy_s_own_headers(monkeypatch):
    cupy = pytest.importorskip("cupy")
    try:
        cupy.cuda.nvrtc.getVersion()
    except RuntimeError as error:
        pytest.skip(f"NVRTC is not installed: {error}")
    monkeypatch.setattr(rows, "_verdicts", {})
    with cupy_double.installed() as ledger:
        ledger.kernels.clear()
        X, y = data(n=40)
        sparse = scipy.sparse.csr_array(X)
        long = scipy.sparse.csr_array((sparse.data, *map(np.int64, (sparse.indices, sparse.indptr))), X.shape)
        for matrix in (X.astype(np.float32), X > 0, sparse.astype(np.float32), long):
            minimize(LinearObjective(matrix, y), backend="cupy", options={"maxiter": 1})
        for loss in [*ELEMENTWISE, losses.Softmax()]:
            objective = LinearObjective(cupy_double.asarray(X), y > 0, loss)
            objective.value_and_gradient(np.zeros((2, 6) if objective.size == 12 else 6))
    written = [
        value
        for module in (dense, csr, multiclass)
        for value in vars(module).values()
        if isinstance(value, Kernel)
    ]
    written += [kernel for loss in ELEMENTWISE for kernel in fused(loss).kernels] + [*SOFTMAX.kernels]
    assert {kernel.body for kernel in written} == {variant.operation for variant in ledger.kernels}

    source = "\n".join(_as_cupy_wraps(cupy, number, variant) for number, variant in enumerate(ledger.kernels))
    assert _nvrtc(cupy, source)
    with pytest.raises(cupy.cuda.compiler.CompileException, match="undefined"):
        _nvrtc(cupy, "__global__ void faulty() { no_such_function(); }")


def _as_cupy_wraps(cupy, number, variant):
    cupy.ElementwiseKernel(*variant[:4], preamble=variant.preamble)  # This checks the names and parameters.
    declared, flags = [], "1, 1" if number % 2 else "0, 0"  # Contiguous, with indices of 32 bits.
    for name, dtype, ndim, is_input in variant.parameters:
        kind = cuda_on_cpu.C_TYPES[dtype.name]
        declared.append(
            f"{'const ' * is_input}{kind if ndim is None else f'CArray<{kind}, {ndim}, {flags}>'} {name}"
        )
    return f"""namespace variant{number} {{ {variant.preamble}
        __global__ void {variant.name}({", ".join(declared)}, CIndexer<1> _ind) {{
            CUPY_FOR(i, _ind.size()) {{ _ind.set(i); {variant.operation}; }}
        }}
    }}"""


def _nvrtc(cupy, source):
    include = Path(cupy.__file__).parent / "_core" / "include"
    folders = [include, *(include / "cupy" / "_cccl").iterdir()]
    # CuPy's own compiler passes the last of these flags, and its headers rely on it.
    flags = ("--std=c++17", "-arch=compute_75", "--device-as-default-execution-space")
    options = (*flags, *(f"-I{folder}" for folder in folders))
    headers = "#include <cupy/carray.cuh>\n#include <cupy/atomics.cuh>\n"
    return cupy.cuda.compiler._NVRTCProgram(headers + source, method="ptx").compile(options)[0]

"""A TEST DOUBLE for CuPy. It computes with NumPy on the CPU, and proves nothing about speed.

It refuses what CuPy refuses, and also what CuPy would get wrong or do slowly in silence. Its `ledger`
counts launches, transfers and waits for the device, and lists each call so that it can be checked against
the real package. The real array-api-compat runs on top of it, and our kernels run from their CUDA source.

A launch is anything put on CuPy's queue: a kernel, a fill or an upload. The counts are from its source:

| operation | launches | in CuPy |
| --- | --- | --- |
| a view, `empty`, or anything with no entries | 0 | |
| an elementwise operation, a copy, a fill, `take` | 1 | `_kernel.pyx` |
| a reduction, which CUB makes in two stages | 2 | `_routines_math.pyx` |
| vector @ vector: a product, a reduction, a copy | 4 | `tensordot_core` in `_routines_linalg.pyx` |
| another `@`, and a copy of a factor that is strided or of a narrower dtype | 1 to 3 | the same |
| joining arrays | 1 each | `_concatenate` in `_routines_manipulation.pyx` |
| a sparse product: a fill, then cuSPARSE | 2 | `spmv` in `cupyx/cusparse.py` |
| `toarray`: a copy, a sort, a conversion and a change of order, with 2 waits | 12 or more | `_csr.py` |

A kernel of ours that takes a stack of vectors reads X once for each vector, and is counted so.
"""

import operator
import sys
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import ModuleType

import array_api_compat
import numpy as np
import scipy.sparse

from tests.backends import cuda_on_cpu

# NumPy has these; CuPy, or an older CuPy, lacks all or part of them.
ABSENT = {
    "errstate",
    "seterr",
    "vecdot",
    "isdtype",
    "unstack",
    "concat",
    "astype",
    "cumulative_sum",
    "random",
}
# The size of their result depends on the data, so the host must wait for it.
WAITING = {"nonzero", "flatnonzero", "argwhere", "unique", "bincount", "repeat"}
REDUCTIONS = {"sum", "prod", "max", "min", "amax", "amin", "argmax", "argmin", "all", "any", "mean"}
LAUNCHES = dict.fromkeys(REDUCTIONS, 2) | {"cumsum": 3, "norm": 4, "nonzero": 5, "empty": 0, "empty_like": 0}
JOINING = {"concatenate", "stack", "vstack", "hstack"}
# The names that our kernels give to the arrays of X, and to the vectors that they multiply it by.
MATRIX, STACKS = ("X", "data", "indices", "indptr"), ("vectors", "coefficients", "weights")
ROOTS = ("cupy", "cupyx")
ON_THE_HOST = {"issubdtype", "result_type", "can_cast", "promote_types", "broadcast_shapes"}


@dataclass
class Ledger:
    waits: int = 0
    launches: int = 0
    moved: int = 0
    """The bytes of the arrays that launches read and wrote, each counted once in each launch."""
    uploads: list = field(default_factory=list)
    """The entries in each transfer to the device."""
    downloads: list = field(default_factory=list)
    largest_array: int = 0
    """In bytes, of those allocated on the device."""
    calls: set = field(default_factory=set)
    """(dotted name, number of positional arguments, keywords); the last two are None for an attribute."""
    kernels: set = field(default_factory=set)
    """Each `cuda_on_cpu.Variant` that has run."""

    def reset(self):
        self.waits = self.launches = self.moved = self.largest_array = 0
        self.uploads, self.downloads = [], []


ledger = Ledger()


def recorded(name, function):
    def call(*args, **kwargs):
        ledger.calls.add((name, len(args), tuple(sorted(kwargs))))
        return function(*args, **kwargs)

    call.__name__ = name.rpartition(".")[2]
    return call


def recording(prefix):
    """A class decorator that records the use of public methods and properties."""

    def read(name, getter):
        return lambda self: ledger.calls.add((name, None, None)) or getter(self)

    def decorate(cls):
        for name, member in list(vars(cls).items()):
            if isinstance(member, property) and not name.startswith("_"):
                setattr(cls, name, property(read(f"{prefix}.{name}", member.fget), member.fset))
            elif callable(member) and (name == "__init__" or not name.startswith("_")):
                setattr(cls, name, recorded(f"{prefix}.{name}", member))
        return cls

    return decorate


def wrap(values, owner=None):
    """A new array on the current device, or a view on that of its `owner`."""
    if isinstance(values, tuple):
        return tuple(map(wrap, values))
    array = object.__new__(ndarray)
    array._values, array._id = np.asarray(values), Device().id if owner is None else owner._id
    if owner is None:
        ledger.largest_array = max(ledger.largest_array, array._values.nbytes)
    return array


def arrays_in(operand):
    if isinstance(operand, list | tuple):
        return [array for part in operand for array in arrays_in(part)]
    return [operand] if isinstance(operand, ndarray) else []


def launch(count, *operands):
    arrays = arrays_in(operands)
    assert all(array._id == Device().id for array in arrays), "an array is not on the current device"
    if count and any(array._values.size for array in arrays):
        ledger.launches += count
        ledger.moved += sum(array._values.nbytes for array in arrays)


def answer(values, operands, launches=1):
    """The result of an operation, which is free if it is a view of an operand."""
    for operand in arrays_in(operands):
        if isinstance(values, np.ndarray) and _owner(values) is _owner(operand._values):
            return wrap(values, operand)
    launch(launches, operands, result := wrap(values))
    return result


def _owner(values):
    return values if values.base is None else values.base


def matmul(left, right):
    dtype = np.result_type(*unwrap((left, right)))  # This refuses a NumPy factor.
    if left.ndim == right.ndim == 1:
        return answer(left._values @ right._values, (left, right), 4)
    for factor in (left, right):
        if factor.dtype != dtype or not factor._values.flags.forc:
            launch(1, factor, wrap(np.empty(factor.shape, dtype)))
    return answer(left._values @ right._values, (left, right))


def unwrap(operand):
    if isinstance(operand, list | tuple):
        return type(operand)(map(unwrap, operand))
    if isinstance(operand, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return operand._values if isinstance(operand, ndarray) else operand


def index_values(index, length):
    if isinstance(index, np.ndarray | list):
        index = asarray(index)
    if not isinstance(index, ndarray):
        return index
    values = index._values
    ledger.waits += values.dtype == bool
    if values.dtype != bool and values.size and not -length <= values.min() <= values.max() < length:
        raise AssertionError("CuPy would wrap this index around in silence")
    return values


class Device:
    """There are as many as are asked for."""

    _current = (0,)

    def __init__(self, device=None):
        self.id = Device._current[-1] if device is None else getattr(device, "id", device)

    def __enter__(self):
        Device._current += (self.id,)
        return self

    def __exit__(self, *error):
        Device._current = Device._current[:-1]

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id


Device.__module__ = "cupy.cuda.device"


@recording("cupy.ndarray")
class ndarray:
    __array_ufunc__ = None
    __hash__ = None
    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    T = property(lambda self: wrap(self._values.T, self))
    flags = property(lambda self: self._values.flags)
    device = property(lambda self: Device(self._id))

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def get(self):
        ledger.waits += 1
        ledger.launches += not self._values.flags.c_contiguous
        ledger.downloads.append(self._values.size)
        return self._values.copy()

    def item(self):
        return self.get().item()

    def set(self, values):
        assert (values.shape, values.dtype, self.flags.forc) == (self.shape, self.dtype, True)
        ledger.waits += 1
        ledger.uploads.append(values.size)
        self._values[...] = values

    def astype(self, dtype, copy=True):
        values = self._values.astype(dtype, copy=copy)
        return self if values is self._values else answer(values, self)

    def copy(self):
        return answer(self._values.copy(), self)

    def reshape(self, *shape):
        return answer(self._values.reshape(*shape), self)

    def ravel(self):
        return answer(self._values.ravel(), self)

    def squeeze(self, axis):
        return wrap(self._values.squeeze(axis), self)

    def sum(self, axis=None):
        return answer(self._values.sum(axis), self, LAUNCHES["sum"])

    def __len__(self):
        return len(self._values)

    def __format__(self, spec):
        return format(self.get(), spec)

    def _index(self, key):
        key = key if isinstance(key, tuple) else (key,)
        lengths = iter(self._values.shape)
        return tuple(
            part if part is None or part is ... else index_values(part, next(lengths)) for part in key
        )

    def __getitem__(self, key):
        key = self._index(key)
        if not any(isinstance(part, np.ndarray) for part in key):
            return wrap(self._values[key if ... in key else (*key, ...)], self)
        return gathered(self, self._values[key])

    def __setitem__(self, key, value):
        key = self._index(key)
        arrays = [part for part in key if isinstance(part, np.ndarray) and part.dtype != bool]
        if arrays and len(set(zip(*map(np.ravel, arrays), strict=True))) < arrays[0].size:
            raise AssertionError("assignment through duplicate indices is undefined in CuPy")
        self._values[key] = unwrap(value)
        launch(1, wrap(self._values[key], self), value)


def gathered(source, values):
    launch(0, source)
    launch(1, result := wrap(values), result)
    return result


def _define_operators():
    def quietly(function):
        def apply(*operands):
            with np.errstate(all="ignore"):
                if function is matmul:
                    return matmul(*operands)
                values = function(*unwrap(operands))
            if values is not getattr(operands[0], "_values", None):
                return answer(values, operands)
            launch(1, operands, operands[0])
            return operands[0]

        return apply

    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"):
        apply = quietly(matmul if name == "matmul" else getattr(operator, f"__{name}__"))
        setattr(ndarray, f"__{name}__", apply)
        setattr(ndarray, f"__r{name}__", lambda self, other, apply=apply: apply(other, self))
        setattr(ndarray, f"__i{name}__", quietly(getattr(operator, f"__i{name}__")))
    for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
        setattr(ndarray, f"__{name}__", quietly(getattr(operator, name)))
    for kind in (float, int, bool):
        setattr(ndarray, f"__{kind.__name__}__", lambda self, kind=kind: kind(self.get()))


_define_operators()


def array(values, dtype=None, copy=True):
    if isinstance(values, ndarray):
        values = values if values._id == Device().id else wrap(values._values.copy())
        return values.astype(values.dtype if dtype is None else dtype, copy=copy)
    values = np.array(values, dtype=dtype)
    if values.dtype.kind not in "biufc":
        raise ValueError(f"Unsupported dtype {values.dtype}")
    ledger.uploads.append(values.size)
    return answer(values, ())


def asarray(values, dtype=None):
    return array(values, dtype, copy=False)


def take(values, indices, axis=None):
    length = values.size if axis is None else values.shape[axis]
    return gathered(values, np.take(unwrap(values), index_values(indices, length), axis=axis))


def empty(shape, dtype=float):
    """A kernel that leaves an entry unwritten must show."""
    return wrap(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 113, dtype))


@recording("cupy.ElementwiseKernel")
class ElementwiseKernel:
    """Only the form with raw arrays and a `size`."""

    def __init__(self, in_params, out_params, operation, name, preamble=""):
        self._source = (in_params, out_params, operation, name, preamble)

    def __call__(self, *arguments, size):
        launch(1, arguments)
        names = [part.split()[-1] for part in self._source[0].split(",")]
        given = dict(zip(names, arguments, strict=False))
        for stack in (given[name] for name in STACKS if name in given and given[name].ndim == 2):
            ledger.moved += (len(stack) - 1) * sum(
                given[name]._values.nbytes for name in MATRIX if name in given
            )
        values = unwrap(arguments)
        variant = cuda_on_cpu.Variant(*self._source, cuda_on_cpu.parameters(*self._source[:2], values))
        ledger.kernels.add(variant)
        cuda_on_cpu.run(variant, values, size)


@recording("cupyx.scipy.sparse.csr_matrix")
class csr_matrix:
    """It has no indexing, since CuPy's `A[rows]` does work over all rows."""

    shape = property(lambda self: self._shape)
    dtype = property(lambda self: self.data.dtype)

    def __init__(self, source, shape=None):
        if scipy.sparse.issparse(source):
            source, shape = tuple(map(asarray, (source.data, source.indices, source.indptr))), source.shape
        else:
            ledger.waits += 1
        self.data, self.indices, self.indptr = source
        self._shape, self._canonical = shape, None
        if self._host().dtype not in (bool, np.float32, np.float64):
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")

    def _host(self):
        return scipy.sparse.csr_array(unwrap((self.data, self.indices, self.indptr)), shape=self._shape)

    @property
    def has_canonical_format(self):
        if self._canonical is None:
            ledger.waits += 1
            self._canonical = self._host().has_canonical_format
        return self._canonical

    @has_canonical_format.setter
    def has_canonical_format(self, claim):
        assert claim == self._host().has_canonical_format, "cuSPARSE would be given a false promise"
        self._canonical = claim

    def sum_duplicates(self):
        if not self.has_canonical_format:
            ledger.waits += 1
            matrix = self._host().copy()
            matrix.sum_duplicates()
            self.data, self.indices, self.indptr = wrap((matrix.data, matrix.indices, matrix.indptr))
            self._canonical = True

    def tocsr(self):
        return self

    def copy(self):
        return csr_matrix((self.data.copy(), self.indices.copy(), self.indptr.copy()), shape=self._shape)

    def toarray(self):
        own = self.copy()
        ledger.waits += 1  # For the search for duplicates, after the sort.
        launch(6, [own.data, own.indices] * 4)
        by_columns = answer(self._host().toarray(), (own.data, own.indices, own.indptr), 2)
        return by_columns.copy()

    @property
    def T(self):
        return _Transposed(self)

    def _times(self, other, transposed):
        self.sum_duplicates()
        own, parts = self._host().T if transposed else self._host(), (self.data, self.indices, self.indptr)
        if isinstance(other, ndarray):
            assert self.dtype == other.dtype, "CuPy would recast the whole matrix at every such product"
            return answer(own @ unwrap(other), (parts, other), 2)
        product = (
            own @ (other._host() if isinstance(other, csr_matrix) else other._matrix._host().T)
        ).tocsr()
        arrays = answer((product.data, product.indices, product.indptr), parts, 4)
        return csr_matrix(arrays, shape=product.shape)

    def __matmul__(self, dense):
        return self._times(dense, transposed=False)


class _Transposed:
    def __init__(self, matrix):
        self._matrix = matrix

    def __matmul__(self, dense):
        return self._matrix._times(dense, transposed=True)


def _on_device(name, function):
    def call(*args, **kwargs):
        ledger.waits += name in WAITING
        with np.errstate(all="ignore"):
            values = function(*unwrap(args), **{key: unwrap(value) for key, value in kwargs.items()})
        operands = () if name.endswith("_like") else args
        return answer(values, operands, len(args[0]) if name in JOINING else LAUNCHES.get(name, 1))

    return function if name in ON_THE_HOST else call


def _module(name, mirrored=None, **members):
    """A module with `members`, and the rest of a NumPy module as functions of the double's arrays."""
    module = ModuleType(name)
    module.__path__ = []
    for key in set(getattr(mirrored, "__all__", ())) - ABSENT - members.keys():
        member = getattr(mirrored, key)
        if not (key.startswith("_") or isinstance(member, ModuleType)):
            is_function = callable(member) and not isinstance(member, type)
            members[key] = _on_device(key, member) if is_function else member
    for key, member in members.items():
        is_function = callable(member) and not isinstance(member, type)
        setattr(module, key, recorded(f"{name}.{key}", member) if is_function else member)
    return module


def _modules():
    device = _module("cupy.cuda.device", Device=Device)
    cuda = _module("cupy.cuda", Device=Device, device=device)
    linalg, fft = _module("cupy.linalg", np.linalg), _module("cupy.fft", np.fft)
    del linalg.vector_norm
    own = {"ndarray": ndarray, "array": array, "asarray": asarray, "take": take, "is_available": lambda: True}
    own |= {"empty": empty, "matmul": matmul, "ElementwiseKernel": ElementwiseKernel}
    cupy = _module("cupy", np, cuda=cuda, linalg=linalg, fft=fft, **own)
    sparse = _module("cupyx.scipy.sparse", csr_matrix=csr_matrix, issparse=lambda x: type(x) is csr_matrix)
    cupyx_scipy = _module("cupyx.scipy", sparse=sparse)
    modules = (device, cuda, linalg, fft, cupy, sparse, cupyx_scipy, _module("cupyx", scipy=cupyx_scipy))
    return {module.__name__: module for module in modules}


_double = _modules()


def _swap(incoming):
    """Put `incoming` in the place of CuPy's modules and their wrappers, and return those."""
    names = [name for name in sys.modules if name.removeprefix("array_api_compat.").split(".")[0] in ROOTS]
    outgoing = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(incoming)
    vars(array_api_compat).pop("cupy", None)
    return outgoing


@contextmanager
def installed():
    """Within this context, `import cupy` gives the double."""
    real = _swap(_double)
    ledger.reset()
    try:
        yield ledger
    finally:
        _double.update(_swap(real))

"""The array backend: the few operations that the array API standard leaves to us."""

import math
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""An array of the run's backend. Pieces see points and gradients as flat vectors, and never modify them."""

_ANYWHERE = nullcontext()
_NUMPY = (np.ndarray, np.generic)
_NAMESPACES: dict[type, Any] = {}


def namespace(array: Array) -> Any:
    """The array API namespace of `array`. NumPy's own is standard, and quicker than its wrapper."""
    if isinstance(array, _NUMPY):
        return np
    if type(array) not in _NAMESPACES:
        from array_api_compat import array_namespace

        _NAMESPACES[type(array)] = array_namespace(array)
    return _NAMESPACES[type(array)]


def is_array(candidate: object) -> bool:
    if isinstance(candidate, np.ndarray):
        return True
    from array_api_compat import is_array_api_obj

    return bool(is_array_api_obj(candidate))


def is_complex(value: object) -> bool:
    return "complex" in str(getattr(value, "dtype", type(value)))


def to_host(array: Array) -> np.ndarray[Any, Any]:
    """`array` as a NumPy array. On a device this waits and copies, so keep it for small arrays."""
    if isinstance(array, _NUMPY):
        return np.asarray(array)
    from array_api_compat import is_cupy_array, is_torch_array

    if is_cupy_array(array):
        return np.asarray(array.get())
    if is_torch_array(array):
        array = array.detach().cpu()
        return np.asarray(array.float() if str(array.dtype) == "torch.bfloat16" else array)  # NumPy lacks it.
    host = namespace(array).asarray(0.0).device
    return np.from_dlpack(detached(array).to_device(host))


def is_cupy(array: object) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, cupy.ndarray)


def is_autocast(array: Array) -> bool:
    """Whether PyTorch's autocast would now round the products of this float32 tensor to half precision."""
    square = array.new_empty((0, 0)) if str(array.dtype) == "torch.float32" else None
    return square is not None and (square @ square).dtype != square.dtype


def device_of(array: Array) -> AbstractContextManager[object]:
    """The context in which to compute with `array`. CuPy uses the current device, not its operands'."""
    return array.device if type(array) is not np.ndarray and is_cupy(array) else _ANYWHERE


def like(values: Any, model: Array) -> Array:
    """`values` as an array with the backend, device and dtype of `model`."""
    return beside(values, model, model.dtype)


def beside(values: Any, model: Array, dtype: Any = None) -> Array:
    """`values`, from any backend, as an array on the backend and device of `model`."""
    xp = namespace(model)
    if type(values) is not type(model) and is_array(values) and namespace(values) is not xp:
        # Libraries cannot be relied on to take one another's arrays, or NumPy's unusual ones.
        values = to_host(values)
        values = values if xp is np else np.require(values, values.dtype.newbyteorder("="), ["C", "W"])
    return xp.asarray(detached(values), dtype=dtype, device=model.device)


def detached(array: Array) -> Array:
    """`array` outside any graph that PyTorch records for its gradients. JAX's tracers cannot leave theirs."""
    if isinstance(array, getattr(sys.modules.get("jax.core"), "Tracer", ())):
        raise TypeError(
            "optkit needs concrete numbers, so it cannot run inside jax.jit, jax.grad or jax.vmap. Call it "
            "outside them, in a Python loop for a batch, and apply jax.jit to the function that it minimizes."
        )
    return array.detach() if getattr(array, "requires_grad", False) else array


def floats(*scalars: Array) -> list[float]:
    """Convert scalars of one backend to Python floats, waiting for its device only once."""
    xp = namespace(scalars[0])
    return list(map(float, scalars if xp is np else to_host(xp.stack(scalars))))


def fetched(*arrays: Array) -> list[np.ndarray[Any, Any]]:
    """Convert arrays of one backend and dtype to NumPy arrays, waiting for its device only once."""
    xp = namespace(arrays[0])
    if xp is np:
        return list(arrays)
    flat = to_host(xp.concat([xp.reshape(array, (-1,)) for array in arrays]))
    parts = np.split(flat, np.cumsum([math.prod(array.shape) for array in arrays[:-1]], dtype=int))
    return [part.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def dot(a: Array, b: Array) -> float:
    return float(a.dot(b) if type(a) is np.ndarray else a @ b)  # The method takes half the time.


def inner(a: Array, b: Array) -> float:
    """`dot` for arrays of any one shape."""
    if a.ndim == 1:
        return dot(a, b)
    if type(a) is np.ndarray:
        return float(np.vdot(a, b))
    xp = namespace(a)
    return dot(xp.reshape(a, (-1,)), xp.reshape(b, (-1,)))


def inners(*pairs: tuple[Array, Array]) -> list[float]:
    """`inner` of each pair, with one matrix product and a single wait on a device."""
    if type(pairs[0][0]) is np.ndarray:
        return [inner(a, b) for a, b in pairs]
    xp, arrays = namespace(pairs[0][0]), [array for pair in pairs for array in pair]
    distinct = {id(array): array for array in arrays}
    stack, places = xp.reshape(xp.stack(list(distinct.values())), (len(distinct), -1)), list(distinct)
    rows = [places.index(id(array)) for array in arrays]
    return to_host(stack @ stack.T)[rows[::2], rows[1::2]].tolist()  # type: ignore[no-any-return]


def norm(vector: Array) -> float:
    return math.sqrt(dot(vector, vector))


def max_abs(vector: Array) -> float:
    if type(vector) is np.ndarray:  # No temporary, and a fraction of a reduction's fixed cost.
        high, low = vector.item(vector.argmax()), -vector.item(vector.argmin())
        return float(low if low > high else high) + 0.0  # The sum turns −0 into 0.
    xp = namespace(vector)
    return float(xp.max(xp.abs(vector)))


def epsilon(array: Array) -> float:
    """The relative precision of `array`'s dtype."""
    return float(namespace(array).finfo(array.dtype).eps)


def duplicate(array: Array) -> Array:
    return array.copy() if type(array) is np.ndarray else namespace(array).asarray(array, copy=True)


def identity(vector: Array) -> Array:
    return vector

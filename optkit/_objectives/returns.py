"""What a user's function may return, and what it is told when it returns something else."""

import math
from typing import Any

import numpy as np

from optkit._objectives.accuracy import Accuracy
from optkit._support.arrays import detached, epsilon, is_array, namespace, to_host
from optkit.protocols import Array


class Rounded(float):
    """A value that was computed in a type of lower `precision`."""

    precision: float


def scalar(value: Any, accuracy: Accuracy) -> float:
    """A value as a float. `accuracy` learns the precision of the type that it came in."""
    if type(value) is np.float64:
        return float(value)
    if type(value := number(value)) is Rounded:
        accuracy.coarsen(value.precision)
    return float(value)


def number(value: Any) -> float:
    """A value as a float, which is `Rounded` if it came in a shorter type."""
    if isinstance(value, float):
        return value if type(value) is Rounded else float(value)
    if isinstance(value, tuple) and len(value) == 2:
        raise ValueError("fun must return a scalar, not a pair. If that is (value, gradient), pass jac=True.")
    array = detached(value) if is_array(value) else np.asarray(value)
    xp = namespace(array)
    if math.prod(array.shape) != 1:
        raise ValueError(
            f"fun must return a scalar, not an array of shape {tuple(array.shape)}. "
            "To fit residuals, return the sum of their squares."
        )
    if xp.isdtype(array.dtype, "complex floating"):
        raise TypeError("fun must return a real number, not complex. Return its real part or its modulus.")
    try:
        rounded = Rounded(array.item() if xp is np else xp.reshape(array, ()))
    except (TypeError, ValueError):
        raise TypeError(f"fun must return a real number, not {value!r}") from None
    rounded.precision = epsilon(array) if xp.isdtype(array.dtype, "real floating") else 0.0
    return rounded if rounded.precision > np.finfo(float).eps else float(rounded)


def pair(answer: Any) -> tuple[Any, Any]:
    try:
        value, gradient = answer
    except (TypeError, ValueError):
        raise TypeError(f"with jac=True, fun must return (value, gradient), not {answer!r:.80}") from None
    return value, gradient


def flat_gradient(gradient: Any, x: Array, shape: tuple[int, ...]) -> Array:
    """A copy of a gradient for variables of this `shape`, as a vector like `x`."""
    if type(gradient) is type(x) is np.ndarray and gradient.shape == x.shape and gradient.dtype == x.dtype:
        return gradient.copy()
    if gradient is None:
        raise TypeError("the gradient is None: jac must return an array")
    xp = namespace(x)
    if xp is np and np.iscomplexobj(gradient):
        raise TypeError("the gradient must be real, not complex")
    gradient = xp.asarray(detached(gradient), dtype=x.dtype, device=x.device, copy=True)
    lengths = [length for length in gradient.shape if length != 1]
    if lengths not in ([x.shape[0]], [length for length in shape if length != 1]):
        raise ValueError(f"the gradient has shape {tuple(gradient.shape)}, but x has shape {shape}")
    return xp.reshape(gradient, (-1,))


def complex_scalar(value: Any) -> complex:
    number = to_host(value) if is_array(value) else np.asarray(value)
    if not np.iscomplexobj(number):
        raise ValueError(
            'jac="cs" needs a function that carries complex numbers through, but this one returned a real '
            'number for a complex x. Use jac="3-point".'
        )
    return complex(number.item())

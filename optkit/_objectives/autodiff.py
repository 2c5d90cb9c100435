"""jac="autodiff": gradients from PyTorch or JAX, whichever the arrays of x belong to."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, proxy

from array_api_compat import is_jax_array, is_torch_array

from optkit._objectives.structure import entries, mapped
from optkit._support.arrays import detached, is_array, is_complex

# For each jitted function, its jitted value and gradient, or None if that cannot be compiled.
_COMPILED: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


@dataclass(frozen=True)
class Differentiated:
    """`fun`, made to return its value and its gradient."""

    fun: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Any:
        _, first = next(entries(x))
        if is_torch_array(first):
            return self._by_torch(x, args)
        if is_jax_array(first):
            return self._by_jax(x, args)
        raise TypeError(
            f'jac="autodiff" takes gradients from PyTorch or JAX, not {type(first).__module__}. '
            "Write the function with one of those and pass x0 as its arrays (torch.as_tensor or "
            "jax.numpy.asarray), or leave jac out to use finite differences."
        )

    def _by_torch(self, x: Any, args: tuple[Any, ...]) -> tuple[Any, Any]:
        import torch

        with torch.inference_mode(False), torch.enable_grad():
            x = mapped(lambda array: array.detach().clone().requires_grad_(), x)
            value = _scalar(self.fun(x, *args))
            inputs = [array for _, array in entries(x)]
            linked = getattr(value, "requires_grad", False)
            found = torch.autograd.grad(value, inputs, allow_unused=True) if linked else ()
        if all(gradient is None for gradient in found):
            raise TypeError(
                'with jac="autodiff", fun must return a tensor that was computed from its argument x. '
                "float(), .item(), .numpy(), .detach() and no_grad cut that link, and a module uses "
                "its own parameters, not x: for one, use optkit.torch.ModuleObjective."
            )
        pairs = zip(inputs, found, strict=True)
        gradients = (torch.zeros_like(array) if slope is None else slope.to_dense() for array, slope in pairs)
        return detached(value), mapped(lambda _: next(gradients), x)

    def _by_jax(self, x: Any, args: tuple[Any, ...]) -> Any:
        import jax

        # Only a function that its author has jitted is known to be free of side effects and of branches on x.
        if not isinstance(self.fun, jax.stages.Wrapped):
            return _jax_pair(self.fun, x, args)
        if self.fun not in _COMPILED:
            _COMPILED[self.fun] = jax.jit(partial(_jax_pair, proxy(self.fun)))
        if _COMPILED[self.fun]:
            with suppress(Exception):  # One of `args` may be static. Any other error comes again below.
                return _COMPILED[self.fun](x, args)
        _COMPILED[self.fun] = None
        return _jax_pair(self.fun, x, args)


def _jax_pair(fun: Callable[..., Any], x: Any, args: tuple[Any, ...]) -> Any:
    import jax

    value, gradient = jax.value_and_grad(lambda at: _scalar(fun(at, *args)))(x)
    # JAX gives ∂f/∂Re − i·∂f/∂Im, the conjugate of the direction of steepest ascent.
    return value, jax.tree_util.tree_map(lambda part: part.conj() if is_complex(part) else part, gradient)


def _scalar(value: Any) -> Any:
    if isinstance(value, tuple) or any(length != 1 for length in getattr(value, "shape", ())):
        found = f"an array of shape {tuple(value.shape)}" if is_array(value) else "a tuple"
        raise ValueError(f'with jac="autodiff", fun must return one scalar, not {found}')
    return value.reshape(()) if getattr(value, "ndim", 0) else value

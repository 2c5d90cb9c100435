"""How a module is evaluated at other parameters, and left as it was."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy, deepcopy
from typing import Any, Self

import torch

from optkit.torch._modes import Watch

_BORROWING = threading.RLock()  # Several objectives may borrow one module, or a part that modules share.


class Model:
    """A module with a state of its own: in evaluation mode, and in at least single precision."""

    def __init__(self, net: Any, borrowed: bool) -> None:
        self.net, self._borrowed, self._lock = net, borrowed, _BORROWING if borrowed else threading.RLock()
        self._modules, self._tensors = list(net.modules()), [*net.parameters(), *net.buffers()]
        self.parameters = {name: each for name, each in net.named_parameters() if each.requires_grad}
        self._own = self._state()
        with self.held():
            self._separate()
            self._own = self._state()
            self.start = {name: each.detach().clone() for name, each in self.parameters.items()}

    @classmethod
    def of(cls, net: Any, loss_of: Callable[[Self], Any]) -> Self:
        """A copy of `net`, unless the loss may depend on the original."""
        with _BORROWING:
            with suppress(Exception):  # An error that the copy did not cause comes again from the original.
                twin, trained = cls(deepcopy(net), False), [p for p in net.parameters() if p.requires_grad]
                before = _tensors_within(twin.net)
                with Watch(forbidden={*net.parameters(), *net.buffers()}):
                    value = loss_of(twin)
                # TorchScript evades the watch, but not autograd. And `forward` may leave the loss a result.
                reached = torch.autograd.grad(value, trained, allow_unused=True)
                if all(slope is None for slope in reached) and _tensors_within(twin.net) <= before:
                    return twin
            return cls(net, True)

    @contextmanager
    def held(self) -> Iterator[None]:
        """The context in which the module has this model's state."""
        with self._lock:
            theirs = self._state() if self._borrowed else None
            try:
                self._install(theirs and self._own)
                yield
            finally:
                self._install(theirs)

    def _state(self) -> Any:
        modules = [(module, vars(module), module.training) for module in self._modules]
        return modules, [(tensor, tensor.data, tensor.requires_grad) for tensor in self._tensors]

    def _install(self, state: Any) -> None:
        torch.clear_autocast_cache()  # Its casts of the parameters would outlive their values.
        modules, tensors = state or ((), ())
        for module, attributes, training in modules:
            module.__dict__, module.training = attributes, training
        for tensor, data, trained in tensors:
            tensor.data, tensor.requires_grad = data, trained

    def _separate(self) -> None:
        half = any(each.is_floating_point() and each.element_size() < 4 for each in self.net.parameters())
        for tensor in self._tensors:
            tensor.data = (tensor.float() if half and tensor.is_floating_point() else tensor).data.clone()
        for module in self._modules:
            tables = {name: copy(vars(module)[name]) for name in ("_modules", "_parameters", "_buffers")}
            module.__dict__ = vars(module) | tables
        self.net.eval()
        for rnn in (module for module in self._modules if isinstance(module, torch.nn.RNNBase)):
            # cuDNN gives a gradient only in training mode, which in PyTorch's own layers adds only dropout.
            rnn.training, rnn.dropout = is_builtin(rnn.forward) or next(rnn.parameters()).is_cuda, 0.0
            rnn.flatten_parameters()


def _tensors_within(net: Any) -> set[Any]:
    deepcopy(net, memo := dict[int, Any]())
    return set(filter(torch.is_tensor, memo[id(memo)]))  # There `deepcopy` lists all that it has met.


def is_builtin(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).startswith("torch.nn.")

"""Contexts that see the calls which a module and its loss make to PyTorch."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_WEIGHTED = (torch.nn.functional.cross_entropy, torch.nn.functional.nll_loss)


class Watch(TorchFunctionMode):  # type: ignore[misc]
    """Notes the tensors that need a gradient, and stops a call before it can use a forbidden tensor."""

    def __init__(self, forbidden: Any = ()) -> None:
        super().__init__()
        self._forbidden, self.seen = forbidden, set[Any]()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        for given in (*args, *(kwargs or {}).values()):
            for tensor in filter(torch.is_tensor, given if isinstance(given, list | tuple) else [given]):
                if tensor in self._forbidden:
                    raise LookupError
                if tensor.requires_grad and torch.is_grad_enabled():
                    self.seen.add(tensor)
        return function(*args, **kwargs or {})


class Weighted(TorchFunctionMode):  # type: ignore[misc]
    """Chooses the divisor of a mean with class weights or ignored targets, and casts a loss's weights.

    PyTorch divides by the batch's total weight, so that the means of chunks do not add up. Here each call
    takes the next of `divisors`, if there is one. With `tally`, its own total weight is noted in `totals`.
    """

    def __init__(self, divisors: list[float], tally: bool) -> None:
        super().__init__()
        self._divisors, self._tally, self.totals, self.needed = divisors, tally, list[float](), False

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if "reduction" in kwargs and kwargs.get("weight") is not None:
            kwargs["weight"], self.needed = kwargs["weight"].to(args[0], copy=True), True
        reduction = [kwargs.get(name) for name in ("reduction", "reduce", "size_average")]
        if function not in _WEIGHTED or reduction != ["mean", None, None] or args[1].is_floating_point():
            return function(*args, **kwargs)
        if self._tally or not self._divisors:
            counted, weight = args[1][args[1] != kwargs["ignore_index"]].long(), kwargs["weight"]
            self.totals.append(len(counted) if weight is None else weight[counted].sum().item())
        self.needed, divisor = True, self._divisors.pop(0) if self._divisors else self.totals[-1] or 1
        return function(*args, **kwargs | {"reduction": "sum"}) / divisor

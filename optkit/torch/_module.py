"""A module's mean loss over a data set, as a finite sum."""

import threading
import warnings
from collections.abc import Callable, Mapping
from copy import copy, deepcopy
from typing import Any, Self

import numpy as np
import torch

from optkit._support.checks import check_count, check_positive
from optkit.protocols import Array, Traits

# On fewer rows, PyTorch's dispatch is most of a call. More saves calls, and costs passes.
LEAST_BATCH = 256
# The rows in each half of the test that a loss is a mean, and the error that a GPU's products may make.
PROBED_ROWS, AGREEMENT = 4, 3e-3


class ModuleObjective:
    """The training loss of a PyTorch module, mean(loss(net(xᵢ), yᵢ)) + l2·‖θ‖², as a finite sum.

    The variables θ are the parameters of `net` that are not frozen. They form a dict like
    `net.named_parameters()`, so `net.load_state_dict(result.x, strict=False)` loads the solution into the
    module. A run starts from the values that the parameters had when the objective was made.

    The objective works on its own copy of `net`, in evaluation mode, because each term must depend on one
    row alone and give the same value every time. So dropout is off, and batch norm uses its running
    statistics, which stay as they are. Its scale and shift are trained.

    The device and the dtype are those of `net`. Half precision has too few digits for a line search, so such
    a module is evaluated in float32, and `load_state_dict` rounds the answer.

    Parameters
    ----------
    net
        A `torch.nn.Module` that maps a batch of rows to their predictions. It is not changed.
    loss
        `loss(predictions, targets)` returns their mean loss, as PyTorch's losses do, or a loss for each
        row. One whose `reduction` is "sum" is divided by the number of rows.
    X, y
        Tensors or NumPy arrays with one row for each term. They stay where they are: each chunk is moved
        to the device of `net` and, if it holds floating-point numbers, cast to its dtype. A vector y is
        made a column if the loss needs that.
    l2
        The weight of the penalty, which covers every trained parameter, biases too.
    chunk_size
        The most rows that go through `net` at once. Lower it if memory runs out.

    Examples
    --------
    >>> import optkit, torch
    >>> X = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
    >>> net = torch.nn.Linear(1, 1, dtype=torch.float64)
    >>> result = optkit.minimize(optkit.torch.ModuleObjective(net, torch.nn.MSELoss(), X, 2 * X + 1))
    >>> round(result.x["weight"].item(), 4), round(result.x["bias"].item(), 4)
    (2.0, 1.0)
    """

    def __init__(
        self,
        net: torch.nn.Module,
        loss: Callable[[Any, Any], Any],
        X: Array,
        y: Array,
        l2: float = 0.0,
        *,
        chunk_size: int = 4096,
    ) -> None:
        if not isinstance(net, torch.nn.Module):
            raise TypeError(f"net must be a torch.nn.Module, not {type(net).__name__}")
        if isinstance(loss, type) or not callable(loss):
            raise TypeError(f"loss must be a function or an instance, such as MSELoss(), not {loss!r}")
        check_positive("l2", l2, or_zero=True, required=True)
        check_count("chunk_size", chunk_size)
        self._X, self._y = _rows("X", X), _rows("y", y)
        if len(self._X) != len(self._y):
            raise ValueError(f"X has {len(self._X)} rows, but y has {len(self._y)}")
        _check_rows_are_independent(net)
        self._net = deepcopy(net).eval()
        if any(
            parameter.element_size() < 4 and parameter.is_floating_point() for parameter in net.parameters()
        ):
            self._net.float()
        self._parameters = {
            name: value for name, value in self._net.named_parameters() if value.requires_grad
        }
        if not self._parameters:
            raise ValueError("net has no parameter that requires a gradient, so there is nothing to optimize")
        self._start = {name: value.detach().clone() for name, value in self._parameters.items()}
        self._loss, self._scale = _row_by_row(loss, self._y)
        self._l2, self._chunk_size = float(l2), int(chunk_size)
        self._rows: Array | None = None
        self._lock = threading.Lock()  # Every evaluation writes to the one copy of the module.
        self._expect_a_mean_over_rows()

    @property
    def n_terms(self) -> int:
        """The number of rows."""
        return len(self._X if self._rows is None else self._rows)

    @property
    def run_traits(self) -> Traits:
        """The traits that give a run its starting point, and the smallest minibatch that saves time."""
        return Traits(start=self._initial_point, least_batch=LEAST_BATCH)

    def subset(self, rows: Array) -> Self:
        """The mean over `rows`, with the whole penalty."""
        twin = copy(self)
        twin._rows = np.array(rows, dtype=np.int64) if self._rows is None else self._rows[rows]
        return twin

    def value_and_gradient(self, x: Mapping[str, Array]) -> tuple[float, dict[str, Array]]:
        """The objective and its gradient, in one pass over the rows."""
        self._check_fits(x)
        with self._lock:
            parameters = list(self._parameters.values())
            with torch.no_grad():
                for name, parameter in self._parameters.items():
                    parameter.copy_(torch.as_tensor(x[name]))
                gradients = [2 * self._l2 * parameter for parameter in parameters]
                parts = [(slope * each).sum() / 2 for slope, each in zip(gradients, parameters, strict=True)]
            for first in range(0, self.n_terms, self._chunk_size):
                with torch.enable_grad():
                    part = self._share_of_mean(slice(first, first + self._chunk_size))
                    slopes = torch.autograd.grad(part, parameters, materialize_grads=True)
                for total, slope in zip(gradients, slopes, strict=True):
                    total += slope
                parts.append(part.detach())
        return sum(torch.stack(parts).tolist()), dict(zip(self._parameters, gradients, strict=True))

    def _share_of_mean(self, chunk: slice) -> Any:
        model = next(iter(self._parameters.values()))
        if self._rows is None:
            taken = [self._X[chunk], self._y[chunk]]
        else:
            rows = torch.from_numpy(self._rows[chunk])
            taken = [data.index_select(0, rows.to(data.device)) for data in (self._X, self._y)]
        X, y = (data.to(model.device, model.dtype if data.is_floating_point() else None) for data in taken)
        losses = self._loss(self._net(X), y)
        if not getattr(losses, "requires_grad", False):
            raise TypeError("loss must return a tensor that was computed from the predictions")
        if getattr(self._loss, "reduction", None) == "sum":
            return losses * (self._scale / self.n_terms)
        return (losses.mean() if losses.ndim else losses) * (len(X) / self.n_terms)

    def _expect_a_mean_over_rows(self) -> None:
        """Check that the loss is a mean over rows, and add or drop an axis of y if that makes it one.

        Targets of shape (n,) and predictions of shape (n, 1) broadcast to n × n, and the module would then
        learn a constant.
        """
        y = self._y
        for self._y in (y, y[:, None] if y.ndim == 1 else y.squeeze(1)):
            if self._halves_add_up():
                return
        raise ValueError(
            f"the loss of some rows is not the mean of their own losses. Check that y, of shape "
            f"{tuple(y.shape)}, fits the predictions, and that no row's loss depends on the others."
        )

    def _halves_add_up(self) -> bool:
        half = min(self.n_terms // 2, self._chunk_size // 2, PROBED_ROWS)
        if half < 2:
            return True
        rows = np.linspace(0, self.n_terms - 1, 2 * half).astype(np.int64)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PyTorch warns of the very broadcast that is looked for.
            answers = [
                self.subset(part).value_and_gradient(self._start) for part in (rows, *np.split(rows, 2))
            ]
        whole, first, second = (
            torch.cat([part.ravel() for part in slopes.values()]) for _, slopes in answers
        )
        return not (2 * whole - first - second).norm() > AGREEMENT * (first.norm() + second.norm())

    def _initial_point(self, x0: Array | None) -> tuple[Array, Any]:
        if x0 is not None:
            self._check_fits(x0)
        return self._start, None

    def _check_fits(self, x: Any) -> None:
        if not isinstance(x, Mapping):
            raise TypeError(f"x must be a dict like net.named_parameters(), not a {type(x).__name__}")
        for name in x.keys() ^ self._parameters.keys():
            raise ValueError(f"{name!r} is not both an entry of x and a parameter of net that is trained")
        for name, parameter in self._parameters.items():
            if x[name].shape != parameter.shape:
                shapes = tuple(x[name].shape), tuple(parameter.shape)
                raise ValueError(f"x[{name!r}] has shape {shapes[0]}, but that parameter has {shapes[1]}")


def _rows(name: str, data: Array) -> Any:
    try:
        tensor = data if torch.is_tensor(data) else torch.as_tensor(np.require(data, requirements="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or a dense array of numbers ({error})") from None
    if tensor.ndim == 0 or len(tensor) == 0 or tensor.layout != torch.strided:
        raise ValueError(
            f"{name} must be dense and have at least one row, but has shape {tuple(tensor.shape)}"
        )
    return tensor.detach()


def _check_rows_are_independent(net: torch.nn.Module) -> None:
    for name, module in net.named_modules():
        if isinstance(module, torch.nn.modules.batchnorm._BatchNorm) and module.running_mean is None:
            raise ValueError(
                f"the batch norm {name!r} keeps no running statistics, so a row's loss depends on the rest "
                "of its batch. Set track_running_stats=True, or use LayerNorm or GroupNorm."
            )


def _row_by_row(loss: Any, y: Any) -> tuple[Any, float]:
    """A loss that adds up over chunks, and a factor on it.

    With class weights or ignored targets, PyTorch's mean divides by the batch's total weight. Here the total
    over all of y takes its place.
    """
    weighted = isinstance(loss, torch.nn.CrossEntropyLoss | torch.nn.NLLLoss) and loss.reduction == "mean"
    if not weighted or y.is_floating_point():
        return loss, 1.0
    counted = y[y != loss.ignore_index].long()
    total = len(counted) if loss.weight is None else float(loss.weight.to(y.device)[counted].sum())
    if not total > 0:
        raise ValueError("every target in y is ignored or has no weight")
    summed = copy(loss)
    summed.reduction = "sum"
    return summed, len(y) / total

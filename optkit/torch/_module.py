"""A module's mean loss over a data set, as a finite sum."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from copy import copy
from typing import Any, Self

import numpy as np
import torch

from optkit._objectives.structure import entries, mapped
from optkit._support.arrays import is_autocast
from optkit._support.checks import check_count, check_positive
from optkit._support.threads import serial_blas
from optkit._support.warning import warn
from optkit.protocols import Array, Traits
from optkit.torch._model import Model, is_builtin
from optkit.torch._modes import Watch, Weighted

# On fewer rows, PyTorch's dispatch is most of a call. More saves calls, and costs passes.
LEAST_BATCH = 256
# The rows in the first test that a loss is a mean, and the error that a GPU's products may make.
PROBED_ROWS, GPU_ERROR = 8, 3e-3
# The tests move the parameters by this much: enough to break ties, too little to saturate the module.
NUDGE = 0.03

_ADVICE = (
    "Return a loss for each row, such as (predictions - y) ** 2, with any weights divided by their mean over "
    "all of y. Check that y fits the predictions, and that no row's loss is random or depends on the others. "
    'Minimize any other loss as a function of all rows, with jac="autodiff" and torch.func.functional_call.'
)


class ModuleObjective:
    """The training loss of a PyTorch module, mean(loss(net(xᵢ), yᵢ)) + l2·‖θ‖², as a finite sum.

    The variables θ are the parameters of `net` that are not frozen. They form a dict like
    `net.named_parameters()`, so `net.load_state_dict(result.x, strict=False)` loads the solution into the
    module. A run starts from the values that the parameters had when the objective was made.

    The objective evaluates `net` in evaluation mode, because each term must depend on one row alone and give
    the same value every time. So dropout is off, and batch norm keeps and uses its running statistics.

    The device and the dtype are those of `net`. Half precision has too few digits for a line search, so such
    a module is evaluated in float32, and `load_state_dict` rounds the answer.

    Parameters
    ----------
    net
        A `torch.nn.Module` that maps a batch of rows to their predictions. It is not changed.
    loss
        `loss(predictions, targets)` returns their mean loss, as PyTorch's losses do, or a loss for each
        row. One whose `reduction` is "sum" is divided by the number of rows. It may add a penalty on `net`.
    X, y
        Tensors or NumPy arrays with one row for each term, or dicts of them. They stay where they are: each
        chunk is moved to the device of `net` and, if it holds floating-point numbers, cast to its dtype. A
        vector y is made a column if the loss needs that.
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
        check_count("chunk_size", chunk_size, required=True)
        self._X, self._y = _rows("X", X), _rows("y", y)
        (name, first), *others = *entries(self._X, "X"), *entries(self._y, "y")
        for other, data in others:
            if len(data) != len(first):
                raise ValueError(f"{name} has {len(first)} rows, but {other} has {len(data)}")
        _check_rows_are_independent(net)
        if not (trained := [parameter for parameter in net.parameters() if parameter.requires_grad]):
            raise ValueError("net has no parameter that requires a gradient, so there is nothing to optimize")
        self._by_name = isinstance(X, Mapping) and not _takes_whole(net, X)
        self._loss, self._l2, self._chunk_size = loss, float(l2), int(chunk_size)
        self._rows = self._all_rows = np.arange(len(first))
        self._device = trained[0].device
        with self._plainly(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PyTorch warns of the very broadcast that is looked for.
            used = self._fit_targets(net)
        if any(isinstance(each, torch.nn.Parameter) for each in used - {*self._model.parameters.values()}):
            warn(
                "the loss has parameters that are not those of net, and they stay untrained. To train one, "
                "first call net.register_parameter(name, it). To keep it, call its requires_grad_(False)."
            )

    @property
    def n_terms(self) -> int:
        """The number of rows."""
        return len(self._rows)

    @property
    def run_traits(self) -> Traits:
        """The traits that give a run its start, its context, and the smallest minibatch that saves time."""
        return Traits(start=self._initial_point, least_batch=LEAST_BATCH, running=self._plainly)

    def subset(self, rows: Array) -> Self:
        """The mean over `rows`, with the whole penalty."""
        twin = copy(self)
        twin._rows = self._rows[np.asarray(rows)]
        return twin

    def value_and_gradient(self, x: Mapping[str, Array]) -> tuple[float, dict[str, Array]]:
        """The objective and its gradient, in one pass over the rows."""
        self._check_fits(x)
        return self._evaluate(x, self._rows, self._chunk_size, self._l2)

    def _evaluate(self, x: Any, rows: Array, size: int, l2: float = 0.0) -> tuple[float, dict[str, Array]]:
        with self._at(x) as parameters:
            gradients = [2 * l2 * each.data for each in parameters]
            parts = [(slope * each.data).sum() / 2 for slope, each in zip(gradients, parameters, strict=True)]
            # The divisors were found at the start. A loss of the user's might count other rows at this x.
            tally, totals = rows is self._all_rows and not is_builtin(self._loss), list[Any]()
            for chunk in _chunks(rows, size):
                mean, total = self._mean(self._model, chunk, tally)
                totals.append(total)
                part = mean * (len(chunk) / len(rows))
                slopes = torch.autograd.grad(part, parameters, materialize_grads=True)
                for gradient, slope in zip(gradients, slopes, strict=True):
                    gradient += slope
                parts.append(part.detach())
        if tally and self._weights and not np.allclose(np.sum(totals, 0), self._weights, 1e-6, 0):
            raise ValueError("the rows that the loss counts depend on the predictions: use reduction='none'")
        return sum(torch.stack(parts).tolist()), dict(zip(self._model.parameters, gradients, strict=True))

    @contextmanager
    def _plainly(self) -> Iterator[None]:
        """Undo the caller's inference mode, `no_grad` and autocast, whose digits are too few for a run."""
        cast = is_autocast(torch.empty(0, dtype=torch.float32, device=self._device))
        uncast = torch.autocast(self._device.type, enabled=False) if cast else nullcontext()
        with torch.inference_mode(False), torch.enable_grad(), uncast, serial_blas():
            yield

    @contextmanager
    def _at(self, x: Any) -> Iterator[list[Any]]:
        with self._plainly(), self._model.held():
            for name, parameter in self._model.parameters.items():
                parameter.data.copy_(torch.as_tensor(x[name]).detach())
            yield list(self._model.parameters.values())

    def _mean(self, model: Model, rows: Array, tally: bool = False) -> tuple[Any, Array | None]:
        """The mean loss of `rows`, and what they add to the mean class weights, if the loss has any."""
        # A lone row goes twice, which leaves its mean as it is, so that `squeeze` keeps the axis of the rows.
        index = torch.from_numpy(rows.repeat(2) if len(rows) == 1 < self._chunk_size else rows)
        dtype = next(iter(model.parameters.values())).dtype

        def taken(data: Any) -> Any:
            chunk = data.index_select(0, index.to(data.device))  # A copy, which `forward` may change.
            return chunk.to(self._device, dtype if data.is_floating_point() else None)

        X, y = mapped(taken, self._X), mapped(taken, self._y)
        predictions = model.net(**X) if self._by_name else model.net(X)
        weighted = Weighted([mean * len(index) for mean in self._weights or ()], tally)
        with nullcontext() if self._weights is None else weighted:
            losses = self._loss(predictions, y)
        if not getattr(losses, "requires_grad", False):
            raise TypeError("loss must return a tensor that was computed from the predictions")
        mean = losses.mean() / (len(index) if getattr(self._loss, "reduction", None) == "sum" else 1)
        share = len(rows) / len(index) / len(self._all_rows)
        return mean, np.multiply(weighted.totals, share) if weighted.needed else None

    def _fit_targets(self, net: Any) -> set[Any]:
        """Test the loss, and add or drop an axis of y if it needs that. Return the tensors that it uses.

        Targets of shape (n,) and predictions of shape (n, 1) would broadcast to n × n.
        """
        errors, given = [], self._y
        for self._y in (given, mapped(lambda y: y[:, None] if y.ndim == 1 else y.squeeze(1), given)):
            try:
                return self._prepare(net)
            except (RuntimeError, ValueError, IndexError) as error:
                errors.append(error)
        shape = mapped(lambda y: tuple(y.shape), given)
        raise ValueError(f"the loss fails with y of shape {shape}: {errors[0]}. {_ADVICE}") from errors[0]

    def _prepare(self, net: Any) -> set[Any]:
        # The mean class weight for each of the loss's calls that divides by one. None means no `Weighted`.
        self._weights: list[float] | None = []
        few, size = _varied_rows(self._y), self._chunk_size
        self._model = Model.of(net, lambda model: self._mean(model, few[:size])[0])
        x, noise = self._model.start, torch.Generator().manual_seed(0)
        nudged = mapped(lambda each: each + NUDGE * torch.randn(each.shape, generator=noise).to(each), x)
        with self._at(nudged), Watch() as watch:
            value, weights = self._mean(self._model, few[:size])
            epsilon = max(torch.finfo(each.dtype).eps for each in list(watch.seen))
        with self._at(x):
            shares: Any = (self._mean(self._model, rows)[1] for rows in _chunks(self._rows, size))
            self._weights = None if weights is None else np.sum([*shares], 0).tolist()
        x = nudged if value.isfinite() else x
        if self._weights and not min(self._weights) > 0:
            raise ValueError("every target in y is ignored or has no weight")
        singly = self._evaluate(x, few, 1)
        with suppress(RuntimeError) if size == 1 else nullcontext():  # The module may take no more rows.
            _expect_equal(x, singly, self._evaluate(x, few, max(size, 4)), epsilon)
        if not is_builtin(self._loss):  # Only a few rows may show what is wrong, and they may be anywhere.
            shuffled = np.random.default_rng(0).permutation(self._rows)
            finely = self._evaluate(x, shuffled, max(1, min(size, self.n_terms, 2 * LEAST_BATCH) // 2))
            _expect_equal(x, finely, self._evaluate(x, self._rows, size), epsilon)
        return set(watch.seen)

    def _initial_point(self, x0: Array | None) -> tuple[Array, Any]:
        if x0 is not None:
            self._check_fits(x0)
        return self._model.start, None

    def _check_fits(self, x: Any) -> None:
        if not isinstance(x, Mapping):
            raise TypeError(f"x must be a dict like net.named_parameters(), not a {type(x).__name__}")
        for name in x.keys() ^ self._model.parameters.keys():
            raise ValueError(f"{name!r} is not both an entry of x and a parameter of net that is trained")
        for name, parameter in self._model.parameters.items():
            if x[name].shape != parameter.shape:
                shapes = tuple(x[name].shape), tuple(parameter.shape)
                raise ValueError(f"x[{name!r}] has shape {shapes[0]}, but that parameter has {shapes[1]}")


def _expect_equal(x: Any, one: Any, other: Any, epsilon: float) -> None:
    """Refuse a loss whose value or gradient differs between two ways to cut the same rows into chunks."""
    at, g, h = (torch.cat([part.ravel() for part in each.values()]) for each in (x, one[1], other[1]))
    tolerance = max(epsilon**0.75, GPU_ERROR if at.dtype == torch.float32 and not at.is_cpu else 0)
    if (
        np.isfinite(one[0]) != np.isfinite(other[0])
        or abs(one[0] - other[0]) > tolerance * (abs(one[0]) + (g * at).norm())  # Rounding x moves it so.
        or (g - h).norm() > max(epsilon ** (1 / 3), tolerance) * g.norm()  # Rounding may cross a kink.
    ):
        raise ValueError("the loss of some rows is not the mean of their own losses")


def _chunks(rows: Array, size: int) -> list[Array]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def _varied_rows(y: Any) -> Array:
    """A few rows: half of them evenly spaced, and half with targets that differ, however rare those are."""
    _, y = next(entries(y))
    distinct = np.unique(y.reshape(len(y), -1).sum(1).cpu().double(), return_index=True)[1]
    places = np.linspace(0, 1, PROBED_ROWS // 2)
    varied = distinct[(places * (len(distinct) - 1)).astype(int)]
    return np.append(varied, (places * (len(y) - 1)).astype(int))


def _takes_whole(net: Any, X: Mapping[str, Any]) -> bool:
    """Whether `forward` takes the dict X as one argument, and not its entries by name."""
    names = inspect.signature(net.forward).parameters
    return not (X.keys() <= names.keys() or [each.kind.name for each in names.values()] == ["VAR_KEYWORD"])


def _rows(name: str, data: Array) -> Any:
    if isinstance(data, Mapping) and data:
        return {key: _rows(f"{name}[{key!r}]", part) for key, part in data.items()}
    try:
        tensor = data if torch.is_tensor(data) else torch.as_tensor(np.require(data, requirements="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor or a dense array of numbers ({error})") from None
    if tensor.ndim == 0 or len(tensor) == 0 or tensor.layout != torch.strided:
        raise ValueError(f"{name} must be dense and have at least one row, not shape {tuple(tensor.shape)}")
    return tensor.detach()


def _check_rows_are_independent(net: torch.nn.Module) -> None:
    for name, module in net.named_modules():
        if isinstance(module, torch.nn.modules.batchnorm._BatchNorm) and module.running_mean is None:
            raise ValueError(
                f"the batch norm {name!r} keeps no running statistics, so a row's loss depends on the rest "
                "of its batch. Set track_running_stats=True, or use LayerNorm or GroupNorm."
            )

"""A loss's elementwise operations, fused into one kernel for values and slopes, and one for curvatures."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from optkit._linear.cuda.launch import THREADS, Kernel, added, cupy, nothing
from optkit._linear.cuda.tracing import traced
from optkit._linear.rows.base import curvature_of
from optkit.losses import Loss
from optkit.protocols import Array

# The terms are C that defines a row's `value` and `derivative(k)` from its target y and its predictions z(k).
# The kernel sums the slope along `rate` if that is given, and otherwise writes the derivatives.
_SLOPES = """
    const place classes = start.shape()[0], n = targets.size();
    double values = 0.0, slopes = 0.0;
    for (place row = i; row < n; row += lanes) {
        const double y = (double)targets[row], weight = weights.size() ? weights[row] : 1.0;
        const auto z = [&](place k) {
            return entry(start, k, row) + (rate.size() ? step * entry(rate, k, row) : 0.0);
        };
        TERMS
        values += weight * value + 0.0 * z(0);  // NaN if X is not finite, even where the loss would be.
        for (place k = 0; k < classes; ++k)
            if (rate.size()) slopes += weight * derivative(k) * entry(rate, k, row);
            else derivatives[k * n + row] = weight * derivative(k);
    }
    sums[i] = values;
    if (rate.size()) sums[lanes + i] = slopes;
"""
# The terms of `Softmax`, whose sums over the classes cannot be traced.
_SOFTMAX = """
    double top = z(0), own = 0.0, others = 0.0;
    for (place k = 1; k < classes; ++k) top = fmax(top, z(k));
    for (place k = 0; k < classes; ++k) k == y ? own = z(k) - top : others += exp(z(k) - top);
    const double value = log1p(others + expm1(own)) - own, share = 1 / (others + exp(own));
    const auto derivative = [&](place k) { return share * (k == y ? -others : exp(z(k) - top)); };
"""


class FusedLoss(NamedTuple):
    """A loss as CUDA kernels. Its floating-point settings are in `constants`, and not in their source."""

    kernels: tuple[Kernel, ...]
    constants: tuple[tuple[float, ...], ...]

    def trial(self, y: Array, weights: Array | None, start: Array, rate: Array, step: float) -> Array:
        """The summed loss at start + step·rate, and its slope."""
        sums = cupy().empty((2, lanes := min(y.size, THREADS)))
        line = start.reshape(-1, y.size), rate.reshape(-1, y.size), float(step)
        self._launch(0, lanes, y, weights, *line, lanes, out=(nothing(), sums.ravel()))
        return added(sums, axis=1)

    def derivatives(self, y: Array, weights: Array | None, z: Array) -> tuple[Array, Array]:
        """Each row's weighted derivative, and parts that add up to the summed loss."""
        derivatives, sums = cupy().empty(z.size), cupy().empty(lanes := min(y.size, THREADS))
        line = z.reshape(-1, y.size), nothing()[None, :], 0.0
        self._launch(0, lanes, y, weights, *line, lanes, out=(derivatives, sums))
        return derivatives.reshape(z.shape), sums

    def curvatures(self, y: Array, weights: Array | None, z: Array, probe_z: Array) -> Array:
        self._launch(1, y.size, y, weights, z, probe_z, out=[out := cupy().empty(y.size)])
        return out

    def _launch(self, use: int, threads: int, y: Array, weights: Array, *inputs: Any, out: Any) -> None:
        weights = nothing() if weights is None else weights
        self.kernels[use](threads, y, weights, *inputs, *self.constants[use], *out)


def fused(loss: Loss) -> FusedLoss | None:
    """Return the kernels for a loss, or None if its code is not purely elementwise.

    The result is cached only for a frozen dataclass, since the settings of any other loss may change.
    """
    if getattr(vars(type(loss)).get("__dataclass_params__"), "frozen", False):
        with suppress(TypeError):  # A field may not be hashable.
            return _fused_once(loss)
    return _fused(loss)


def _fused(loss: Loss) -> FusedLoss | None:
    try:
        first = traced(lambda z, y: (loss.value(z, y), loss.derivative(z, y)), "z(0)", "y")
        arguments = "z[i]", "(double)targets[i]", "probe_z[i]"
        second = traced(lambda *given: (curvature_of(loss, *given),), *arguments)
    except Exception:  # Whatever the loss's own code raises on symbols.
        return None
    terms = "{} const double value = {}; const auto derivative = [&](place) {{ return {}; }};"
    slopes = _slopes(terms.format(first.statements, *first.results), first.constants)
    inputs = _inputs("raw float64 z, raw float64 probe_z", second.constants)
    body = f"{second.statements} out[i] = (weights.size() ? weights[i] : 1.0) * {second.results[0]};"
    curvatures = Kernel("curvatures", inputs, "raw float64 out", body)
    return FusedLoss((slopes, curvatures), (first.constants, second.constants))


def _inputs(own: str, constants: tuple[float, ...]) -> str:
    settings = "".join(f", float64 c{number}" for number in range(len(constants)))
    return f"raw Y targets, raw float64 weights, {own}{settings}"


def _slopes(terms: str, constants: tuple[float, ...]) -> Kernel:
    inputs = _inputs("raw float64 start, raw float64 rate, float64 step, int64 lanes", constants)
    outputs = "raw float64 derivatives, raw float64 sums"
    return Kernel("slopes", inputs, outputs, _SLOPES.replace("TERMS", terms))


_fused_once: Callable[..., FusedLoss | None] = lru_cache(maxsize=64)(_fused)
SOFTMAX = FusedLoss((_slopes(_SOFTMAX, ()),), ((),))

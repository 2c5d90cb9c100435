"""A loss's elementwise operations, fused into one kernel each for trial steps, derivatives and curvatures."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from optkit._linear.cuda.launch import THREADS, Kernel, added, cupy, nothing
from optkit._linear.cuda.tracing import Program, traced
from optkit._linear.rows.base import curvature_of
from optkit.losses import Loss
from optkit.protocols import Array

_LOOP = """
    double values = 0.0, slopes = 0.0;
    for (place row = i; row < targets.size(); row += lanes) {{
        const double y = (double)targets[row], weight = weights.size() ? weights[row] : 1.0;
        {before}
        {statements}
        {after}
    }}
    {finally_}
"""
# The formulas of `Softmax`, whose sums over the classes cannot be traced.
_SOFTMAX = """
    const place classes = start.shape()[0];
    double top = z(0), own = 0.0, others = 0.0;
    for (place k = 1; k < classes; ++k) top = fmax(top, z(k));
    for (place k = 0; k < classes; ++k) k == y ? own = z(k) - top : others += exp(z(k) - top);
    const double value = log1p(others + expm1(own)) - own, share = weight / (others + exp(own));
    const auto derivative = [&](place k) { return share * (k == y ? -others : exp(z(k) - top)); };
    values += weight * value + 0.0 * z(0);
"""


class FusedLoss(NamedTuple):
    """A loss as CUDA kernels. Its floating-point settings are in `constants`, and not in their source."""

    kernels: tuple[Kernel, ...]
    constants: tuple[tuple[float, ...], ...]

    def trial(self, y: Array, weights: Array | None, start: Array, rate: Array, step: float) -> Array:
        """The summed loss at start + step·rate, and its slope."""
        out = cupy().empty((2, min(y.size, THREADS)))
        self._launch(0, y, weights, [start, rate, float(step)], [out])
        return added(out, axis=1)

    def derivatives(self, y: Array, weights: Array | None, z: Array) -> tuple[Array, Array]:
        """Each row's weighted derivative, and parts that add up to the summed loss."""
        outputs = cupy().empty(z.shape), cupy().empty(min(y.size, THREADS))
        self._launch(1, y, weights, [z], [*outputs])
        return outputs

    def curvatures(self, y: Array, weights: Array | None, z: Array, probe_z: Array) -> Array:
        self._launch(2, y, weights, [z, probe_z], [out := cupy().empty(y.size)])
        return out

    def _launch(self, use: int, y: Array, weights: Array | None, inputs: list[Any], out: list[Array]) -> None:
        lanes, weights = min(y.size, THREADS), nothing() if weights is None else weights
        self.kernels[use](lanes, y, weights, lanes, *inputs, *self.constants[use], *out)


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
        first = traced(lambda z, y: (loss.value(z, y), loss.derivative(z, y)), "z", "y")
        second = traced(lambda z, y, probe: (curvature_of(loss, z, y, probe),), "z", "y", "probe")
    except Exception:  # Whatever the loss's own code raises on symbols.
        return None
    (value, derivative), (curvature,) = first.results, second.results
    trial = _kernel(
        "trial",
        "raw float64 start, raw float64 rate, float64 step",
        "raw float64 out",
        first,
        before="const double z = start[row] + step * rate[row];",
        after=f"values += weight * {value}; slopes += weight * {derivative} * rate[row];",
        finally_="out[i] = values; out[lanes + i] = slopes;",
    )
    derivatives = _kernel(
        "derivatives",
        "raw float64 predictions",
        "raw float64 out, raw float64 parts",
        first,
        before="const double z = predictions[row];",
        # Adding 0·z makes the value NaN if X holds a NaN or an infinity, even where the loss would be finite.
        after=f"values += weight * {value} + 0.0 * z; out[row] = weight * {derivative};",
        finally_="parts[i] = values;",
    )
    curvatures = _kernel(
        "curvatures",
        "raw float64 predictions, raw float64 probes",
        "raw float64 out",
        second,
        before="const double z = predictions[row], probe = probes[row];",
        after=f"out[row] = weight * {curvature};",
        finally_="",
    )
    return FusedLoss((trial, derivatives, curvatures), (first.constants, first.constants, second.constants))


_fused_once: Callable[..., FusedLoss | None] = lru_cache(maxsize=64)(_fused)


def _kernel(name: str, inputs: str, outputs: str, program: Program, **parts: str) -> Kernel:
    constants = "".join(f", float64 c{number}" for number in range(len(program.constants)))
    inputs = f"raw Y targets, raw float64 weights, int64 lanes, {inputs}{constants}"
    return Kernel(name, inputs, outputs, _LOOP.format(statements=program.statements, **parts))


_SOFTMAX_TRIAL = _kernel(
    "softmax_trial",
    "raw float64 start, raw float64 rate, float64 step",
    "raw float64 out",
    Program(_SOFTMAX, (), ()),
    before="const auto z = [&](place k) { return entry(start, k, row) + step * entry(rate, k, row); };",
    after="for (place k = 0; k < classes; ++k) slopes += derivative(k) * entry(rate, k, row);",
    finally_="out[i] = values; out[lanes + i] = slopes;",
)
_SOFTMAX_DERIVATIVES = _kernel(
    "softmax_derivatives",
    "raw float64 start",
    "raw float64 out, raw float64 parts",
    Program(_SOFTMAX, (), ()),
    before="const auto z = [&](place k) { return entry(start, k, row); };",
    after="for (place k = 0; k < classes; ++k) out[k * targets.size() + row] = derivative(k);",
    finally_="parts[i] = values;",
)
SOFTMAX = FusedLoss((_SOFTMAX_TRIAL, _SOFTMAX_DERIVATIVES), ((), ()))

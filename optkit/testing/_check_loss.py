"""The conformance check for losses."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from optkit._support.contracts import check_piece, check_shape
from optkit.losses import Loss
from optkit.protocols import Array
from optkit.testing._falsify import Cases, Fault, expect, falsify
from optkit.testing._source import Case
from optkit.testing._strategies import cases_of, magnitudes, one_of
from optkit.testing._watch import Inputs, expect_vector

# Offsets from z at which the loss must lie above its tangent. Near ones test the slope, far ones convexity.
NEAR = 1e-5
OFFSETS = (0.0, -2 * NEAR, -NEAR, NEAR, 2 * NEAR, -0.01, 0.01, -0.3, 0.3, -1.0, 1.0, -4.0, 4.0)
TARGETS = (0.0, 1.0, -1.0, 0.5, 2.0, -3.0, 5.0)


@dataclass(frozen=True, repr=False)
class Prediction(Case):
    """A case of `check_loss`: a prediction `z` and its target `y`."""

    z: float
    y: float


def check_loss(
    loss: Loss,
    *,
    targets: Iterable[float] | None = None,
    cases: Cases = None,
    max_examples: int | None = None,
    seed: int | None = 0,
) -> None:
    """Try a loss at predictions from −100 to 100, and raise `ConformanceError` at a fault.

    It must be finite and convex, work entry by entry, and leave its inputs unchanged. `derivative` must be
    its derivative (at a kink, any subgradient), and `curvature`, if it has one, the second derivative. A
    multiclass loss is checked in the same way along two lines, one that changes all the predictions and one
    that changes only the first class's.

    Parameters
    ----------
    loss
        The loss to check.
    targets
        The values of y to try. The default is ±1 if the loss `classifies`, and three classes if it is
        `multiclass`. Otherwise it is a few values from −3, or from the loss's `least_target`, up to 5.
    cases, max_examples, seed
        As in `check_line_search`. A case is a `Prediction`.
    """
    __tracebackhide__ = True
    check_piece("loss", loss, Loss)
    predictions = partial(_predictions, _usual_targets(loss) if targets is None else targets)
    trial = _multiclass_trial if getattr(loss, "multiclass", False) else _trial
    falsify(check_loss, loss, trial, predictions, (cases, max_examples, seed))


def _usual_targets(loss: Loss) -> Iterable[float]:
    if getattr(loss, "multiclass", False):
        return range(3)
    if getattr(loss, "classifies", False):
        return (1.0, -1.0)
    least = getattr(loss, "least_target", None)
    return TARGETS if least is None else [least, *(target for target in TARGETS if target > least)]


def _predictions(targets: Iterable[float]) -> Any:
    z = one_of([0.0, 1.0, -1.0]) | magnitudes(2) | magnitudes(2).map(lambda size: -size)
    return cases_of(Prediction, z=z, y=one_of(map(float, targets)))


def _apply(loss: Loss, method: str, z: Array, y: Array) -> Array:
    result = Inputs().call(getattr(loss, method), z=z, y=y)
    expect_vector(f"`{method}`", result, z)
    result = result.astype(float)
    # Another row, with another target where the loss is sure to accept one, must make no difference.
    other = -y[0] if getattr(loss, "classifies", False) else y[0]
    first = getattr(loss, method)(np.array([z[0], z[0] + 7]), np.array([y[0], other]))[0]
    complaint = f"`{method}` is not entry by entry: it gives {result[0]:.9g} or {first:.9g}"
    expect(abs(first - result[0]) <= 1e-9 * abs(first) + 1e-14, f"{complaint}, as the other rows vary")
    return result


def _trial(loss: Loss, case: Prediction) -> None:
    z = case.z + np.array(OFFSETS)
    y = np.full_like(z, case.y)
    values, slopes = _apply(loss, "value", z, y), _apply(loss, "derivative", z, y)
    rounding = 1e-13 * (1 + abs(case.z)) * (1 + abs(case.y))

    tangent = values[0] + slopes[0] * (z - z[0])
    below = values < tangent - 1e-12 * (np.abs(values) + np.abs(tangent)) - rounding
    if below.any():
        secant, where = (values[3] - values[2]) / (z[3] - z[2]), below.argmax()
        agrees = abs(secant - slopes[0]) <= 1e-6 * abs(secant) + rounding / NEAR
        expect(agrees, f"`derivative` is {slopes[0]:.9g}, but differences of `value` give {secant:.9g}")
        depth = tangent[where] - values[where]
        raise Fault(f"it is not convex: at z = {z[where]:.9g} it is {depth:.3g} below its tangent")

    if hasattr(loss, "curvature"):
        # One secant on each side, since the second derivative may jump at z.
        curvature = _apply(loss, "curvature", z, y)[0]
        low, high = sorted(((slopes[2] - slopes[1]) / NEAR, (slopes[4] - slopes[3]) / NEAR))
        slack = 1e-3 * abs(high) + (1e-13 * abs(slopes[0]) + rounding) / NEAR
        found = f"differences of `derivative` give {(low + high) / 2:.9g}"
        expect(low - slack <= curvature <= high + slack, f"`curvature` is {curvature:.9g}, but {found}")


def _multiclass_trial(loss: Any, case: Prediction) -> None:
    classes = np.arange(max(int(case.y) + 1, 3))[:, None]
    origin, first, mixed = np.sin(1.0 + classes), 1.0 * (classes == 0), np.cos(2.0 * classes)
    for direction, second in ((first, "curvature"), (mixed, "curvature_product")):
        _trial(_along(loss, origin, direction, second), case)


def _along(loss: Any, origin: Array, direction: Array, second: str) -> Any:
    """A multiclass loss at origin + t·direction, as a loss of t with the curvature of method `second`."""

    def call(method: str, t: Array, y: Array) -> Array:
        z = origin + t * direction
        vector = [np.ones_like(t) * direction] if method == "curvature_product" else []
        result = getattr(loss, method)(z, y, *vector)
        check_shape(loss, f"`{method}`", result, t if method == "value" else z)
        return result if method == "value" else (direction * result).sum(axis=0)

    curved = {"curvature": partial(call, second)} if hasattr(loss, second) else {}
    return SimpleNamespace(value=partial(call, "value"), derivative=partial(call, "derivative"), **curved)

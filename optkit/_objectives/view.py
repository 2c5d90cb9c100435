"""The objective as the pieces see it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from optkit import protocols
from optkit._objectives import returns
from optkit._objectives.accuracy import LEAST_SHARE, Accuracy
from optkit._objectives.differenced import Differenced
from optkit._objectives.differences import Differences, hessian_product
from optkit._objectives.function import Function
from optkit._objectives.meter import Account, Meter
from optkit._objectives.space import Space
from optkit._objectives.squares import Squares
from optkit._support.arrays import device_of, duplicate, epsilon, is_cupy, like, namespace
from optkit._support.contracts import offers
from optkit._support.threads import serial_blas
from optkit.protocols import Array, Curvature, CurvatureRequest, Line, Linearization, Objective, Point, Traits

_NO_TRAITS = Traits()


def traits_of(objective: object) -> Traits:
    return getattr(objective, "run_traits", None) or _NO_TRAITS


class Origin(NamedTuple):
    """The call that made a subset, a smoothing or a curvature model.

    A saved state records the call in place of its result, and so holds none of the objective's data.
    """

    view: "View"
    method: str
    argument: Any


@dataclass(frozen=True, kw_only=True)
class CountedCurvature(Curvature):
    origin: Origin


class View:
    """The `Problem` of a run: the user's objective, or a subset or smoothing of it."""

    def __init__(self, source: Any, space: Space, account: Account, origin: Origin | None = None) -> None:
        self.space, self.account, self.origin = space, account, origin
        self.meter, self.accuracy = account.meter, account.meter.accuracy
        self.start, self.bounds, self.export = space.start, space.box, space.export
        self.noise = self.accuracy.noise
        self._structure, self._offered = space.structure, dict[type, bool]()
        self._shaped = space.structure.split if space.structure else space.shaped
        self._is_flat = space.structure is None and len(space.shape) == 1
        self._value: Any = source.value_only if offers(source, protocols.HasValue) else None
        self._gradient: Any = None if self._value is None else source.gradient_only
        self.differences: Differenced | None = None
        squared = offers(source, protocols.HasResiduals)
        self.squares = Squares(source, self._shaped, account) if squared else None
        if self.squares:
            self._value, self._gradient = self.squares.value, self.squares
            self.differences = self.squares if self.squares.inexact else None
        elif self._value is None:
            if isinstance(source, Function) and isinstance(source.gradient_only, Differences):
                source = copy(source)  # A subclass, which takes its own differences.
                source._account = account._replace(whole=False)
        elif not callable(self._gradient):
            scheme: Any = Differences(self._gradient) if isinstance(self._gradient, str) else self._gradient
            fun = self._value if self._is_flat else partial(_composed, self._value, self._shaped)
            self._gradient = Differenced(fun, scheme, account)
            self.differences = None if scheme.scheme == "cs" else self._gradient  # The complex step is exact.
        self.source, own = source, getattr(source, "line", None)
        self._has_line = own is not None and getattr(own, "__func__", None) is not Function.line

    @classmethod
    def of(cls, objective: Objective, space: Space, meter: Meter | None = None) -> Self:
        """The whole objective."""
        precision = space.structure.precision if space.structure else epsilon(space.start)
        return cls(objective, space, Account(meter or Meter(Accuracy(precision)), space))

    def offers(self, protocol: type) -> bool:
        if protocol not in self._offered:
            self._offered[protocol] = offers(self.source, protocol)
        return self._offered[protocol]

    def count(self, passes: float) -> None:
        self.account.charge(sweeps=passes)

    @cached_property
    def run_traits(self) -> Traits:
        traits, start = traits_of(self.source), self.space.start
        if traits.running is not nullcontext:
            return traits
        if is_cupy(start):
            return replace(traits, running=partial(device_of, start))
        # The busy-waiting threads of NumPy's BLAS would compete with those of PyTorch and JAX.
        foreign = namespace(start) is not np or (self.space.structure and self.space.structure.jax)
        return replace(traits, running=serial_blas) if foreign else traits

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if self._value is not None:
            return self.completed(x, self.value(x))[1:]
        self.account.charge(1, 1, 1)
        value, gradient = self.source.value_and_gradient(x if self._is_flat else self._shaped(x))
        value = value if type(value) is float else returns.scalar(value, self.accuracy)
        return value, self._noted(x, value, self._flat(gradient))

    def evaluate(self, x: Array) -> Point:
        return Point(x, *self.value_and_gradient(x))

    def queued(self, x: Array) -> tuple[float | Array, Array]:
        if self.account.whole or isinstance(self._gradient, Differenced) or str(x.device) == "cpu":
            return self.value_and_gradient(x)
        self.account.charge(1, 1, 1)
        if self._value is None:
            own = isinstance(self.source, Function) and self.source._queued
            value, gradient = (own or self.source.value_and_gradient)(self._shaped(x))
        else:
            value, gradient = (part(self._shaped(duplicate(x))) for part in (self._value, self._gradient))
        there = type(value) is type(x) and value.ndim == 0
        value = duplicate(like(value, x)) if there else returns.scalar(value, self.accuracy)
        return value, self._noted(x, value, self._flat(gradient))

    def linearized(self, x: Array) -> Linearization:
        assert self.squares, "a piece that asks for the Jacobian says so with needs = (HasResiduals,)"
        return self.squares.linearized(x)

    def value(self, x: Array) -> float:
        if self.squares:
            return self.squares.value(x)
        if self._value is None:
            return self.value_and_gradient(x)[0]
        self.account.charge(1, 0, 1)
        value = returns.scalar(self._value(self._shaped(duplicate(x))), self.accuracy)
        self.account.note(x, value)
        return value

    def completed(self, x: Array, value: float) -> Point:
        """The point whose `value` is known, with its gradient. The objective must have `HasValue`."""
        if not math.isfinite(value):
            self.account.note(x, value, gradient := namespace(x).full_like(x, math.nan))
            return Point(x, value, gradient)
        self.account.charge(0, 1)
        if isinstance(self._gradient, Differenced):
            gradient = self._gradient.gradient(x, value)
        else:
            gradient = self._flat(self._gradient(self._shaped(duplicate(x))))
        return Point(x, value, self._noted(x, value, gradient))

    @cached_property
    def penalized(self) -> bool:
        """`offers(HasProx)`, which every step asks."""
        return self.offers(protocols.HasProx)

    @property
    def precision(self) -> float:
        return self.accuracy.precision

    def measure_noise(self, point: Point) -> float:
        return self.accuracy.measure(self, point)

    def sizes(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.maximum(xp.abs(x), like(LEAST_SHARE * (self.differences or self.space).typical, x))

    @property
    def n_terms(self) -> int:
        try:
            return int(self.source.n_terms)
        except AttributeError:
            raise AttributeError(
                f"a piece asked for the terms of a {type(self.source).__name__}, which is no finite sum. A "
                "piece that samples says so with needs = (HasTerms,)."
            ) from None

    def subset(self, rows: Array) -> "View":
        return self._derive("subset", rows, len(rows) / self.n_terms)

    @cached_property
    def kinked(self) -> bool:
        return self.offers(protocols.HasSmoothing) and self.source.kinked

    def smoothed(self, width: float) -> "View":
        return self._derive("smoothed", width, 1.0)

    def hessian_product(self, x: Array, vector: Array) -> Array:
        if not self.offers(protocols.HasHessianProduct):
            return hessian_product(self, x, vector)
        self.count(1)
        self.meter.products += 1
        return self._flat(self.source.hessian_product(self._shaped(x), self._shaped(vector)))

    def curvature_model(self, request: CurvatureRequest) -> Curvature:
        shaped = self._shaped
        heading = None if request.heading is None else shaped(request.heading)
        inward = replace(request, point=self._inward(request.point), heading=heading)
        model = self.source.curvature_model(inward)
        if not isinstance(model, Curvature):
            raise TypeError(
                f"{type(self.source).__name__}.curvature_model returned {type(model).__name__}; it must "
                "return optkit.protocols.Curvature(solve), with a function as solve"
            )
        self.count(model.passes)
        bound = model.bound
        flat: dict[str, Any] = {"solve": partial(self._solve, model)}
        flat["bound"] = bound and (lambda slopes: bound(shaped(slopes)))
        return CountedCurvature(**vars(model) | flat, origin=Origin(self, "curvature_model", request))

    def gap_bound(self, point: Point, wanted: float) -> float:
        answer = self.source.gap_bound(self._inward(point), wanted)
        bound, passes = answer if isinstance(answer, tuple) else (answer, 0)
        if passes:
            self.count(passes)
        return float(bound)

    def penalty(self, x: Array) -> float:
        return float(self.source.penalty(self._shaped(x))) if self.penalized else 0.0

    @property
    def l1_weights(self) -> Array:
        if self._structure and self._structure.has_complex:
            raise ValueError('a complex modulus is no l1 penalty on real variables. Use method="panoc".')
        return self._flat(self.source.l1_weights) if self._structure else self.source.l1_weights

    def proximal_step(self, x: Array, step: float) -> Array:
        return self._flat(self.source.proximal_step(self._shaped(x), step)) if self.penalized else x

    def line(self, start: Point, direction: Array) -> Line | None:
        if self.differences:
            return self.differences.line(start, direction)
        if not self._has_line:
            return None
        line = self.source.line(self._inward(start), self._shaped(direction))
        return line and _CountedLine(self, line, start)

    def _noted(self, x: Array, value: float, gradient: Array) -> Array:
        gradient = gradient if self.bounds is None else self.bounds.tamed(x, gradient)
        self.account.note(x, value, gradient)
        return gradient

    def _derive(self, method: str, argument: Any, share: float) -> "View":
        account = self.account._replace(share=self.account.share * share, whole=False)
        source = getattr(self.source, method)(argument)
        return View(source, self.space, account, Origin(self, method, argument))

    def _solve(self, model: Curvature, vector: Array) -> Array:
        if model.passes_per_solve:
            self.count(model.passes_per_solve)
        return self._flat(model.solve(self._shaped(vector)))

    def _flat(self, vector: Array) -> Array:
        """A flat copy: the user's function may refill the array that it returned."""
        if self._structure:
            return self._structure.join(vector, self.space.start)
        return returns.flat_gradient(vector, self.space.start, self.space.shape)

    def _inward(self, point: Point) -> Point:
        """A point as the source takes it, with its memo if that is the source's own."""
        owner, memo = point.memo or (None, None)
        shaped = Point(self._shaped(point.x), point.value, self._shaped(point.gradient))
        return shaped.with_memo(memo) if owner is self else shaped

    def _outward(self, point: Point) -> Point:
        flat = Point(self._flat(point.x), float(point.value), self._flat(point.gradient))
        self.account.note(*flat)
        memo = getattr(point, "memo", None)
        return flat if memo is None else flat.with_memo((self, memo))


def _composed(outer: Callable[[Array], Any], inner: Callable[[Array], Array], x: Array) -> Any:
    return outer(inner(x))


class _CountedLine:
    """Wraps an objective's own line and counts its work.

    All the trials together count as one pass over the data, and each gradient as one more.
    """

    def __init__(self, view: View, line: Line, start: Point) -> None:
        self._view = view
        self._line = line
        self._last = (0.0, start)
        self._trials = 0

    def __call__(self, step: float) -> tuple[float, float]:
        self._view.account.charge(values=1, sweeps=0 if self._trials else 1)
        self._trials += 1
        value, slope = self._line(step)
        return float(value), float(slope)

    def point(self, step: float) -> Point:
        if step != self._last[0]:
            self._view.account.charge(0 if self._trials else 1, 1, 1)
            self._last = (step, self._view._outward(self._line.point(step)))
        return self._last[1]

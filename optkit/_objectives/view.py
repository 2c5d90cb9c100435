"""The objective as the pieces see it."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from optkit._objectives import returns
from optkit._objectives.differenced import Differenced
from optkit._objectives.differences import hessian_product
from optkit._objectives.function import Function
from optkit._objectives.meter import Account, Budget, Meter
from optkit._objectives.space import Space
from optkit._support.arrays import device_of, epsilon, is_cupy, namespace
from optkit._support.contracts import offers
from optkit._support.threads import serial_blas
from optkit.protocols import (
    Array,
    Curvature,
    CurvatureRequest,
    HasHessianProduct,
    HasLine,
    HasProx,
    HasSmoothing,
    Line,
    Objective,
    Point,
    Traits,
)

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
        self.meter = account.meter
        self._counts_itself = isinstance(source, Function)
        self.source = source._counted(account) if self._counts_itself else source
        function: Differenced | None = self.source._differenced if self._counts_itself else None
        self.differenced = function if function and function.differences.scheme != "cs" else None
        """The function, if its gradients are differences of its values."""
        self._structure = None if self._counts_itself else space.structure
        self._shaped = self._structure.split if self._structure else space.shaped
        self._offered: dict[type, bool] = {} if function or not self._counts_itself else {HasLine: False}

    @classmethod
    def of(cls, objective: Objective, space: Space, meter: Meter | None = None) -> Self:
        """The whole objective, with no budget yet."""
        meter = meter or Meter(space.structure.precision if space.structure else epsilon(space.start))
        if space.structure and isinstance(objective, Function):
            objective = objective._on_vectors(space.structure)
        return cls(objective, space, Account(meter, Budget(), space))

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
        # PyTorch and JAX have threads of their own, with which the busy-waiting threads of NumPy's BLAS would
        # compete.
        foreign = namespace(start) is not np or (self.space.structure and self.space.structure.jax)
        return replace(traits, running=serial_blas) if foreign else traits

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if not self._counts_itself:
            self.account.charge(1, 1, 1)
        value, gradient = self.source.value_and_gradient(self._shaped(x))
        value = value if type(value) is float else returns.scalar(value, self.meter)
        gradient = self._flat(gradient)
        if self.space.box is not None:
            gradient = self.space.box.tamed(x, gradient)
        self.account.note(x, value, gradient)
        return value, gradient

    def evaluate(self, x: Array) -> Point:
        return Point(x, *self.value_and_gradient(x))

    @cached_property
    def penalized(self) -> bool:
        """`offers(HasProx)`, which every step asks."""
        return self.offers(HasProx)

    @property
    def coarse(self) -> bool:
        """Whether gradients are forward differences, so that central ones would be more accurate."""
        return self.differenced is not None and self.differenced.forward

    def value(self, x: Array) -> float:
        """The value at x. If gradients are finite differences, no gradient is computed."""
        return self.differenced.value(self._shaped(x)) if self.differenced else self.value_and_gradient(x)[0]

    def completed(self, x: Array, value: float) -> Point:
        """The point whose `value` is known, with its gradient by differences."""
        assert self.differenced is not None
        point = Point(x, value, self._flat(self.differenced.gradient(self._shaped(x), value)))
        self.account.note(*point)
        return point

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
        return self.offers(HasSmoothing) and self.source.kinked

    def smoothed(self, width: float) -> "View":
        return self._derive("smoothed", width, 1.0)

    def hessian_product(self, x: Array, vector: Array) -> Array:
        if not self.offers(HasHessianProduct):
            return hessian_product(self, x, vector)
        self.count(1)
        self.meter.products += 1
        return self._flat(self.source.hessian_product(self._shaped(x), self._shaped(vector)))

    def curvature_model(self, request: CurvatureRequest) -> Curvature:
        shaped = self._shaped
        heading = None if request.heading is None else shaped(request.heading)
        model = self.source.curvature_model(
            replace(request, point=self._inward(request.point), heading=heading)
        )
        if not isinstance(model, Curvature):
            raise TypeError(
                f"{type(self.source).__name__}.curvature_model returned {type(model).__name__}; it must "
                "return optkit.protocols.Curvature(solve), with a function as solve"
            )
        self.count(model.passes)
        bound = model.bound
        flat: dict[str, Any] = {
            "solve": partial(self._solve, model),
            "bound": bound and (lambda slopes: bound(shaped(slopes))),
        }
        return CountedCurvature(**vars(model) | flat, origin=Origin(self, "curvature_model", request))

    def gap_bound(self, point: Point, wanted: float) -> float:
        answer = self.source.gap_bound(self._inward(point), wanted)
        bound, passes = answer if isinstance(answer, tuple) else (answer, 0)
        if passes:
            self.count(passes)
        return float(bound)

    def penalty(self, x: Array) -> float:
        return float(self.source.penalty(self._shaped(x))) if self.penalized else 0.0

    def proximal_step(self, x: Array, step: float) -> Array:
        return self._flat(self.source.proximal_step(self._shaped(x), step)) if self.penalized else x

    def line(self, start: Point, direction: Array) -> Line | None:
        if not self.offers(HasLine):
            return None
        line = self.source.line(self._inward(start), self._shaped(direction))
        return line and _CountedLine(self, line, start)

    def _derive(self, method: str, argument: Any, share: float) -> "View":
        account = self.account._replace(share=self.account.share * share, whole=False)
        return View(
            getattr(self.source, method)(argument), self.space, account, Origin(self, method, argument)
        )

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
        if not self._view._counts_itself:
            self._view.account.charge(values=1, sweeps=0 if self._trials else 1)
        self._trials += 1
        value, slope = self._line(step)
        return float(value), float(slope)

    def point(self, step: float) -> Point:
        if step != self._last[0]:
            if not self._view._counts_itself:
                self._view.account.charge(0 if self._trials else 1, 1, 1)
            self._last = (step, self._view._outward(self._line.point(step)))
        return self._last[1]

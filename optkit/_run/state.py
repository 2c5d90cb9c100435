"""All that changes during a run, in a form that can be copied, pickled and resumed."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, Self, cast

import numpy as np

from optkit._abilities import GapGoal, Prepared, offers, unsaved
from optkit._objectives.box import Box
from optkit._run.loop import Stage
from optkit._run.stopping import Judge
from optkit._run.view import Meter, View
from optkit._support.arrays import detached, identity, is_array, namespace
from optkit.protocols import Array, Objective, Point


@dataclass(repr=False, eq=False)
class State:
    """The `state` of a result. It holds no objective: whoever resumes it supplies that again."""

    start: Array
    result_dtype: Any
    problem: View
    rng: np.random.Generator
    judge: Judge
    kinds: tuple[str, ...]
    """The classes of the pieces whose states are inside."""
    stage: Stage | None = None
    start_seen: bool = False
    origin: Point | None = None
    """A finite sum at x0, once it has been evaluated there."""
    steps: int = 0
    iterations: int = 0
    elapsed: float = 0.0
    history: list[tuple[float, float, float, int, float, float]] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<state after {self.steps} steps>"

    def __getstate__(self) -> dict[str, Any]:
        stage = self.stage
        if stage and stage.metric.state is None and stage.metric.solve is not identity:
            stage = stage._replace(metric=stage.metric._replace(solve=unsaved))
        return {**vars(self), "stage": stage}

    @classmethod
    def at(
        cls,
        objective: Objective,
        start: Array,
        result_dtype: Any,
        bounds: Any,
        seed: int | None,
        kinds: tuple[str, ...],
    ) -> Self:
        box = Box.of(bounds, start, result_dtype)
        if box is not None:
            xp = namespace(start)
            start = xp.reshape(box.clip(xp.reshape(start, (-1,))), start.shape)
        problem = View(Meter(start, box))
        problem.meter.objective = objective
        goal = cast(Prepared, objective)._gap_goal if offers(objective, Prepared) else GapGoal()
        rng = np.random.default_rng(seed)
        return cls(problem.meter.start, result_dtype, problem, rng, Judge(goal, problem), kinds)

    @classmethod
    def resumed(
        cls, saved: object, objective: Objective, x0: Array | None, bounds: Any, kinds: tuple[str, ...]
    ) -> Self:
        """A copy of `saved` to go on from, once it is seen to fit this call."""
        if not isinstance(saved, cls):
            raise TypeError(f"state must be the `state` of an earlier result, not a {type(saved).__name__}")
        if saved.kinds != kinds:
            raise ValueError(
                f"the state comes from a method with {' and '.join(saved.kinds)}, but this one has "
                f"{' and '.join(kinds)}. To change methods, start from result.x and pass no state."
            )
        meter = saved.problem.meter
        if x0 is not None:
            shape = tuple(x0.shape if is_array(x0) else np.shape(x0)) or (1,)
            if shape != meter.shape:
                raise ValueError(f"the state is for x of shape {meter.shape}, but x0 has shape {shape}")
        if bounds is not None and not _same(Box.of(bounds, saved.start, saved.result_dtype), meter.box):
            raise ValueError(
                "the state has other bounds. To change them, start from result.x and pass no state."
            )
        state = deepcopy(saved)
        state.problem.meter.objective = objective
        return state


def _same(a: Box | None, b: Box | None) -> bool:
    if a is None or b is None:
        return a is b
    return bool(namespace(a.lower).all((a.lower == b.lower) & (a.upper == b.upper)))


def as_start(x0: Any) -> Array:
    """The caller's start as a private floating-point array."""
    x0 = detached(x0) if is_array(x0) else np.asarray(x0)
    xp = namespace(x0)
    if not xp.isdtype(x0.dtype, ("real floating", "integral", "bool")):
        hint = " Optimize the real and imaginary parts as separate variables."
        raise TypeError(
            f"x0 must hold real numbers, not {x0.dtype}."
            + (hint if xp.isdtype(x0.dtype, "complex floating") else "")
        )
    x0 = xp.astype(x0, xp.float32 if x0.dtype == xp.float32 else xp.float64, copy=True)
    x0 = xp.reshape(x0, (1,)) if x0.ndim == 0 else x0
    if 0 in x0.shape:
        raise ValueError("x0 is empty: there is nothing to optimize")
    return x0

"""What the checks watch for in every piece: changed inputs, and runs that depend on one another."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

import optkit
from optkit._run.answers import Answer, check_answer
from optkit._run.saving.plain import Codec
from optkit._support.arrays import is_array
from optkit._support.contracts import lacks, offers
from optkit.protocols import Array, HasProx
from optkit.testing._falsify import Fault, expect
from optkit.testing._problems import CONVEX_KINDS, SmoothObjective
from optkit.testing._strategies import DTYPES, finite_sums, smooth_objectives

# The steps of one run: more reaches the later phases of a piece, and makes every case dearer.
STEPS = 24
# This many early calls in each run are made twice, and the two answers are compared.
REPEATED_CALLS = 6
# A run ends once its gradient has shrunk this much. Beyond that, rounding could explain almost any answer.
REDUCTION = {"float64": 1e-5, "float32": 1e-2}


class Inputs:
    """The arrays that a piece was lent, which it may keep but never change."""

    def __init__(self) -> None:
        self._lent: list[tuple[str, Array, bytes]] = []

    def lend(self, **arrays: Array) -> None:
        del self._lent[:-STEPS]
        self._lent += [(name, array, array.tobytes()) for name, array in arrays.items()]

    def call(self, function: Callable[..., Any], *given: Any, **arrays: Array) -> Any:
        """Call `function` with `given` and then `arrays`, and check all that has been lent."""
        self.lend(**arrays)
        answer = function(*given, *arrays.values())
        for name, array, contents in self._lent:
            if array.tobytes() != contents:
                raise Fault(f"it modified its input `{name}` in place; make a new array instead")
        return answer


class Spy:
    """Stands in for a piece in one run, and checks each of its answers."""

    def __init__(self, piece: Any, repeats: int = REPEATED_CALLS) -> None:
        self.piece = piece
        self.needs = _needs(piece)
        self.inputs = Inputs()
        self._repeats = repeats

    def ask(self, method: str, kind: type[Answer], state: Any, *given: Any, rng: Any = None) -> Answer:
        """Call the piece. Early calls are made twice, as one is when a run resumes inside a step."""
        call = partial(self.inputs.call, getattr(self.piece, method), state, *given)
        if state is None or not self._repeats:
            return check_answer(self.piece, method, call(), kind)
        self._repeats -= 1
        draws, first = rng and rng.bit_generator.state, self._contents(call())
        if rng:
            rng.bit_generator.state = draws
        answer = check_answer(self.piece, method, call(), kind)
        expect(
            self._contents(answer) == first,
            "it answered the same call differently the second time, so a run that is stopped inside a step "
            "would resume differently. Do not change `state` in place: return a new one. State leaks between "
            "runs too, unless you keep what changes in `state`, not on the piece, and draw random numbers "
            "from `rng` alone",
        )
        return answer

    def _contents(self, answer: Any) -> Any:
        """A hash of the answer's present contents, which later changes to the answer do not affect."""
        contents: list[Any] = []
        for kind, detail, *parts in Codec([type(self.piece).__module__]).encode(answer):
            shown = detail.tobytes() if isinstance(detail, np.ndarray) else kind == "object" or repr(detail)
            contents.append(hash((kind, shown, *(contents[part] for part in parts))))
        return contents[-1]


def _needs(piece: Any) -> list[type]:
    """What the piece needs, except `HasProx`, which a run supplies for a smooth case as a zero penalty."""
    return [need for need in getattr(piece, "needs", ()) if need is not HasProx]


def expect_vector(name: str, vector: Array, model: Array) -> None:
    expect(is_array(vector), f"{name} is a {type(vector).__name__}, not an array")
    expect(vector.shape == model.shape, f"{name} has shape {vector.shape}, not {model.shape}")
    if not np.isfinite(vector).all():
        raise Fault(f"{name} is not finite: {vector}")


def expect_close(complaint: str, found: Array, wanted: Array, tolerance: float) -> None:
    if not np.max(np.abs(found - wanted)) <= tolerance:
        raise Fault(f"{complaint}: {found} where {wanted} is right")


def expect_step(name: str, step: float | None) -> None:
    expect(step is None or 0 < step < np.inf, f"{name} is {step}; it must be positive and finite, or None")


def convex_problems(piece: Any, sizes: Any = range(1, 7), sums_only: bool = False) -> Any:
    """A strategy for the strongly convex problems that have what `piece` needs."""
    batch = getattr(piece, "batch_size", None)
    least = batch if isinstance(batch, int) else 1
    counts = [n for n in (8, 13, 50) if n >= least] + [max(400, 4 * least)]
    sums = finite_sums(n_terms=counts, sizes=sizes)
    if sums_only or any(lacks(SmoothObjective(), need) for need in _needs(piece)):
        return sums
    # A proximal direction is a difference of two points, so in float32 a short one rounds to nothing.
    dtypes = "float64" if getattr(piece, "handles_prox", False) else DTYPES
    return smooth_objectives(CONVEX_KINDS, sizes=sizes, dtypes=dtypes) | sums


def steps(method: optkit.Optimizer, case: Any, start: Array, seed: int = 0, bounds: Any = None) -> optkit.Run:
    gradient = case.value_and_gradient(start)[1]
    gtol = REDUCTION[start.dtype.name] * float(np.max(np.abs(gradient)))
    gtol = 0.0 if bounds or offers(case, HasProx) else gtol  # A projected gradient may be small at the start.
    return method.iterate(case, start, bounds=bounds, gtol=gtol, seed=seed)


def run_twice(build: Callable[[], optkit.Optimizer], case: Any) -> list[Any]:
    """Return the steps of a run. Check that a repeat gives the same ones while another run uses the piece."""
    alone = list(islice(steps(build(), case, case.start), STEPS))
    again, other = steps(build(), case, case.start), steps(build(), case, 1 - 2 * case.start, seed=1)
    for count, step in enumerate(alone[: STEPS // 2], 1):
        repeated = next(again, None)
        expect(
            repeated is not None and np.allclose(repeated.x, step.x, rtol=1e-9, atol=0, equal_nan=True),
            f"two runs with the same start and seed differ at step {count}. State leaks between runs: "
            "keep what changes in `state`, not on the piece, and draw random numbers from `rng` alone",
        )
        next(other, None)
    return alone

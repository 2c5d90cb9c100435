"""L-BFGS for a metric that is new at every step."""

from dataclasses import dataclass
from typing import NamedTuple

from optkit._support.arrays import dot, epsilon
from optkit._support.checks import check_count
from optkit.directions._pairs import trusted
from optkit.protocols import Array, Direction, Position

# The default memory, with few variables and with many: more saves steps on an ill-conditioned sum.
LONG_MEMORY, SHORT_MEMORY, FEW_VARIABLES = 30, 10, 10_000
# With more than MANY_VARIABLES, storage matters more than steps, and only this many directions are kept.
LEAST_MEMORY, MANY_VARIABLES = 4, 100_000


class _Pair(NamedTuple):
    s: Array
    y: Array
    scaled_y: Array
    sy: float


class _History(NamedTuple):
    pairs: tuple[_Pair, ...]
    gamma: float
    x: Array
    gradient: Array
    scaled: Array


@dataclass(frozen=True)
class FlexibleLBFGS:
    """L-BFGS that applies the preconditioner to each gradient once, and to nothing else.

    It computes M⁻¹y as the difference of two preconditioned gradients. With a constant M it equals `LBFGS`.
    Unlike `LBFGS`, it also works when M⁻¹g comes from an inexact solver, such as `InnerSVRG`.

    `memory` is the number of steps remembered, each of which takes three vectors. SciPy calls it `maxcor`.
    The default is 30, or 10 with over 10,000 variables, or 4 with over 100,000.
    """

    memory: int | None = None

    def __post_init__(self) -> None:
        check_count("memory", self.memory)

    def direction(self, state: _History | None, position: Position) -> Direction:
        x, gradient = position.x, position.gradient
        scaled = position.precondition(gradient)
        pairs, gamma = (state.pairs, state.gamma) if state else ((), 1.0)
        if state is not None:
            usual = LONG_MEMORY if x.shape[0] <= FEW_VARIABLES else SHORT_MEMORY
            memory = int(self.memory or (usual if x.shape[0] <= MANY_VARIABLES else LEAST_MEMORY))
            s, y, scaled_y = x - state.x, gradient - state.gradient, scaled - state.scaled
            sy, spread = dot(s, y), dot(y, scaled_y)
            if trusted(sy, dot(s, s), dot(y, y), epsilon(x)) and spread > 0:
                pairs, gamma = (*pairs, _Pair(s, y, scaled_y, sy))[-memory:], sy / spread
        vector = _descent(pairs, gamma, gradient, scaled)
        if not dot(gradient, vector) < 0:  # The pairs may not fit any positive definite matrix.
            pairs, gamma, vector = (), 1.0, -scaled
        return Direction(vector, _History(pairs, gamma, x, gradient, scaled), 1.0 if pairs else None)


def _descent(pairs: tuple[_Pair, ...], gamma: float, gradient: Array, scaled: Array) -> Array:
    """The two-loop recursion, whose first loop carries M⁻¹q along with q."""
    shares = []
    for s, y, scaled_y, sy in reversed(pairs):
        shares.append(dot(s, gradient) / sy)
        gradient, scaled = gradient - shares[-1] * y, scaled - shares[-1] * scaled_y
    vector = -gamma * scaled
    for s, y, _, sy in pairs:
        vector -= (shares.pop() + dot(y, vector) / sy) * s
    return vector

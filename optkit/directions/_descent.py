"""Directions made of gradients alone."""

from dataclasses import dataclass

from optkit.protocols import Array, Direction, Position


@dataclass(frozen=True)
class SteepestDescent:
    """The direction of steepest descent, p = −M⁻¹g."""

    def direction(self, state: None, position: Position) -> Direction:
        return Direction(-position.precondition(position.gradient))


@dataclass(frozen=True)
class Momentum:
    """Polyak's heavy ball p ← momentum·p − M⁻¹g, which keeps a share in [0, 1) of the last direction."""

    momentum: float = 0.9

    def __post_init__(self) -> None:
        if not 0 <= self.momentum < 1:
            raise ValueError(f"momentum must lie in [0, 1), not {self.momentum!r}")

    def direction(self, state: Array | None, position: Position) -> Direction:
        scaled = position.precondition(position.gradient)
        vector = -scaled if state is None else self.momentum * state - scaled
        return Direction(vector, state=vector)

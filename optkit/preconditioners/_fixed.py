"""A metric that the user supplies."""

from collections.abc import Callable
from dataclasses import dataclass

from optkit._support.contracts import check_shape
from optkit.protocols import Array, Estimate, Metric


@dataclass(frozen=True)
class Operator:
    """A constant metric, given as the function v ↦ M⁻¹v."""

    solve: Callable[[Array], Array]

    def metric(self, state: None, estimate: Estimate) -> Metric:
        return Metric(self._checked)

    def _checked(self, vector: Array) -> Array:
        solved = self.solve(vector)
        check_shape(self.solve, "the result", solved, vector)
        return solved

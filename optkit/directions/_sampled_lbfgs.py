"""The direction of stochastic L-BFGS: Algorithm 2 of the CGVR paper, after Moritz et al. (2016).

The paper averages iterates that do not exist at t = 0. Here steps are counted across epochs, and the
first pair is formed once two averages exist.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from optkit._objectives.differences import hessian_product
from optkit._support.checks import check_choice, check_count
from optkit.directions._pairs import Pairs
from optkit.gradients._sampling import draw_batch
from optkit.protocols import Array, Direction, HasTerms, Position


class _State(NamedTuple):
    pairs: Pairs
    total: Array  #: The sum of the iterates since the last average.
    seen: int
    average: Array | None


@dataclass(frozen=True)
class SampledLBFGS:
    """Stochastic L-BFGS, which takes its curvature pairs from products with a sampled Hessian.

    In each pair, s is the difference of two averages of iterates, and y is a minibatch's Hessian times s.

    Parameters
    ----------
    memory
        The number of pairs kept.
    update_interval
        The number of steps between pairs.
    hessian_batch_size
        The number of rows in that minibatch. The default is √n, for a sum of n terms.
    hessian
        "analytic" uses the objective's own Hessian product if it has one. "differences" always uses finite
        differences of gradients.
    """

    memory: int = 10
    update_interval: int = 10
    hessian_batch_size: int | None = None
    hessian: str = "analytic"

    needs: ClassVar = (HasTerms,)

    def __post_init__(self) -> None:
        check_count("memory", self.memory, required=True)
        check_count("update_interval", self.update_interval, required=True)
        check_count("hessian_batch_size", self.hessian_batch_size)
        check_choice("hessian", self.hessian, ("analytic", "differences"))

    def direction(self, state: _State | None, position: Position) -> Direction:
        x, gradient = position.x, position.gradient
        pairs, total, seen, average = state or (Pairs.empty(int(self.memory), x), 0.0, 0, None)
        if seen == self.update_interval:
            previous, average = average, total / seen
            total, seen = 0.0, 0
            if previous is not None:
                s = average - previous
                y = self._hessian_product(position, average, s)
                pairs, _ = pairs.added(s, y, position.precondition(y), gradient)
        vector = pairs.descent(position.precondition(gradient), pairs.project(gradient))
        following = _State(pairs, total + x, seen + 1, average)
        return Direction(vector, following, step=1.0 if pairs.seen else None)

    def _hessian_product(self, position: Position, x: Array, vector: Array) -> Array:
        batch = draw_batch(position.problem, self.hessian_batch_size, position.rng)
        if self.hessian == "differences":
            return hessian_product(batch, x, vector)
        return batch.hessian_product(x, vector)

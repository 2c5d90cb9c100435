"""Directions for f + h, where the penalty h is not smooth.

Proximal Newton follows Lee, Sun and Saunders (2014). Its working set and inner coordinate descent are those
of glmnet (Friedman, Hastie and Tibshirani, 2010) and newGLMNET (Yuan, Ho and Lin, 2012).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from optkit._support.arrays import dot, like, namespace, norm, to_host
from optkit._support.checks import check_count
from optkit.directions._l1_quadratic import (
    SHIFT,
    Iterate,
    Quadratic,
    Solution,
    solve_exactly,
    solve_roughly,
    violation,
)
from optkit.protocols import (
    Array,
    Direction,
    HasHessianBlock,
    HasL1,
    HasProx,
    HasTerms,
    HessianBlock,
    Position,
)

# The fall that the quadratic predicts is multiplied by this to bound the gap, since f is not quadratic.
SAFETY = 2.5
# A relative gap of ε needs violations below this multiple of √ε times the weights. Less takes more steps.
LENIENCE = 20.0
# The relative error of a float64 parameter, with a margin for that of the sums.
ROUNDING = 1e-15
# A matrix is kept while each step leaves at most this share of the gap: less forms more matrices.
REUSE = 0.01
# What an iterative solve usually costs, in Hessian products, with and without coordinate descent. A cheaper
# matrix is formed at once. No such solve may cost more than the most, after which the model is renewed.
USUAL_DESCENT, USUAL_PRODUCTS, MOST_PRODUCTS = 5.0, 30.0, 300.0
# The most variables for which a matrix is made from one Hessian product each.
LARGEST_MATRIX = 2000
# Damping falls by this factor after a whole step. Above the limit, the quadratic is no guide to the gap.
DAMPING_FALL, DAMPING_LIMIT = 30.0, 1e-6


class Memory(NamedTuple):
    variables: Array
    start: Iterate
    matrix: Array | None
    """The Hessian on `variables`, here or at an earlier point. None after an iterative solve."""
    fall: float
    damping: float


@dataclass(frozen=True)
class ProximalNewton:
    """The step to the minimizer of a quadratic model of a convex f plus the l1 penalty, on a working set.

    The working set holds the variables that are not zero, and those that violate the optimality conditions
    most. The minimizer has exact zeros. The fall that the model predicts, and the largest violation
    relative to the penalty's weight, give the gap on which a run stops.

    Parameters
    ----------
    working_set
        The least number of zero variables that a step may set free.
    """

    working_set: int = 128

    handles_prox: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("working_set", self.working_set)

    def direction(self, state: Memory | None, position: Position) -> Direction:
        x, gradient, weights = _on_host(position.x), _on_host(position.gradient), _weights(position)
        errors = abs(violation(x, gradient, weights))
        if not 0 < errors.max() < math.inf:
            gap = 0.0 if errors.max() == 0 else math.inf
            return Direction(namespace(position.x).zeros_like(position.x), state, 1.0, {"gap": gap})

        damping, solution = _damping(state, position.last_step), None

        def model_on(variables: Array) -> Quadratic:
            return Quadratic(Iterate(x[variables], gradient[variables]), weights[variables], damping)

        if state is not None and state.matrix is not None and _covers(state.variables, x, errors):
            variables, model = state.variables, model_on(state.variables)
            solution = solve_exactly(model, _updated(state.matrix, state.start, model.start))
        if state is None or solution is None or solution.fall > REUSE * state.fall:
            variables = self._choose(x, gradient, weights, squared=state is None or state.matrix is not None)
            solution = _minimize(model := model_on(variables), position, variables)

        vector = np.zeros_like(x)
        vector[variables] = solution.x - x[variables]
        # Only a whole step leaves exact zeros, so no other point is called a solution while it lacks some.
        untidy = position.last_step != 1 and bool(np.any((solution.x == 0) & (x[variables] != 0)))
        trusted = solution.finished and damping <= DAMPING_LIMIT and not untidy
        gap = _gap(solution, position.value, errors, weights, variables) if trusted else math.inf
        memory = Memory(variables, model.start, solution.matrix, solution.fall, damping)
        return Direction(like(vector, position.x), memory, 1.0, {"gap": gap, "working_set": len(variables)})

    def _choose(self, x: Array, gradient: Array, weights: Array, squared: bool) -> Array:
        """The working set, in rising order. `squared` says that its cost may be that of a matrix."""
        pressure = np.where((x != 0) | (weights == 0), math.inf, abs(gradient) / weights)
        held = int(np.count_nonzero(pressure == math.inf))
        more = held if squared else 2 * (int(np.count_nonzero(pressure > 1)) - held)
        count = held + max(more, int(self.working_set))
        if count >= len(x) / 2:  # The rest cost less than picking these out, now and at later steps.
            return np.arange(len(x))
        return np.sort(np.argpartition(-pressure, count)[:count])


def foreseen(state: Memory, weights: Array) -> tuple[Array, Memory]:
    """The minimizer under other weights that the last matrix predicts, and the state to start there with."""
    model = Quadratic(state.start, weights[state.variables], state.damping)
    with np.errstate(all="ignore"):
        solution, x = solve_exactly(model, state.matrix), np.zeros_like(weights)
    x[state.variables] = solution.x
    return x, state._replace(fall=solution.fall)


def _updated(matrix: Array, last: Iterate, now: Iterate) -> Array:
    """The BFGS update, by which a kept matrix learns the curvature along the last step."""
    move, change = now.x - last.x, now.gradient - last.gradient
    image = matrix @ move
    expected, found = float(move @ image), float(move @ change)
    if (
        not 0 < expected / 2 < found < 2 * expected
    ):  # Either the step was all rounding, or the matrix is wrong.
        return matrix
    pair = np.array([change / math.sqrt(found), image / math.sqrt(expected)])
    return matrix + (pair.T * [1, -1]) @ pair


def _on_host(array: Array) -> Array:
    return to_host(array).astype(float, copy=False).reshape(-1)


def _weights(position: Position) -> Array:
    problem = position.problem
    if problem.offers(HasL1):
        return _on_host(problem.source.l1_weights)
    if problem.offers(HasProx):
        raise ValueError(
            f"ProximalNewton handles only the l1 penalty, and {type(problem.source).__name__} has no "
            'l1_weights. Use method="prox-gradient".'
        )
    return np.zeros(position.x.shape)


def _block(position: Position, variables: Array) -> HessianBlock:
    """The objective's own block, or else one made of Hessian products, which count themselves."""
    problem = position.problem
    if problem.offers(HasHessianBlock):
        block: HessianBlock = problem.source.hessian_block(position.x, variables)
        return block

    def product(values: Array) -> Array:
        vector = np.zeros(position.x.shape)
        vector[variables] = values
        return _on_host(problem.hessian_product(position.x, like(vector, position.x)))[variables]

    def matrix() -> Array:
        columns = np.array([product(unit) for unit in np.eye(len(variables))])
        return (columns + columns.T) / 2

    cost = len(variables) if len(variables) <= LARGEST_MATRIX else math.inf
    ones = partial(np.ones, len(variables))
    return HessianBlock(matrix=matrix, matrix_cost=cost, product=product, diagonal=ones, passes=0.0)


def _covers(variables: Array, x: Array, errors: Array) -> bool:
    wanted = (x != 0) | (errors > 0)
    return bool(np.count_nonzero(wanted[variables]) == np.count_nonzero(wanted))


def _damping(state: Memory | None, last_step: float) -> float:
    """The share of the Hessian's diagonal that is added to it. It grows while searches shorten the steps."""
    if state is None or not last_step:
        return SHIFT
    if last_step == 1:
        return max(state.damping / DAMPING_FALL, SHIFT)
    return min(max(state.damping, DAMPING_LIMIT if state.damping == SHIFT else 0) / last_step, 1.0)


def _minimize(model: Quadratic, position: Position, variables: Array) -> Solution:
    """Iterate until that has cost as much as the matrix would, and then form the matrix."""
    block = _block(position, variables)
    position.problem.count(block.passes)
    usual = USUAL_DESCENT if block.descend else USUAL_PRODUCTS
    if block.matrix_cost > usual and block.product and block.diagonal:
        solution = solve_roughly(model, block, position, min(block.matrix_cost, MOST_PRODUCTS))
        if solution.finished or block.matrix_cost == math.inf:
            return solution
    return solve_exactly(model, block.matrix())


def _gap(solution: Solution, value: float, errors: Array, weights: Array, variables: Array) -> float:
    """An estimate of f − f* that is small only if the model and the optimality conditions both say so.

    With violations of at most r times the weights, duality bounds the relative gap by about r. Near a
    solution it is of the order of r². That catches curvature which the model overstates.
    """
    inside = float(errors[variables] @ errors[variables])
    predicted = SAFETY * solution.fall * float(errors @ errors) / inside if inside else math.inf
    # What the gradient changes by when x and the terms of f are rounded is no violation.
    roots, errors = np.sqrt(solution.diagonal), errors.copy()
    errors[variables] -= ROUNDING * roots * (float(roots @ abs(solution.x)) + math.sqrt(abs(value)))
    ratio = float(np.max(errors / weights, where=weights > 0, initial=0.0))
    return max(predicted, (ratio / LENIENCE) ** 2 * abs(value))


@dataclass(frozen=True)
class ProximalGradient:
    """p = prox(x − t·g, t) − x, for any penalty that has a proximal step.

    t is the step size of Barzilai and Borwein, the inverse of the curvature along the last step.
    """

    handles_prox: ClassVar[bool] = True

    def direction(self, state: tuple[Array, Array, float] | None, position: Position) -> Direction:
        x, gradient, problem = position.x, position.gradient, position.problem
        if state is None:
            size = (norm(x) or 1.0) / (norm(gradient) or 1.0)
        else:
            move, change = x - state[0], gradient - state[1]
            if problem.offers(HasTerms):  # The two gradients may be those of different samples.
                change = problem.hessian_product(x, move)
            bend = dot(move, change)
            size = bend / dot(change, change) if bend > 0 else 2 * state[2]
        target = x - size * gradient
        target = problem.proximal_step(target, size) if problem.offers(HasProx) else target
        return Direction(target - x, (x, gradient, size), step=1.0)

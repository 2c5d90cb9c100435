"""Proximal Newton directions for the l1 penalty.

The method follows Lee, Sun and Saunders (2014). Its working set and inner coordinate descent are those
of glmnet (Friedman, Hastie and Tibshirani, 2010) and newGLMNET (Yuan, Ho and Lin, 2012).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from optkit._support.arrays import like, namespace, to_host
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
    Problem,
)

# The fall that the quadratic predicts is multiplied by this to bound the gap, since f is not quadratic.
SAFETY = 2.5
# A relative gap of ε needs violations below this multiple of √ε times the weights. Less takes more steps.
LENIENCE = 20.0
# The relative error of a float64 parameter, with a margin for that of the sums.
ROUNDING = 1e-15
# A matrix is kept while each step leaves at most this share of the gap: less forms more matrices.
REUSE, REUSE_SAMPLED = 0.01, 0.25
# A matrix is sampled if it costs more Hessian products than this, and this share of the terms will do.
WORTH_SAMPLING, LARGEST_SAMPLE = 2.0, 0.25
# What an iterative solve usually costs, in Hessian products, with and without coordinate descent. A cheaper
# matrix is formed at once. No such solve may cost more than the most, after which the model is renewed.
USUAL_DESCENT, USUAL_PRODUCTS, MOST_PRODUCTS = 5.0, 30.0, 300.0
# The most variables for which a matrix is made from one Hessian product each.
LARGEST_MATRIX = 2000
# Damping grows when a search cuts a step to less than this. Damping sooner keeps weights from reaching zero.
ABSURD_STEP = 1e-3
# Damping falls by this factor after a whole step. Above the limit, the quadratic is no guide to the gap.
DAMPING_FALL, DAMPING_LIMIT = 30.0, 1e-6


class Memory(NamedTuple):
    variables: Array
    start: Iterate
    matrix: Array | None
    """The Hessian on `variables`, here or at an earlier point. None after an iterative solve."""
    fall: float
    damping: float
    sampled: bool
    depth: float
    """The terms for each variable in the next sample."""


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
    sample
        Where a sum has far more terms than the working set has variables, the Hessian is formed from a
        sample of this many terms for each variable. The sample doubles whenever progress is slow. With None,
        all terms are used.
    """

    working_set: int = 128
    sample: int | None = 16

    handles_prox: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("working_set", self.working_set)
        check_count("sample", self.sample)

    def direction(self, state: Memory | None, position: Position) -> Direction:
        x, gradient, weights = _on_host(position.x), _on_host(position.gradient), _weights(position)
        errors = abs(violation(x, gradient, weights))
        if not 0 < errors.max() < math.inf:
            gap = 0.0 if errors.max() == 0 else math.inf
            return Direction(namespace(position.x).zeros_like(position.x), state, 1.0, {"gap": gap})

        def model_on(variables: Array) -> Quadratic:
            return Quadratic(Iterate(x[variables], gradient[variables]), weights[variables], damping)

        damping, solution = _damping(state, position.last_step), None
        depth = state.depth if state else self.sample or math.inf
        if state is not None and state.matrix is not None and _covers(state.variables, x, errors):
            variables, model, sampled = state.variables, model_on(state.variables), state.sampled
            solution = solve_exactly(model, _updated(state.matrix, state.start, model.start))
            if solution.fall > (REUSE_SAMPLED if sampled else REUSE) * state.fall:
                solution, depth = None, 2 * depth if sampled else depth
        if solution is None:
            variables = self._choose(x, gradient, weights, squared=state is None or state.matrix is not None)
            model = model_on(variables)
            solution, sampled = _minimize(model, position, variables, depth * len(variables))

        vector = np.zeros_like(x)
        vector[variables] = solution.x - x[variables]
        # Only a whole step leaves exact zeros, so no other point is called a solution while it lacks some.
        untidy = position.last_step != 1 and bool(np.any((solution.x == 0) & (x[variables] != 0)))
        trusted = solution.finished and damping <= DAMPING_LIMIT and not untidy
        gap = _gap(solution, position.value, errors, weights, variables) if trusted else math.inf
        memory = Memory(variables, model.start, solution.matrix, solution.fall, damping, sampled, depth)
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


def _block(problem: Problem, x: Array, variables: Array) -> HessianBlock:
    """The objective's own block, or else one made of Hessian products, which count themselves."""
    if problem.offers(HasHessianBlock):
        block: HessianBlock = problem.source.hessian_block(x, variables)
        return block

    def product(values: Array) -> Array:
        vector = np.zeros(x.shape)
        vector[variables] = values
        return _on_host(problem.hessian_product(x, like(vector, x)))[variables]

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
    """The share of the Hessian's diagonal that is added to it, for where the loss has no curvature."""
    if state is None or not last_step:
        return SHIFT
    if last_step < ABSURD_STEP:
        return min(state.damping / last_step, 1.0)
    return max(state.damping / DAMPING_FALL, SHIFT) if last_step == 1 else state.damping


def _minimize(model: Quadratic, position: Position, variables: Array, rows: float) -> tuple[Solution, bool]:
    """The model's minimizer, and whether its matrix came from a sample of so many `rows`.

    Where the matrix is dear, iterations run until they have cost as much, and only then is it formed.
    """
    problem = position.problem
    block, sampled = _block(problem, position.x, variables), False
    if problem.offers(HasTerms) and not block.descend and block.matrix_cost > WORTH_SAMPLING:
        share = rows / problem.n_terms
        if sampled := share <= LARGEST_SAMPLE and share * block.matrix_cost <= USUAL_PRODUCTS:
            problem = problem.subset(np.sort(position.rng.choice(problem.n_terms, int(rows), replace=False)))
            block = _block(problem, position.x, variables)
    problem.count(block.passes)
    usual = USUAL_DESCENT if block.descend else USUAL_PRODUCTS
    if not sampled and block.matrix_cost > usual and block.product and block.diagonal:
        solution = solve_roughly(model, block, position, min(block.matrix_cost, MOST_PRODUCTS))
        if solution.finished or block.matrix_cost == math.inf:
            return solution, False
    return solve_exactly(model, block.matrix()), sampled


def _gap(solution: Solution, value: float, errors: Array, weights: Array, variables: Array) -> float:
    """An estimate of f − f* that is small only if the model and the optimality conditions both say so.

    With violations of at most r times the weights, duality bounds the relative gap by about r. Near a
    solution it is of the order of r², divided by the share of the value that is not penalty. That catches
    curvature which the model overstates.
    """
    inside = float(errors[variables] @ errors[variables])
    predicted = SAFETY * solution.fall * float(errors @ errors) / inside if inside else math.inf
    # What the gradient changes by when x and the terms of f are rounded is no violation.
    roots, errors = np.sqrt(solution.diagonal), errors.copy()
    errors[variables] -= ROUNDING * roots * (float(roots @ abs(solution.x)) + math.sqrt(abs(value)))
    ratio = float(np.max(errors / weights, where=weights > 0, initial=0.0))
    smooth = abs(value - float(weights[variables] @ abs(solution.x)))
    relative = min(ratio, ratio * ratio / LENIENCE**2 * abs(value) / smooth) if smooth else ratio
    return max(predicted, relative * abs(value))

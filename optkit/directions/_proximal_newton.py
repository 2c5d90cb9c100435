"""Proximal Newton directions for the l1 penalty.

The method follows Lee, Sun and Saunders (2014). Its working set and inner coordinate descent are those
of glmnet (Friedman, Hastie and Tibshirani, 2010) and newGLMNET (Yuan, Ho and Lin, 2012).
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from optkit._support.arrays import Array, like, namespace, to_host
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
from optkit.protocols.objectives import HasCentring, HasHessianBlock, HasL1, HasTerms, HessianBlock
from optkit.protocols.pieces import Direction, Position
from optkit.protocols.problem import Problem

# The fall that the quadratic predicts is multiplied by this to bound the gap, since f is not quadratic.
SAFETY = 2.5
# To claim a relative gap of ε, the violations of the optimality conditions must be below this multiple of √ε
# times the l1 weights. A smaller value takes more steps.
LENIENCE = 20.0
# The relative error of a float64 parameter, with a margin for that of the sums.
ROUNDING = 1e-15
# A matrix is kept while each step leaves at most this share of the gap: less forms more matrices.
REUSE, REUSE_SAMPLED = 0.01, 0.25
# The Hessian is formed from a sample if the whole one costs more than WORTH_SAMPLING Hessian products, and
# the sample needs at most the share LARGEST_SAMPLE of the terms.
WORTH_SAMPLING, LARGEST_SAMPLE = 2.0, 0.25
# What an iterative solve usually costs, in Hessian products, with and without coordinate descent. A matrix
# that costs less is formed at once. After MOST_PRODUCTS a solve stops, and the next step builds a new model.
USUAL_DESCENT, USUAL_PRODUCTS, MOST_PRODUCTS = 5.0, 30.0, 300.0
# The most variables for which a matrix is made from one Hessian product each.
LARGEST_MATRIX = 2000
# Damping grows when a search cuts a step to less than this. Damping sooner keeps weights from reaching zero.
ABSURD_STEP = 1e-3
# Damping falls by this factor after a whole step. Above the limit, the model is not used to estimate the gap.
DAMPING_FALL, DAMPING_LIMIT = 30.0, 1e-6


class Memory(NamedTuple):
    variables: Array
    start: Iterate
    matrix: Array | None
    """The Hessian on `variables`, here or at an earlier point. None after an iterative solve."""
    fall: float
    damping: float
    sampled: bool
    depth: float  #: The terms for each variable in the next sample.


@dataclass(frozen=True)
class ProximalNewton:
    """The proximal Newton direction, for a convex function f plus the l1 penalty.

    The direction leads to the minimizer of a quadratic model of f plus the penalty, which has exact zeros.
    Only the variables in a working set may change. That set holds the nonzero variables, and the zero ones
    that most violate the optimality conditions.

    The rule also estimates the gap on which the run stops. It uses the decrease that the model predicts, and
    the largest violation relative to the penalty's weight.

    Parameters
    ----------
    working_set
        The minimum number of zero variables that are included in the working set.
    sample
        Where a sum has far more terms than the working set has variables, the Hessian is formed from this
        many terms for each variable. That sample doubles whenever progress is slow. None uses all the terms.
    """

    working_set: int = 128
    sample: int | None = 16

    handles_prox: ClassVar = HasL1
    estimates_gap: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("working_set", self.working_set, required=True)
        check_count("sample", self.sample)

    def direction(self, state: Memory | None, position: Position) -> Direction:
        objective, centring = _centred(position.problem)
        weights, floor = _weights(position), _floor(position)
        point, slopes = position.x, position.gradient
        if centring:  # The gradient is taken again, since converting it would lose digits.
            point = centring.parameters(namespace(point).reshape(point, centring.shape))
            slopes = objective.value_and_gradient(point)[1]
            position.problem.count(1)
        x, gradient = _on_host(point), _on_host(slopes)
        errors = abs(violation(x, gradient, weights, floor))
        if not 0 < errors.max() < math.inf:
            diagnostics = _with_gap(position.problem, 0.0 if errors.max() == 0 else math.inf)
            return Direction(namespace(position.x).zeros_like(position.x), state, 1.0, diagnostics)

        def model_on(variables: Array) -> Quadratic:
            start = Iterate(x[variables], gradient[variables])
            return Quadratic(start, weights[variables], floor[variables], damping)

        damping, solution = _damping(state, position), None
        depth = state.depth if state else self.sample or math.inf
        if state is not None and state.matrix is not None and _covers(state.variables, x, errors):
            variables, model, sampled = state.variables, model_on(state.variables), state.sampled
            solution = solve_exactly(model, _updated(state.matrix, state.start, model.start))
            if solution.fall > (REUSE_SAMPLED if sampled else REUSE) * state.fall:
                solution, depth = None, 2 * depth if sampled else depth
        if solution is None:
            variables = self._choose(x, gradient, weights, floor, state is None or state.matrix is not None)
            model = model_on(variables)
            solution, sampled = _minimize(model, position, like(x, position.x), variables, depth)

        vector = np.zeros_like(x)
        vector[variables] = solution.x - x[variables]
        # Only a step of size 1 gives exact zeros. After any other step, x does not count as converged while
        # the model's minimizer has zeros that x lacks.
        untidy = position.last_step != 1 and bool(np.any((solution.x == 0) & (x[variables] != 0)))
        trusted = solution.finished and damping <= DAMPING_LIMIT and not untidy
        gap = _gap(solution, position, errors, weights, variables) if trusted else math.inf
        memory = Memory(variables, model.start, solution.matrix, solution.fall, damping, sampled, depth)
        if centring:  # `foreseen` would take the matrix for one in the caller's parameters.
            vector = centring.parameters(vector.reshape(centring.shape), -1).ravel()
            memory = memory._replace(matrix=None)
        diagnostics = _with_gap(position.problem, gap) | {"working_set": len(variables)}
        return Direction(like(vector, position.x), memory, 1.0, diagnostics)

    def _choose(self, x: Array, gradient: Array, weights: Array, floor: Array, squared: bool) -> Array:
        """Return the indices of the working set, in increasing order.

        `squared` says that a matrix may be formed, whose cost grows with the square of the set's size.
        """
        pressure = np.where((x != 0) | (weights == 0), math.inf, abs(gradient) / weights)
        pressure[(x == floor) & (gradient >= 0)] = 0.0
        held = int(np.count_nonzero(pressure == math.inf))
        more = held if squared else 2 * (int(np.count_nonzero(pressure > 1)) - held)
        count = held + max(more, int(self.working_set))
        if count >= len(x) / 2:  # Using all variables is then cheaper than selecting some.
            return np.arange(len(x))
        return np.sort(np.argpartition(-pressure, count)[:count])


def foreseen(state: Memory, weights: Array) -> tuple[Array, Memory]:
    """Predict the minimizer for other l1 weights from the last Hessian. Also return a state to start from."""
    own = weights[state.variables]
    model = Quadratic(state.start, own, np.full_like(own, -math.inf), state.damping)
    with np.errstate(all="ignore"):
        solution, x = solve_exactly(model, state.matrix), np.zeros_like(weights)
    x[state.variables] = solution.x
    return x, state._replace(fall=solution.fall)


def _updated(matrix: Array, last: Iterate, now: Iterate) -> Array:
    """The BFGS update, by which a kept matrix learns the curvature along the last step."""
    move, change = now.x - last.x, now.gradient - last.gradient
    image = matrix @ move
    expected, found = float(move @ image), float(move @ change)
    if not 0 < expected / 2 < found < 2 * expected:
        return matrix  # Either the step was all rounding, or the matrix is wrong.
    pair = np.array([change / math.sqrt(found), image / math.sqrt(expected)])
    return matrix + (pair.T * [1, -1]) @ pair


def _on_host(array: Array) -> Array:
    return to_host(array).astype(float, copy=False).reshape(-1)


def _weights(position: Position) -> Array:
    problem = position.problem
    return _on_host(problem.l1_weights) if problem.offers(HasL1) else np.zeros(position.x.shape)


def _with_gap(problem: Problem, gap: float) -> dict[str, float]:
    """A quadratic model bounds the gap only of an objective whose protocols say that it is convex."""
    return {"gap": gap} if problem.offers(HasL1) or problem.offers(HasHessianBlock) else {}


def _floor(position: Position) -> Array:
    """0 for each variable that must not be negative, as a proximal step of size 0 shows, and else −∞."""
    below = -namespace(position.x).ones_like(position.x)
    return np.where(_on_host(position.problem.proximal_step(below, 0.0)) == 0, 0.0, -math.inf)


def _centred(problem: Problem) -> tuple[Any, Any]:
    """The objective in parameters that suit its Hessian, and the conversion to them or None."""
    source = problem.source
    return source.centred() if problem.offers(HasCentring) else (source, None)


def _block(problem: Problem, x: Array, variables: Array) -> HessianBlock:
    """The objective's own Hessian block, or else one built from Hessian products, which count their work."""
    if problem.offers(HasHessianBlock):
        block: HessianBlock = _centred(problem)[0].hessian_block(x, variables)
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


def _damping(state: Memory | None, position: Position) -> float:
    """The share of the Hessian's diagonal that is added to it, for where the loss has no curvature."""
    if state is None or not (last_step := position.last_step):
        return SHIFT
    # A step that promised next to nothing was cut by rounding errors, and not for being too long.
    if last_step < ABSURD_STEP and state.fall > position.problem.run_traits.gap_enough * abs(position.value):
        return min(state.damping / last_step, 1.0)
    return max(state.damping / DAMPING_FALL, SHIFT) if last_step == 1 else state.damping


def _minimize(
    model: Quadratic, position: Position, x: Array, variables: Array, depth: float
) -> tuple[Solution, bool]:
    """The model's minimizer, and whether its matrix came from a sample of `depth` terms for each variable.

    If the matrix is expensive, an iterative solver runs first. The matrix is formed only if that solver has
    not finished by the time that it has cost as much.
    """
    problem, rows = position.problem, depth * len(variables)
    block, sampled = _block(problem, x, variables), False
    if model.floor.max() == 0:  # A block's own descent knows of no bounds.
        block = replace(block, descend=None)
    if problem.offers(HasTerms) and not block.descend and block.matrix_cost > WORTH_SAMPLING:
        share = rows / problem.n_terms
        if sampled := share <= LARGEST_SAMPLE and share * block.matrix_cost <= USUAL_PRODUCTS:
            problem = problem.subset(np.sort(position.rng.choice(problem.n_terms, int(rows), replace=False)))
            block = _block(problem, x, variables)
    problem.count(block.passes)
    usual = USUAL_DESCENT if block.descend else USUAL_PRODUCTS
    if not sampled and block.matrix_cost > usual and block.product and block.diagonal:
        solution = solve_roughly(model, block, position, min(block.matrix_cost, MOST_PRODUCTS))
        if solution.finished or block.matrix_cost == math.inf:
            return solution, False
    return solve_exactly(model, block.matrix()), sampled


def _gap(solution: Solution, position: Position, errors: Array, weights: Array, variables: Array) -> float:
    """An estimate of f − f* that is small only if the model and the optimality conditions both say so.

    With violations of at most r times the weights, duality bounds the relative gap by about r. Near a
    solution it is of the order of r², divided by the share of the value that is not penalty. That catches
    curvature which the model overstates.
    """
    inside = float(errors[variables] @ errors[variables])
    # Subtract the errors that rounding x and the terms of f causes in the value and in the gradient.
    roots, value = np.sqrt(solution.diagonal), position.value
    blur = ROUNDING * (float(roots @ abs(_on_host(position.x)[variables])) + math.sqrt(abs(value)))
    rounding = min(blur**2, position.problem.run_traits.gap_enough * abs(value))
    fall = max(SAFETY * solution.fall - rounding, 0.0)
    predicted, errors = fall * float(errors @ errors) / inside if inside else math.inf, errors.copy()
    errors[variables] -= blur * roots
    ratio = float(np.max(errors / weights, where=weights > 0, initial=0.0))
    smooth = abs(value - float(weights[variables] @ abs(solution.x)))
    relative = min(ratio, ratio * ratio / LENIENCE**2 * abs(value) / smooth) if smooth else ratio
    return max(predicted, relative * abs(value))

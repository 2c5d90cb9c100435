"""A quasi-Newton direction for f + h, where h has a proximal step."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np

from optkit._support.arrays import dot, epsilon, like, max_abs, namespace, norm, to_host
from optkit._support.checks import check_count
from optkit.directions._bounded import MOST_SOLVES
from optkit.directions._lbfgs import LBFGS
from optkit.directions._secants import Secants
from optkit.linesearch import Backtracking
from optkit.protocols import Array, Direction, HasProx, Position

# Kinks are sought with this multiple of a variable's own step size. With less, steps jump over them.
REACH = 10.0
# The shares of the quasi-Newton step that are tried, until one promises ENOUGH of the plain step's decrease.
SHARES, ENOUGH = [3.0**-k for k in range(12)], 1e-3


@dataclass(frozen=True)
class PANOC:
    """Quasi-Newton directions for any penalty or set with a proximal step. Without one, this is `LBFGS`.

    As in PANOC (Stella et al., 2017), L-BFGS with `memory` pairs seeks a zero of x − prox(x − γg, γ), and the
    proximal gradient step is the safeguard. Unlike there, the model predicts the gradient at its own point,
    learns the variables' scales, and holds those that a kink stops. So f is evaluated only where h is finite.
    """

    memory: int = 20

    handles_prox: ClassVar = True
    suited_search: ClassVar = Backtracking()

    def __post_init__(self) -> None:
        check_count("memory", self.memory, required=True)

    def direction(self, state: Any, position: Position) -> Direction:
        x, gradient, problem = position.x, position.gradient, position.problem
        if not problem.offers(HasProx):
            return LBFGS(self.memory).direction(state, position)
        xp, prox = namespace(x), problem.proximal_step
        zeros = xp.zeros_like(x)
        if state is None:
            size = (norm(x) or 1.0) / (norm(gradient) or 1.0)
            first = Secants.empty(zeros + 1)._replace(gamma=size)
            return _towards(prox(x - size * gradient, size), (x, gradient, zeros, zeros == 0, first))

        last_x, last_gradient, last_subgradient, stopped, last = state
        s, y = x - last_x, gradient - last_gradient
        own = last.gamma * last.diagonal  # Each variable's own step size.
        size = float(xp.min(own))
        if not last.seen and dot(s, y) > 0 < dot(y, y):
            size = min(size, dot(s, y) / dot(y, y))
        # A step size that suits one variable is lost in the rounding of another, so there is a ladder.
        top = REACH * max_abs(own)
        rungs = (size / epsilon(x) ** (k / 3) for k in range(1, 9))
        ladder = [*(rung for rung in rungs if rung < top), top]
        plain = prox(x - size * gradient, size)
        residual = _residual(position, plain, [size, *ladder])
        # The change of h's subgradient is curvature, except where it jumps at a kink.
        subgradient = residual - gradient
        parked = residual == 0
        y = y + xp.where(parked | stopped, zeros, subgradient - last_subgradient)
        model = last.added(s, xp.where(parked & (s == 0), zeros, y), memory=self.memory)
        model = model._replace(gamma=2 * model.gamma) if model is last else model

        def reached(step: Array) -> Array:
            """The step, cut short at the kinks of h. Where h is linear, the subgradient cancels its pull."""
            found = prox(x + step + top * subgradient, top)
            for rung in reversed(ladder[:-1]):
                found = xp.where(REACH * own <= rung, prox(x + step + rung * subgradient, rung), found)
            return found - x

        step, held = _newton_step(model, residual, reached)
        target = _safeguarded(position, step, plain, subgradient, size)
        return _towards(target, (x, gradient, subgradient, held & ~parked, model))


def _residual(position: Position, plain: Array, sizes: list[float]) -> Array:
    """(x − prox(x − γg, γ)) / γ for the first size γ, or for a later one that only removes rounding error."""
    x, gradient = position.x, position.gradient
    residual = (x - plain) / sizes[0]
    blur = 4 * epsilon(x) * abs(x)
    for below, rung in pairwise(sizes):
        finer = (x - position.problem.proximal_step(x - rung * gradient, rung)) / rung
        residual = namespace(x).where(abs(finer - residual) * below <= blur, finer, residual)
    return residual


def _safeguarded(position: Position, step: Array, plain: Array, subgradient: Array, size: float) -> Array:
    """The first point that promises enough, on the way from x + step back to the proximal gradient step."""
    x, problem = position.x, position.problem
    penalty = problem.penalty(x)

    def slope(target: Array) -> float:
        return dot(position.gradient, target - x) + (problem.penalty(target) - penalty)

    wanted = min(ENOUGH * slope(plain), 0.0)
    start = plain + size * subgradient
    targets = (problem.proximal_step(start + share * (x + step - plain), size) for share in SHARES)
    return next((target for target in targets if slope(target) < wanted), plain)


def _towards(target: Array, state: tuple[Any, ...]) -> Direction:
    """The whole step ends exactly on `target`. Rounding could leave x + vector just outside a set."""
    x = state[0]
    vector = target - x
    return Direction(vector, state, 1.0, path=lambda t: (target if t == 1 else x + t * vector, vector))


def _newton_step(model: Secants, residual: Array, reached: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The model's step, and the variables that it holds because they would go no further if it were longer.

    The step is −H·v, where v is the residual on the free variables and is unknown on the held ones. With
    H = H₀ + WᵀNW, eliminating that part of v leaves a small system for z = NWv.
    """
    xp, eye = namespace(residual), np.eye(model.t.shape[0])
    first = model.gamma * model.diagonal  # H₀
    rows = xp.concat([model.t, model.y * first])  # W
    middle = np.block([[eye + to_host((model.y * first) @ model.y.T), -eye], [-eye, 0 * eye]])
    step, held = xp.zeros_like(residual), residual == 0
    with suppress(np.linalg.LinAlgError):
        for _ in range(MOST_SOLVES):
            coupling = to_host((rows * (xp.astype(held, first.dtype) / first)) @ rows.T)
            known = to_host(rows @ xp.where(held, -step / first, residual))
            z = np.linalg.solve(np.eye(len(middle)) + middle @ coupling, middle @ known)
            step = xp.where(held, step, -first * residual - like(z, step) @ rows)
            short = reached(step)
            stopped = ~held & (xp.abs(short) < xp.abs(step)) & (short == reached(2 * step))
            if not bool(xp.any(stopped)):
                break
            held = held | stopped
            step = xp.where(stopped, short, step)
    return step, held

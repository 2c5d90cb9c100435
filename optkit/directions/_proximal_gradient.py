"""Directions for f + h, where h has a proximal step: the proximal gradient step, and a quasi-Newton one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from optkit._support.arrays import dot, epsilon, like, max_abs, namespace, norm, to_host
from optkit._support.checks import check_count
from optkit.directions._bounded import MOST_SOLVES
from optkit.directions._lbfgs import LBFGS
from optkit.directions._secants import Secants
from optkit.linesearch import Backtracking
from optkit.protocols import Array, Direction, HasProx, HasTerms, Position

# Kinks are sought with this multiple of a variable's own step size. With less, steps jump over them.
REACH = 10.0
# The shares of the quasi-Newton step that are tried, until one promises ENOUGH of the plain step's decrease.
SHARES, ENOUGH = [3.0**-k for k in range(12)], 1e-3


@dataclass(frozen=True)
class ProximalGradient:
    """The proximal gradient direction p = prox(x − t·g, t) − x, for any penalty with a proximal step.

    t is Barzilai and Borwein's step size, the inverse of the curvature along the last step, as in SpaRSA.
    """

    handles_prox: ClassVar[bool] = True
    suited_search: ClassVar = Backtracking()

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
        x, gradient, problem, xp = position.x, position.gradient, position.problem, namespace(position.x)
        if not problem.offers(HasProx):
            return LBFGS(self.memory).direction(state, position)
        prox, zeros = problem.proximal_step, xp.zeros_like(x)
        if state is None:
            size = (norm(x) or 1.0) / (norm(gradient) or 1.0)
            first = Secants.empty(zeros + 1)._replace(gamma=size)
            return _towards(prox(x - size * gradient, size), (x, gradient, zeros, zeros == 0, first))

        s, y, (last_subgradient, stopped, last) = x - state[0], gradient - state[1], state[2:]
        size, top = float(xp.min(own := last.gamma * last.diagonal)), REACH * max_abs(own)
        size = size if last.seen or not dot(s, y) > 0 < dot(y, y) else min(size, dot(s, y) / dot(y, y))
        # A step size that suits one variable is lost in the rounding of another, so there is a ladder.
        ladder = [*(rung for k in range(1, 9) if (rung := size / epsilon(x) ** (k / 3)) < top), top]
        residual, blur = (x - (plain := prox(x - size * gradient, size))) / size, 4 * epsilon(x) * abs(x)
        for below, rung in zip([size, *ladder], ladder, strict=False):
            finer = (x - prox(x - rung * gradient, rung)) / rung
            residual = xp.where(abs(finer - residual) * below <= blur, finer, residual)
        # The change of h's subgradient is curvature, except where it jumps at a kink.
        subgradient, parked = residual - gradient, residual == 0
        y = y + xp.where(parked | stopped, zeros, subgradient - last_subgradient)
        model = last.added(s, xp.where(parked & (s == 0), zeros, y), memory=self.memory)
        model = model._replace(gamma=2 * model.gamma) if model is last else model

        def reached(step: Array) -> Array:
            """The step, cut short at the kinks of h. Where h is linear, the subgradient cancels its pull."""
            found = prox(x + step + top * subgradient, top)
            for rung in reversed(ladder[:-1]):
                found = xp.where(REACH * own <= rung, prox(x + step + rung * subgradient, rung), found)
            return found - x

        def slope(target: Array) -> float:
            return dot(gradient, target - x) + (problem.penalty(target) - penalty)

        (step, held), penalty = _newton_step(model, residual, reached), problem.penalty(x)
        wanted, start = min(ENOUGH * slope(plain), 0.0), plain + size * subgradient
        targets = (prox(start + share * (x + step - plain), size) for share in SHARES)
        target = next((target for target in targets if slope(target) < wanted), plain)
        return _towards(target, (x, gradient, subgradient, held & ~parked, model))


def _towards(target: Array, state: tuple[Any, ...]) -> Direction:
    """The whole step ends exactly on `target`. Rounding could leave x + vector just outside a set."""
    x, vector = state[0], target - state[0]
    return Direction(vector, state, 1.0, path=lambda t: (target if t == 1 else x + t * vector, vector))


def _newton_step(model: Secants, residual: Array, reached: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The model's step, and the variables that it holds because they would go no further if it were longer.

    The step is −H·v, where v is the residual on the free variables and is unknown on the held ones. With
    H = H₀ + WᵀNW, eliminating that part of v leaves a small system for z = NWv.
    """
    xp, first, eye = namespace(residual), model.gamma * model.diagonal, np.eye(model.t.shape[0])
    rows, step, held = xp.concat([model.t, model.y * first]), xp.zeros_like(residual), residual == 0
    middle = np.block([[eye + to_host((model.y * first) @ model.y.T), -eye], [-eye, 0 * eye]])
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
            held, step = held | stopped, xp.where(stopped, short, step)
    return step, held

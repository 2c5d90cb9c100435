"""Quasi-Newton steps for f + h, after PANOC (Stella, Themelis, Sopasakis and Patrinos, 2017).

As there, L-BFGS seeks a zero of the residual r = (x − prox(x − γg, γ)) / γ, and the plain proximal gradient
step is the safeguard. It departs from the paper in three ways:

- The proximal step from the quasi-Newton point uses the gradient that the model predicts there. So a step
  costs one evaluation, f is evaluated only in the domain of h, and the search is on f + h itself.
- Variables that a kink or an edge of h stops are held there, and the model is solved for the others.
- The model learns each variable's scale.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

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


class _Residuals(NamedTuple):
    model: Secants
    x: Array
    gradient: Array
    subgradient: Array
    stopped: Array


@dataclass(frozen=True)
class PANOC:
    """Quasi-Newton directions for any penalty or set with a proximal step. Without one, this is `LBFGS`.

    A step takes about six proximal steps, and x + p is always the result of one.

    Parameters
    ----------
    memory
        The number of pairs (s, y) kept.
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
            first = _Residuals(Secants.empty(zeros + 1)._replace(gamma=size), x, gradient, zeros, zeros == 0)
            return _towards(prox(x - size * gradient, size), first)

        model, s, y = state.model, x - state.x, gradient - state.gradient
        own = model.gamma * model.diagonal
        size, top = float(xp.min(own)), REACH * max_abs(own)
        size = size if model.seen or not dot(s, y) > 0 < dot(y, y) else min(size, dot(s, y) / dot(y, y))
        # A step size that suits one variable is lost in the rounding of another, so there is a ladder of them.
        ladder = [*(rung for k in range(1, 9) if (rung := size / epsilon(x) ** (k / 3)) < top), top]
        plain = prox(x - size * gradient, size)
        residual = (x - plain) / size
        for below, rung in zip([size, *ladder], ladder, strict=False):
            finer = (x - prox(x - rung * gradient, rung)) / rung
            residual = xp.where(
                xp.abs(finer - residual) * below <= 4 * epsilon(x) * xp.abs(x), finer, residual
            )

        # The change of h's subgradient is curvature, except where it jumps at a kink.
        subgradient, parked = residual - gradient, residual == 0
        y = y + xp.where(parked | state.stopped, zeros, subgradient - state.subgradient)
        model = model.added(s, xp.where(parked & (s == 0), zeros, y), memory=self.memory)
        model = model._replace(gamma=2 * model.gamma) if model is state.model else model

        def reached(step: Array) -> Array:
            """x + step, cut short at the kinks of h. Where h is linear, the subgradient cancels its pull."""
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
        return _towards(target, _Residuals(model, x, gradient, subgradient, held & ~parked))


def _towards(target: Array, state: _Residuals) -> Direction:
    """The whole step ends exactly on `target`. Rounding could leave x + vector just outside a set."""
    x, vector = state.x, target - state.x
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

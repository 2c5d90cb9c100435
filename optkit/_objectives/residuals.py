"""A sum of squares written as a plain function."""

from copy import copy
from functools import partial
from typing import Any

from optkit._objectives.function import Function, _bound
from optkit._objectives.space import Space
from optkit._objectives.view import View
from optkit._support.arrays import Array, like, namespace
from optkit._support.checks import check_choice, check_positive


def _soft_l1(z: Array, xp: Any) -> tuple[Array, Array, Array]:
    root = (1 + z) ** 0.5
    return 2 * z / (1 + root), 1 / root, -0.5 / root**3


def _huber(z: Array, xp: Any) -> tuple[Array, Array, Array]:
    slope = xp.clip(z, 1.0, None) ** -0.5
    return (2 - slope) * slope * z, slope, xp.sign(slope - 1) * slope**3 / 2


# Each maps the squared residuals z to ρ(z) and its two derivatives.
LOSSES: dict[str, Any] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z, xp: (xp.atan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2),
}


class Residuals(Function):
    """The objective ½‖r‖² with r = `fun(x, *args)`, whose residuals may have any shape and may be complex.

    Parameters
    ----------
    fun, args
        The function that returns the residuals, and its further arguments.
    jac
        A function that returns their Jacobian as an array, a sparse matrix or a `LinearOperator`. It may
        also be None, "autodiff" or a difference scheme, as in `Function`.
    jac_sparsity
        A matrix that is nonzero wherever the Jacobian may be. It lets differences take fewer calls.
    loss, f_scale
        The objective is ½Σ f_scale²·ρ(r²/f_scale²) over the residuals r. `loss` names ρ as "linear",
        "soft_l1", "huber", "cauchy" or "arctan", or is a function from z to ρ(z), ρ′(z) and ρ″(z).
    """

    value_only = line = None  # type: ignore[assignment]

    def __init__(
        self,
        fun: Any,
        jac: Any = None,
        args: Any = (),
        *,
        jac_sparsity: Any = None,
        loss: Any = "linear",
        f_scale: float = 1.0,
    ) -> None:
        super().__init__(fun, "True" if jac is True else jac, args)
        check_positive("f_scale", f_scale, required=True)
        check_choice("loss", "linear" if callable(loss) else loss, LOSSES)
        self._fun, self.jac_sparsity = fun, jac_sparsity
        self._jac = jac if self._autodiff else self._jac
        self.robust_loss = None if loss == "linear" else partial(_scaled, loss, float(f_scale) ** 2)

    residual_jacobian = Function.gradient_only

    @property
    def residuals(self) -> Any:
        """`fun` as a function of x alone, or None in a subclass that overrides `value_and_gradient`."""
        plain = type(self).value_and_gradient is Residuals.value_and_gradient
        return _bound(self._fun, self._args) if plain else None

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        plain = copy(self)
        plain.__class__ = Residuals  # A subclass's override may call this, and must not be called back.
        space = Space.of(x)
        value, gradient = View.of(plain, space).value_and_gradient(space.start)
        return value, space.export(gradient)


def _scaled(loss: Any, scale: float, z: Array) -> tuple[Array, Array, Array]:
    parts = loss(z / scale) if callable(loss) else LOSSES[loss](z / scale, namespace(z))
    if [getattr(part, "shape", None) for part in parts] != [z.shape] * 3:
        raise ValueError("loss must return three rows, ρ(z), ρ′(z) and ρ″(z), each in the shape of z")
    return scale * like(parts[0], z), like(parts[1], z), like(parts[2], z) / scale

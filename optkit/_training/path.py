"""The regularization path: one linear model, fitted at falling strengths of the l1 penalty."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import OptimizeResult

from optkit import methods
from optkit._linear.objective import LinearObjective
from optkit._run.scipy_call import uninterrupted
from optkit._support.arrays import beside, like, namespace, to_host
from optkit._support.checks import check_count
from optkit.directions._proximal_newton import Memory, ProximalNewton, foreseen
from optkit.losses import Loss
from optkit.protocols import Array, Direction, Position

# A strength that holds every penalized weight at zero, and whose square does not overflow.
OVERWHELMING = 1e100
# A fit is predicted only if its strength is at least this share of the last one. Far off, that may overshoot.
LONGEST_PREDICTION = 0.5
# The first default strength is raised by this factor, so that rounding sets no weight free.
MARGIN = 1 + 1e-9


def regularization_path(
    X: Any,
    y: Any,
    loss: str | Loss = "logistic",
    *,
    l1: Any = None,
    count: int = 30,
    ratio: float = 1e-3,
    l2: float = 0.0,
    sample_weight: Any = None,
    fit_intercept: bool = True,
    penalize_intercept: bool = False,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Fit a linear model at many strengths of the l1 penalty, each fit starting from the one before.

    Parameters
    ----------
    X, y, loss, sample_weight, fit_intercept, penalize_intercept
        As in `LinearObjective`.
    l1
        The strengths. They are fitted from the largest down, and reported in the order given. By default they
        form a geometric sequence that falls from the smallest strength at which every weight is zero.
    count, ratio
        The number of default strengths, and the ratio of the smallest to the largest.
    l2
        The weight of the l2 penalty in every fit.
    options
        Those of `minimize`, such as `gap_tol` and `maxiter`. They apply to each fit.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `l1`, `x`, `fun`, `status`, `nit` and `passes` have an entry for each strength. `success` says that
        every fit converged, and otherwise `message` names the first that did not. `fit_intercept` says
        whether each x ends in an intercept. After Ctrl-C the result holds the fits so far, if one had begun.

    Examples
    --------
    >>> import optkit
    >>> X, y = [[1.0, 0.0], [0.0, 1.0], [-1.0, 0.0], [0.0, -1.0]], [3.0, 1.0, -3.0, -1.0]
    >>> path = optkit.regularization_path(X, y, "squared", l1=[2.0, 0.5], fit_intercept=False)
    >>> path.x.round(6)
    array([[1. , 0. ],
           [2.5, 0.5]])
    """
    settings = dict(options or {})
    if refused := {"state", "checkpoint"} & settings.keys():
        raise ValueError(f"a path takes no option {refused.pop()!r}, which belongs to a single run")
    empty = LinearObjective(X, y, loss, l2, sample_weight, fit_intercept, penalize_intercept, OVERWHELMING)
    strengths, start = _default_strengths(empty, count, ratio) if l1 is None else (_checked(l1), None)

    order, fits, last = np.argsort(-strengths, kind="stable"), list[dict[str, Any]](), None
    for strength in strengths[order].tolist():
        if fits:
            start, last = _predicted(fits, last, strength, np.asarray(empty.l1_weights) > 0)
        # A matrix serves many fits, so it is made exact.
        rule = _Continuing(ProximalNewton(sample=None), _states=[last])
        method = methods.get("prox-newton").replace(direction=rule, host_vectors=True)
        result, last = method.minimize(_at(empty, strength), start, **settings), rule._states[-1]
        # A whole result would keep its Hessian alive.
        names = ("x", "fun", "status", "nit", "passes", "message")
        fits.append({"l1": strength} | {name: result[name] for name in names})
        if result.reason == "interrupted":
            break

    failed = next((fit for fit in fits if fit["status"]), None)
    fits = [fits[place] for place in np.argsort(order[: len(fits)])]
    return OptimizeResult(
        message=f"At l1={failed['l1']:g}: {failed['message']}" if failed else "Every fit converged.",
        success=failed is None,
        x=namespace(fits[0]["x"]).stack([fit["x"] for fit in fits]),
        **{name: np.array([fit[name] for fit in fits]) for name in ("l1", "fun", "status", "nit", "passes")},
        fit_intercept=bool(fit_intercept),
    )


@dataclass(frozen=True)
class _Continuing:
    """Proximal Newton from the state in which an earlier fit ended. Its latest state is kept in `_states`."""

    rule: ProximalNewton
    _states: list[Memory | None]

    handles_prox: ClassVar[bool] = True

    def direction(self, state: Memory | None, position: Position) -> Direction:
        direction = self.rule.direction(self._states[0] if len(self._states) == 1 else state, position)
        self._states[:] = None, direction.state
        return direction


def _at(objective: LinearObjective, strength: float) -> LinearObjective:
    """The objective at another strength. It shares the data, and the copy of X by columns."""
    twin = objective._with()
    twin._l1 = replace(objective._l1, strength=strength) if objective._l1 and strength else None
    return twin


def _checked(l1: Any) -> Array:
    strengths = np.asarray(l1, dtype=float)
    if strengths.ndim != 1 or not strengths.size:
        raise ValueError("l1 must be a sequence of strengths. To set only how many there are, give count.")
    if not np.all(good := (strengths >= 0) & np.isfinite(strengths)):
        raise ValueError(f"each l1 must be finite and not negative, but one is {strengths[~good][0]}")
    return strengths


def _default_strengths(empty: LinearObjective, count: int, ratio: float) -> tuple[Array, Array]:
    """The strengths, and the fit at the first, which is the best intercept alone."""
    check_count("count", count, required=True)
    if not 0 < ratio < 1:
        raise ValueError(f"ratio must lie between 0 and 1, not {ratio!r}")
    fit = uninterrupted(methods.get("prox-newton").minimize(empty, working_set=1, sample=None, gap_tol=1e-20))
    penalized = np.asarray(empty.l1_weights) > 0
    largest = float(abs(to_host(fit.jac))[penalized].max())
    if not 0 < largest < OVERWHELMING:
        raise ValueError("no column of X helps to predict y, so there are no default strengths. Give l1.")
    return MARGIN * largest * np.geomspace(1, ratio, int(count)), fit.x


def _predicted(
    fits: list[dict[str, Any]], state: Memory | None, strength: float, penalized: Array
) -> tuple[Array, Memory | None]:
    """Where to start the next fit, and in which state.

    The last Hessian predicts that best, if it was formed. Otherwise the line through the last two fits
    does, with no penalized weight crossing zero.
    """
    before, last = fits[-2:][0], fits[-1]
    x, xp = last["x"], namespace(last["x"])
    if strength < LONGEST_PREDICTION * last["l1"] or last["status"]:
        return x, state
    if state is not None and state.matrix is not None:
        ahead, state = foreseen(state, strength * penalized.reshape(-1))
        return like(ahead.reshape(x.shape), x), state
    if before["l1"] == last["l1"]:
        return x, state
    ahead = x + min((last["l1"] - strength) / (before["l1"] - last["l1"]), 1.0) * (x - before["x"])
    return xp.where((ahead * x <= 0) & beside(penalized, x), xp.zeros_like(x), ahead), state

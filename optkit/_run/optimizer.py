"""An optimizer: a choice of pieces for the one loop."""

import dataclasses
import weakref
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.optimize import OptimizeResult

from optkit._objectives.view import View
from optkit._run import scipy_call
from optkit._run.answers import Pieces
from optkit._run.loop import Loop
from optkit._run.opening import open_run
from optkit._run.options import RUN_OPTIONS, Options
from optkit._run.run import Run, Step
from optkit._run.saving.settings import settings_of
from optkit._run.saving.state import State
from optkit._support.arrays import identity
from optkit._support.checks import suggest
from optkit._support.contracts import check_piece, describe, lacks, offers
from optkit.directions import LBFGS
from optkit.gradients import FullGradient
from optkit.linesearch import StrongWolfe
from optkit.linesearch._first_trial import PredictedStep
from optkit.preconditioners._fixed import Operator
from optkit.protocols import (
    Array,
    DirectionRule,
    GradientEstimator,
    HasFirstTrial,
    HasL1,
    HasProx,
    HasTerms,
    LineSearch,
    Objective,
    Preconditioner,
    StoppingRule,
)
from optkit.stopping import Verified

_ROLES: dict[str, type] = {
    "gradient": GradientEstimator,
    "direction": DirectionRule,
    "line_search": LineSearch,
    "preconditioner": Preconditioner,
    "stop": StoppingRule,
}
# SciPy's names for fields of the pieces.
_ALIASES = {"maxcor": "memory", "maxls": "max_trials", "hess_inv0": "initial"}
_SUITED, _USUAL = StrongWolfe(), StrongWolfe()  # The first only marks that no search was given.


@dataclass(frozen=True, kw_only=True)
class Optimizer:
    """An optimization method, made up of a gradient estimator, a direction rule and a line search.

    It also has a stopping rule, and may have a preconditioner. An optimizer is immutable, so it can be
    reused and shared between threads.

    Parameters
    ----------
    gradient
        The gradient estimator, which chooses the function on which each step is taken.
    direction
        The direction rule, which turns gradients into a search direction.
    line_search
        The line search, which chooses the step size. The default is the direction rule's `suited_search` if
        it names one, and otherwise `StrongWolfe()`.
    preconditioner
        A `Preconditioner`, or a function that takes a vector v and returns M⁻¹v, where M models the Hessian.
    stop
        The stopping rule, which decides when the run ends. The default checks x, and never moves it.
    retry
        Whether to discard the direction rule's state after a failed line search, and search again.
    maxiter
        The default of the option `maxiter`, for a method that seldom ends by converging.
    host_vectors
        Declares that the pieces can work on NumPy vectors wherever the data is. If the data is on a GPU, the
        run may then keep its vectors on the host, which avoids most kernel launches and waits for the device.
        It is true in the named methods. `replace` resets it to false when it swaps in another piece.

    Examples
    --------
    >>> import optkit
    >>> from optkit.directions import FletcherReeves
    >>> optimizer = optkit.Optimizer(direction=FletcherReeves())
    >>> optimizer.minimize(lambda x: ((x - 3) ** 2).sum(), [0.0, 1.0]).x.round(6)
    array([3., 3.])
    """

    gradient: GradientEstimator = field(default_factory=FullGradient)
    direction: DirectionRule = field(default_factory=LBFGS)
    line_search: LineSearch = _SUITED
    preconditioner: Preconditioner | Callable[[Array], Array] | None = None
    stop: StoppingRule = field(default_factory=Verified)
    retry: bool = True
    maxiter: int | None = None
    host_vectors: bool = field(default=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.line_search is _SUITED:
            object.__setattr__(self, "line_search", _suited_search(self.direction))
        for role, piece in self._pieces():
            check_piece(role, piece, _ROLES[role])

    def __str__(self) -> str:
        shown = (item.name for item in dataclasses.fields(self) if item.repr)
        lines = (f"    {name}={describe(getattr(self, name))},\n" for name in shown)
        return f"Optimizer(\n{''.join(lines)})"

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other pieces (`direction=...`), or other settings of its pieces (`c2=0.4`)."""
        own = {item.name for item in dataclasses.fields(self)}
        if any(changes.get(role) is not None for role in _ROLES):
            changes.setdefault("host_vectors", False)
        if "direction" in changes and self.line_search is _suited_search(self.direction):
            changes.setdefault("line_search", _SUITED)
        result = dataclasses.replace(self, **{name: changes.pop(name) for name in own & changes.keys()})
        if not changes:
            return result
        result._check_settings(changes, RUN_OPTIONS)
        changes = {_ALIASES.get(name, name): value for name, value in changes.items()}
        return dataclasses.replace(result, **{role: _set(piece, changes) for role, piece in result._pieces()})

    def minimize(
        self,
        objective: Objective | Callable[..., Any],
        x0: Array | None = None,
        *,
        bounds: Any = None,
        callback: Callable[[Step], object] | None = None,
        state: State | None = None,
        **options: Any,
    ) -> OptimizeResult:
        """Minimize the objective, and return the result when the run has ended.

        Parameters
        ----------
        objective
            An `Objective`, or a function of x.
        x0
            The starting point. It may be left out if the objective knows its number of variables.
        bounds
            As in `optkit.minimize`.
        callback
            Called with a `Step` after each iteration. It may raise StopIteration to end the run.
        state
            The `state` of an earlier result on the same objective, from which to resume.
        **options
            The options of `optkit.minimize`, and its arguments `args`, `jac`, `hess`, `hessp`, `tol` and
            `backend`. Where a piece has a setting of the same name, the name refers to that setting.
        """
        method, call = self._configured(options, bounds)
        return scipy_call.solve(method, objective, x0, call, options | {"state": state}, callback)

    def iterate(
        self,
        objective: Objective | Callable[..., Any],
        x0: Array | None = None,
        *,
        bounds: Any = None,
        state: State | None = None,
        **options: Any,
    ) -> Run:
        """Start a run that takes a step each time it is advanced. The arguments are those of `minimize`."""
        method, call = self._configured(options, bounds)
        with ExitStack() as stack:
            run = scipy_call.start(method, objective, x0, call, options | {"state": state}, stack)
            weakref.finalize(run, stack.pop_all().close)
        return run

    def _configured(self, options: dict[str, Any], bounds: Any) -> tuple[Self, scipy_call.Arguments]:
        """Take out of `options` the changes to this optimizer, and the arguments of `optkit.minimize`."""
        others = {*scipy_call.Arguments._fields, *scipy_call.OWN_OPTIONS} - self._setting_names()
        changes = {name: options.pop(name) for name in options.keys() - others - set(RUN_OPTIONS)}
        arguments = {name: options.pop(name) for name in scipy_call.Arguments._fields if name in options}
        return self.replace(**changes) if changes else self, scipy_call.Arguments(bounds=bounds, **arguments)

    def _open(
        self,
        objective: Any,
        x0: Any,
        bounds: Any,
        state: State | None,
        options: dict[str, Any],
        tol: float | None,
        change: Callable[[View], View] = identity,
    ) -> Run:
        if tol is not None:
            options.setdefault("gtol", tol)
        if options.get("maxiter") is None:
            options["maxiter"] = self.maxiter
        settings = Options(**{name: options.pop(name) for name in RUN_OPTIONS if name in options}, tol=tol)
        method = self.replace(**options) if options else self
        method._check_needs(objective)
        loop_on = lambda view: method._loop(change(view), settings.seed)  # noqa: E731
        return open_run(loop_on, objective, x0, bounds, state, settings, method.host_vectors)

    def __call__(self, fun: Callable[..., Any], x0: Array, args: Any = (), **keywords: Any) -> OptimizeResult:
        """Serve as the `method` of `scipy.optimize.minimize`, which passes its options as keywords."""
        names = ("jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")
        arguments = {name: keywords.pop(name) for name in names if name in keywords}
        return scipy_call.uninterrupted(scipy_call.run(self, fun, x0, keywords, args=args, **arguments))

    def _check_options(self, names: Collection[str], also: Collection[str]) -> None:
        """Refuse an option that neither a run, nor a piece, nor the caller (`also`) knows."""
        taken = {*RUN_OPTIONS, *(item.name for item in dataclasses.fields(self))}
        if not _ROLES.keys() & set(names):  # Otherwise the pieces are about to change, and `replace` checks.
            self._check_settings([name for name in names if name not in taken], (*RUN_OPTIONS, *also))

    def _setting_names(self) -> set[str]:
        return {name for _, piece in self._pieces() for name in _settings(piece)}

    def _check_settings(self, names: Collection[str], others: Collection[str]) -> None:
        known = self._setting_names() if names else set()
        for name in names:
            if _ALIASES.get(name, name) not in known:
                aliases = [alias for alias, setting in _ALIASES.items() if setting in known]
                choices = sorted({*known, *aliases, *others})
                raise ValueError(f"this method has no option {name!r}.{suggest(name, choices)}")

    def _check_keeps_bounds(self) -> None:
        if not getattr(self.direction, "keeps_bounds", False):
            obstacle = f"the direction rule {type(self.direction).__name__}"
        elif self.preconditioner is not None:
            obstacle = "a preconditioner"
        elif others := [piece for _, piece in self._pieces() if not getattr(piece, "keeps_bounds", True)]:
            obstacle = type(others[0]).__name__
        else:
            return
        remedy = 'Use method="L-BFGS-B", or scipy.optimize.minimize.'
        raise ValueError(f"bounds cannot be kept with {obstacle}. {remedy}")

    def _pieces(self) -> Iterator[tuple[str, Any]]:
        for role in _ROLES:
            piece = getattr(self, role)
            if piece is not None or role != "preconditioner":
                yield role, piece

    def _check_needs(self, objective: Objective) -> None:
        if lacks(objective, HasProx) == ["penalty"]:
            raise TypeError(
                f"{type(objective).__name__} has proximal_step, but no method penalty(x), and HasProx needs "
                "both. For a projection onto a set, penalty returns 0."
            )
        handles = getattr(self.direction, "handles_prox", False)
        handled = offers(objective, handles) if isinstance(handles, type) else handles
        if offers(objective, HasProx) and not handled:
            penalty = "an l1 penalty" if offers(objective, HasL1) else "a penalty that is not smooth"
            method = "prox-newton" if offers(objective, HasL1) else "panoc"
            raise ValueError(
                f"this {type(objective).__name__} has {penalty}, which the direction rule "
                f'{type(self.direction).__name__} cannot handle. Use method="{method}", the default, '
                "or a rule whose handles_prox is true."
            )
        for role, piece in self._pieces():
            for protocol in getattr(piece, "needs", ()):
                if missing := lacks(objective, protocol):
                    sums = " optkit.FiniteSum and optkit.LinearObjective are sums of terms."
                    raise TypeError(
                        f"{type(piece).__name__} (the {role}) needs an objective with {protocol.__name__}, "
                        f"but {type(objective).__name__} lacks {' and '.join(missing)}."
                        + (sums if protocol is HasTerms else "")
                    )

    def _loop(self, problem: View, seed: int | None) -> Loop:
        if problem.space.box is not None:
            if problem.offers(HasProx) and not getattr(self.direction, "keeps_bounds", False):
                raise ValueError("no built-in method keeps bounds together with a penalty such as l1")
            self._check_keeps_bounds()
        preconditioner: Any = self.preconditioner
        if preconditioner is not None and not offers(preconditioner, Preconditioner):
            preconditioner = Operator(preconditioner)
        search = self.line_search
        pace = search if offers(search, HasFirstTrial) else PredictedStep()
        pieces = Pieces(self.gradient, self.direction, preconditioner, pace, search, self.stop)
        return Loop(pieces, problem, np.random.default_rng(seed), self.retry, settings_of(self))


def _suited_search(rule: DirectionRule) -> Any:
    return getattr(rule, "suited_search", _USUAL)


def _settings(piece: Any) -> list[str]:
    """The names of a dataclass piece's settings, and of those of the pieces that it wraps."""
    if not dataclasses.is_dataclass(piece):
        return []
    fields = [item.name for item in dataclasses.fields(piece) if item.init]
    return [name for own in fields for name in _settings(getattr(piece, own)) or [own]]


def _set(piece: Any, changes: dict[str, Any]) -> Any:
    if not changes.keys() & set(_settings(piece)):
        return piece
    fields = [item.name for item in dataclasses.fields(piece) if item.init]
    values = {name: _set(getattr(piece, name), changes) for name in fields if name not in changes}
    values |= {name: changes[name] for name in fields if name in changes}
    return dataclasses.replace(piece, **values)

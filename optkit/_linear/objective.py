"""The objective of a linear model."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from optkit import losses
from optkit._linear import inputs, review
from optkit._linear.centring import Centring
from optkit._linear.curvature import models, multiclass
from optkit._linear.l1.hessian import hessian_block
from optkit._linear.model import L1Penalty, Model
from optkit._linear.rows.base import Margins, Rows
from optkit._linear.rows.block import BlockRows
from optkit._linear.rows.resident import COMPILED_ENTRIES
from optkit._support.arrays import beside, device_of, inners, like, max_abs, namespace
from optkit._support.checks import check_choice, check_positive
from optkit._support.contracts import check_entrywise, check_piece, withdraw_shortcuts
from optkit.losses import Loss
from optkit.protocols import (
    Array,
    Curvature,
    CurvatureRequest,
    Dual,
    DualRequest,
    HessianBlock,
    Line,
    Point,
    Traits,
)

LOSSES: dict[str, Loss] = {
    "squared": losses.Squared(),
    "logistic": losses.Logistic(),
    "hinge": losses.Hinge(),
    "squared_hinge": losses.SquaredHinge(),
    "softmax": losses.Softmax(),
    "poisson": losses.Poisson(),
}
# Default tolerances on the relative gap. With the hinge's kink, high accuracy takes many steps. On a small
# problem it takes about a millisecond, and makes the coefficients accurate too.
USUAL_GAP, KINKED_GAP, SMALL_PROBLEM_GAP = 1e-6, 1e-4, 1e-14
# If factoring the Hessian takes at most this many steps, Newton steps beat even the quickest dual sweeps.
CHEAP_HESSIAN = 2.0
# About how many Hessians a fit by Newton steps takes. Least squares takes one, and is then exact.
HESSIANS = 8
# A step below this share of both x and the predictions may be due to rounding errors alone.
ROUNDING = 1e-15


class LinearObjective:
    """The objective mean(loss(xᵢ·w + b, yᵢ)) + l2·‖w‖² + l1·‖w‖₁ of a linear model.

    Its parameters are one vector, which holds the weights w and then the intercept b. Under the softmax loss
    they are a matrix, with one such row for each of `classes`.

    X is never changed. It is copied only if it has fewer than 50,000 cells, is sparse in a format other than
    CSR, or stores entries in several parts. All sums are computed in float64. A NaN or an infinity in a large
    X raises an error in the first pass over the data that finds it, and not when the objective is built.

    Parameters
    ----------
    X
        The features, as a dense or sparse matrix of n rows and d columns. It may be in memory, on a device
        (CuPy, PyTorch), in a `numpy.memmap` or in a Dask array. The sums are computed where X is stored.
    y
        The n targets. The logistic and hinge losses need two distinct numbers, and treat the larger as +1.
        Softmax needs a distinct number for each class. Poisson needs counts or rates that are not negative.
    loss
        "squared", "logistic", "hinge", "squared_hinge", "softmax", "poisson", or an `optkit.losses.Loss`.
    l2
        The weight of the l2 penalty. LIBLINEAR's C for the same objective is 1 / (2·l2·n).
    sample_weight
        n non-negative weights, which make the mean a weighted mean.
    fit_intercept
        Whether the model has an intercept b. Without one, the parameters are w alone.
    penalize_intercept
        Whether the penalties include b, as in the CGVR paper and LIBLINEAR.
    l1
        The weight of the l1 penalty, which sets some weights to exactly zero, and needs a smooth loss. The
        value includes this penalty but the gradient does not. With it, a sparse X is also copied by columns.
    positive
        Whether the weights, and a penalized intercept, must not be negative. The bound counts as part of the
        l1 penalty, even if l1 is 0, and needs the same methods.

    Examples
    --------
    >>> import optkit
    >>> objective = optkit.LinearObjective([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0], loss="squared", l2=0)
    >>> optkit.minimize(objective).x.round(6)
    array([2., 1.])
    """

    _l1: L1Penalty | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        shortcuts = "line hessian_product hessian_block curvature_model gap_bound dual_ascent centred"
        withdraw_shortcuts(cls, LinearObjective, shortcuts.split())

    def __init__(
        self,
        X: Any,
        y: Any,
        loss: str | Loss = "logistic",
        l2: float = 1e-4,
        sample_weight: Any = None,
        fit_intercept: bool = True,
        penalize_intercept: bool = False,
        l1: float = 0.0,
        positive: bool = False,
    ) -> None:
        if isinstance(loss, str):
            check_choice("loss", loss, LOSSES)
            loss = LOSSES[loss]
        check_piece("loss", loss, Loss)
        check_positive("l2", l2, or_zero=True, required=True)
        check_positive("l1", l1, or_zero=True, required=True)
        if (l1 or positive) and loss == losses.Hinge():
            remedy = 'Use "squared_hinge", or round its corner with optkit.losses.Hinge(width).'
            raise ValueError(f"{'l1' if l1 else 'positive'} needs a smooth loss, unlike the hinge. {remedy}")
        data = inputs.prepare(X, y, sample_weight, loss)
        outputs = len(data.classes) if getattr(loss, "multiclass", False) else 0
        if loss not in LOSSES.values():
            with device_of(zeros := data.rows.zeros(2)):
                check_entrywise(loss, zeros + 1, outputs)
        intercept_l2 = float(l2) if penalize_intercept else 0.0
        scale = 1 / data.total_weight
        self._model = Model(data.rows, loss, scale, float(l2), intercept_l2, bool(fit_intercept), outputs)
        self._classes = data.classes
        if l1 or positive:
            count = self._model.size if penalize_intercept else data.rows.shape[1]
            self._l1 = L1Penalty(float(l1), count, bool(positive))
        self._hold(data.rows, data.sample)
        self._single_precision = data.single_precision
        self._unchecked = [True]  # Shared with subsets, so that X is searched at most once.

    def __repr__(self) -> str:
        model = self._model
        penalties = f"l2={model.l2:g}" + (f", l1={self._l1.strength:g}" if self._l1 else "")
        return f"<LinearObjective: {model.rows.shape[0]} × {model.rows.shape[1]}, {model.loss}, {penalties}>"

    @property
    def n_terms(self) -> int:
        """The number of rows."""
        return self._model.rows.shape[0]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return math.prod(self._model.shape)

    @property
    def classes(self) -> tuple[Any, ...]:
        """The distinct labels in increasing order, or an empty tuple if the loss is for regression."""
        return self._classes

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """The objective and its gradient at x, in one pass over the rows."""
        model, x = self._model, self._parameters(x)
        with device_of(x):
            value, gradient = model.evaluate(x)
        if self._unchecked and not math.isfinite(value):
            inputs.check_finite(self._all_rows)
            self._unchecked.clear()
        return value + self._l1(x) if self._l1 else value, gradient

    @property
    def penalty(self) -> Callable[[Array], float] | None:
        """A function of x that gives the l1 penalty. If l1 is 0, this and the rest of `HasL1` are None."""
        l1 = self._l1
        return None if l1 is None else lambda x: l1(self._parameters(x))

    @property
    def proximal_step(self) -> Callable[[Array, float], Array] | None:
        """A function of (x, step) that moves each penalized parameter towards 0 by up to step·l1."""
        l1 = self._l1
        return None if l1 is None else lambda x, step: l1.proximal_step(self._parameters(x), step)

    @property
    def l1_weights(self) -> Array | None:
        """A NumPy array in the shape of x, with the weight of each parameter in the l1 penalty."""
        return self._l1 and self._l1.weights(self._model.shape)

    def hessian_block(self, x: Array, variables: Array) -> HessianBlock:
        """Return the Hessian at x, restricted to `variables`. See `HasHessianBlock`."""
        model, l1 = self._model, self._l1
        x = self._parameters(namespace(x).reshape(x, model.shape))
        # A multiclass loss does not change if all unpenalized intercepts move equally.
        tied = bool(model.outputs and l1 and l1.count < model.size)
        if model.centring:
            model = model._replace(rows=inputs.shift(model.rows, -model.centring.centre), centring=None)
        return hessian_block(model, x, np.asarray(variables), tied)

    def centred(self) -> tuple[Self, Centring | None]:
        """Return the objective in the parameters of the centred columns. See `HasCentring`."""
        centring = self._model.centring
        return self._with(centring=None) if centring else self, centring

    def hessian_product(self, x: Array, vector: Array) -> Array:
        """The Hessian at x times `vector`."""
        model, x, vector = self._model, self._parameters(x), self._parameters(vector)
        with device_of(x):
            return model.hessian_product(model.extend(x), vector)

    def subset(self, rows: Array) -> Self:
        """Return the objective whose loss is averaged over `rows` only, with the same penalty.

        If `rows` is a uniform sample, the result is an unbiased estimate of the whole objective.
        """
        rows, model = np.asarray(rows), self._model
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not rows.size:
            raise ValueError("rows must be a vector of at least one integer index")
        if rows.min() < 0 or rows.max() >= self.n_terms:
            raise IndexError(f"rows must lie between 0 and {self.n_terms - 1}")
        return self._with(rows=model.rows.take(rows), scale=model.scale * self.n_terms / rows.size)

    def line(self, start: Point, direction: Array) -> Line | None:
        """Return the objective restricted to a line, or None if there is an l1 penalty or X is in blocks.

        X·direction is computed once. After that, each trial step size takes O(rows) time.
        """
        if self._l1 or type(self._model.rows) is BlockRows:
            return None
        return _MarginLine(self, start, direction)

    def curvature_model(self, request: CurvatureRequest) -> Curvature:
        """Return a factored model of the Hessian, or a diagonal one if the request is rough.

        The matrix that is factored is columns × columns or rows × rows, whichever is estimated to be cheaper.
        """
        inner, centring = LinearObjective.centred(self)
        if centring:
            heading = None if request.heading is None else centring.parameters(request.heading)
            request = replace(request, point=centring.point(request.point), heading=heading)
            return centring.undone(inner.curvature_model(request))
        if request.rough:
            found = self._hessians.diagonal(self._model, request.point)
        else:
            found = self._hessians.factor(self._model, request, self.n_terms / self._all_rows.shape[0])
        return models.restrained(found, request.point)

    def gap_bound(self, point: Point, wanted: float) -> tuple[float, float]:
        """Return the bound on f − f* from the l2 penalty's strong convexity, and the passes that it took."""
        if self._l1:
            return math.inf, 0
        if centring := self._model.centring:
            point = centring.point(point)
        return models.gap_bound(self._model._replace(centring=None), point, wanted, self._hessians.diagonal)

    def dual_ascent(self, request: DualRequest) -> Dual | None:
        """Run one round of coordinate ascent on the dual problem, which has one multiplier for each row.

        This is done only if the loss has a kink or the Hessian is expensive to factor. Return None if dual
        ascent does not apply, or if Newton steps would be quicker.
        """
        model = self._model
        if self._l1 or model.centring or not model.l2 or model.rows.entries < COMPILED_ENTRIES:
            return None
        cost = math.inf if self.kinked else min(models.factor_costs(model))
        cost /= HESSIANS if isinstance(model.loss, losses.Squared) else 1
        if cost <= CHEAP_HESSIAN:
            return None
        from optkit._linear.dual.ascent import ascend

        return ascend(model, request, cost)

    @property
    def kinked(self) -> bool:
        """Whether the loss is the plain hinge."""
        return self._model.loss == losses.Hinge()

    def smoothed(self, width: float) -> Self:
        """Return the objective with the hinge's corner smoothed over `width`. Other losses are unchanged."""
        return self._with(loss=losses.Hinge(width)) if self.kinked else self

    @property
    def run_traits(self) -> Traits:
        """Hints for the run, such as the starting point, the default `gap_tol` and the cost of a Hessian."""
        rows, whole = self._model.rows, self._all_rows
        enough = KINKED_GAP if self.kinked else USUAL_GAP
        small = rows.entries < COMPILED_ENTRIES and not self.kinked
        store: Any = whole.store if isinstance(whole, BlockRows) else None
        return Traits(
            start=self._initial_point,
            gap_tol=SMALL_PROBLEM_GAP if small else enough,
            gap_enough=enough,
            curvature_cost=min(self._hessians.factor_costs(self._model)),
            sample_limit=whole.sample_limit if isinstance(whole, BlockRows) else math.inf,
            running=rows.running,
            rounds=(lambda: store.rounds) if store and store.rounds is not None else None,
            review=self._review,
            moved=lambda send: self._on(inputs.moved(rows, send)),
            on_host=self._on_host,
        )

    def _review(self, x: Array, returned: Array) -> str | None:
        model = self._model._replace(centring=None)
        x, returned = self._parameters(x), self._parameters(returned)
        if centring := self._model.centring:
            x, returned = centring.parameters(x), centring.parameters(returned)
        separation = None if self._l1 else review.separation(model, x)
        return separation or review.rounding(model, x, returned, USUAL_GAP)

    @property
    def _hessians(self) -> Any:
        return multiclass if self._model.outputs else models

    def _on_host(self) -> tuple[Self, Callable[[Array], Array]] | None:
        model = self._model
        if (found := inputs.with_host_vectors(model.rows, model.loss, self.size)) is None:
            return None
        return self._on(found[0])._with(loss=found[1]), partial(beside, model=model.rows.zeros(0))

    def _on(self, rows: Rows) -> Self:
        """Return the same objective, reading its data from `rows`."""
        if rows is self._model.rows:
            return self
        twin = self._with(rows=rows)
        twin._unchecked = list(self._unchecked)
        if self._model.rows is self._all_rows:
            twin._hold(rows)
        return twin

    def _hold(self, rows: Rows, sample: Any = None) -> None:
        """Take `rows` as all the data. Their far columns are centred if a free intercept makes up for it."""
        model, l1 = self._model, self._l1
        free = model.free_intercept and not (l1 and l1.count == model.size)
        if free and not model.centring and (centre := inputs.centre_of(rows, sample)) is not None:
            rows = inputs.shift(rows, centre)
            self._model = model._replace(rows=rows, centring=Centring(centre, model.shape))
        self._all_rows = rows

    def _initial_point(self, x0: Array | None) -> tuple[Array, Any]:
        zeros = self._model.rows.zeros(self.size)
        xp = namespace(zeros)
        zeros = xp.reshape(zeros, self._model.shape)
        single = self._single_precision if x0 is None else x0.dtype == namespace(x0).float32
        return zeros if x0 is None else self._parameters(x0), xp.float32 if single else xp.float64

    def _with(self, **changes: Any) -> Self:
        twin = copy(self)
        twin._model = self._model._replace(**changes)
        return twin

    def _parameters(self, x: Array) -> Array:
        model = self._model
        x = like(x, model.rows.zeros(0))
        if x.shape != model.shape:
            parts = f"{model.rows.shape[1]} weights" + " and the intercept" * model.fit_intercept
            parts += f" of each of {model.outputs} classes" * bool(model.outputs)
            wanted = f"shape {model.shape}, for {parts}"
            raise ValueError(f"the parameters must have {wanted}, not {tuple(x.shape)}")
        return np.ascontiguousarray(x) if isinstance(x, np.ndarray) else x


class _MarginLine:
    def __init__(self, objective: LinearObjective, start: Point, direction: Array) -> None:
        self._objective, self._model = objective, objective._model
        self._start, self._direction = start, direction
        self._margins: Margins | None = None
        self._penalty = self._squares = [0.0, 0.0, 0.0]

    def __call__(self, step: float) -> tuple[float, float]:
        model, x, direction = self._model, self._start.x, self._direction
        if self._margins is None:
            origin, heading, pulled = model.extend(x), model.extend(direction), model.penalize(direction)
            self._margins = model.rows.margins(model.loss, origin, heading, self._start.memo)
            origin, heading = (origin, heading) if model.centring else (x, direction)
            squares = (origin, origin), (origin, heading), (heading, heading)
            sums = inners((x, model.penalize(x)), (x, pulled), (direction, pulled), *squares)
            self._penalty, self._squares = sums[:3], sums[3:]
        value, slope = self._margins.trial(step)
        constant, linear, quadratic = self._penalty
        rate = linear + step * quadratic
        return model.scale * value + constant + step * (linear + rate), model.scale * slope + 2 * rate

    def point(self, step: float) -> Point:
        start, (before, linear, quadratic) = self._start, self._squares
        x, now = start.x + step * self._direction, abs(before + step * (2 * linear + step * quadratic))
        # Updated predictions keep the rounding errors of the largest x so far. So they are computed anew
        # whenever ‖x‖ falls below a power of 16.
        if self._margins is None or math.frexp(now)[1] // 8 < math.frexp(before)[1] // 8:
            return Point(x, *self._objective.value_and_gradient(x))
        predictions, value, gradient = self._margins.at(step)
        tiny = start.memo is not None and step * step * quadratic <= ROUNDING**2 * now
        # With steps that the predictions round away, x would creep on for ever.
        if tiny and max_abs(predictions - start.memo) <= ROUNDING * max_abs(predictions):
            return start
        return Point(x, *self._model.finish(x, value, gradient)).with_memo(predictions)

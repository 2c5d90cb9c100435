"""The default stopping rule, which checks a point before it reports a success."""

from dataclasses import dataclass

from optkit.protocols import HasProx, Iteration, Verdict
from optkit.stopping._kinks import check_kink, prove_kink
from optkit.stopping._optimality import check_optimality
from optkit.stopping._outcomes import GO_ON, Outcome, with_lower_point
from optkit.stopping._proximal import check_proximal, seems_stationary
from optkit.stopping._quadratic import check_by_values
from optkit.stopping._tolerances import concluded, not_finite, small_gap, small_gradient, small_step
from optkit.stopping._trend import Trend, updated

# With forward differences, a quadratic model is fitted once a minimizer seems to be within this relative
# distance. A larger distance saves steps, but more models fail.
WITHIN_MODEL = 1e-4
# The most moves to a lower point. With more, the checks could crawl along a kink in place of the method.
MOST_RESTARTS = 20
# After a step that lowers the value by less than this share, the fallback checks whether the run is at a
# kink. A larger share ends such runs sooner.
FALLBACK_FTOL = 1e-7


@dataclass(frozen=True)
class Verified:
    """Succeeds as `Tolerances` does or, with no `gtol`, once evaluations around x show it to be a minimizer.

    Parameters
    ----------
    restarts
        Whether the run goes on from a lower point that a check has found. Such a move is an iteration, and
        is marked in `history.restarted`. Without restarts, the rule never moves x.
    fallback
        Whether the run may also succeed where the gradient cannot become small, as SciPy's L-BFGS-B does
        through its default `ftol`. `tol` then sets `ftol` too, and without either, `fallback_ftol` is 1e-7.
    """

    restarts: bool = False
    fallback: bool = False

    def verdict(self, state: Trend | None, now: Iteration) -> Verdict:
        trend, ftol, fallback_ftol = updated(state, now), now.criteria.ftol, now.criteria.fallback_ftol
        if self.fallback and ftol is None:
            ftol = now.criteria.tol
            fallback_ftol = FALLBACK_FTOL if ftol is None and fallback_ftol is None else fallback_ftol
        verdict = (
            not_finite(now, trend)
            or small_gradient(now)
            or _after_model(now, trend)
            or small_step(now, trend, ftol)
            or small_gap(now, trend)
            or self._proximal(now, trend)
            or self._unmet_gtol(now, trend, ftol, fallback_ftol)
            or self._by_values(now, trend)
            or self._by_gradients(now, trend, fallback_ftol)
        )
        return concluded(verdict, now, trend)

    def _proximal(self, now: Iteration, trend: Trend) -> Verdict | None:
        if not now.problem.offers(HasProx):
            return None
        due = now.criteria.gtol is None and now.nit >= trend.next_check and seems_stationary(now, trend)
        verdict = self._heeded(check_proximal(now, trend), trend) if trend.stuck or due else GO_ON
        if verdict.ending is Outcome.STATIONARY and now.criteria.gtol is not None:
            return Verdict(ending=Outcome.TOO_TIGHT, best=now.point)
        return verdict

    def _unmet_gtol(
        self, now: Iteration, trend: Trend, ftol: float | None, fallback_ftol: float | None
    ) -> Verdict | None:
        """Whether gtol is out of reach and, if so, whether the options let the run succeed without it."""
        if now.criteria.gtol is None:
            return None
        slow = trend.barely_fell(fallback_ftol)
        if now.problem.differences and now.problem.differences.forward:
            return Verdict(ending=Outcome.STALLED) if trend.stuck or slow else GO_ON
        verdict = self._heeded(check_optimality(now, trend), trend) if trend.stuck else GO_ON
        if verdict.ending is Outcome.STATIONARY and not (ftol or fallback_ftol):
            return Verdict(ending=Outcome.TOO_TIGHT, best=now.point)
        if fallback_ftol and (_is_stalled(verdict) if trend.stuck else slow and now.nit >= trend.next_check):
            return self._heeded(check_kink(now.problem, now.point, trend.stuck), trend)
        return verdict

    def _by_values(self, now: Iteration, trend: Trend) -> Verdict | None:
        """Forward differences are too inaccurate to show convergence, but a quadratic model may."""
        differences = now.problem.differences
        if not (differences and differences.forward):
            return None
        stuck = trend.stuck or now.gradient_norm == 0
        if not (stuck or trend.seems_near(now, WITHIN_MODEL)):
            return GO_ON
        found = check_by_values(now, trend.tolerance(now), self.restarts) if differences.automatic else GO_ON
        trend.postpone_checks(now.point.x.shape[0] / 2)  # A model costs as much as these iterations.
        if found.restart and self.restarts:
            trend.proven = True if found.ending else False if found.refine else None
            return Verdict(restart=found.restart)
        return found if found.ending else Verdict(ending=Outcome.STALLED) if stuck else GO_ON

    def _by_gradients(self, now: Iteration, trend: Trend, fallback_ftol: float | None) -> Verdict:
        trend.stuck = trend.stuck or now.gradient_norm == 0
        if not (trend.stuck or trend.seems_near(now)):
            return GO_ON
        verdict = self._heeded(check_optimality(now, trend), trend)
        if fallback_ftol and _is_stalled(verdict):
            return self._heeded(prove_kink(now.problem, now.point), trend)
        return verdict

    def _heeded(self, found: Verdict, trend: Trend) -> Verdict:
        """The verdict on what a check found. A run that is not stuck goes on, whatever is wrong with x."""
        if found.ending and found.ending.status == 0:
            return found
        trend.postpone_checks()
        if found.restart and self.restarts and trend.restarts < MOST_RESTARTS:
            trend.restarts += 1
            return found
        if not trend.stuck:
            return GO_ON
        ending, lower = found.ending or Outcome.STALLED, found.restart or found.best
        if lower and not self.restarts:
            return Verdict(ending=with_lower_point(ending))
        return Verdict(ending=ending, best=lower)


def _is_stalled(verdict: Verdict) -> bool:
    return verdict.ending is Outcome.STALLED and verdict.best is None


def _after_model(now: Iteration, trend: Trend) -> Verdict | None:
    """What the quadratic model that led here showed of this point."""
    if trend.proven is None or not (now.problem.differences and now.problem.differences.forward):
        return None
    shown = trend.proven and now.criteria.gtol is None
    return Verdict(ending=Outcome.STATIONARY if shown else Outcome.STALLED)

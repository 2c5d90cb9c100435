"""Every way that a run can end, with SciPy's status code and a message that says what to try."""

from optkit.protocols import Ending, Verdict

FAILED = 2
GO_ON = Verdict()
_RESUME = "or resume from result.state."


class Outcome:
    GRADIENT = Ending("gradient", "Converged: the gradient's norm is within gtol.")
    REDUCTION = Ending("reduction", "Converged: the relative reduction of the value is within ftol.")
    SHORT_STEP = Ending("short_step", "Converged: the last step, relative to x, is within xrtol.")
    GAP = Ending("gap", "Converged: the estimated relative gap to the optimum is within gap_tol.")
    STATIONARY = Ending("stationary", "Converged: x is stationary to the precision of the objective.")
    KINK = Ending("kink", "Converged: the value has stopped falling at a kink, where no gradient is small.")
    RUNNING = Ending("running", f"The run has not ended. Take more steps, {_RESUME}", 1)
    MAXITER = Ending("maxiter", f"Maximum number of iterations reached. Raise maxiter, {_RESUME}", 1)
    MAXFUN = Ending("maxfun", f"Reached maxfun evaluations. Raise it, supply a gradient, {_RESUME}", 1)
    MAXTIME = Ending("maxtime", f"Reached maxtime. Raise it, {_RESUME}", 1)
    STALLED = Ending(
        "stalled",
        "No further progress, though x does not look stationary. Check the gradient with "
        "optkit.check_gradient. If it is right, the function may have a kink or noise here, or its "
        "variables may need rescaling.",
        2,
    )
    UNMET = Ending("stalled", "No further progress, and no tolerance is met. Give a gtol that can be met.", 2)
    TOO_TIGHT = Ending(
        "too_tight",
        "x is stationary to the precision of the objective, but the gradient's norm cannot be brought within "
        "gtol. Raise gtol, or leave it out.",
        2,
    )
    SADDLE = Ending(
        "saddle",
        "The gradient is zero, but there are lower values nearby: a saddle, a maximum or a wrong gradient. "
        "Start again from x, or check the gradient with optkit.check_gradient.",
        2,
    )
    PLATEAU = Ending(
        "plateau",
        "The function is flat in some variables here, which does not make x a minimum. Start where the value "
        "responds to every variable, or add bounds.",
        2,
    )
    UNBOUNDED = Ending(
        "unbounded", "The function fell without limit. Check its sign, or add bounds or a penalty.", 2
    )
    BAD_START = Ending(
        "bad_start", "The value or gradient is NaN or infinite at x0. Start where the function is defined.", 3
    )
    NOT_FINITE = Ending(
        "not_finite", "The value or gradient became NaN or infinite. Try a smaller step_size, or a search.", 3
    )
    INTERRUPTED = Ending("interrupted", f"Interrupted from the keyboard. Use the best x, {_RESUME}", 98)
    CALLBACK = Ending("callback", "`callback` raised `StopIteration`.", 99)


def with_lower_point(ending: Ending) -> Ending:
    message = (
        "The method can go no further, but a check found lower values nearby, to which it may not move x. "
        "Allow that with stop=Verified(restarts=True). If the method keeps x in a set, use stop=Tolerances()."
    )
    return Ending(ending.reason, message, ending.status)

"""Every way that a run can end, with SciPy's status code and a message that says what to try."""

from enum import Enum


class Outcome(Enum):
    GRADIENT = 0, "Converged: the gradient's norm is within gtol."
    REDUCTION = 0, "Converged: the relative reduction of the value is within ftol."
    SHORT_STEP = 0, "Converged: the last step, relative to x, is within xrtol."
    GAP = 0, "Converged: the estimated relative gap to the optimum is within gap_tol."
    STATIONARY = 0, "Converged: x is stationary to the precision of the objective."
    KINK = 0, "Converged: the value has stopped falling at a kink, where the gradient cannot be small."
    RUNNING = 1, "The run has not ended. Take more steps, or resume from result.state."
    MAXITER = 1, "Maximum number of iterations reached. Raise maxiter, or resume from result.state."
    MAXFUN = 1, "Reached maxfun evaluations. Raise it, supply a gradient, or resume from result.state."
    MAXTIME = 1, "Reached maxtime. Raise it, or resume from result.state."
    STALLED = (
        2,
        "No further progress, though x does not look stationary. Check the gradient with "
        "optkit.check_gradient. If it is right, the function may have a kink or noise here, or its "
        "variables may need rescaling.",
    )
    TOO_TIGHT = (
        2,
        "x is stationary to the precision of the objective, but the gradient's norm cannot be brought within "
        "gtol. Raise gtol, or leave it out.",
    )
    SADDLE = (
        2,
        "The gradient is zero, but there are lower values nearby: a saddle, a maximum or a wrong gradient. "
        "Start again from x, or check the gradient with optkit.check_gradient.",
    )
    PLATEAU = (
        2,
        "The function is flat in some variables here, which does not make x a minimum. Start where the value "
        "responds to every variable, or add bounds.",
    )
    UNBOUNDED = 2, "The function fell without limit along a line. Check its sign, or add bounds or a penalty."
    BAD_START = 3, "The value or gradient is NaN or infinite at x0. Start where the function is defined."
    NOT_FINITE = 3, "The value or gradient became NaN or infinite. Try a smaller step_size, or a line search."
    INTERRUPTED = 98, "Interrupted from the keyboard. x is the best point so far; resume from result.state."
    CALLBACK = 99, "`callback` raised `StopIteration`."

    def __init__(self, status: int, message: str) -> None:
        self.status = status
        self.message = message

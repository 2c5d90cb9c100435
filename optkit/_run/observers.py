"""What watches a run of `minimize`: the user's callback, in SciPy's conventions, and the progress bar."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from scipy.optimize import OptimizeResult, OptimizeWarning

from optkit._objectives.structure import entries
from optkit._run.run import Step
from optkit._support.arrays import max_abs
from optkit._support.warning import warn

Observer = Callable[[Step], object]


def in_scipys_convention(callback: Callable[..., object]) -> Observer:
    """A callback whose sole parameter is `intermediate_result` gets a result; any other gets x."""
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-ins have no signature.
        wants_result = False
    if wants_result:
        return lambda step: callback(intermediate_result=OptimizeResult(step._asdict()))
    return lambda step: callback(step.x)


@contextmanager
def progress_bar() -> Iterator[Observer]:
    """Counts iterations on standard error. A run rarely uses its limit, so the bar shows no total."""
    from tqdm import tqdm

    with tqdm(desc="minimize", unit=" iterations") as bar:

        def show(step: Step) -> None:
            slopes = (max_abs(part) for _, part in entries(step.jac) if 0 not in part.shape)
            bar.set_postfix_str(f"f={step.fun:.8g}, |g|={max(slopes):.2g}", refresh=False)
            bar.update()

        yield show


def report(result: OptimizeResult) -> None:
    """Print a summary and, as SciPy does with `disp`, warn of a failure."""
    if result.status in (1, 2, 3):
        warn(result.message, OptimizeWarning)
    print(
        f"{result.message}\n"
        f"         Current function value: {result.fun:.8g}\n"
        f"         Iterations: {result.nit}\n"
        f"         Function evaluations: {result.nfev}\n"
        f"         Gradient evaluations: {result.njev}"
    )

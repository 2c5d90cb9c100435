"""A line search that was not written for optkit, as a piece that can be checked or run."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from optkit.protocols import Ray, SearchResult, SearchStatus


class AdaptedSearch:
    """Wraps a function with the signature of `scipy.optimize.line_search` as a `LineSearch`.

    The function is given a problem in one variable, along which a step of 1 is the ray's `first_step`. If it
    has a parameter `amax`, that receives the ray's `max_step`. Otherwise it sees infinite values beyond it.

    Parameters
    ----------
    function
        `function(f, gradient, x, direction)` returns the step, or a tuple that starts with it. None as the
        step or as the tuple's last item means a failure. Wrap a function with another signature in a lambda.
    **keywords
        Further arguments of `function`. `check_line_search` reads `c1` and `c2` from them, so those two
        may be given even if `function` does not take them.

    Examples
    --------
    >>> from scipy.optimize import line_search
    >>> from optkit.testing import AdaptedSearch, LineFunction
    >>> AdaptedSearch(line_search, c2=0.4).search(LineFunction("quadratic").ray()).step
    1.0
    """

    def __init__(self, function: Callable[..., Any], **keywords: Any) -> None:
        if not callable(function):
            raise TypeError(f"function must be a line search to call, not {function!r}")
        self.function, self.keywords = function, keywords
        parameters = inspect.signature(function).parameters
        self._takes_amax = "amax" in parameters and "amax" not in keywords
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        unwanted = set() if takes_any else {"c1", "c2"} - parameters.keys()
        self._passed = {name: value for name, value in keywords.items() if name not in unwanted}
        for name in ("c1", "c2"):
            default = parameters[name].default if name in parameters else None
            if isinstance(constant := keywords.get(name, default), float):
                setattr(self, name, constant)

    def search(self, ray: Ray) -> SearchResult:
        unit, values = min(ray.first_step, ray.max_step), {0.0: ray.value}

        @cache
        def phi(step: float) -> tuple[float, float]:
            if step > ray.max_step:
                return math.inf, math.nan
            value, slope = ray.phi(step) if step else (ray.value, ray.slope)
            values[step] = value if math.isfinite(value) else math.inf
            return value, slope

        limit = {"amax": ray.max_step / unit} if self._takes_amax and ray.max_step < math.inf else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A failure is reported by the result.
            answer = self.function(
                lambda x: phi(float(x[0]))[0],
                lambda x: np.array([phi(float(x[0]))[1]]),
                np.zeros(1),
                np.array([unit]),
                **self._passed | limit,
            )
        first, last = (answer[0], answer[-1]) if isinstance(answer, tuple) else (answer, answer)
        if first is None or last is None:
            return SearchResult(min(values, key=values.__getitem__), SearchStatus.EXHAUSTED)
        return SearchResult(float(first) * unit)

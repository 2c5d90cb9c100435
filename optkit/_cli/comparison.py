"""What `optkit compare` leaves behind: a summary, a table of traces, and plots."""

import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from optkit._support.extras import require
from optkit._training.optimum import Optimum
from optkit.plot._convergence import add_panels, convergence
from optkit.plot._gaps import column
from optkit.stopping._outcomes import Outcome

HEADER = "loss,method,iteration,passes,time,fun,grad_norm,gap,optimum\n"
_DOTS_PER_INCH = 200
_ENDINGS = {
    Outcome.GAP.status: "converged",
    Outcome.STALLED.status: "stalled",
    Outcome.NOT_FINITE.status: "diverged",
}


class Comparison:
    """The runs on one loss. If one ended below the `optimum`, its value becomes the optimum."""

    def __init__(self, loss: str, title: str, results: Mapping[str, Any], optimum: Optimum | None) -> None:
        self.loss, self.title, self.results = loss, title, results
        values = (float(result.fun) for result in results.values())
        self._least = min(filter(math.isfinite, values), default=math.inf)
        self.optimum = optimum and optimum._replace(value=min(optimum.value, self._least))

    def summary(self) -> str:
        if self.optimum is None:
            reference = f"least value seen {self._least:.12g}; gap = f - that"
        else:
            value, accuracy = self.optimum
            reference = f"optimum f* = {value:.12g}, to a relative {accuracy:g}; gap = (f - f*) / f*"
        lines = [reference, f"{'method':<12}{'passes':>8}{'seconds':>10}{'last gap':>10}"]
        floor = self.optimum.accuracy if self.optimum else 0.0
        for name, result in self.results.items():
            if not len(result.history):
                lines.append(f"{name:<12}  reached its limit before its first iteration ended")
                continue
            last = result.history[-1]
            gap = self._gap(float(last.fun))
            shown = f"<{floor:.0e}" if gap < floor else f"{gap:.1e}"
            ending = _ENDINGS.get(result.status, "reached its limit")
            lines.append(f"{name:<12}{last.passes:>8.1f}{last.time:>10.3f}{shown:>10}  {ending}")
        return "\n".join(lines)

    def rows(self) -> Iterator[str]:
        optimum = self.optimum.value if self.optimum else ""
        for name, result in self.results.items():
            fields = ("iteration", "passes", "time", "fun", "grad_norm")
            columns = (column(name, result, field).tolist() for field in fields)
            for iteration, passes, time, fun, size in zip(*columns, strict=True):
                work = f"{iteration:.0f},{passes:.6g},{time:.6g}"
                yield f"{self.loss},{name},{work},{fun},{size:.6g},{self._gap(fun):.6g},{optimum}\n"

    def plot(self, against: Sequence[str]) -> bytes:
        figure = require("matplotlib.figure", "plot", "optkit compare").Figure()
        optimum, floor = self.optimum or (None, None)
        axes = add_panels(figure, len(against), self.title)
        convergence(self.results, optimum, against=against, floor=floor, axes=axes)
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=_DOTS_PER_INCH)
        return image.getvalue()

    def _gap(self, value: float) -> float:
        return value - self._least if self.optimum is None else value / self.optimum.value - 1

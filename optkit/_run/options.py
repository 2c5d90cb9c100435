"""The options that belong to a run rather than to a piece."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from os import PathLike

from optkit._support.checks import check_positive
from optkit.protocols import Criteria


@dataclass(frozen=True)
class Options(Criteria):
    maxiter: int | None = None
    maxfun: int | None = None
    maxtime: float | None = None
    norm: float = math.inf
    seed: int | None = 0
    checkpoint: str | PathLike[str] | None = None

    def __post_init__(self) -> None:
        for name, least in (("maxiter", 0), ("maxfun", 1)):
            limit = getattr(self, name)
            if limit is not None and not (isinstance(limit, Real) and float(limit) >= least):
                raise ValueError(f"{name} must be a number of at least {least}, not {limit!r}")
        if self.maxtime != math.inf:
            check_positive("maxtime", self.maxtime, or_zero=True)
        for name in ("gtol", "ftol", "fallback_ftol", "xrtol", "gap_tol"):
            check_positive(name, getattr(self, name), or_zero=True)
        if not isinstance(self.norm, Real) or math.isnan(self.norm):
            raise ValueError(f"norm must be a number, such as 2 or inf, not {self.norm!r}")


RUN_OPTIONS = tuple(field.name for field in fields(Options) if field.name != "tol")

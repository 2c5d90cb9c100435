"""The settings that every estimator which draws minibatches has."""

from dataclasses import dataclass
from typing import ClassVar

from optkit._support.checks import check_count
from optkit.protocols import HasTerms


@dataclass(frozen=True)
class Sampled:
    batch_size: int | None = None
    inner_steps: int | None = None

    needs: ClassVar = (HasTerms,)

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        check_count("inner_steps", self.inner_steps)

"""The method for a finite sum, where the caller names none."""

from collections.abc import Mapping
from typing import Any

from optkit._objectives.view import traits_of
from optkit._support.contracts import offers
from optkit.protocols import HasCurvature, HasSmoothing, HasTerms

# Options that only conjugate gradients have.
_CONJUGATE = {"beta", "cycles"}


def method_for_sum(objective: HasTerms, settings: Mapping[str, Any]) -> str:
    """QNVR, unless the objective or the options call for CGVR."""
    structured = offers(objective, HasCurvature) or offers(objective, HasSmoothing)
    remote = traits_of(objective).sample_limit < objective.n_terms
    return "cgvr" if structured or remote or _CONJUGATE & settings.keys() else "qnvr"

import math

import pytest

from optkit.linesearch import ApproximateWolfe, Backtracking, MoreThuente, StrongWolfe
from optkit.protocols import Ray, SearchStatus

SEARCHES = [StrongWolfe(), ApproximateWolfe(), MoreThuente(), Backtracking()]


def search(piece, phi, **settings):
    """The result, and the number of trials."""
    steps = []
    found = piece.search(Ray(lambda step: steps.append(step) or phi(step), *phi(0.0), **settings))
    return found, len(steps)


@pytest.mark.parametrize("first_step", [1e-3, 0.1, 1.0])
def test_a_tight_curvature_condition_is_met_in_a_flat_valley(first_step):
    def phi(step):
        angle = math.pi * (step + 0.01)
        base = 1.001 + math.cos(angle)
        return base**3, -3 * math.pi * base**2 * math.sin(angle)

    found, _ = search(StrongWolfe(c1=1e-8, c2=1e-7), phi, first_step=first_step)
    assert found.success
    assert found.step == pytest.approx(0.99, abs=0.01)


@pytest.mark.parametrize("piece", SEARCHES)
@pytest.mark.parametrize(
    ("phi", "status"),
    [
        (lambda step: (step, 1.0), SearchStatus.UPHILL),
        (lambda step: (1.0, 0.0), SearchStatus.FLAT),
        (lambda step: (math.nan if step else 0.0, -1.0), SearchStatus.NOT_FINITE),
        (lambda step: (step, -1.0), SearchStatus.EXHAUSTED),
    ],
)
def test_each_failure_has_its_own_status(piece, phi, status):
    found, trials = search(piece, phi)
    assert found == (0.0, status)
    assert trials <= piece.max_trials


@pytest.mark.parametrize(
    ("piece", "most"), [(StrongWolfe(), 24), (ApproximateWolfe(), 24), (MoreThuente(), 35)]
)
def test_a_function_with_no_lower_bound_is_recognised(piece, most):
    found, trials = search(piece, lambda step: (-step, -1.0))
    assert found.status is SearchStatus.UNBOUNDED
    assert trials <= most


def test_approximate_wolfe_accepts_by_slope_where_values_are_rounded_away():
    found, _ = search(
        ApproximateWolfe(), lambda step: (1e20 + (step - 3) ** 2, 2 * (step - 3)), first_step=100
    )
    assert found.success
    assert found.step == pytest.approx(3)

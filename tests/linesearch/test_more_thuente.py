import math
from dataclasses import replace

import pytest
from hypothesis import given

from optkit.linesearch import MoreThuente
from optkit.protocols import Ray, SearchStatus
from optkit.testing import LineFunction, check_line_search, line_functions, strong_wolfe

# Tables I to VI of the paper: c1, c2, and the trials and the step from each of the first steps.
FIRST_STEPS = (1e-3, 1e-1, 1e1, 1e3)
TABLES = {
    1: (1e-3, 0.1, (6, 3, 1, 4), (1.4, 1.4, 10, 37)),
    2: (0.1, 0.1, (12, 8, 8, 11), (1.6, 1.6, 1.6, 1.6)),
    3: (0.1, 0.1, (12, 12, 10, 13), (1.0, 1.0, 1.0, 1.0)),
    4: (1e-3, 1e-3, (4, 1, 3, 4), (0.085, 0.10, 0.35, 0.83)),
    5: (1e-3, 1e-3, (6, 3, 7, 8), (0.075, 0.078, 0.073, 0.076)),
    6: (1e-3, 1e-3, (13, 11, 8, 11), (0.93, 0.93, 0.92, 0.92)),
}


def search(piece, ray):
    """The result, and the steps that were tried."""
    steps = []
    return piece.search(ray._replace(phi=lambda step: steps.append(step) or ray.phi(step))), steps


@pytest.mark.parametrize("number", TABLES)
def test_it_takes_the_trials_and_the_steps_of_the_papers_tables(number):
    c1, c2, counts, steps = TABLES[number]
    for first_step, count, step in zip(FIRST_STEPS, counts, steps, strict=True):
        line = LineFunction(f"more-thuente-{number}", first_step=first_step)
        found, tried = search(MoreThuente(c1, c2), line.ray())
        assert (found.success, len(tried), float(f"{found.step:.2g}")) == (True, count, step)


@pytest.mark.parametrize("number", TABLES)
def test_every_trial_is_that_of_minpack(number):
    dcsrch = pytest.importorskip("scipy.optimize._dcsrch").DCSRCH
    c1, c2, *_ = TABLES[number]
    line = LineFunction(f"more-thuente-{number}")
    for first_step in FIRST_STEPS:
        theirs = []

        def value(step, theirs=theirs):
            theirs.append(step)
            return line(step)[0]

        dcsrch(value, lambda step: line(step)[1], c1, c2, 1e-14, 0, 1e10)(first_step, *line(0.0))
        _, ours = search(MoreThuente(c1, c2), replace(line, first_step=first_step).ray())
        assert ours == pytest.approx(theirs, rel=1e-6)


@given(line_functions(["undefined", "infinite", "steep"], dtypes=["float64"], capped=False))
def test_it_comes_back_from_values_that_are_not_finite(line):
    check_line_search(MoreThuente(), strong_wolfe, finds_within=50, cases=[line])


def test_it_stops_at_the_largest_step_if_the_function_still_falls():
    found, tried = search(MoreThuente(), LineFunction(first_step=0.01, max_step=0.5).ray())
    assert found == (0.5, SearchStatus.MAX_STEP)
    assert max(tried) == 0.5


@pytest.mark.parametrize("first_step", [0.01, 100.0])
def test_slopes_find_the_step_where_values_are_only_noise(first_step):
    def phi(step):
        return 1 + 1e-9 * abs(math.sin(1e3 * step)), 1e-15 * (step - 3)

    found = MoreThuente().search(Ray(phi, *phi(0.0), first_step, noise=2e-9))
    assert found == (pytest.approx(3, rel=0.1), SearchStatus.WITHIN_NOISE)


def test_when_the_trials_run_out_the_lowest_is_returned():
    found, tried = search(MoreThuente(max_trials=2), LineFunction(first_step=0.01).ray())
    assert tried == pytest.approx([0.01, 0.05])
    assert found == (tried[1], SearchStatus.EXHAUSTED)


@pytest.mark.parametrize("settings", [{"c1": 0.5}, {"c1": 0}, {"c2": 1}, {"max_trials": 0}])
def test_settings_out_of_range_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        MoreThuente(**settings)

import pytest

import optkit
from benchmarks.minimize.nist import regressions
from tests.shared_data import FOLDER, needs_data


@needs_data
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("name", ["Misra1a", "Hahn1", "Lanczos3", "BoxBOD", "Thurber"])
def test_real_data_regressions_reach_their_certified_digits(name, exact):
    (problem,) = regressions(FOLDER, [name])
    for start in problem.starts:
        result = optkit.minimize(problem.value, start, jac=exact and problem.gradient)
        assert result.success
        assert problem.is_solved_by(result.x)

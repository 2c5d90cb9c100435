import csv

import pytest

from benchmarks.common.datasets import real
from optkit import LinearObjective
from optkit._training.optimum import find_optimum
from tests.shared_data import FOLDER, needs_data


@needs_data
def test_the_optimum_is_as_accurate_as_it_says():
    name = "heart_scale"
    with open(FOLDER / "optima.csv") as file:
        known = {row["loss"]: float(row["optimum"]) for row in csv.DictReader(file) if row["data"] == name}
    X, y = real(FOLDER, name)
    assert len(known) == 4
    for loss, value in known.items():
        found = find_optimum(LinearObjective(X, y, loss, penalize_intercept=True))
        # The table has twelve digits.
        assert found.value == pytest.approx(value, rel=found.accuracy + 2e-12)
        assert found.accuracy <= 1e-6

"""What was written against a release still runs, and what was stored with it still opens."""

import json
import pickle
from functools import cache
from pathlib import Path
from zipfile import ZipFile

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from tests.released import interface, programs

pytestmark = [
    pytest.mark.parametrize(
        "release", sorted(Path(__file__).parent.glob("*.zip")), ids=lambda path: path.stem
    ),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]
calls = cache(programs.calls)


def read(release, name):
    with ZipFile(release) as archive:
        return (json.loads if name.endswith(".json") else pickle.loads)(archive.read(name))


def assert_takes_the_same_calls(name, old, new):
    by_position = [each[:2] for each in old if each[1].startswith("POSITIONAL")]
    assert [each[:2] for each in new[: len(by_position)]] == by_position, name
    assert {each[0] for each in old} <= {each[0] for each in new}, name
    required = [
        {each[0] for each in arguments if each[2] and "VAR" not in each[1]} for arguments in (new, old)
    ]
    assert required[0] <= required[1], name


def test_every_name_keeps_its_arguments_and_every_tuple_its_fields(release):
    now = interface.names()
    for name, old in read(release, "interface.json")["names"].items():
        assert now[name].get("fields") == old.get("fields"), name
        if "arguments" in old:
            assert_takes_the_same_calls(name, old["arguments"], now[name]["arguments"])


def test_every_command_keeps_its_flags(release):
    now = interface.flags()
    for command, flags in read(release, "interface.json")["flags"].items():
        for flag, choices in flags.items():
            assert not now[command][flag] or set(choices) <= set(now[command][flag]), (command, flag)


@pytest.mark.parametrize("name", calls())
def test_a_stopped_result_opens_and_resumes_to_the_optimum(release, name):
    stopped, facts = read(release, f"results/{name}.pickle")
    assert (stopped.nit, stopped.nfev) == (facts["nit"], facts["nfev"])
    if facts["product"] is not None:
        assert_allclose(stopped.hess_inv @ stopped.jac.ravel(), facts["product"], rtol=1e-9)
    state = pickle.loads(pickle.dumps(stopped)).state
    resumed = optkit.minimize(**calls()[name][0], options={"state": state})
    assert_array_equal(resumed.history.fun[: len(stopped.history)], stopped.history.fun)
    assert resumed.nfev > stopped.nfev
    # These two end at their limit on iterations, as near to the optimum as their noise allows.
    converges = name not in ("sgd", "cgvr-paper")
    assert resumed.success or not converges
    assert resumed.fun <= facts["final"] * (
        1 + (1e-2 if not converges else 1e-4 if name == "hinge" else 1e-6)
    )


def test_a_converged_result_stays_converged(release):
    result = read(release, "converged.pickle")
    resumed = optkit.minimize(programs.rosen, options={"state": result.state})
    assert result.success
    assert resumed.success
    assert_allclose(resumed.x, result.x, atol=1e-6)


def test_optimizers_open_with_their_settings_and_run(release):
    written = programs.optimizers()
    for name, optimizer in read(release, "optimizers.pickle").items():
        if name not in programs.METHODS:
            assert str(optimizer) == str(written[name])
        assert optimizer.minimize(programs.linear(), maxiter=8).fun < 0.68, name


@pytest.mark.parametrize("name", ["classifier", "composed-classifier", "regressor"])
def test_a_fitted_estimator_predicts_the_same_and_fits_again(release, name):
    estimator, target, predictions = read(release, f"estimators/{name}.pickle")
    X, coefficients = programs.data()[0], estimator.coef_
    assert_allclose(estimator.predict(X), predictions, rtol=1e-12)
    assert_allclose(estimator.fit(X, target).coef_, coefficients, atol=5e-3)
